from collections.abc import Callable

from dynopt_cpp._core.expr import Graph, Tape
from dynopt_cpp.arrays import Floats, Ints
from numpy.typing import ArrayLike

_Function = Callable[[float, Floats, Floats], ArrayLike]

class Description:
    is_explicit: bool
    is_regular: bool
    """Whether the slopes and algebraic variables follow without differentiating."""
    index: Ints
    spare: tuple[int, int]
    """An equation and a variable that cannot be paired, or -1 twice."""

class TracedModel:
    description: Description
    switch_sources: list[int]
    def __init__(
        self,
        graph: Graph,
        time: int,
        variables: ArrayLike,
        slopes: ArrayLike,
        parameters: ArrayLike,
        varying: ArrayLike,
        residuals: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        /,
    ) -> None: ...

class CallbackModel:
    """The Jacobian's values follow a pattern by rows, whose columns are y and then y'."""

    description: Description
    def __init__(
        self,
        residual: _Function,
        jacobian: _Function,
        starts: ArrayLike,
        columns: ArrayLike,
        is_explicit: bool,
        /,
    ) -> None: ...

class Options:
    sensitivity_slack: float
    def __init__(
        self,
        method: int,
        rtol: ArrayLike,
        atol: ArrayLike,
        peak_share: float,
        max_order: int,
        max_attempts: int,
        /,
    ) -> None: ...

class Outcome:
    status: int
    time: float
    equation: int
    variable: int
    value: float
    counts: dict[str, int]

class Run:
    """One integration; see `Task` in cpp/integrate/integrator.hpp. Arrays come back flat."""

    state: ArrayLike
    slope: ArrayLike
    parameters: ArrayLike
    times: ArrayLike
    output_rows: ArrayLike
    lengths: ArrayLike
    """If given, each row of `parameters` holds for one piece of that length."""
    seeds: ArrayLike
    sensitivities: ArrayLike
    direction_sizes: ArrayLike
    keeps_steps: bool
    event_function: Tape | _Function
    event_kinds: list[tuple[int, int]]
    """The direction of each event, and the occurrence that ends the integration."""
    outcome: Outcome
    degree: int
    def __init__(
        self,
        options: Options,
        start: float,
        end: float,
        first_step: float,
        max_step: float,
        dense: bool,
        /,
    ) -> None: ...
    def pad_polynomials(self, columns: int, /) -> None: ...
    def execute(self, model: TracedModel | CallbackModel, /) -> None: ...
    def piece_ends(self) -> Ints: ...
    def final(self) -> tuple[Floats, Floats]:
        """The variables and their sensitivities where the integration ended."""

    def take_outputs(self) -> tuple[Floats, Floats]:
        """The values at the times reached, and their sensitivities."""

    def take_steps(self) -> tuple[Floats, Floats, Floats]:
        """End times, end values and polynomials."""

    def occurrences(self) -> list[tuple[int, float, Floats]]: ...
