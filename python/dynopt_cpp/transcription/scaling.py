"""Typical sizes of the variables, so that a model works in its natural units.

A size comes from the user, from the guess and end values, or from the bounds. A variable with none
of these gets the size at which its term balances the known terms of an equation.
"""

from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.model.ops import Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.transcription.guess import Guess, first_guess, joined
from dynopt_cpp.transcription.lifting import lifting

_PROBES = np.array([0.02, 0.5, 0.98])  # shares of the horizon at which the equations are read
_SAMPLES = np.linspace(0, 1, 9)
_ROUNDS = 8
NOISE = 1e-7  # a solved variable below this share of its guessed size may be just a zero
_LOOSE = 1e2  # bounds this much wider than the size found otherwise say nothing about it


class Balances:
    """The equations of all stages, and their slopes with respect to curves and parameters."""

    def __init__(self, model: Model) -> None:
        graph, states = model.graph, len(model.states)
        equations = np.unique(np.concatenate([phase.equations.nodes for phase in model.phases]))
        unknowns = joined(model, "nodes")
        self.rows, columns, slopes = graph.jacobian(
            equations, np.concatenate([unknowns, model.rates])
        )
        self.of_rate = columns >= len(unknowns)
        self.columns = columns - self.of_rate * len(unknowns)
        self.count = len(equations)
        self.pair = np.unique(
            self.rows.astype(int) * len(unknowns) + self.columns, return_inverse=True
        )[1]
        static = graph.kinds_of(equations)[self.rows] & Kind.RATE == 0
        is_algebraic = (columns >= states) & (columns < states + len(model.algebraics))
        self.defining = self.of_rate | (static & is_algebraic)
        others = [model.constants.nodes, [model.time, model.side], lifting(model).lifted]
        inputs = np.concatenate([unknowns, *others, model.rates, model.control_rates])
        self.inputs, self.ones = len(inputs), len(lifting(model).lifted)
        self.tape = Tape(graph, inputs, np.concatenate([equations, slopes]))

    def read(
        self, values: Floats, constants: Floats, times: Floats, duration: float
    ) -> tuple[Floats, Floats]:
        """The size of each residual and slope. A state's rate counts as its size over `duration`."""
        inputs = np.zeros((self.inputs, len(times)))
        at = len(values) + len(constants)
        inputs[: len(values)], inputs[len(values) : at] = values, constants[:, None]
        inputs[at : at + 2], inputs[at + 2 : at + 2 + self.ones] = times, 1.0
        sizes = np.abs(self.tape(inputs))
        sizes = np.where(sizes < np.inf, sizes, 0).max(axis=1)
        slopes = np.where(self.of_rate, sizes[self.count :] / duration, sizes[self.count :])
        return sizes[: self.count], np.bincount(self.pair, slopes)[self.pair]


def guessed_sizes(guess: Guess, constants: Floats) -> tuple[Guess, Floats]:
    """The size of each curve and parameter, and the guess moved off points where it has no effect."""
    model = guess.model
    ends = model.boundaries(guess.parameters)
    duration = ends[-1] - ends[0]
    times = ends[0] + duration * np.concatenate([_PROBES, _SAMPLES])
    values = np.vstack(
        [guess.at(times, ends), np.repeat(guess.parameters[:, None], len(times), axis=1)]
    )
    lower, upper = joined(model, "lower"), joined(model, "upper")
    reach = np.maximum(np.abs(lower), np.abs(upper))
    sizes = np.where(guess.informed, np.abs(values).max(axis=1), 0.0)
    if guess.source is not None:
        for ours, theirs in guess.matches:
            sizes[ours] = np.abs(guess.source.curves.values[theirs]).max(axis=(1, 2))
        # What an earlier solve left at zero, up to its tolerance, has no size.
        usual = model.keep(
            "usual sizes",
            lambda: guessed_sizes(first_guess(model, model.constants.guess), model.constants.guess)[
                1
            ],
        )
        sizes = np.where(sizes > np.where(is_input(model), 1e-5, NOISE) * usual, sizes, usual)
    sizes = np.where((reach <= _LOOSE * sizes) & is_input(model), reach, sizes)
    sizes = with_stated_sizes(model, sizes, duration)
    if guess.source is not None:
        return guess, sizes

    balances = model.keep("balances", lambda: Balances(model))
    probes, times = values[:, : len(_PROBES)], times[: len(_PROBES)]
    residuals, slopes = balances.read(probes, constants, times, duration)
    idle = _idle_algebraics(guess, balances, slopes)
    sizes = _grown(model, balances, sizes, residuals, slopes, reach)
    for _ in range(_ROUNDS):
        if sizes.all():
            break
        found = _balancing_sizes(balances, sizes, residuals, slopes)
        if not found.any():  # a bounded or a plain input may open the way to the rest
            bounded = (sizes == 0) & (reach < 1e19) & (reach > 0)
            found = np.where(bounded, reach, 0.0) if bounded.any() else 1.0 * is_input(model)
        sizes = np.where(
            sizes > 0, sizes, np.where((reach > 0) & (reach <= _LOOSE * found), reach, found)
        )
        if not sizes.all():
            nudged = np.clip(
                np.where(probes == 0, 0.3 * sizes[:, None], probes), lower[:, None], upper[:, None]
            )
            residuals, slopes = balances.read(nudged, constants, times, duration)
    sizes = np.where(sizes > 0, np.clip(sizes, 1e-100, 1e100), 1.0)
    if idle.any():
        start = np.where(
            idle, np.clip(np.where(upper > 0, sizes, -sizes), lower, upper), guess.start
        )
        guess = replace(guess, start=start, end=np.where(idle, start, guess.end))
    return guess, sizes


def is_input(model: Model) -> Bools:
    """Which of the curves and parameters the optimizer chooses freely."""
    return np.arange(len(joined(model, "lower"))) >= len(model.states) + len(model.algebraics)


def is_free_time(model: Model) -> Bools:
    """Which of the curves and parameters end a stage."""
    ends = {phase.end for phase in model.phases}
    return model.keep(
        "free times", lambda: np.array([n in ends for n in joined(model, "nodes").tolist()], bool)
    )


def with_stated_sizes(model: Model, sizes: Floats, duration: float) -> Floats:
    """The sizes, with the user's where given, and the horizon's length for free times."""
    stated = joined(model, "scale")
    return np.where(is_free_time(model), duration, np.where(np.isnan(stated), sizes, stated))


def _idle_algebraics(guess: Guess, balances: Balances, slopes: Floats) -> Bools:
    """Unguessed algebraic variables that no equation of theirs responds to, such as z in z**2."""
    columns = balances.columns[balances.defining & ~balances.of_rate]
    felt = np.bincount(columns, slopes[balances.defining & ~balances.of_rate], len(guess.start))
    return (np.bincount(columns, minlength=len(felt)) > 0) & (felt == 0) & ~guess.informed


def _grown(
    model: Model,
    balances: Balances,
    sizes: Floats,
    residuals: Floats,
    slopes: Floats,
    reach: Floats,
) -> Floats:
    """A state that starts far smaller than its equation will make it gets that larger size."""
    own = balances.of_rate & (slopes > 0)
    change = np.full(len(sizes), np.inf)
    np.minimum.at(change, balances.columns[own], residuals[balances.rows[own]] / slopes[own])
    grows = (
        (sizes > 0)
        & (change > _LOOSE * sizes)
        & (change < np.inf)
        & np.isnan(joined(model, "scale"))
    )
    return np.where(grows, np.minimum(change, reach), sizes)


def _balancing_sizes(
    balances: Balances, sizes: Floats, residuals: Floats, slopes: Floats
) -> Floats:
    """Sizes for unsized variables: from the equations that define them or, failing that, from any."""
    known = residuals.copy()
    np.maximum.at(known, balances.rows, slopes * sizes[balances.columns])
    usable = (sizes[balances.columns] == 0) & (slopes > 0) & (known[balances.rows] > 0)
    if (usable & balances.defining).any():
        usable &= balances.defining
    found = np.full(len(sizes), np.inf)
    with np.errstate(over="ignore"):
        np.minimum.at(
            found, balances.columns[usable], known[balances.rows[usable]] / slopes[usable]
        )
    return np.where(found < np.inf, found, 0.0)
