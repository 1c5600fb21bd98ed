from dynopt_cpp.arrays import Floats, Ints

def solve(
    hessian: object,
    gradient: object,
    matrix: object,
    lower: object,
    upper: object,
    x_lower: object,
    x_upper: object,
    guess: object,
    x_guess: object,
    /,
) -> tuple[int, Floats, float, Floats, Floats, int]: ...

class InverseFactor:
    def __init__(self, size: int, /) -> None: ...
    def extended(self, diagonal: Floats, /) -> InverseFactor: ...
    def factor(self, matrix: Floats, shift: float, /) -> bool: ...
    def update(
        self, step: Floats, change: Floats, least_scale: float, most_scale: float, /
    ) -> bool: ...
    def curvature(self, step: Floats, /) -> float: ...
    def solve(
        self, gradient: Floats, rows: Floats, lower: Floats, upper: Floats, guess: Floats, /
    ) -> tuple[int, Floats, Floats]: ...

class SparseView:
    def __init__(
        self, height: int, width: int, rows: Ints, columns: Ints, sources: Ints, /
    ) -> None: ...
    def multiply(self, values: Floats, dense: Floats, /) -> Floats: ...

def violation(values: Floats, lower: Floats, upper: Floats, /) -> tuple[float, float]:
    """The total and the largest excess over the bounds; infinite if a value is not finite."""

def largest(values: Floats, /) -> float:
    """The largest magnitude; infinite if a value is not finite."""
