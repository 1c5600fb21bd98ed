"""The inner problem of SSQP: a surrogate inside a trust region, with constraints that can yield."""

from typing import NamedTuple, Protocol

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.solvers.interface import Limits, Nlp, Start, Structure
from dynopt_cpp.solvers.interior_point import InteriorPoint

_MOST_ITERATIONS = 150
_ROUGH_ITERATIONS = 40
_MOST_ROWS = 150  # to begin with
ROUGH_TOLERANCE = 1e-6  # from which on a few iterations will do


class Surrogate(Protocol):
    """The functions of a program around one point, in terms of the step and in its patterns."""

    neglected: Floats
    """An estimate of the part of the Lagrangian's Hessian that the surrogate lacks."""

    def corrected(self, step: Floats, /) -> "Surrogate":
        """The surrogate with the model's error at a step that was evaluated taken into account."""

    def values(self, step: Floats, /) -> tuple[float, Floats]:
        """The objective and the constraints."""

    def derivatives(self, step: Floats, /) -> tuple[Floats, Floats]:
        """The objective's gradient, and the constraints' Jacobian."""

    def hessian(self, step: Floats, multipliers: Floats, weight: float, /) -> Floats:
        """The lower triangle of the Hessian of `weight f + multipliers . c`."""


class Point(NamedTuple):
    """An evaluated point, with its largest violation."""

    x: Floats
    objective: float
    rows: Floats
    violation: float


class Proposal(NamedTuple):
    """A step, with what the surrogate predicts for it."""

    step: Floats
    length: float
    objective: float
    rows: Floats
    multipliers: Floats
    bound_multipliers: Floats


class InnerProblem:
    """Equation 17 of Tousain et al. (1998), as an `Nlp` in the step and one more variable.

    That variable is the largest violation, which is charged at a price, so that the problem is
    feasible in any region. Each finite side of a constraint is a row of its own.
    """

    def __init__(self, nlp: Nlp, linearized: bool) -> None:
        self._nlp, self._linearized = nlp, linearized
        s = nlp.structure
        self._count, self._row_count = s.variables, s.constraints
        self._jacobian_pattern = s.jacobian_rows, s.jacobian_columns
        self._hessian_pattern = s.hessian_rows, s.hessian_columns
        above, below = np.isfinite(nlp.row_upper), np.isfinite(nlp.row_lower)
        self._sources = np.r_[np.flatnonzero(above), np.flatnonzero(below)]
        self._signs = np.where(np.arange(len(self._sources)) < above.sum(), 1.0, -1.0)
        self._sides = np.r_[nlp.row_upper[above], nlp.row_lower[below]]
        self.evaluations, self.damping = 0, 0.0
        # A radius is a share of each variable's range, where that is less than its size.
        self.widths = np.clip(nlp.upper - nlp.lower, 1e-6, 1.0)

    def centre(self, x: Floats, surrogate: Surrogate, multipliers: Floats) -> None:
        """Move to another point. Linearized constraints leave their curvature to the objective."""
        self._x, self._centred, zero = x, surrogate, np.zeros(self._count)
        self._rows = surrogate.values(zero)[1]
        self.gradient, jacobian = surrogate.derivatives(zero)
        self.jacobian = self._dense(jacobian)
        entries = surrogate.neglected
        if self._linearized:
            entries = entries + surrogate.hessian(zero, multipliers, 0.0)
        estimate = self._symmetric(entries)
        known = self._symmetric(surrogate.hessian(zero, multipliers * (not self._linearized), 1.0))
        # An estimate may offset the known curvature, but a descent that it alone promises is not real.
        bends, ways = np.linalg.eigh(known + estimate)
        excess = np.maximum(np.minimum(-bends, -np.sum(ways * (estimate @ ways), axis=0)), 0)
        self._quadratic = (
            estimate + (ways * excess) @ ways.T + np.diag(self.damping / self.widths**2)
        )

    def damp(self, step: Floats, shortfall: float) -> None:
        """Put half of what a step fell short of its promise down to curvature in all directions.

        Without that, the steps go to the region's corners, in variables that gain next to nothing.
        """
        self.damping = max(0.0, self.damping + shortfall / float(np.sum((step / self.widths) ** 2)))

    def solve(
        self, radius: float, price: float, limits: Limits, tried: Point | None = None
    ) -> Proposal | None:
        """The best step within `radius`. With a `tried` point, the model is made to pass through it."""
        nlp, first = self._nlp, np.zeros(self._count) if tried is None else tried.x - self._x
        self._price, self._surrogate, self._shift = price, self._centred, (0.0, 0 * self._rows)
        if tried is not None:
            self._surrogate = self._centred.corrected(first)
            objective, rows = self._model(first)
            self._shift = tried.objective - objective, tried.rows - rows
        self.lower = np.append(np.maximum(nlp.lower - self._x, -radius * self.widths), 0.0)
        self.upper = np.append(np.minimum(nlp.upper - self._x, radius * self.widths), np.inf)
        # Most limits are out of reach. Those left out are added once a step has broken them.
        reach = (np.abs(self.jacobian) @ self.widths)[self._sources] * radius
        excess = self._excess(self._rows if tried is None else tried.rows)
        chosen = excess > -reach
        if chosen.sum() > _MOST_ROWS:
            nearest = np.argsort(-excess / np.maximum(reach, 1e-300))[:_MOST_ROWS]
            chosen = np.isin(np.arange(len(excess)), nearest) | (excess > 0)
        most = _ROUGH_ITERATIONS if limits.tol >= ROUGH_TOLERANCE else _MOST_ITERATIONS
        while True:
            self._choose(np.flatnonzero(chosen))
            start = np.append(first, excess.max(initial=0.0))
            outcome = InteriorPoint()._minimize(
                self, Start(start), Limits(limits.tol, most, limits.deadline)
            )
            if outcome.status == "interrupted":
                raise KeyboardInterrupt
            step = outcome.x[:-1]
            objective, rows = self._model(step)
            if not np.isfinite(objective + rows.sum()):
                return None
            reached = self._excess(rows)
            if not (reached[~chosen] > outcome.x[-1]).any() or limits.seconds_left() <= 0:
                break
            chosen |= reached > -0.1 * reach
            first, excess = step, reached
        multipliers = np.bincount(
            self._sources[chosen], self._signs[chosen] * outcome.multipliers, self._row_count
        )
        forces = outcome.bound_multipliers[:-1]
        is_wall = (
            np.where(forces > 0, nlp.upper - self._x, self._x - nlp.lower) > radius * self.widths
        )
        return Proposal(
            step,
            float(np.abs(step / self.widths).max()),
            objective,
            rows,
            multipliers.astype(float),
            forces * ~is_wall,
        )

    def violation(self, rows: Floats) -> float:
        """The largest violation of a constraint."""
        return float(self._excess(rows).max(initial=0.0))

    def values(self, point: Floats) -> tuple[float, Floats]:
        """The objective and the chosen rows."""
        objective, rows = self._model(point[:-1])
        return objective + self._price * point[-1], self._excess(rows)[self._chosen] - point[-1]

    def derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient and the dense Jacobian."""
        step = point[:-1]
        gradient, entries = self._surrogate.derivatives(step)
        jacobian = (
            self.jacobian if self._linearized or not len(self._chosen) else self._dense(entries)
        )
        rows = np.full((len(self._chosen), len(point)), -1.0)
        rows[:, :-1] = self._signs[self._chosen, None] * jacobian[self._sources[self._chosen]]
        return np.append(gradient + self._quadratic @ step, self._price), rows.ravel()

    def hessian(self, point: Floats, multipliers: Floats, weight: float) -> Floats:
        """The dense lower triangle."""
        forces = np.zeros(self._row_count)
        if not self._linearized:
            np.add.at(forces, self._sources[self._chosen], self._signs[self._chosen] * multipliers)
        own = self._lower_triangle(self._surrogate.hessian(point[:-1], forces, weight))
        return (own + weight * self._quadratic)[self._triangle]

    def _model(self, step: Floats) -> tuple[float, Floats]:
        self.evaluations += 1
        objective, rows = self._surrogate.values(step)
        if self._linearized:
            rows = self._rows + self.jacobian @ step
        objective += float(step @ self._quadratic @ step) / 2
        return objective + self._shift[0], rows + self._shift[1]

    def _excess(self, rows: Floats) -> Floats:
        return self._signs * (rows[self._sources] - self._sides)

    def _choose(self, chosen: Ints) -> None:
        self._chosen, self._triangle = chosen, np.tril_indices(self._count)
        self.row_lower, self.row_upper = np.full(len(chosen), -np.inf), np.zeros(len(chosen))
        variables, rows = np.zeros(self._count + 1, int), np.zeros(len(chosen), int)
        every = np.divmod(np.arange(len(rows) * len(variables)), len(variables))
        self.structure = Structure(variables, rows, variables, rows, *every, *self._triangle)

    def _dense(self, entries: Floats) -> Floats:
        matrix = np.zeros((self._row_count, self._count))
        matrix[self._jacobian_pattern] = entries
        return matrix

    def _symmetric(self, entries: Floats) -> Floats:
        lower = self._lower_triangle(np.nan_to_num(entries, posinf=0, neginf=0))
        return lower + np.tril(lower, -1).T

    def _lower_triangle(self, entries: Floats) -> Floats:
        rows, columns = self._hessian_pattern
        return (
            np.bincount(rows * self._count + columns, entries, self._count**2)
            .reshape(self._count, -1)
            .astype(float)
        )
