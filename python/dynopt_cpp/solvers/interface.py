"""What a solver sees of a problem, and what it hands back."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats

Structure = _core.nlp.Structure


class Nlp(Protocol):
    """Minimize f(x) with `lower <= x <= upper` and `row_lower <= c(x) <= row_upper`.

    Variables and rows are scaled to about unit size, and the objective so that its gradient with
    respect to one control value is too. Equal bounds fix a variable or make a row an equality.
    Where the program cannot be evaluated, the values are NaN. Sparse values follow the triplets of
    `structure` (see cpp/linalg/structure.hpp), in which repeated entries add up.
    """

    @property
    def structure(self) -> Structure:
        """Sizes, sparsity and stages."""

    @property
    def lower(self) -> Floats:
        """The variables' lower bounds."""

    @property
    def upper(self) -> Floats:
        """The variables' upper bounds."""

    @property
    def row_lower(self) -> Floats:
        """The constraints' lower bounds."""

    @property
    def row_upper(self) -> Floats:
        """The constraints' upper bounds."""

    def values(self, x: Floats, /) -> tuple[float, Floats]:
        """The objective and the constraints."""

    def derivatives(self, x: Floats, /) -> tuple[Floats, Floats]:
        """The objective's gradient, and the constraints' Jacobian."""

    def hessian(self, x: Floats, multipliers: Floats, weight: float, /) -> Floats:
        """The lower triangle of the Hessian of `weight f + multipliers . c`."""


class Start(NamedTuple):
    """The first iterate. With multipliers it is a warm start, expected to be near the answer."""

    x: Floats
    multipliers: Floats | None = None
    cautious: bool = False  # an earlier run failed, so prefer safety to speed
    growth: float = math.inf  # a solver may stop as "outgrown" once a variable has grown this much


class Iteration(NamedTuple):
    """One line of the log, for the scaled program."""

    objective: float
    violation: float
    optimality: float
    step: float


@dataclass(frozen=True)
class Limits:
    """When to stop. `monitor` gets the count, line and x of each iteration; true stops the solve."""

    tol: float = 1e-8
    max_iter: int | None = None  # None: the solver's own default
    deadline: float = math.inf  # on the clock of time.monotonic
    monitor: Callable[[int, Iteration, Floats], bool] | None = None

    def seconds_left(self) -> float:
        """The time until the deadline."""
        return self.deadline - time.monotonic()


@dataclass
class Outcome:
    """The answer, or else the best point found, with `gradient + J' multipliers + bounds = 0`.

    `status` is one of those of `Solution`; on Ctrl-C a solver returns "interrupted". `log` starts
    with the first iterate. `reason` may say more about a failure, in words that need no numbering.
    """

    status: str
    x: Floats
    multipliers: Floats
    bound_multipliers: Floats
    iterations: int
    log: list[Iteration]
    reason: str = ""
    stats: dict[str, Any] = field(default_factory=dict)


class Solver(ABC):
    """The base of the solver classes. They hold options only, so threads may share one."""

    @abstractmethod
    def _minimize(self, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
        """Run on one program."""
