from typing import TypeAlias

from dynopt_cpp.arrays import Floats, Ints
from numpy.typing import ArrayLike

from .integrate import Outcome

_Sweep: TypeAlias = tuple[tuple[int, Outcome] | None, Floats, Floats, Floats]

class Shooter:
    """See cpp/shooting/shooter.hpp. Arrays come back flat."""

    def __init__(self, plan: object, threads: int, /) -> None: ...
    def sweep(self, parameters: Floats, starts: Floats, rule: int, /) -> _Sweep:
        """The piece that failed, the outputs, the ends, and the slopes unless `rule` is negative."""

    def trace(self, parameters: Floats, starts: Floats, /) -> tuple[_Sweep, Ints, Floats, Floats]:
        """A sweep, the number of steps in each piece, their ends, and their polynomials."""

    def pull_back(self, weights: Floats, second: bool, /) -> tuple[Floats, Floats]: ...
    def steps(self) -> int: ...

class SparseProduct:
    rows: Ints
    columns: Ints
    def __init__(
        self,
        left_rows: ArrayLike,
        left_columns: ArrayLike,
        right_rows: ArrayLike,
        right_columns: ArrayLike,
        lower: bool,
        /,
    ) -> None: ...
    def multiply(self, left: Floats, right: Floats, /) -> Floats: ...
