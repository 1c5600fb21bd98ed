from collections.abc import Callable

from dynopt_cpp.arrays import Floats, Ints
from numpy.typing import ArrayLike

class Abd:
    """Factors the equality rows A of a staged Jacobian, split into a basis and the other columns.

    The pattern is given as triplets, with the labels of cpp/linalg/structure.hpp. Vectors have a
    place for every variable or every constraint; several are the columns of a matrix.
    """

    def __init__(
        self,
        rows: ArrayLike,
        columns: ArrayLike,
        variable_stage: ArrayLike,
        constraint_stage: ArrayLike,
        dependent: ArrayLike,
        defining: ArrayLike,
        equality: ArrayLike,
    ) -> None: ...
    def factor(self, values: Floats, keep_basis: bool = False) -> bool:
        """False if a value is not finite or a kept basis is singular; the rest then raise."""
    def degraded(self) -> bool:
        """Whether a kept basis should be picked anew. Costs one solve."""
    def solve(self, b: Floats, /) -> Floats:
        """The x with A x = b whose independent variables are zero. Other rows of b are ignored."""
    def solve_transposed(self, g: Floats, /) -> Floats:
        """The y with A'y = g in the basic variables; zero in inequalities and redundant rows."""
    def null_space(self) -> Floats:
        """Z, with A Z = 0 and Z[independent] the identity."""
    def condition(self, sizes: Floats | None = None) -> float:
        """An estimate of Skeel's condition number of the basis, for variables of these sizes."""
    @property
    def independent(self) -> Ints: ...
    @property
    def redundant(self) -> Ints: ...

class SparseMatrix:
    def __init__(self, size: int, rows: ArrayLike, columns: ArrayLike, /) -> None: ...
    def assign(self, values: Floats, /) -> None: ...

class SparseLu:
    def __init__(self, size: int, rows: ArrayLike, columns: ArrayLike, /) -> None: ...
    def factor(self, values: Floats, /) -> bool: ...
    def solve(self, right_side: Floats, /) -> Floats: ...
    @property
    def nonzeros(self) -> int: ...
    @property
    def fault(self) -> tuple[int, int]:
        """The row and the column at fault when `factor` has failed."""

def gmres(
    matrix: SparseMatrix | Callable[[Floats], Floats],
    preconditioner: Callable[[Floats], Floats] | None,
    b: Floats,
    tolerance: float,
    restart: int,
    max_iterations: int,
) -> tuple[Floats, Floats, int]:
    """The solution, its residual b - A x, and the number of iterations."""

_Evaluate = Callable[[Floats], Floats]  # from (inputs, points) to (outputs, points)
_Function = tuple[_Evaluate, _Evaluate | None, Ints, Ints]  # values, derivatives and their pattern

BVP_STEPS: int  # from point to point across an element

class BvpResult:
    """See cpp/bvp/solver.hpp. The arrays are flat."""

    verdict: int
    mesh: Floats
    unknowns: Floats
    slopes: Floats
    coefficients: Floats
    residuals: Floats
    meshes: int
    error: float
    condition_number: float

def solve_bvp(
    ode: _Function,
    conditions: _Function,
    mesh: Floats,
    values: Floats,
    parameters: Floats,
    tolerance: float,
    condition_tolerance: float,
    max_nodes: int,
    report: Callable[[int, float, float], None],
    /,
) -> BvpResult: ...
