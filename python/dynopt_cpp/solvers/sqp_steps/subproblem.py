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
    return _RELAXATION_COST * max(1.0, largest(space.gradient))


@dataclass(slots=True, eq=False)
class Step:
    """A search direction from `origin`, and what the quadratic model says of it."""

    origin: Point
    direction: Floats
    range_part: Floats
    length: float  # the largest move of an independent variable
    forces: Floats  # the inequalities' multipliers
    slope: float  # of the objective
    violation: float  # of the linearized constraints, after the step
    optimality: float  # the error of the origin in the Kuhn-Tucker conditions
    promise: float  # twice the fall of the Lagrangian in the null space
    relaxed: bool
    curvature: float = 0.0
    end_gradient: Floats = field(init=False)  # of the model, at the end of the step

    @classmethod
    def standstill(cls, point: Point) -> "Step":
        """What the log shows where the subproblem has failed."""
        zero, forces = np.zeros_like(point.x), np.zeros_like(point.values)
        return cls(point, zero, zero, 0.0, forces, 0.0, point.violation, np.inf, np.inf, True)


class Subproblem:
    """Minimize `(Z'g + cross)' p + p' B p / 2` within the linearized inequalities at a point."""

    factor: _core.qp.InverseFactor
    cross: Floats | float

    def __init__(self, space: ReducedSpace, point: Point, forces: Floats) -> None:
        self.space, self.point = space, point
        self.range_step = space.range_step(space.residual(point))
        self.lower, self.upper = space.room(point, self.range_step)
        self.active = forces[space.watched]

    def solve(self, radius: float, range_radius: float) -> Step | None:
        """The step whose null-space and range parts are no longer than these radii."""
        space, size = self.space, len(self.space.independent)
        lower, upper, range_part = self.lower, self.upper, self.range_step
        share = min(1.0, range_radius / (largest(range_part) + 1e-300))
        gradient, failed, relaxed = space.gradient + self.cross, 1, False
        if share == 1:
            failed, p, duals = self.factor.solve(gradient, space.normals, lower, upper, self.active)
        if failed or largest(p) > radius:
            lower, upper = lower.copy(), upper.copy()
            lower[:size] = np.clip(lower[:size], -radius, radius)
            upper[:size] = np.clip(upper[:size], -radius, radius)
            if not failed:
                failed, p, duals = self.factor.solve(gradient, space.normals, lower, upper, duals)
            if relaxed := bool(failed):
                failed, p, duals, range_part = self._solve_relaxed(lower, upper, share)
            # The region's own walls are no constraints of the problem.
            duals[np.where(duals > 0, upper != self.upper, lower != self.lower)] = 0.0
        return None if failed else self._step(p, duals, range_part, relaxed)

    def _solve_relaxed(
        self, lower: Floats, upper: Floats, share: float
    ) -> tuple[int, Floats, Floats, Floats]:
        """Let each group of rows keep a fraction of its violation, at a high price.

        With every fraction at 1 the zero step is feasible. This is the relaxation of Schmid and
        Biegler (1994) with several fractions, so that one impossible row does not halt the rest.
        No more than `share` of a violation is removed.
        """
        space, size = self.space, len(self.space.independent)
        excess = self._grouped_excess()
        count = excess.shape[1]
        range_steps = space.range_step(excess)
        columns = -(space.jacobian.multiply(self.point.jacobian, range_steps) + excess)
        prices = relaxation_price(space) * np.maximum(np.abs(excess).sum(axis=0), 1e-6)
        at = [size] * count
        failed, solution, duals = self.factor.extended(prices).solve(
            np.concatenate((space.gradient, prices)),
            np.hstack((space.normals, columns[space.watched[size:]])),
            np.insert(lower, at, 1 - share),
            np.insert(upper, at, 1.0),
            np.insert(self.active, at, -1.0),
        )
        duals = np.delete(duals, slice(size, size + count))
        return failed, solution[:size], duals, range_steps @ (1 - solution[size:])

    def _grouped_excess(self) -> Floats:
        """A column for the dynamics, and one for each other violated row or run of such rows."""
        space = self.space
        excess = space.program.excess(self.point.values)
        others = np.flatnonzero((excess != 0) & ~space.defining)
        count = min(len(others), _MOST_GROUPS)
        grouped = np.zeros((len(excess), count + 1))
        grouped[space.defining, count] = excess[space.defining]
        grouped[others, np.arange(len(others)) * count // max(len(others), 1)] = excess[others]
        return grouped

    def _step(self, p: Floats, duals: Floats, range_part: Floats, relaxed: bool) -> Step:
        space, point, program = self.space, self.point, self.space.program
        direction = range_part + space.null_space.dot(p)
        forces = np.zeros(len(point.values))
        forces[space.watched] = duals
        violation = 0.0
        if relaxed or space.has_redundant_rows:
            values = point.values + space.jacobian.multiply(point.jacobian, direction)
            violation, _ = _core.qp.violation(values, program.lower, program.upper)
        stationarity, moves = space.gradient + duals[: len(p)], p
        if len(space.normals):
            stationarity += duals[len(p) :].dot(space.normals)
            moves = np.concatenate((p, space.normals.dot(p)))
        return Step(
            origin=point,
            direction=direction,
            range_part=range_part,
            length=largest(p),
            forces=forces,
            slope=float(point.gradient.dot(direction)),
            violation=violation,
            # A force that acts across a gap is an error too.
            optimality=max(largest(stationarity), largest(duals * moves)),
            promise=abs(float(stationarity.dot(p))),
            relaxed=relaxed,
        )
