from dynopt_cpp.arrays import Floats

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
    def __init__(self, diagonal: Floats, /) -> None: ...
    def factor(self, matrix: Floats, shift: float, /) -> bool: ...
    def update(self, step: Floats, change: Floats, rescale: bool, /) -> bool: ...
    def curvature(self, step: Floats, /) -> float: ...
    def solve(
        self, gradient: Floats, rows: Floats, lower: Floats, upper: Floats, guess: Floats, /
    ) -> tuple[int, Floats, Floats]: ...
