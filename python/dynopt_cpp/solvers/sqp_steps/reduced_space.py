"""The elimination of the equalities, through the stages of their Jacobian."""

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.solvers.interface import Nlp
from dynopt_cpp.solvers.sqp_steps.program import Point, Program, largest

_MOST_BYTES = 2e9
_GROWTH = 3.0  # of Z, at which the basis is chosen anew


def check_memory(nlp: Nlp, solver: str) -> None:
    """Refuse a program whose dense matrices would not fit."""
    variables = nlp.structure.variables
    equalities = int(np.count_nonzero(nlp.row_lower == nlp.row_upper))
    freedom = max(variables - equalities - int(np.count_nonzero(nlp.lower == nlp.upper)), 0)
    rows = 3 * variables + 2 * (nlp.structure.constraints - equalities) + 4 * freedom
    needed = 8.0 * rows * freedom
    if needed > _MOST_BYTES:
        raise ModelError(
            f"dy.{solver} works with dense matrices, which for {variables:,} unknowns and "
            f"{freedom:,} degrees of freedom would take {needed / 1e9:,.1f} GB; use "
            "dy.InteriorPoint, whose memory grows only in proportion to the mesh, or fewer elements"
        )


class ReducedSpace:
    """Splits a step into `Y p_y + Z p_z` (Tanartkit and Biegler 1994, equations 35 to 39).

    The range step moves only basic variables, and solves the linearized equalities. The columns of
    `null_space`, Z, leave them unchanged. The QP in `p_z` is limited by the `watched` rows: the
    independent variables' bounds, then the other inequalities, whose gradients are `normals`.
    """

    point: Point
    null_space: Floats
    normals: Floats
    gradient: Floats

    def __init__(self, program: Program) -> None:
        structure = program.nlp.structure
        self.program = program
        self.defining = np.concatenate((structure.defining, np.zeros(program.variables, bool)))
        self._abd = _core.linalg.Abd(
            program.entry_rows,
            program.entry_columns,
            structure.variable_stage,
            np.concatenate((structure.constraint_stage, structure.variable_stage)),
            # Newton steps should move a free initial state rather than a guessed parameter.
            structure.dependent | (structure.variable_stage == 0),
            self.defining,
            program.equality,
        )
        self._targets = np.where(program.equality, program.lower, 0.0)
        self.jacobian = program.jacobian_rows(np.ones_like(program.equality))
        self.basis_changes, self.has_redundant_rows, self._growth_limit = -1, False, 0.0
        self.independent: np.ndarray = np.full(1, -1)

    def linearize(self, point: Point) -> bool:
        """Factor the Jacobian at a point, keeping the basis while it stays sound."""
        if not self._keep_basis(point):
            if not self._abd.factor(point.jacobian[self.program.entry_sources]):
                return False
            self._adopt_basis()
            self.null_space = self._abd.null_space()
            self._growth_limit = _GROWTH * largest(self.null_space)
        self.point = point
        self.normals = self._inequalities.multiply(point.jacobian, self.null_space)
        self.gradient = point.gradient.dot(self.null_space)
        return True

    def refactor(self, point: Point) -> bool:
        """Factor the present basis at another point, for Newton steps from there."""
        return self._abd.factor(point.jacobian[self.program.entry_sources], True)

    def _keep_basis(self, point: Point) -> bool:
        if self.basis_changes < 0 or not self.refactor(point):
            return False
        if self.has_redundant_rows and self._abd.degraded():
            return False
        self.null_space = self._abd.null_space()
        return largest(self.null_space) <= self._growth_limit

    def _adopt_basis(self) -> None:
        program, independent = self.program, self._abd.independent
        self.has_redundant_rows = len(self._abd.redundant) > 0
        self.eliminated = program.equality.astype(float)
        self.eliminated[self._abd.redundant] = 0.0
        if np.array_equal(independent, self.independent):
            return
        self.basis_changes += 1
        self.independent = independent.astype(np.intp)
        limited = ~program.equality & (np.isfinite(program.lower) | np.isfinite(program.upper))
        limited[program.constraints + independent] = False
        self._inequalities = program.jacobian_rows(limited)
        self.watched = np.concatenate((program.constraints + independent, np.flatnonzero(limited)))
        self._lower, self._upper = program.lower[self.watched], program.upper[self.watched]

    def residual(self, point: Point) -> Floats:
        """The residuals of the eliminated equalities, and zero for the other rows."""
        return (point.values - self._targets) * self.eliminated

    def range_step(self, residual: Floats) -> Floats:
        """The Newton step that removes a residual; or one for each column."""
        return self._abd.solve(-residual)

    def room(self, point: Point, range_step: Floats) -> tuple[Floats, Floats]:
        """How far the watched rows may fall and rise after the range step."""
        levels = point.values[self.watched]
        if len(self.normals):
            levels[len(self.independent) :] += self._inequalities.multiply(
                point.jacobian, range_step
            )
        return self._lower - levels, self._upper - levels

    def multipliers(self, point: Point, gradient: Floats, forces: Floats) -> Floats:
        """The inequalities' multipliers, `forces`, and those that balance the rest of a gradient."""
        pull = self.program.lagrangian_gradient(gradient, point.jacobian, forces)
        return forces - self._abd.solve_transposed(pull)
