"""The Hessians of the subproblem: exact or quasi-Newton, in the reduced or the full space."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.solvers.sqp_steps.program import Point, largest
from dynopt_cpp.solvers.sqp_steps.reduced_space import ReducedSpace
from dynopt_cpp.solvers.sqp_steps.subproblem import Step, Subproblem

RANGE_ALLOWANCE = 10.0  # how many times the null-space step a range step may well be
_DIFFERENCE = 1e-6
_TRUSTED_RANGE = 0.01  # the length of range step whose cross term is taken in full


class Move(NamedTuple):
    """The point accepted at `fraction` of a step."""

    step: Step
    fraction: float
    point: Point

    def overshot(self) -> bool:
        """Whether the step was cut hard, and its null-space part may be to blame."""
        step = self.step
        return self.fraction < 0.3 and RANGE_ALLOWANCE * step.length > step.range_length


class Curvature(ABC):
    """A model of the Lagrangian's Hessian, and the estimate of the multipliers that it is for."""

    first_radius = 1.0  # how far to trust the model at first

    def __init__(self, space: ReducedSpace, multipliers: Floats) -> None:
        self.space, self.program, self.multipliers = space, space.program, multipliers
        self.reset()

    @abstractmethod
    def reset(self) -> None:
        """Forget what earlier iterations taught."""

    @abstractmethod
    def learn(self, move: Move) -> None:
        """Take in a move, once the space is linearized at its end."""

    @abstractmethod
    def complete(self, subproblem: Subproblem) -> None:
        """Give the subproblem its inverse factor and its cross term, `Z' B Y p_y`."""

    @abstractmethod
    def assess(self, step: Step) -> None:
        """Give a step its curvature, and the model's gradient at its end."""

    def _scaling(self, updates: int) -> tuple[float, float]:
        """The range of the factor that fits a quasi-Newton matrix to the curvature just seen.

        The first step sets its size. After that it only shrinks, because BFGS is slow to correct
        eigenvalues that are too large (Al-Baali 1998).
        """
        return (0.1, 1.0) if updates else (0.01, 100.0)

    def _gradient_change(self, move: Move) -> Floats:
        old, new = move.step.origin, move.point
        return self.program.rows.gradient_change(
            old.gradient, old.jacobian, new.gradient, new.jacobian, self.multipliers
        )


class ReducedBfgs(Curvature):
    """BFGS on the inverse factor of `Z' B Z`, as in Biegler, Nocedal and Schmid (1995).

    The cross term is a difference of gradients along the range step. It also corrects the update,
    which would otherwise credit the null space with that part of the change.
    """

    first_radius = 0.1

    def reset(self) -> None:
        """Start from the identity."""
        self._factor = _core.qp.InverseFactor(len(self.space.independent))
        self._basis, self._updates, self._last_length = self.space.basis_changes, 0, 0.0
        self._crossed: tuple[Point, Floats] | None = None

    def learn(self, move: Move) -> None:
        """Update the factor, unless the move lay mostly in the range space."""
        space, step = self.space, move.step
        forces = self.multipliers * ~self.program.equality if step.relaxed else step.forces
        self.multipliers = space.multipliers(forces)
        if self._basis != space.basis_changes:
            self.reset()
            return
        self._last_length = step.length
        if step.relaxed or step.range_length > 100 * step.length:
            return
        change = self._gradient_change(move)
        if self._crossed is not None and self._crossed[0] is step.origin:
            change -= move.fraction * self._crossed[1]
        moved = (move.point.x - step.origin.x)[space.independent]
        scaling = self._scaling(self._updates)
        self._updates += self._factor.update(moved, space.core.project(change), *scaling)

    def complete(self, subproblem: Subproblem) -> None:
        """Difference the cross term, unless the range step is too short to matter."""
        subproblem.factor, subproblem.cross = self._factor, None
        point, size = subproblem.point, subproblem.range_length
        if size <= max(0.1 * self._last_length, 1e-10):
            return
        fraction = _DIFFERENCE / size
        gradient, jacobian = self.program.derivatives(point.x + fraction * subproblem.range_step)
        product = self.program.rows.gradient_change(
            point.gradient, point.jacobian, gradient, jacobian, self.multipliers
        )
        product /= fraction
        if largest(product) < np.inf:
            self._crossed = point, product
            # Far from feasibility the term is a poor guide, so it is damped.
            subproblem.cross = self.space.core.project(product) * min(1.0, _TRUSTED_RANGE / size)

    def assess(self, step: Step) -> None:
        """Only the null-space part has a curvature."""
        step.curvature = self._factor.curvature(step.free_part)
        step.end_gradient = step.origin.gradient


class Projected(Curvature):
    """A Hessian in the full space, projected onto the null space and made convex there."""

    _shift = 0.0  # of the diagonal, in the last subproblem
    _least_shift = 0.0

    @abstractmethod
    def _times(self, vector: Floats) -> Floats:
        """The Hessian's product with a vector."""

    @abstractmethod
    def _project(self, null_space: Floats) -> Floats:
        """`Z' B Z`."""

    def complete(self, subproblem: Subproblem) -> None:
        """Form `Z' B Z` and factor it."""
        reduced = self._project(self.space.core.null_space())
        subproblem.cross = self.space.core.project(self._times(subproblem.range_step))
        if largest(reduced) > 1e100:
            reduced, subproblem.cross = np.eye(len(reduced)), None
        subproblem.factor = self._convex_factor(reduced, subproblem)

    def assess(self, step: Step) -> None:
        """The subproblem's multipliers come with the gradient."""
        bend, moved = self._times(step.direction), step.free_part
        step.curvature = float(step.direction.dot(bend) + self._shift * moved.dot(moved))
        step.end_gradient = step.origin.gradient + bend
        self._proposed = self.multipliers
        if not step.relaxed:
            self._proposed = self.space.core.multipliers(step.end_gradient, step.forces)

    def learn(self, move: Move) -> None:
        """Move the multipliers as far as the point."""
        self.multipliers = self.multipliers + move.fraction * (self._proposed - self.multipliers)

    def _convex_factor(self, reduced: Floats, subproblem: Subproblem) -> _core.qp.InverseFactor:
        factor = _core.qp.InverseFactor(len(reduced))
        last, self._shift = self._shift, self._least_shift
        if factor.factor(reduced, self._shift):
            return factor
        # Curvature across the active constraints does not change the step, so it is added first.
        size = max(largest(reduced), 1e-4)
        reduced += _across_active(subproblem, 100 * size)
        while not factor.factor(reduced, self._shift):
            self._shift = max(4 * self._shift, last / 16, 1e-9 * size)
        if self._shift > self._least_shift:
            # Clear of the singular matrix, whose step would be enormous.
            self._shift *= 2
            factor.factor(reduced, self._shift)
        return factor


def _across_active(subproblem: Subproblem, weight: float) -> Floats:
    """`weight` times the sum of `n n'`, over the unit normals of constraints that stay active."""
    lower, upper, forces = subproblem.core.limits(np.inf)
    size, normals = len(subproblem.space.independent), subproblem.space.core.normals()
    gaps = np.abs(np.where(forces > 0, upper, lower))
    squares = np.concatenate((np.ones(size), np.einsum("ij,ij->i", normals, normals)))
    held = weight * gaps < np.abs(forces) * squares
    normals = normals[held[size:]] / np.sqrt(squares[size:][held[size:]])[:, None]
    return weight * (np.diag(held[:size]) + normals.T @ normals)


class ExactHessian(Projected):
    """The program's own second derivatives."""

    def __init__(self, space: ReducedSpace, multipliers: Floats) -> None:
        super().__init__(space, multipliers)
        self._least_shift = 0.0
        structure = self.program.nlp.structure
        rows, columns = structure.hessian_rows, structure.hessian_columns
        mirrored = np.flatnonzero(rows != columns)
        self._matrix = _core.qp.SparseView(
            structure.variables,
            structure.variables,
            np.concatenate((rows, columns[mirrored])),
            np.concatenate((columns, rows[mirrored])),
            np.concatenate((np.arange(len(rows)), mirrored)),
        )

    def reset(self) -> None:
        """Lean towards steepest descent."""
        self._least_shift = max(100 * self._shift, 1.0)

    def learn(self, move: Move) -> None:
        """Damp the next step if this one had to be cut, as Levenberg and Marquardt do."""
        super().learn(move)
        if move.overshot():
            self._least_shift = max(4 * self._shift, 1e-3)
        elif move.fraction == 1:
            self._least_shift /= 10

    def complete(self, subproblem: Subproblem) -> None:
        """Evaluate the Hessian, and project it."""
        rows = self.multipliers[: self.program.constraints]
        self._values = self.program.nlp.hessian(subproblem.point.x, rows, 1.0)
        if largest(self._values) == np.inf:
            self._values = np.where(np.isfinite(self._values), self._values, 0.0)
        super().complete(subproblem)

    def _times(self, vector: Floats) -> Floats:
        return self._matrix.multiply(self._values, vector)

    def _project(self, null_space: Floats) -> Floats:
        return null_space.T.dot(self._matrix.multiply(self._values, null_space))


class QuasiNewton(Projected):
    """A matrix over all the variables, updated from differences of gradients.

    It is kept as a multiple of the identity plus every update's term `weight vector vector'`, so
    that no work or memory goes with the square of the number of variables.
    """

    def reset(self) -> None:
        """Start from the identity."""
        self._diagonal, self._updates = 1.0, 0
        self._weights, self._vectors = np.empty(0), np.empty((0, self.program.variables))

    def learn(self, move: Move) -> None:
        """Scale the matrix as a whole, and update it."""
        super().learn(move)
        moved = move.point.x - move.step.origin.x
        change, expected = self._gradient_change(move), self._times(moved)
        seen, modelled = moved.dot(change), moved.dot(expected)
        if seen > 0 and modelled > 0:
            least, most = self._scaling(self._updates)
            scale = min(max(seen / modelled, least), most)
            self._diagonal *= scale
            self._weights *= scale
            expected *= scale
        self._updates += 1
        self._update(moved, change, expected)

    @abstractmethod
    def _update(self, moved: Floats, change: Floats, expected: Floats) -> None:
        """Account for a change of the gradient, where the matrix predicted `expected`."""

    def _add_terms(self, weights: list[float], vectors: list[Floats]) -> None:
        self._weights = np.concatenate((self._weights, weights))
        self._vectors = np.concatenate((self._vectors, vectors))

    def _times(self, vector: Floats) -> Floats:
        terms = self._weights * self._vectors.dot(vector)
        return self._diagonal * vector + terms.dot(self._vectors)

    def _project(self, null_space: Floats) -> Floats:
        vectors = self._vectors @ null_space
        return self._diagonal * (null_space.T @ null_space) + (vectors.T * self._weights) @ vectors


class DampedBfgs(QuasiNewton):
    """Powell's (1978) damped update, which stays positive definite."""

    def _update(self, moved: Floats, change: Floats, expected: Floats) -> None:
        seen, modelled = moved.dot(change), moved.dot(expected)
        if not modelled > 1e-100:
            return
        if seen < 0.2 * modelled:
            change = expected + 0.8 * modelled / (modelled - seen) * (change - expected)
            seen = 0.2 * modelled
        self._add_terms([1 / seen, -1 / modelled], [change, expected])


class SymmetricRankOne(QuasiNewton):
    """The SR1 update, which can follow an indefinite Hessian (Nocedal and Wright, section 6.2)."""

    def _scaling(self, updates: int) -> tuple[float, float]:
        # Later scaling would undo the secant conditions that SR1 accumulates.
        return (0.01, 1.0) if updates < 3 else (1.0, 1.0)

    def _update(self, moved: Floats, change: Floats, expected: Floats) -> None:
        error = change - expected
        overlap = moved.dot(error)
        if overlap**2 > 1e-8 * moved.dot(moved) * error.dot(error):
            self._add_terms([1 / overlap], [error])
