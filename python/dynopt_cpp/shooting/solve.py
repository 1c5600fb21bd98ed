"""Solving by shooting: finding a start, solving, and making sure of the scaling and the limits."""

import os
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.mesh.fixed import MESSAGES
from dynopt_cpp.methods import MultipleShooting, Shooting
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.shooting.checks import instability, violations
from dynopt_cpp.shooting.limits import Shape, limit_text, limits_of
from dynopt_cpp.shooting.multipliers import duals_of, multipliers_from
from dynopt_cpp.shooting.noise import least_tolerance, minimize_to_noise
from dynopt_cpp.shooting.optimum import Duals, Optimum, ShootingSolution
from dynopt_cpp.shooting.program import Design, Program, formulate
from dynopt_cpp.shooting.sizes import Sizes, guessed_trajectory
from dynopt_cpp.shooting.starting import Beginning, Origin, begin, origins, was_fair
from dynopt_cpp.shooting.surrogate import Approximable
from dynopt_cpp.simulation.integrators import RK45, Radau, adaptive
from dynopt_cpp.simulation.outcomes import check_structure
from dynopt_cpp.solvers.interface import Outcome, Solver, Start
from dynopt_cpp.solvers.interior_point import InteriorPoint
from dynopt_cpp.solvers.sqp import SQP
from dynopt_cpp.solvers.ssqp import SSQP
from dynopt_cpp.transcription.horizon import Horizon

_MOST_INPUTS = 24
_FIRST_POINTS = 60  # at which limits are imposed, over the horizon
_MOST_POINTS = 20_000
_FIRST_ALLOWANCE = 1e-6

_BETWEEN_POINTS = 1e-5  # the violation that is put up with, relative to a limit's size
_ROUNDS = 8
_ITERATIONS_IF_UNSTABLE = 30
_RESCALINGS = 3


def shoot(
    model: Model,
    constants: Floats,
    method: Shooting,
    solver: Solver | None,
    run: Run,
    guess: Solution | None,
) -> Solution:
    """Solve by shooting. A failure is returned, not raised."""
    solver = solver or InteriorPoint()
    design = _design(Horizon.of(model, constants), method, solver, run.tol)
    solution = _Shoot(solver, run).solve(design, guess)
    if isinstance(method, MultipleShooting) and not formulate(design.horizon).is_regular:
        solution.message += (
            "; at an index above 1 the states are not free to start anywhere, so the intervals "
            "were integrated as one"
        )
    solution.iterations = run.iterations
    return solution


def _design(horizon: Horizon, method: Shooting, solver: Solver, tol: float) -> Design:
    """The first design. It has no sizes yet."""
    model, multiple = horizon.model, isinstance(method, MultipleShooting)
    if multiple and isinstance(solver, SSQP):
        raise ModelError(
            "dy.SSQP goes with dy.SingleShooting; dy.MultipleShooting takes dy.InteriorPoint(), "
            "dy.SQP() or dy.ReducedSQP()"
        )
    integrator = adaptive(method.integrator or Radau(float(np.clip(tol, 1e-12, 1e-8))))
    formulation = formulate(horizon)
    if len(formulation.rates) and isinstance(integrator, RK45):  # a rate is put out as an algebraic
        integrator = Radau(integrator.rtol, integrator.atol)
    for dynamics in formulation.dynamics:
        check_structure(dynamics.core.description, integrator.name, dynamics.names)
    exponential = isinstance(solver, SSQP) and solver.linearization == "exponential"
    if not formulation.is_regular and (exponential or method.gradient != "sensitivities"):
        raise ModelError("a model of index above 1 can be shot only with integrated sensitivities")

    # A black box holds the interpreter's lock, and need not be safe to call from several threads.
    processors = 1 if model.scope.externals else _processors()
    mesh = horizon.even_mesh(method.intervals)
    spans = np.diff(horizon.times(mesh)) / np.ptp(horizon.boundaries)
    points = np.maximum(np.ceil(0.999 * _FIRST_POINTS * spans).astype(int), 2)
    limited = any((limits.shapes != Shape.SINGLE).any() for limits in limits_of(model))
    return Design(
        horizon=horizon,
        method=method,
        integrator=integrator,
        mesh=mesh,
        multiple=multiple and formulation.is_regular,
        threads=getattr(method, "threads", None) or processors,
        curvature=_curvature(horizon, method, solver),
        rough_slopes=_is_large(horizon)
        and method.gradient == "sensitivities"
        and tol >= 1e-8
        and isinstance(integrator, Radau),
        points=np.full_like(points, method.path_points) if method.path_points else points,
        allowance=_FIRST_ALLOWANCE if method.path == "integral" and limited else None,
        sizes=Sizes(*np.zeros((3, 0))),
    )


def _is_large(horizon: Horizon) -> bool:
    """Whether a piece has so many inputs that its sensitivities dominate all else."""
    return len(horizon.model.states) + len(formulate(horizon).dynamics[0].varying) > _MOST_INPUTS


def _curvature(horizon: Horizon, method: Shooting, solver: Solver) -> str:
    if isinstance(solver, SQP):
        return "none"
    affordable = not _is_large(horizon) and not isinstance(solver, SSQP)
    exact = formulate(horizon).is_regular and method.gradient == "sensitivities"
    return "differences" if affordable and exact else "secants"


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Attempt:
    """One run of the solver. `excess` is the worst violation of a limit in each piece."""

    solution: Solution
    program: Program
    x: Floats
    fair: bool
    excess: Floats
    worst_limit: int = 0


class _Shoot:
    """One call of `solve`."""

    def __init__(self, solver: Solver, run: Run) -> None:
        self.solver, self.run = solver, run
        self._counts = Counter[str]()
        self._state_sizes: Floats | None = None  # as first guessed
        self._unstable_start = ""

    def solve(self, design: Design, earlier: Solution | None) -> Solution:
        """Try one start after another, then impose the limits more finely until they hold."""
        if earlier is not None:
            design = _with_earlier_points(design, earlier)
        starts = origins(design.horizon, earlier)
        attempt = self._settled(design, next(starts))
        while not self._is_final(attempt) and (origin := next(starts, None)):
            again = self._settled(design, origin)
            if self._is_final(again) or attempt.solution.status != "infeasible":
                attempt = again
        if not self._is_final(attempt) and attempt.solution.status != "infeasible":
            attempt = self._from_multiple_shooting(design) or attempt
        attempt = self._within_limits(attempt)
        self._judge(attempt)
        self.run.counts |= self._counts
        return attempt.solution

    def _is_final(self, attempt: _Attempt) -> bool:
        """Whether another start would be of no use."""
        status = attempt.solution.status
        ended = status in ("optimal", "unbounded") or self.run.is_over(status)
        return ended or bool(self._unstable_start)

    def _settled(self, design: Design, origin: Origin) -> _Attempt:
        """The tolerances are relative to guessed sizes; if those were far off, solve again."""
        attempt = self._attempt(design, origin)
        for _ in range(_RESCALINGS):
            if attempt.fair or not attempt.solution.success or self._instability(attempt):
                break
            again = self._attempt(design, Origin.warm(design.horizon, attempt.solution))
            if again.solution.status == "stalled":  # at the level of the integration's errors
                break
            attempt = again
        return attempt

    def _from_multiple_shooting(self, design: Design) -> _Attempt | None:
        """Short intervals often work from a guess from which the whole horizon does not."""
        horizon = design.horizon
        if design.multiple or design.method.intervals == 1 or not formulate(horizon).is_regular:
            return None
        helper = _Shoot(InteriorPoint(), self.run)
        curvature = _curvature(horizon, design.method, helper.solver)
        found = helper._settled(
            replace(design, multiple=True, curvature=curvature), next(origins(horizon, None))
        )
        self._counts += helper._counts
        if not found.solution.success:
            return found if self.run.is_over(found.solution.status) else None
        self._state_sizes = helper._state_sizes
        attempt = self._settled(design, Origin.warm(horizon, found.solution))
        attempt.solution.message += "; the guess failed, so multiple shooting found the start"
        return attempt

    def _within_limits(self, attempt: _Attempt) -> _Attempt:
        for _ in range(_ROUNDS):
            design = _finer(attempt.program.design, attempt.excess)
            if not attempt.solution.success or design is None:
                break
            origin = Origin.warm(design.horizon, attempt.solution)
            again = self._settled(design, origin)
            if self._foundered(again):
                again = self._settled(design, Origin(origin.guess, {}, cautious=True))
            if self._foundered(again):
                break
            attempt = again
        return attempt

    def _foundered(self, attempt: _Attempt) -> bool:
        status = attempt.solution.status
        return status in (
            "stalled",
            "evaluation_error",
            "iteration_limit",
        ) and not self.run.is_over(status)

    def _attempt(self, design: Design, origin: Origin) -> _Attempt:
        beginning = begin(design, origin)
        program = beginning.program
        if self._state_sizes is None:
            self._state_sizes = program.design.sizes.variables[: len(design.horizon.model.states)]
            self._unstable_start = instability(program, beginning.x, self._state_sizes, False)
        kept = not beginning.guess.note and not beginning.failure
        multipliers = multipliers_from(program, origin.duals) if kept else None
        outcome = self._minimize(beginning, Start(beginning.x, multipliers, origin.cautious))
        attempt = self._result(beginning, outcome.status, outcome.x)
        solution = attempt.solution
        solution.message = "; ".join(
            filter(None, [outcome.reason or solution.message, beginning.guess.note])
        )
        if outcome.status not in ("evaluation_error", "unbounded"):
            with np.errstate(all="ignore"):  # a failed solve's multipliers may be anything
                solution._duals = known = duals_of(program, outcome, solution.mesh)
        if solution.success:
            attempt.fair = was_fair(program, outcome.x, solution._trajectory)
            solution._sensitivities = optimum = Optimum(
                program.design, program.row_factors, program.objective_factor,
                program.simulator.guesses, outcome, solution._trajectory,
            )  # fmt: skip
            cheap = program.layout.formulation.is_regular and not _is_large(design.horizon)
            solution._duals = Duals(known, optimum, cheap)
        self._counts.update(program.simulator.counts)
        self._counts.update(
            curvature_runs=program.curvature_runs, steps=program.simulator.shooter.steps()
        )
        return attempt

    def _minimize(self, beginning: Beginning, start: Start) -> Outcome:
        program = beginning.program
        unit = program.layout.model.sign / program.objective_factor
        unmoved = Outcome("optimal", start.x, np.zeros(program.outer.row_count), 0 * start.x, 0, [])
        most = _ITERATIONS_IF_UNSTABLE if self._unstable_start else None
        limits = self.run.limits(
            unit, lambda x: self._result(beginning, "interrupted", x).solution, most
        )
        limits = replace(limits, tol=max(limits.tol, least_tolerance(program.design)))
        if beginning.failure:
            reason = f"the model cannot be shot from any guess tried: {beginning.failure}"
            outcome = replace(unmoved, status="evaluation_error", reason=reason)
        elif not len(start.x):
            rows = program.values(start.x)[1]
            met = (rows >= program.row_lower - 100 * limits.tol) & (
                rows <= program.row_upper + 100 * limits.tol
            )
            outcome = unmoved if met.all() else replace(unmoved, status="infeasible")
        else:
            nlp = Approximable(program) if isinstance(self.solver, SSQP) else program
            outcome = minimize_to_noise(self.solver, nlp, start, limits)
        self.run.add(outcome, unit)
        return outcome

    def _result(self, beginning: Beginning, status: str, x: Floats) -> _Attempt:
        program = beginning.program
        layout, design, model = program.layout, program.design, program.layout.model
        traced = None if beginning.failure else program.simulator.trace(x)
        trajectory = (
            guessed_trajectory(beginning.guess, design.horizon.constants)
            if traced is None
            else traced.trajectory
        )
        kind = "multiple" if design.multiple else "single"
        tools = f"{design.integrator.name}, {type(self.solver).__name__}"
        solution = ShootingSolution(
            status=status,
            message=MESSAGES[status],
            objective=model.sign * program.values(x)[0] / program.objective_factor + 0.0,
            iterations=self.run.iterations,
            stats={
                "method": f"{kind} shooting on {layout.pieces} intervals, {tools}",
                "sign": model.sign,
                "unknowns": len(x),
                "mesh": design.horizon.times(
                    design.mesh, np.maximum.accumulate(trajectory.boundaries)
                ),
            },
            _trajectory=trajectory,
            _model=model,
        )
        attempt = _Attempt(solution, program, x, True, np.zeros(layout.pieces))
        variables = program.simulate(x)
        if traced is not None and variables is not None:
            attempt.excess, attempt.worst_limit = violations(program, traced)
            solution.stats["path_violation"] = float(attempt.excess.max())
            if design.multiple:
                _report_gaps(solution, program, variables)
        return attempt

    def _instability(self, attempt: _Attempt) -> str:
        success = attempt.solution.success
        if self._unstable_start and not success:
            return self._unstable_start
        assert self._state_sizes is not None
        return instability(attempt.program, attempt.x, self._state_sizes, success)

    def _judge(self, attempt: _Attempt) -> None:
        """Say what is wrong with the answer, if anything."""
        solution, design = attempt.solution, attempt.program.design
        if solution.status in ("time_limit", "interrupted") or self.run.is_over(solution.status):
            return
        if unstable := self._instability(attempt):
            solution.status = "inaccurate" if solution.success else "stalled"
            solution.message = unstable
        elif solution.success and attempt.excess.max() > 10 * _tolerated(design):
            limit = limit_text(design.horizon.model, attempt.worst_limit)
            missed = f"{limit} is missed by {attempt.excess.max():.1e} of its size"
            if design.method.path_points is None:
                solution.status = "inaccurate"
                solution.message = (
                    f"{missed} inside an interval; use more intervals, or dy.Collocation"
                )
            else:
                solution.message += f"; between the path points, {missed}"
        if solution.success and design.penalty is not None and solution.stats["largest_gap"] > 0:
            solution.message += (
                f"; the penalty leaves gaps of up to {solution.stats['largest_gap']:.2g} between the "
                "intervals, which flatter the objective"
            )


def _tolerated(design: Design) -> float:
    return max(_BETWEEN_POINTS, 10 * design.integrator.rtol)


def _finer(design: Design, excess: Floats) -> Design | None:
    """A design under which the limits should hold between the points; None if there is no call for one."""
    ratios = excess / _tolerated(design)
    if ratios.max() <= 1 or design.method.path_points is not None:
        return None
    if design.allowance is not None:
        if ratios.max() <= 5:
            return None
        points = design.points * np.where(ratios > 1, 2, 1)
        return replace(design, points=points, allowance=design.allowance / 50)
    # A violation falls with the square of the spacing, and tends to move to the next interval.
    padded = np.pad(ratios, 1)
    ratios = np.maximum(ratios, np.maximum(padded[2:], padded[:-2]) / 4)
    points = design.points * np.clip(np.ceil(np.sqrt(2 * ratios)) * (ratios > 1), 1, 16).astype(int)
    return (
        replace(design, points=points) if (points - design.points).sum() <= _MOST_POINTS else None
    )


def _with_earlier_points(design: Design, earlier: Solution) -> Design:
    points = earlier._duals.get("shooting", {}).get("points", ())
    fits = len(points) == len(design.points) and design.method.path_points is None
    return replace(design, points=np.maximum(points, design.points)) if fits else design


def _report_gaps(solution: Solution, program: Program, variables: Floats) -> None:
    """Add the gaps to the statistics, and take their penalty out of the objective."""
    layout, penalty = program.layout, program.design.penalty
    ends = program.outer.ends[layout.linked - 1, : len(layout.model.states)]
    gaps = variables[layout.starts[layout.linked]] - variables[ends]
    solution.stats |= {"gaps": gaps.T, "largest_gap": float(np.abs(gaps).max(initial=0.0))}
    if penalty is not None:
        solution.stats["penalized_objective"] = solution.objective
        solution.objective -= layout.model.sign * penalty * float((gaps**2).sum())
