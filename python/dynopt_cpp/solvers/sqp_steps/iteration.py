"""The loop that both SQP methods run."""

import math
from collections import deque

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.solvers.interface import Iteration, Limits, Nlp, Outcome, Start
from dynopt_cpp.solvers.sqp_steps.curvature import Curvature, Move
from dynopt_cpp.solvers.sqp_steps.globalization import Globalization
from dynopt_cpp.solvers.sqp_steps.program import Point, Program, largest
from dynopt_cpp.solvers.sqp_steps.reduced_space import ReducedSpace
from dynopt_cpp.solvers.sqp_steps.subproblem import Step, Subproblem

_DEFAULT_ITERATIONS = 1000
_WINDOW = 5  # of iterations that must all promise next to nothing
_PATIENCE = 40  # iterations without progress
_DIVERGED = 1e13


def check_choice(solver: str, name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        listed = " or ".join(map(repr, choices))
        raise ModelError(f"dy.{solver}: {name} must be {listed}, not {value!r}")


class SqpRun:
    """One solve, with a choice of Hessian and of globalization."""

    curvature: Curvature

    def __init__(
        self,
        nlp: Nlp,
        limits: Limits,
        curvature: type[Curvature],
        globalization: type[Globalization],
    ) -> None:
        self.program, self.limits = Program(nlp), limits
        self.space = ReducedSpace(self.program)
        self.search = globalization(self.space, limits)
        self._curvature_type = curvature
        self.log: list[Iteration] = []
        self.forces: Floats = np.zeros(len(self.program.lower))
        self._best: Step | None = None
        self._latest: Step | None = None
        self._promises: deque[float] = deque([math.inf], _WINDOW)
        self._idle = self._blocked = 0
        self._record = math.inf  # of the optimality error
        self._restarted_at = -2

    def minimize(self, start: Start) -> Outcome:
        """Iterate from the start, and report the answer or the best point."""
        with np.errstate(all="ignore"):
            try:
                status = self._iterate(start)
            except KeyboardInterrupt:
                status = "interrupted"
            return self._outcome(status, start)

    def _iterate(self, start: Start) -> str:
        point = self._first_point(start)
        if point is None:
            return "evaluation_error"
        multipliers = self.space.multipliers(point, point.gradient, self.forces)
        self.curvature = self._curvature_type(self.space, multipliers)
        move: Move | None = None
        while True:
            if move is not None:
                self.curvature.learn(move)
            self._subproblem = Subproblem(self.space, point, self.forces)
            self.curvature.complete(self._subproblem)
            step = self._solve_subproblem()
            if status := self._verdict(step or self._standstill(point), move):
                return status
            move = step and self.search.advance(step, self._solve_subproblem)
            if move is not None:
                self.search.adapt(move)
                point = move.point
                if not move.step.relaxed:
                    self.forces = move.step.forces
            elif status := self._restart():
                return status
            if not self.space.linearize(point):
                return "stalled"

    def _first_point(self, start: Start) -> Point | None:
        program = self.program
        point = program.evaluate(program.clip(start.x))
        if not program.differentiate(point):
            # A root or a logarithm is often singular just on a bound.
            margin = 0.01 * np.minimum(program.x_upper - program.x_lower, 1.0)
            point = program.evaluate(
                np.clip(point.x, program.x_lower + margin, program.x_upper - margin)
            )
        if not (program.differentiate(point) and self.space.linearize(point)):
            return None
        if start.multipliers is not None:
            self.forces = self._forces_at_bounds(point, start.multipliers)
        prepared = self.search.prepare(point)
        return prepared if self.space.linearize(prepared) else None

    def _forces_at_bounds(self, point: Point, multipliers: Floats) -> Floats:
        """The multipliers of the active inequalities, from those of the constraints alone."""
        program = self.program
        duals = np.concatenate((multipliers, np.zeros(program.variables)))
        pull = program.lagrangian_gradient(point.gradient, point.jacobian, duals)
        duals[program.constraints :] = -pull
        gaps = np.where(duals > 0, program.upper - point.values, point.values - program.lower)
        return np.where((gaps < np.minimum(np.abs(duals), 1e-3)) & ~program.equality, duals, 0.0)

    def _solve_subproblem(self) -> Step | None:
        step = self._subproblem.solve(self.search.radius, self.search.range_radius)
        if step is not None:
            self.curvature.assess(step)
        return step

    def _standstill(self, point: Point) -> Step:
        """What the log shows where the subproblem has failed."""
        zero = np.zeros_like(point.x)
        return Step(
            point,
            zero,
            zero,
            0.0,
            self.forces,
            math.inf,
            point.violation,
            math.inf,
            math.inf,
            False,
        )

    def _verdict(self, step: Step, move: Move | None) -> str | None:
        """Log the iterate, and say why to stop, if at all."""
        point, limits = step.origin, self.limits
        line = Iteration(
            point.objective, point.worst_violation, step.optimality, move.fraction if move else 0.0
        )
        self.log.append(line)
        self._track_progress(step)
        count = len(self.log) - 1
        stop = limits.monitor is not None and limits.monitor(count, line, point.x)
        if point.worst_violation <= limits.tol and step.optimality <= limits.tol:
            return "optimal"
        if max(self._promises) <= 0.01 * limits.tol and self._is_nearly_optimal(step):
            return "optimal"
        if stop:
            return "interrupted"
        if self._blocked >= _WINDOW:
            return "infeasible"
        if (size := largest(point.x)) > _DIVERGED:
            return "unbounded" if point.worst_violation <= 1e-6 * size else "stalled"
        if count >= (_DEFAULT_ITERATIONS if limits.max_iter is None else limits.max_iter):
            return "iteration_limit"
        if limits.seconds_left() <= 0:
            return "time_limit"
        return self._failure() if self._idle >= _PATIENCE else None

    def _track_progress(self, step: Step) -> None:
        point, tol, last = step.origin, self.limits.tol, self._latest
        size = max(1.0, abs(point.objective))
        self._promises.append(step.promise / size)
        violated = point.worst_violation > tol
        reach = min(self.search.radius, 1.0)
        blocked = violated and step.violation > (1 - 1e-6 * reach) * point.violation
        self._blocked = self._blocked + 1 if blocked else 0
        self._idle = 0 if step.optimality < 0.5 * self._record else self._idle + 1
        if self._idle == 0:
            self._record = step.optimality
        if last is not None and (
            abs(point.objective - last.origin.objective) > self.search.noise(point)
            or (violated and point.violation < 0.999 * last.origin.violation)
        ):
            self._idle = 0
        best = self._best and self._best.origin
        if best is None or (max(point.worst_violation, tol), point.objective) <= (
            max(best.worst_violation, tol),
            best.objective,
        ):
            self._best = step
        self._latest = step

    def _is_nearly_optimal(self, step: Step) -> bool:
        """Near an optimum the objective's error is of the order of the gradient's square."""
        tol = self.limits.tol
        return step.origin.worst_violation <= tol and step.optimality <= math.sqrt(tol)

    def _restart(self) -> str | None:
        """After a failed step, try once more with a fresh Hessian."""
        if self.limits.seconds_left() <= 0:
            return "time_limit"
        if self._restarted_at == len(self.log) - 1:
            return self._failure()
        self._restarted_at = len(self.log)
        self.curvature.reset()
        self.search.reset()
        return None

    def _failure(self) -> str:
        """The status when no step makes progress."""
        step = self._latest
        assert step is not None
        if self._is_nearly_optimal(step):
            return "optimal"
        far = step.origin.worst_violation > math.sqrt(self.limits.tol)
        return (
            "infeasible"
            if far and (step.violation > 0 or largest(step.forces) > 1e6)
            else "stalled"
        )

    def _outcome(self, status: str, start: Start) -> Outcome:
        program = self.program
        step = self._latest if status in ("optimal", "unbounded") else self._best
        x, duals = start.x, np.zeros(len(program.lower))
        if step is not None:
            x = step.origin.x
            if status == "optimal" or self.space.linearize(step.origin):
                duals = self.space.multipliers(step.origin, step.origin.gradient, step.forces)
        return Outcome(
            status,
            program.clip(x),
            duals[: program.constraints],
            duals[program.constraints :],
            max(len(self.log) - 1, 0),
            self.log or [Iteration(math.nan, math.nan, math.nan, 0.0)],
            stats={**program.counts, "basis_changes": max(self.space.basis_changes, 0)},
        )
