"""The loop that both SQP methods run."""

import math

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.solvers.interface import Iteration, Limits, Nlp, Outcome, Start
from dynopt_cpp.solvers.sqp_steps.curvature import Curvature, Move
from dynopt_cpp.solvers.sqp_steps.globalization import Globalization
from dynopt_cpp.solvers.sqp_steps.program import Point, Program
from dynopt_cpp.solvers.sqp_steps.progress import Progress
from dynopt_cpp.solvers.sqp_steps.reduced_space import ReducedSpace
from dynopt_cpp.solvers.sqp_steps.subproblem import Step, Subproblem


def check_choice(solver: str, name: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse an option that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        listed = " or ".join(map(repr, choices))
        raise ModelError(f"dy.{solver}: {name} must be {listed}, not {value!r}")


class SqpRun:
    """One solve, with a choice of Hessian and of globalization."""

    curvature: Curvature
    subproblem: Subproblem

    def __init__(
        self,
        nlp: Nlp,
        start: Start,
        limits: Limits,
        curvature: type[Curvature],
        globalization: type[Globalization],
    ) -> None:
        self.program, self.start = Program(nlp), start
        self.space = ReducedSpace(self.program)
        radius = curvature.first_radius * (0.1 if start.cautious else 1.0)
        self.search = globalization(self.space, limits, radius)
        self.progress = Progress(limits, self.search, warm=start.multipliers is not None)
        self._curvature_type = curvature

    def minimize(self) -> Outcome:
        """Iterate from the start, and report the answer or the best point."""
        with np.errstate(all="ignore"):
            try:
                status = self._iterate()
            except KeyboardInterrupt:
                status = "interrupted"
            return self._outcome(status)

    def _iterate(self) -> str:
        space, search, progress = self.space, self.search, self.progress
        point = self._first_point()
        if point is None:
            return "evaluation_error"
        forces = self._first_forces(point)
        multipliers = space.multipliers(forces)
        self.curvature = self._curvature_type(space, multipliers)
        move: Move | None = None
        while True:
            self.subproblem = Subproblem(space, point, forces)
            self.curvature.complete(self.subproblem)
            step = self._solve_subproblem()
            if status := progress.record(step or Step.standstill(point), move):
                return status
            move = None
            if step is not None and not progress.is_idle():
                move = search.advance(step, self._solve_subproblem)
            if move is None:
                if status := progress.record_failure():
                    return status
                self.curvature.reset()
                search.reset()
            else:
                point = move.point
                forces = forces if move.step.relaxed else move.step.forces
            if not space.linearize(point):
                return "stalled"
            if move is not None:
                search.adapt(move)
                self.curvature.learn(move)

    def _first_point(self) -> Point | None:
        program = self.program
        point = program.evaluate(program.clip(self.start.x))
        if not program.differentiate(point):
            # A root or a logarithm is often singular just on a bound.
            margin = 0.01 * np.minimum(program.x_upper - program.x_lower, 1.0)
            point = program.evaluate(
                np.clip(point.x, program.x_lower + margin, program.x_upper - margin)
            )
        if not (program.differentiate(point) and self.space.linearize(point)):
            return None
        prepared = self.search.prepare(point)
        return prepared if prepared is point or self.space.linearize(prepared) else None

    def _first_forces(self, point: Point) -> Floats:
        """The multipliers of the inequalities that a warm start shows to be active."""
        program = self.program
        duals = np.zeros(len(program.lower))
        if self.start.multipliers is None:
            return duals
        duals[: program.constraints] = self.start.multipliers
        pull = program.rows.lagrangian_gradient(point.gradient, point.jacobian, duals)
        duals[program.constraints :] = -pull
        gaps = np.where(duals > 0, program.upper - point.values, point.values - program.lower)
        return np.where((gaps < np.minimum(np.abs(duals), 1e-3)) & ~program.equality, duals, 0.0)

    def _solve_subproblem(self) -> Step | None:
        step = self.subproblem.solve(self.search.radius, self.search.range_radius)
        if step is not None:
            self.curvature.assess(step)
        return step

    def _outcome(self, status: str) -> Outcome:
        program, progress = self.program, self.progress
        x, duals = self.start.x, np.zeros(len(program.lower))
        if progress.log:
            step = progress.latest if status in ("optimal", "unbounded") else progress.best
            x = step.origin.x
            if status == "optimal" or self.space.linearize(step.origin):
                duals = self.space.multipliers(step.forces)
        return Outcome(
            status,
            program.clip(x),
            duals[: program.constraints],
            duals[program.constraints :],
            max(len(progress.log) - 1, 0),
            progress.log or [Iteration(math.nan, math.nan, math.nan, 0.0)],
            stats={**program.counts, "basis_changes": max(self.space.basis_changes, 0)},
        )
