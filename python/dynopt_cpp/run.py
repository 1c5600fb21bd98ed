"""One call of `solve`: its limits, its log and its callback, across all the programs it solves."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import positive_number, whole_number
from dynopt_cpp.progress import Progress as Bar
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.solvers.interface import Iteration, Limits, Outcome

_HEADER = "iteration        objective  violation optimality      step"
_LINE = "{:9d} {:16.9g} {:10.2e} {:10.2e} {:9.2e}"
STOPPED = ("iteration_limit", "time_limit", "interrupted")


@dataclass(frozen=True)
class Progress:
    """What a callback sees. `violation` is the largest scaled residual."""

    iteration: int
    objective: float
    violation: float
    solution: Callable[[], Solution]


@dataclass
class Run:
    """`log` has a line for each iterate, with the objective in the user's units and sign."""

    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    callback: Callable[[Progress], Any] | None = None
    iterations: int = 0
    log: list[Iteration] = field(default_factory=list)
    counts: dict[str, Any] = field(default_factory=dict)
    bar: Bar = field(default_factory=lambda: Bar("solving", "iterations"))  # shown once entered
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.tol = positive_number(self.tol, "tol")
        if self.max_iter is not None:
            self.max_iter = whole_number(self.max_iter, "max_iter", 0, 2**31 - 1)
        if isinstance(self.time_limit, np.ndarray) or self.time_limit not in (None, 0, math.inf):
            positive_number(self.time_limit, "time_limit")
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function of the progress, not {self.callback!r}")

    def limits(
        self, unit: float, snapshot: Callable[[Floats], Solution], most: int | None = None
    ) -> Limits:
        """The limits of the next program, whose objective times `unit` is the user's.

        `most` caps its iterations, within what is left of `max_iter`.
        """

        def monitor(iteration: int, line: Iteration, x: Floats) -> bool:
            count, objective = self.iterations + iteration, line.objective * unit
            if self.verbose:
                if iteration == 0:
                    print(_HEADER)
                print(_LINE.format(count, objective, *line[1:]), flush=True)
            elif iteration:
                self.bar.advance(note=f"objective {objective:.6g}, violation {line.violation:.0e}")
            if self.callback is None or (iteration == 0 and self.log):  # that count was reported
                return False
            return bool(
                self.callback(Progress(count, objective, line.violation, lambda: snapshot(x)))
            )

        left = None if self.max_iter is None else max(0, self.max_iter - self.iterations)
        return Limits(
            self.tol,
            min((limit for limit in (left, most) if limit is not None), default=None),
            self.started + (math.inf if self.time_limit is None else self.time_limit),
            monitor if self.verbose or self.callback or self.bar.wanted else None,
        )

    def add(self, outcome: Outcome, unit: float) -> None:
        """Count one program's work."""
        self.iterations += outcome.iterations
        self.log += [Iteration(f * unit, *rest) for f, *rest in outcome.log]
        for name, value in outcome.stats.items():
            self.counts[name] = (
                self.counts.get(name, 0) + value if isinstance(value, int) else value
            )

    def is_over(self, status: str) -> bool:
        """Whether the status comes from one of the user's limits, so that nothing more may run."""
        if status == "iteration_limit":
            return self.max_iter is not None and self.iterations >= self.max_iter
        return status in STOPPED

    def stats(self) -> dict[str, Any]:
        """The counts, the log and the time so far."""
        return self.counts | {"log": list(self.log), "seconds": time.monotonic() - self.started}
