from collections.abc import Callable
from typing import Any

from dynopt_cpp.arrays import Bools, Floats, Ints
from numpy.typing import ArrayLike

from .expr import Tape

class Structure:
    """See cpp/linalg/structure.hpp. Each read of an array copies it."""

    variables: int
    constraints: int
    variable_stage: Ints
    constraint_stage: Ints
    dependent: Bools
    defining: Bools
    jacobian_rows: Ints
    jacobian_columns: Ints
    hessian_rows: Ints
    hessian_columns: Ints
    def __init__(
        self,
        variable_stage: ArrayLike,
        constraint_stage: ArrayLike,
        dependent: ArrayLike,
        defining: ArrayLike,
        jacobian_rows: ArrayLike,
        jacobian_columns: ArrayLike,
        hessian_rows: ArrayLike,
        hessian_columns: ArrayLike,
        /,
    ) -> None: ...

class Program:
    """A program evaluated in C++; it meets `solvers.interface.Nlp`."""

    engine: Engine | None
    structure: Structure
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    def values(self, x: Floats, /) -> tuple[float, Floats]: ...
    def derivatives(self, x: Floats, /) -> tuple[Floats, Floats]: ...
    def hessian(self, x: Floats, multipliers: Floats, weight: float, /) -> Floats: ...
    def sizes(self, x: Floats, /) -> tuple[float, float, float, Floats, Floats]:
        """The objective, the 1-norms of its gradient and Hessian, the rows, and their top slopes."""

class PythonProgram(Program):
    def __init__(self, program: object, /) -> None: ...

class Engine:
    """The interior-point method's workspace for one program, which must outlive it."""

    def __init__(self, program: Program, /) -> None: ...
    def minimize(
        self,
        x: Floats,
        multipliers: Floats | None,
        tolerance: float,
        max_iterations: int,
        seconds: float,
        threads: int,
        cautious: bool,
        growth: float,
        monitor: Callable[[int, tuple[float, ...], Floats], bool] | None,
        /,
    ) -> dict[str, Any]: ...

def roll_out(
    tape: Tape,
    states: int,
    first_rate: int,
    rows: Ints,
    columns: Ints,
    lower: Floats,
    upper: Floats,
    times: Floats,
    table: Floats,
    /,
) -> Floats:
    """The rows of `table` that a rough simulation reached; see cpp/nlp/rollout.hpp."""
