"""The quadratic subproblem in the null space, and its relaxation."""

from dataclasses import dataclass, field

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.solvers.sqp_steps.program import Point, largest
from dynopt_cpp.solvers.sqp_steps.reduced_space import ReducedSpace

_MOST_GROUPS = 24
_RELAXATION_COST = 1e4  # of a unit of violation, relative to the reduced gradient


def relaxation_price(space: ReducedSpace) -> float:
    """What a relaxed subproblem pays for a unit of violation."""
    return _RELAXATION_COST * max(1.0, largest(space.core.gradient()))


@dataclass(slots=True, eq=False)
class Step:
    """A search direction from `origin`, and what the quadratic model says of it."""

    origin: Point
    range_part: Floats
    range_length: float
    relaxed: bool
    free_part: Floats  # the moves of the independent variables
    direction: Floats
    forces: Floats  # the inequalities' multipliers
    length: float  # of the free part
    slope: float  # of the objective
    violation: float  # of the linearized constraints, after the step
    optimality: float  # the error of the origin in the Kuhn-Tucker conditions
    promise: float  # twice the fall of the Lagrangian in the null space
    range_work: float  # of the forces, along the whole range step
    curvature: float = 0.0
    end_gradient: Floats = field(init=False)  # of the model, at the end of the step

    @classmethod
    def standstill(cls, point: Point) -> "Step":
        """What the log shows where the subproblem has failed."""
        zero, forces = np.zeros_like(point.x), np.zeros_like(point.values)
        return cls(
            point,
            zero,
            0.0,
            True,
            zero[:0],
            zero,
            forces,
            0.0,
            0.0,
            point.violation,
            np.inf,
            np.inf,
            0.0,
        )


class Subproblem:
    """Minimize `(Z'g + cross)' p + p' B p / 2` within the linearized inequalities at a point."""

    factor: _core.qp.InverseFactor
    cross: Floats | None

    def __init__(self, space: ReducedSpace, point: Point, forces: Floats) -> None:
        self.space, self.point = space, point
        self.core = _core.qp.Subproblem(space.core, point.values, forces)
        self.range_step = self.core.range_step()
        self.range_length = largest(self.range_step)

    def solve(self, radius: float, range_radius: float) -> Step | None:
        """The step whose null-space and range parts are no longer than these radii."""
        share = min(1.0, range_radius / (self.range_length + 1e-300))
        if share == 1 and (found := self.core.solve(self.factor, self.cross, radius)):
            return Step(self.point, self.range_step, self.range_length, False, *found)
        return self._solve_relaxed(radius, share)

    def _solve_relaxed(self, radius: float, share: float) -> Step | None:
        """Let each group of rows keep a fraction of its violation, at a high price.

        With every fraction at 1 the zero step is feasible. This is the relaxation of Schmid and
        Biegler (1994) with several fractions, so that one impossible row does not halt the rest.
        No more than `share` of a violation is removed.
        """
        space, size = self.space, len(self.space.independent)
        excess = self._grouped_excess()
        count = excess.shape[1]
        range_steps = space.core.range_step(excess)
        columns = -(space.core.inequality_changes(range_steps) + excess[space.watched[size:]])
        prices = relaxation_price(space) * np.maximum(np.abs(excess).sum(axis=0), 1e-6)
        lower, upper, active = self.core.limits(radius)

        def widened(limits: Floats, value: float) -> Floats:
            return np.concatenate((limits[:size], [value] * count, limits[size:]))

        failed, solution, duals = self.factor.extended(prices).solve(
            np.concatenate((space.core.gradient(), prices)),
            np.hstack((space.core.normals(), columns)),
            widened(lower, 1 - share),
            widened(upper, 1.0),
            widened(active, -1.0),
        )
        if failed:
            return None
        duals = np.concatenate((duals[:size], duals[size + count :]))
        range_part = range_steps @ (1 - solution[size:])
        found = self.core.compose(solution[:size], duals, range_part, radius)
        return Step(self.point, range_part, largest(range_part), True, *found)

    def _grouped_excess(self) -> Floats:
        """A column for the dynamics, and one for each other violated row or run of such rows."""
        program = self.space.program
        excess = program.excess(self.point.values)
        defining = np.concatenate(
            (program.nlp.structure.defining, np.zeros(program.variables, bool))
        )
        others = np.flatnonzero((excess != 0) & ~defining)
        count = min(len(others), _MOST_GROUPS)
        grouped = np.zeros((len(excess), count + 1))
        grouped[defining, count] = excess[defining]
        grouped[others, np.arange(len(others)) * count // max(len(others), 1)] = excess[others]
        return grouped
