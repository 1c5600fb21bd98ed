"""Reading a model along a trajectory, and along its guess where there is none yet."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate_inside
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.guess import joined
from dynopt_cpp.transcription.scaling import plain_start

_PIECES = 4  # in each stage of a guessed trajectory
_MOST_PIECES = 2000


class Probe:
    """The nodes of a trajectory's pieces but the first of each: its collocation points."""

    def __init__(self, model: Model, trajectory: Trajectory, most: int = _MOST_PIECES) -> None:
        self.model, self.trajectory = model, trajectory
        curves = trajectory.curves
        count, places = len(curves.mesh) - 1, curves.nodes[curves.nodes > 0]
        pieces = np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
        self.piece, self.place = np.repeat(pieces, len(places)), np.tile(places, len(pieces))
        starts, lengths = curves.mesh[self.piece], np.diff(curves.mesh)[self.piece]
        self.times: Floats = starts + lengths * self.place
        self.stages: Ints = np.searchsorted(trajectory.boundaries[1:-1], starts + lengths / 2)

    def __call__(self, nodes: ArrayLike) -> Floats:
        """The values, by node and time."""
        with np.errstate(all="ignore"):
            nodes = np.asarray(nodes, np.int32)
            return evaluate_inside(self.model, self.trajectory, nodes, self.piece, self.place)

    def within(self, stage: int | None) -> Ints:
        """The indices of the times in one stage, or in all."""
        return np.flatnonzero((self.stages == stage) | (stage is None))


class Guessed:
    """A model's first guess as a trajectory, and the typical sizes around it."""

    def __init__(self, model: Model, constants: Floats) -> None:
        self.model = model
        guess, self.sizes = plain_start(model, constants)
        ends = model.boundaries(guess.parameters)
        mesh = np.interp(np.arange(_PIECES * (len(ends) - 1) + 1) / _PIECES, range(len(ends)), ends)
        values = guess.at(mesh, ends)
        curves = Piecewise(mesh, np.arange(2.0), np.stack([values[:, :-1], values[:, 1:]], axis=2))
        self.trajectory = Trajectory.of(model, curves, guess.parameters, constants)

    def values(self, nodes: ArrayLike) -> Floats:
        """The values at the guess of nodes that do not vary with time."""
        return Probe(self.model, self.trajectory, 1)(nodes)[:, 0]

    def magnitudes(self, nodes: ArrayLike) -> Floats:
        """How large the nodes are when each variable is within its size of the guess."""
        values = np.abs(np.hstack([probe(nodes) for probe in self._around]))
        sizes = np.where(values < np.inf, values, 0.0).max(axis=1)
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def _around(self) -> list[Probe]:
        curves = self.trajectory.curves
        ramp = (
            curves.mesh[:-1, None] + np.diff(curves.mesh)[:, None] * curves.nodes
        ) - curves.mesh[0]
        shape = 0.5 + 0.5 * ramp / ramp.max()  # it has a slope, so rates get a size too
        return [
            Probe(self.model, shifted(self.model, self.trajectory, sign * self.sizes, shape))
            for sign in (1, -1)
        ]


def guessed(model: Model) -> Guessed:
    """The guess for the stated constants."""
    return model.keep("guessed", lambda: Guessed(model, model.constants.guess))


def shifted(
    model: Model, trajectory: Trajectory, steps: Floats, shape: Floats | float = 1.0
) -> Trajectory:
    """The curves and parameters moved by an uneven share of `steps`, within their bounds."""
    lower, upper = joined(model, "lower"), joined(model, "upper")
    steps = steps * (0.5 + (0.618034 * np.arange(1, len(steps) + 1) ** 2) % 0.5)
    count, fixed = len(trajectory.curves.values), trajectory.fixed.copy()
    values = trajectory.curves.values + steps[:count, None, None] * shape
    values = np.clip(values, lower[:count, None, None], upper[:count, None, None])
    moves = ~np.isin(model.parameters.nodes, [phase.end for phase in model.phases])
    fixed[: len(moves)] = np.clip(
        fixed[: len(moves)] + moves * steps[count:], lower[count:], upper[count:]
    )
    return replace(trajectory, curves=replace(trajectory.curves, values=values), fixed=fixed)
