from typing import Literal, TypeAlias

import numpy as np
from dynopt_cpp._core.nlp import Structure
from numpy.typing import ArrayLike, NDArray

_Verdict: TypeAlias = Literal["correct", "wrong", "singular"]

class Solver:
    def __init__(self, structure: Structure, /) -> None: ...
    def factor(
        self, hessian: ArrayLike, jacobian: ArrayLike, primal: ArrayLike, dual: ArrayLike, /
    ) -> _Verdict: ...
    def solve(self, right_side: ArrayLike, /) -> tuple[_Verdict, NDArray[np.float64]]: ...
    def counts(self) -> tuple[int, int, int]: ...
