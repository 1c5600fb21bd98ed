"""Inexact Newton backtracking (Eisenstat and Walker, SIAM J. Optim. 4, 1994, algorithm INB)."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.solvers.forcing import LARGEST_TERM, LastStep, Rule
from dynopt_cpp.solvers.newton_krylov import LinearSolver, Operator, Triplets

_SUFFICIENT_DECREASE = 1e-4
_SHORTENING = (0.1, 0.5)  # the range of one backtrack's factor
_MOST_BACKTRACKS = 30


class System(Protocol):
    """As many equations F(x) = 0 as unknowns."""

    tolerance: float  # no linear solve needs a smaller residual

    def residual(self, x: Floats) -> Floats:
        """F(x)."""

    def jacobian(self, x: Floats, residual: Floats) -> Triplets | Operator:
        """Its derivative, by entries or as a product."""

    def solved(self, x: Floats, residual: Floats) -> bool:
        """Whether the residual is small enough."""

    def reported(self, residual: Floats) -> float:
        """The residual's norm in the user's scale."""


class Iteration(NamedTuple):
    """The norm of the residual at an iterate, and the step taken from there (none at the last)."""

    residual: float
    forcing: float = 0.0
    linear_iterations: int = 0
    backtracks: int = 0


@dataclass(eq=False)
class NewtonResult:
    """The last iterate `x`, its residual `fun`, and an `Iteration` for each iterate from the first.

    `status` is "optimal", "stalled", "evaluation_error" or "iteration_limit".
    """

    x: Floats
    fun: Floats
    status: str
    history: list[Iteration]
    message: str = ""
    traced: bool = False

    @property
    def success(self) -> bool:
        """Whether the equations are solved."""
        return self.status == "optimal"

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return len(self.history) - 1


def norm(vector: Floats) -> float:
    """The 2-norm; infinite if anything is not finite."""
    value = float(np.linalg.norm(vector))
    return value if value == value else np.inf


def iterate(
    system: System, x: Floats, rule: Rule, linear: LinearSolver, max_iter: int
) -> NewtonResult:
    """Run the iteration from `x`."""
    residual = system.residual(x)
    history: list[Iteration] = []
    last = None

    def finish(status: str) -> NewtonResult:
        return NewtonResult(x, residual, status, [*history, Iteration(system.reported(residual))])

    while not system.solved(x, residual):
        size = norm(residual)
        if size == np.inf:
            return finish("evaluation_error")
        if len(history) == max_iter:
            return finish("iteration_limit")
        term = min(max(rule(len(history), size, last), 0.5 * system.tolerance / size), LARGEST_TERM)
        step, left, spent = linear.solve(system.jacobian(x, residual), -residual, term * size)
        reached = max(term, norm(left) / size)
        found = _backtrack(system, x, step, residual, left, reached) if reached < 1 else None
        if found is None:
            return finish("stalled")
        length, backtracks, new_residual = found
        history.append(Iteration(system.reported(residual), term, spent, backtracks))
        model = (1 - length) * residual - length * left
        last = LastStep(1 - length * (1 - reached), size, norm(model), norm(new_residual - model))
        x, residual = x + length * step, new_residual
    return finish("optimal")


def _backtrack(
    system: System, x: Floats, step: Floats, residual: Floats, left: Floats, term: float
) -> tuple[float, int, Floats] | None:
    """The accepted share of the step, the number of cuts, and the residual there."""
    size = norm(residual)
    slope = -2 * (
        1 + float((residual / size) @ (left / size))
    )  # of the squared norm, over its start
    length = 1.0
    for backtracks in range(_MOST_BACKTRACKS):
        trial = x + length * step
        new_residual = system.residual(trial)
        ratio = norm(new_residual) / size
        if ratio < 1 - _SUFFICIENT_DECREASE * length * (1 - term):
            return length, backtracks, new_residual
        if ratio < np.inf and system.solved(trial, new_residual):
            return length, backtracks, new_residual
        curvature = ratio * ratio - 1 - slope * length
        lowest = -slope * length / (2 * curvature) if 0 < curvature < np.inf else _SHORTENING[1]
        length *= min(max(lowest, _SHORTENING[0]), _SHORTENING[1])
    return None
