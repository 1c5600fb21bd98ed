"""The judgement of a finished solve: second tries, and the explanation of what went wrong."""

import time
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis import conflicts, elastic, freedom, kinks, stalls
from dynopt_cpp.diagnosis.conditioning import is_boundary_value_problem, is_linear, unheld_mode
from dynopt_cpp.diagnosis.consistency import overruled
from dynopt_cpp.diagnosis.domains import domain_edge, not_finite
from dynopt_cpp.diagnosis.poles import passed_pole
from dynopt_cpp.diagnosis.probing import Probe
from dynopt_cpp.diagnosis.wording import figure
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation import corners
from dynopt_cpp.reformulation.complementarity import complementary, norms_in
from dynopt_cpp.reformulation.monotony import KINKS
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.run import Run

_UNFINISHED = ("infeasible", "stalled", "iteration_limit")
_HOPPING = ("stalled", "iteration_limit", "inaccurate")
_ON_KINK, _NEAR_KINK = 1e-7, 1e-3  # of the size of a kink's argument
_SMOOTH = "smooth it, for example with np.tanh, or give each branch a stage of its own with p.split"
_HUGE = 1e4  # times a state's expected size
_FAR = 1e8
_PENALTIES = (3.0, 300.0)


class Attempts(Protocol):
    """Further solves within the limits of `run`."""

    @property
    def run(self) -> Run:
        """The limits, and the work so far."""

    def solved(self, model: Model) -> Model:
        """The reformulation that the solver sees of a model."""

    def solve(self, model: Model, guess: Solution | None) -> Solution:
        """By the user's method and solver."""

    def solve_elastic(self, model: Model, failed: Solution) -> Solution:
        """By collocation and the interior-point method, and unseen by the user's callback."""

    def solve_on_another_mesh(self, model: Model, solution: Solution) -> Solution:
        """Likewise, with another discretization error than the solution has."""


@dataclass(frozen=True)
class Review:
    """Of the solutions of one model with one set of constants."""

    model: Model
    constants: Floats
    attempts: Attempts

    def judged(self, solution: Solution) -> Solution:
        """The solution, or a better one, with its final status and message."""
        if self._is_over(solution):
            return solution
        if (unheld := unheld_mode(self.model, solution._trajectory)) is not None:
            if is_linear(self.model) or solution.status in ("optimal", "inaccurate"):
                return _with(solution, "inaccurate", unheld)
            _add(solution, unheld)
        if solution.status in _UNFINISHED and self._has_run_off(solution):
            solution = _with(solution, "unbounded", "the objective improves without limit")
        if solution.status in _UNFINISHED and (other := self._through_kinks(solution)):
            return other
        if solution.status in _HOPPING and (other := self._around_corners(solution)):
            return other
        if solution.status in _UNFINISHED:
            solution, is_explained = self._relaxed(solution)
            if is_explained:
                return solution
        if solution.success:
            if fault := self._receding(solution):
                return _with(solution, "unbounded", f"the objective improves without end; {fault}")
            if fault := self._resonance(solution) or passed_pole(self.model, solution):
                return _with(solution, "inaccurate", fault)
            solution = self._off_kinks(solution)
            if fault := overruled(self.model, solution._trajectory):
                return _with(solution, "infeasible", fault)
        elif not self._is_over(solution):
            self._explain(solution)
        _add(solution, freedom.too_few(self.model))
        return solution

    def left_start(self, solution: Solution) -> Solution:
        """A guess that passes for optimal as it stands may be a maximum, so start beside it too."""
        model, best, run = self.model, solution, self.attempts.run
        has_moved = len({line.objective for line in run.log}) != 1
        if has_moved or not solution.success or model.objective is None:
            return solution
        for share in (0.1, -0.1):
            start = replace(
                solution, _trajectory=_beside(model, solution._trajectory, share), _duals={}
            )
            other = self.attempts.solve(model, start)
            gain = model.sign * (best.objective - other.objective)
            if other.status == "unbounded" or (other.success and gain > 1e-7 * abs(best.objective)):
                best = other
        return best

    def _is_over(self, solution: Solution) -> bool:
        return self.attempts.run.is_over(solution.status)

    def _has_run_off(self, solution: Solution) -> bool:
        first = next((line.objective for line in self.attempts.run.log), 0.0)
        is_far = not abs(solution.objective) <= 1e3 * abs(first)
        return is_far and stalls.is_unbounded(self._probe(solution))

    def _probe(self, solution: Solution) -> Probe:
        return Probe(self.model, solution._trajectory)

    def _relaxed(self, failed: Solution) -> tuple[Solution, bool]:
        """Find the least violation. If there is none, carry on from the point that shows it."""
        for everything in (False, True):
            if (plan := elastic.relaxed(self.model, everything)) is None:
                continue
            least = plan.derived.restricted(self.attempts.solve_elastic(plan.derived.model, failed))
            if least.status == "interrupted":
                return _with(failed, least.status, least.message), True
            if self._is_over(least):
                break
            if not least.success:
                continue
            probe = self._probe(least)
            if not (missed := conflicts.misses(probe, plan.soft)):
                return self._carried_on(self._as_stated(least)), False
            if missed.keys() <= conflicts.initial_values(self.model) and (
                text := self._breakdown()
            ):
                return _with(failed, "infeasible", text), True
            advice = freedom.too_many(self.model, self.constants) or self._remedy(probe, failed)
            text = f"{conflicts.conflict(probe, least, missed)}; {advice}"
            return _with(self._as_stated(least), "infeasible", text), True
        return failed, False

    def _remedy(self, probe: Probe, failed: Solution) -> str:
        """What to try, with the limit that would do if one input alone is at its limit."""
        if (plan := elastic.widened(probe)) is not None:
            least = self.attempts.solve_elastic(plan.derived.model, failed)
            if least.success:
                limit = elastic.sufficient_limit(least, plan)
                return (
                    f"it becomes feasible with {limit}; or relax the constraint, or allow more time"
                )
        return "relax one of these, or allow more time; if the problem is not convex, try another guess"

    def _as_stated(self, least: Solution) -> Solution:
        """An elastic solution, with the stated objective and without its own multipliers."""
        stats = least.stats | {"sign": self.model.sign}
        return replace(
            least, objective=self._objective(least), stats=stats, _duals={}, _sensitivities=None
        )

    def _objective(self, solution: Solution) -> float:
        return float(
            Probe(self.model, solution._trajectory, 1)([self.model.record.objective or 0])[0, 0]
        )

    def _carried_on(self, feasible: Solution) -> Solution:
        solution = self.attempts.solve(self.model, feasible)
        if solution.status not in _UNFINISHED or self._is_over(solution):
            return solution
        if freedom.has_no_choice(self.model) and np.array_equal(feasible.mesh, solution.mesh):
            text = "there are more conditions than choices, and they agree to about six digits"
            return _with(feasible, "optimal", text)
        if solution.status != "infeasible":
            return solution
        return _with(
            feasible,
            "stalled",
            "the constraints can be met, as these values show, but the method found no way to meet "
            "them; try more elements or intervals, or another method",
        )

    def _receding(self, solution: Solution) -> str | None:
        """Slopes that fade, like a logarithm's, pass for zero far out. Each restart then goes on."""
        size = _largest(solution)
        if self.model.objective is None or size < _FAR:
            return None
        if stalls.runaway(self._probe(solution), is_certain=False) is None:
            return None
        other = self.attempts.solve(self.model, replace(solution, _duals={}))
        gain = self.model.sign * (solution.objective - other.objective)
        if other.success and _largest(other) > 10 * size and gain > 1e-6 * abs(solution.objective):
            return stalls.runaway(self._probe(other), is_certain=True)
        return None

    def _resonance(self, solution: Solution) -> str | None:
        """A singular boundary value problem has a huge discrete solution, set by the mesh."""
        if not is_boundary_value_problem(self.model):
            return None
        peaks = stalls.peaks(self.model, solution._trajectory)
        if peaks.max() < _HUGE:
            return None
        other = self.attempts.solve_on_another_mesh(self.model, solution)
        k = int(peaks.argmax())
        is_telling = other.success or (is_linear(self.model) and not self._is_over(other))
        ratio = stalls.peaks(self.model, other._trajectory)[k] / peaks[k]
        if not is_telling or 0.5 < ratio < 2:
            return None
        return (
            f"the problem is ill-conditioned or has no solution: {self.model.states.labels[k]} reaches "
            f"{figure(np.abs(solution._trajectory.curves.values[k]).max())}, and quite another size on "
            "another mesh. The conditions leave a mode free, as at a resonance; change one of them"
        )

    def _through_kinks(self, failed: Solution) -> Solution | None:
        """Newton's method hops across a kink for ever, but it can come to rest on two bounds."""
        if failed.status == "infeasible" and not self._resting(failed, _NEAR_KINK):
            return None
        terms = [kink.node for kink in self._crossable() if self.model.graph.op(kink.node) in KINKS]
        norms = norms_in(self.model)
        for weight in _PENALTIES if terms else [0.0] * bool(norms):
            plan = complementary(self.model, terms + norms, weight)
            solution = self.attempts.solve(plan.derived.model, replace(failed, _duals={}))
            if self._is_over(solution):
                return _with(failed, solution.status, solution.message)
            if solution.success and plan.is_exact(solution._trajectory):
                solution = plan.derived.restricted(solution)
                solution.objective = self._objective(solution)
                return solution
        return None

    def _around_corners(self, failed: Solution) -> Solution | None:
        """Treat the corners of short tables as kinks; else round all corners off."""
        model, tables = self.model, corners.linear_tables(self.model)
        plan = corners.hinged(model, tables)
        if plan and (found := replace(self, model=plan.model)._through_kinks(failed)):
            return plan.restricted(found) if found.success else found
        nodes = tables + [k.node for k in self._crossable() if model.graph.op(k.node) in KINKS]
        attempts = self.attempts
        if found := corners.approached(model, nodes, failed, attempts.solve, attempts.run):
            found.objective = self._objective(found)
        return found

    def _off_kinks(self, solution: Solution) -> Solution:
        """At a kink the solver has seen one side only, so start again on both."""
        model, best = self.model, solution
        found = [] if model.objective is None else self._resting(solution, _ON_KINK)
        if not found:
            return solution
        outcome = "starts to either side of it found nothing better"
        for start in kinks.nudged(model, solution._trajectory, [kink for kink, _ in found]):
            other = self.attempts.solve(model, replace(solution, _trajectory=start, _duals={}))
            gain = model.sign * (best.objective - other.objective)
            if other.success and gain > 1e-7 * abs(best.objective):
                best = other
            elif not other.success:
                outcome = "try another guess, to see if there is a better point"
            if self._is_over(other):
                break
        for kink, when in (found if best is solution else self._resting(best, _ON_KINK))[:1]:
            where = kinks.in_words(model, kink, when)
            _add(best, f"the point sits on {where}, where slopes prove nothing; {outcome}")
        return best

    def _crossable(self) -> list[kinks.Kink]:
        """The kinks that the solver has had to cope with."""
        if not kinks.kinks_in(self.model):
            return []
        return kinks.crossable(
            self.model, self.constants, kinks.kinks_in(self.attempts.solved(self.model))
        )

    def _resting(self, solution: Solution, tolerance: float) -> list[tuple[kinks.Kink, str]]:
        crossable = self._crossable()
        return kinks.resting(self._probe(solution), crossable, tolerance) if crossable else []

    def _possible_kink(self) -> str | None:
        for kink in self._crossable()[:1]:
            return (
                f"the steps may be hopping across {kinks.in_words(self.model, kink, '')}; {_SMOOTH}"
            )
        return None

    def _is_late(self) -> bool:
        run = self.attempts.run
        return run.time_limit is not None and time.monotonic() >= run.started + run.time_limit

    def _breakdown(self) -> str | None:
        return None if self._is_late() else stalls.breakdown(self.model, self.constants)

    def _explain(self, solution: Solution) -> None:
        """Add what the last point shows."""
        probe = self._probe(solution)
        if solution.status == "unbounded":
            _add(solution, stalls.runaway(probe, is_certain=True))
        elif fault := not_finite(probe):
            _add(solution, fault)
        elif found := self._resting(solution, _NEAR_KINK):
            _add(solution, f"it stopped on {kinks.in_words(self.model, *found[0])}; {_SMOOTH}")
        elif solution.status == "evaluation_error":
            failure = None if self._is_late() else stalls.failed_run(self.model, self.constants)
            _add(solution, (failure and failure[1]) or domain_edge(probe))
        elif solution.status != "inaccurate":
            _add(
                solution,
                self._breakdown()
                or stalls.runaway(probe, is_certain=False)
                or domain_edge(probe)
                or self._possible_kink()
                or stalls.worst_equation(probe)
                or "the equations hold at the last point; try a looser tol, a scale for variables "
                "of unusual size, or a small cost on controls that have little effect",
            )


def _beside(model: Model, trajectory: Trajectory, share: float) -> Trajectory:
    """The trajectory with its controls and parameters moved by a share of their sizes, or of one."""
    values, fixed = trajectory.curves.values.copy(), trajectory.fixed.copy()
    for part in (
        *values[len(values) - len(model.controls) :],
        *fixed[: len(model.parameters), None],
    ):
        part += share * (np.abs(part).max() or 1.0)
    return replace(trajectory, curves=replace(trajectory.curves, values=values), fixed=fixed)


def _largest(solution: Solution) -> float:
    trajectory = solution._trajectory
    return max(
        np.abs(part).max(initial=0.0) for part in (trajectory.curves.values, trajectory.fixed)
    )


def _with(solution: Solution, status: str, message: str) -> Solution:
    sensitivities = solution._sensitivities if status == "optimal" else None
    return replace(solution, status=status, message=message, _sensitivities=sensitivities)


def _add(solution: Solution, text: str | None) -> None:
    if text:
        solution.message += f"; {text}"
