"""The linear solves of an inexact Newton method: restarted GMRES and its preconditioner."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints

Operator = Callable[[Floats], Floats]
_ITERATIONS_ON_OLD_FACTORS = 15


class Triplets(NamedTuple):
    """A sparse square matrix; repeated entries add up."""

    rows: Ints
    columns: Ints
    values: Floats


class LinearSolver:
    """Solves J s = b to a tolerance, for one Jacobian after another.

    Where GMRES falls short on a Jacobian with known entries, its sparse LU becomes the
    preconditioner. Those factors serve later Jacobians too, for as long as they do it well.
    """

    def __init__(
        self, preconditioner: Operator | None = None, restart: int = 50, factor_first: bool = False
    ) -> None:
        self._preconditioner, self._restart, self._factor_first = (
            preconditioner,
            restart,
            factor_first,
        )
        self._factors: Operator | None = None
        self._pattern: Triplets | None = None
        self._size = 0
        self._lu: _core.linalg.SparseLu | None = None
        self.fault: tuple[int, int] | None = None  # the row and column, if the LU was singular

    def solve(
        self, jacobian: Triplets | Operator, b: Floats, tolerance: float
    ) -> tuple[Floats, Floats, int]:
        """The solution, its residual b - J s, and the number of iterations."""
        limit = int(np.clip(2 * len(b), 200, 5000))
        matrix = self._load(jacobian, len(b)) if isinstance(jacobian, Triplets) else jacobian

        def gmres(most: int) -> tuple[Floats, Floats, int]:
            preconditioner = self._factors or self._preconditioner
            return _core.linalg.gmres(matrix, preconditioner, b, tolerance, self._restart, most)

        if not isinstance(jacobian, Triplets):
            return gmres(limit)
        first = _ITERATIONS_ON_OLD_FACTORS if self._factors else 0 if self._factor_first else limit
        step, residual, spent = gmres(first)
        if np.linalg.norm(residual) <= tolerance:
            return step, residual, spent
        self._factor(jacobian, len(b))
        if self.fault and first == limit:
            return step, residual, spent
        step, residual, more = gmres(_ITERATIONS_ON_OLD_FACTORS if self._factors else 200)
        return step, residual, spent + more

    def _load(self, jacobian: Triplets, size: int) -> _core.linalg.SparseMatrix:
        known = self._pattern
        if known is None or not all(map(np.array_equal, known[:2], jacobian[:2])):
            self._matrix = _core.linalg.SparseMatrix(size, jacobian.rows, jacobian.columns)
            if size != self._size:
                self._factors = None
            self._pattern, self._size, self._lu = jacobian, size, None
        self._matrix.assign(jacobian.values)
        return self._matrix

    def _factor(self, jacobian: Triplets, size: int) -> None:
        lu = self._lu = self._lu or _core.linalg.SparseLu(size, jacobian.rows, jacobian.columns)
        regular = lu.factor(jacobian.values)
        self._factors, self.fault = (lu.solve, None) if regular else (None, lu.fault)
