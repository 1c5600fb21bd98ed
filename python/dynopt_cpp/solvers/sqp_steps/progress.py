"""The log of an SQP solve, and the decision to end it."""

import math
from collections import deque

from dynopt_cpp.solvers.interface import Iteration, Limits
from dynopt_cpp.solvers.sqp_steps.curvature import Move
from dynopt_cpp.solvers.sqp_steps.globalization import Globalization
from dynopt_cpp.solvers.sqp_steps.program import Point, largest
from dynopt_cpp.solvers.sqp_steps.subproblem import Step

_DEFAULT_ITERATIONS = 1000
_WINDOW, _WARM_WINDOW = 5, 3  # iterations that must agree on a verdict
_PATIENCE = 30  # iterations without progress that count as a failed step
_SMALL_OBJECTIVE = 1e-4  # below this, its errors are no longer measured against its own size
_FAR, _DIVERGED = 1e7, 1e13  # sizes of the scaled variables


class Progress:
    """Keeps the steps from the `latest` and the `best` iterate, and gives the final status."""

    latest: Step
    best: Step

    def __init__(self, limits: Limits, search: Globalization, warm: bool) -> None:
        self.limits, self._search = limits, search
        self.log: list[Iteration] = []
        self._promises: deque[float] = deque([math.inf], _WARM_WINDOW if warm else _WINDOW)
        self._least_optimality = self._violation_to_beat = self._objective_to_beat = math.inf
        self._idle = self._blocked = self._straying = 0
        self._restarted = False  # with no progress since

    def record(self, step: Step, move: Move | None) -> str | None:
        """Log the step's origin, which `move` reached, and say why to stop there, if at all."""
        point, limits, count = step.origin, self.limits, len(self.log)
        self._track(step)
        fraction = 0.0 if move is None else move.fraction
        line = Iteration(point.objective, point.worst_violation, step.optimality, fraction)
        self.log.append(line)
        stop = limits.monitor is not None and limits.monitor(count, line, point.x)
        if self._has_converged() or self._has_settled():
            return "optimal"
        if stop:
            return "interrupted"
        if self._blocked >= _WINDOW:
            return "infeasible"
        if (size := largest(point.x)) > _FAR:
            self._straying += 1
            if size > _DIVERGED or self._straying > _PATIENCE:
                falls = point.objective < -_FAR and point.worst_violation <= 1e-6 * size
                return "unbounded" if falls else "stalled"
        if count >= (_DEFAULT_ITERATIONS if limits.max_iter is None else limits.max_iter):
            return "iteration_limit"
        return "time_limit" if limits.seconds_left() <= 0 else None

    def is_idle(self) -> bool:
        """Whether the steps have long been changing nothing."""
        return self._idle >= _PATIENCE

    def record_failure(self) -> str | None:
        """The status when no step helps; None if a fresh Hessian is still worth a try."""
        if self.limits.seconds_left() <= 0:
            return "time_limit"
        if not self._restarted:
            self._restarted, self._idle = True, 1
            return None
        step, loose = self.latest, math.sqrt(self.limits.tol)
        if self._is_within(loose) and self._promises[-1] <= 10 * self.limits.tol:
            return "optimal"
        # A step that only its trust region keeps from feasibility proves nothing.
        confined = self._search.range_radius < math.inf
        left = 0.99 * step.origin.violation if confined else 0.0
        opposed = step.violation > left or (not confined and largest(step.forces) > 1e6)
        return "infeasible" if opposed and step.origin.worst_violation > loose else "stalled"

    def _is_within(self, optimality: float) -> bool:
        step = self.latest
        return step.optimality <= optimality and step.origin.worst_violation <= self.limits.tol

    def _has_converged(self) -> bool:
        """At the bottom of a badly scaled valley, a tiny gradient may still promise much."""
        return self._is_within(self.limits.tol) and self._promises[-1] <= self.limits.tol

    def _has_settled(self) -> bool:
        """On a flat optimum the objective is exact long before the gradient vanishes.

        Its error is of the order of the gradient's square, which also outlasts noisy derivatives.
        """
        tol = self.limits.tol
        return self._is_within(math.sqrt(tol)) and max(self._promises) <= 0.01 * tol

    def _track(self, step: Step) -> None:
        point = step.origin
        violated = point.worst_violation > self.limits.tol
        self._promises.append(step.promise / max(_SMALL_OBJECTIVE, abs(point.objective)))
        removable = 1e-6 * min(self._search.radius, 1.0) * point.violation
        blocked = violated and point.violation - step.violation < removable
        self._blocked = self._blocked + 1 if blocked else 0
        self._idle += 1
        if step.optimality < self._least_optimality / 2:
            self._least_optimality, self._idle, self._restarted = step.optimality, 0, False
            self._straying = 0
        elif self.log and self._has_moved(step, violated):
            self._idle, self._restarted = 0, False
        if not self.log or self._rank(point) <= self._rank(self.best.origin):
            self.best = step
        if self._idle == 0:
            self._violation_to_beat = point.violation
            self._objective_to_beat = point.objective - max(0.01 * abs(point.objective), 1e-14)
        self.latest = step

    def _has_moved(self, step: Step, violated: bool) -> bool:
        point, last = step.origin, self.latest.origin
        if violated and point.violation < 0.999 * self._violation_to_beat:
            return True
        change = abs(point.objective - last.objective)
        # An objective that has become tiny still counts while it falls by a share of itself.
        has_fallen = point.objective < self._objective_to_beat
        return not step.relaxed and (has_fallen or change > self._search.noise(point))

    def _rank(self, point: Point) -> tuple[float, float]:
        return max(point.worst_violation, self.limits.tol), point.objective
