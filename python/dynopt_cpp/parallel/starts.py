"""Random starting points for a multistart, as a Latin hypercube (McKay et al., 1979)."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.simulation.outcomes import Status
from dynopt_cpp.simulation.replay import replay
from dynopt_cpp.transcription.guess import Guess, first_guess, joined
from dynopt_cpp.transcription.horizon import time_guesses
from dynopt_cpp.transcription.scaling import guessed_sizes, is_free_time, is_input

_PIECES = 4  # in each stage
_BLOW_UP = 1e6
_RIPPLE = 0.15  # how far a curve strays from its level, in probability
_REACH = 10.0  # of an open range, in units of the variable's size


@dataclass(frozen=True)
class Start:
    """A random trajectory. With `follows_inputs`, its states are still to be integrated."""

    trajectory: Trajectory
    follows_inputs: bool

    def guess(self, model: Model) -> Solution:
        """The guess for a solve."""
        trajectory = self._integrated(model) if self.follows_inputs else None
        return Solution(
            status="interrupted", message="", objective=0, _trajectory=trajectory or self.trajectory
        )

    def _integrated(self, model: Model) -> Trajectory | None:
        """States that did not follow the inputs would draw every start to the same optimum."""
        drawn = self.trajectory
        states = drawn.curves.values[: len(model.states)]
        parts = np.split(drawn.fixed, [len(model.parameters)])
        stated = model.evaluate_fixed(np.maximum(model.initial, 0), *parts)
        first = np.where(model.initial >= 0, stated, states[:, 0, 0])
        try:
            result = replay(model, drawn, Radau(rtol=1e-4), state=first)
        except ModelError:  # collocation takes models that no integrator does
            return None
        reached = np.abs(result.trajectory.curves.values[: len(states)]).max(initial=0)
        is_tame = reached < _BLOW_UP * max(np.abs(states).max(initial=0), 1.0)
        return result.trajectory if result.status == Status.DONE and is_tame else None


def random_starts(
    model: Model, constants: Floats, earlier: Solution | None, count: int, seed: int
) -> list[Start]:
    """Guesses with random controls and parameters; in every fourth one, random states too."""
    source = None if earlier is None else earlier._trajectory
    guess, sizes = guessed_sizes(first_guess(model, constants, source), constants)
    random = np.random.default_rng(seed)
    strata = random.permuted(np.tile(np.arange(count), (len(sizes), 1)), axis=1)
    levels = (strata + random.random(strata.shape)) / max(count, 1)
    curves = len(sizes) - len(model.parameters)
    knots = _PIECES * len(model.phases) + 1
    starts = []
    for k, level in enumerate(levels.T):
        ripple = _RIPPLE * random.standard_normal((len(sizes), knots))
        ripple[curves:] = 0
        centres = _centres(guess, knots)
        values = _drawn(model, centres, sizes, np.clip(level[:, None] + ripple, 0.01, 0.99))
        follows_inputs = k % 4 != 3 and bool(is_input(model).any())
        if follows_inputs:
            values = np.where(is_input(model)[:, None], values, centres)
        parameters = time_guesses(model, values[curves:, 0])
        mesh = _knot_times(model.boundaries(parameters), knots)
        pieces = np.stack([values[:curves, :-1], values[:curves, 1:]], axis=-1)
        lines = Piecewise(mesh, np.array([0.0, 1.0]), pieces)
        trajectory = Trajectory.of(model, lines, parameters, constants)
        starts.append(Start(trajectory, follows_inputs))
    return starts


def _knot_times(ends: Floats, knots: int) -> Floats:
    return np.interp(np.linspace(0, len(ends) - 1, knots), np.arange(len(ends)), ends)


def _centres(guess: Guess, knots: int) -> Floats:
    ends = guess.model.boundaries(guess.parameters)
    fixed = np.repeat(guess.parameters[:, None], knots, axis=1)
    return np.vstack([guess.at(_knot_times(ends, knots), ends), fixed])


def _drawn(model: Model, centres: Floats, sizes: Floats, chance: Floats) -> Floats:
    """Even between near bounds; by factors above a lower one; else with heavy tails."""
    lower, upper = joined(model, "lower")[:, None], joined(model, "upper")[:, None]
    # A state far outside its own range is rarely a useful start, unless nothing else can vary.
    sizes = np.where(is_input(model) | ~is_input(model).any(), sizes, sizes / _REACH)[:, None]
    with np.errstate(all="ignore"):  # open bounds spoil only the branches not taken
        spans_decades = (lower > 0) & (upper > 100 * lower) & (upper < 1e19)
        is_near = upper - lower <= 100 * _REACH * sizes
        is_above = (centres > lower) & (lower >= 0) | is_free_time(model)[:, None]
        values = np.select(
            [spans_decades, is_near, is_above & is_input(model)[:, None]],
            [
                lower * (upper / lower) ** chance,
                lower + (upper - lower) * chance,
                lower + (centres - lower) * _REACH ** (2 * chance - 1),
            ],
            centres + sizes * np.sinh(np.arcsinh(_REACH) * (2 * chance - 1)),
        )
    return np.clip(values, lower, upper)
