"""The elimination of the equalities, through the stages of their Jacobian."""

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.solvers.interface import Nlp
from dynopt_cpp.solvers.sqp_steps.program import Point, Program

_MOST_BYTES = 2e9


def check_memory(nlp: Nlp, solver: str) -> None:
    """Refuse a program whose dense matrices would not fit."""
    variables = nlp.structure.variables
    equalities = int(np.count_nonzero(nlp.row_lower == nlp.row_upper))
    freedom = max(variables - equalities - int(np.count_nonzero(nlp.lower == nlp.upper)), 0)
    rows = 4 * variables + 2 * (nlp.structure.constraints - equalities) + 4 * freedom
    needed = 8.0 * rows * freedom
    if needed > _MOST_BYTES:
        raise ModelError(
            f"dy.{solver} works with dense matrices, which for {variables:,} unknowns and "
            f"{freedom:,} degrees of freedom would take {needed / 1e9:,.1f} GB; use "
            "dy.InteriorPoint, whose memory grows only in proportion to the mesh, or fewer elements"
        )


class ReducedSpace:
    """Splits a step into a range and a null-space part, at `point`; see cpp/qp/reduced_space.hpp.

    The QP is limited by the `watched` rows: the bounds of the `independent` variables, then the
    other inequalities.
    """

    point: Point
    independent: Ints
    watched: Ints

    def __init__(self, program: Program) -> None:
        self.program, self.core = program, _core.qp.ReducedSpace(program.rows)
        self.basis_changes = -1

    def linearize(self, point: Point) -> bool:
        """Factor the Jacobian at a point, keeping the basis while it stays sound."""
        core = self.core
        if not core.linearize(point.gradient, point.jacobian):
            return False
        self.point = point
        if (changes := core.basis_changes()) != self.basis_changes:
            self.basis_changes, self.watched = changes, core.watched()
            self.independent = core.independent().astype(np.intp)
        return True

    def residual(self, point: Point) -> Floats:
        """The residuals of the eliminated equalities, and zero for the other rows."""
        return self.core.residual(point.values)

    def multipliers(self, forces: Floats) -> Floats:
        """The inequalities' multipliers, `forces`, and those that balance the rest of the gradient."""
        return self.core.multipliers(self.point.gradient, forces)
