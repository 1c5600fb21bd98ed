"""Adapting the mesh until the solution is that of the continuous problem, to a stated accuracy."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.affine import affine_controls
from dynopt_cpp.mesh.attempts import Attempts, StoppedError
from dynopt_cpp.mesh.breaks import Placed
from dynopt_cpp.mesh.convergence import Verdict, judge
from dynopt_cpp.mesh.fixed import MESSAGES, FixedMesh
from dynopt_cpp.mesh.junctions import Plan, Reading
from dynopt_cpp.mesh.placement import Outer, placed
from dynopt_cpp.mesh.spacing import MOST_PARTS, positions_at, respaced, subdivided, with_points
from dynopt_cpp.mesh.trial import Trial
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.simulation.verification import checked

MOST_ELEMENTS = 10_000  # or four times those of the first mesh, if that is more
MOST_UNKNOWNS = 2_000_000
_MOST_ROUNDS = 30
_MERGING_ROUNDS = 3
_AIM = 0.2  # of the accuracy, so that one more round is seldom needed
_SURVEYS = 2  # with constant controls, before the arcs are left to refinement alone
_SURVEY_ACCURACY = 3e-3
_SLIDES = 6  # solves in which junctions may go as far as they can
_READINGS = 5  # of the arcs, from solutions on earlier arcs
_UNRESOLVED = 3e-2
_VERIFIED = 1e-4


class Refinement:
    """One adaptive solve, from the mesh `start`. The horizon of `fixed` must have its pins."""

    def __init__(self, fixed: FixedMesh, accuracy: float, start: Floats) -> None:
        self.fixed, self.accuracy, self.start = fixed, accuracy, start
        model = self.model = fixed.horizon.model
        # With one point, moving junctions would gain more from the error than from the switch.
        self.affine = affine_controls(model) if fixed.basis.points > 1 else []
        self.low = max(fixed.basis.points - 2, 0)  # the degree of a control that does not ring
        # With a value at each point, these controls would break their limits between the points.
        self.stepwise = Plan.without_arcs(self.affine, 0) if self.affine else None
        curves = len(model.states) + len(model.algebraics) + len(model.controls)
        affordable = MOST_UNKNOWNS // max(curves * fixed.basis.points, 1)
        self.most = max(min(max(MOST_ELEMENTS, 4 * len(start)), affordable), len(start) - 1)
        self.attempts = Attempts(fixed, self.most)
        self.slides = self.readings = 0
        self.has_refuted = np.zeros(len(self.affine), bool)  # by control: some limit that it held

    def solve(self, guess: Solution | None, resume: bool) -> Solution:
        """The solution. With `resume`, the guess's own mesh and arcs are tried first."""
        return self._guarded(
            lambda: (self._resumed(guess) if guess and resume else None) or self._afresh(guess)
        )

    def place(self, guess: Solution | None, refine: bool, differences: bool) -> Solution:
        """The solution with the elements placed optimally. If that is not accurate, `refine` it."""

        def work() -> Solution:
            for plan in (self.stepwise, None)[: 1 + bool(self.stepwise)]:
                trial = self.attempts.solve(self.start, guess, plan, persist=True)
                if trial.solution.success:
                    break
            else:
                return trial.solution
            accuracy = self.accuracy if refine else None
            trial = placed(Outer.of(self.attempts, trial, self.start, accuracy, differences))
            if not refine:
                return self._finished(Verdict(trial, trial.errors))
            self.start = trial.positions
            return self._resumed(trial.solution) or self._afresh(trial.solution)

        return self._guarded(work)

    def _guarded(self, work: Callable[[], Solution]) -> Solution:
        with np.errstate(all="ignore"):
            try:
                solution = work()
            except StoppedError as stop:
                solution = self._cut_short(stop.solution)
            except KeyboardInterrupt:
                if (latest := self.attempts.latest) is None:
                    raise
                stopped = replace(
                    latest.solution, status="interrupted", message=MESSAGES["interrupted"]
                )
                solution = self._cut_short(stopped)
        solution.stats["meshes"] = self.attempts.meshes
        return solution

    def _afresh(self, guess: Solution | None) -> Solution:
        trial = self.attempts.first(self.start, guess, self.stepwise)
        if not trial.solution.success:
            return trial.solution
        if self.affine:
            for count in range(_SURVEYS):
                if (surveyed := self._surveyed(trial, least_parts=1 + 3 * count)) is None:
                    break
                trial, reading = surveyed
                solution = self._converged(self._on_arcs(trial, reading, trial.state_errors), True)
                if solution and not self._is_worse(solution, trial):
                    return solution
            loose = Plan.without_arcs(self.affine, self.low)
            for plan_or_none in (loose, None):
                freed = self.attempts.solve(trial.positions, trial.solution, plan_or_none)
                if freed.solution.success:
                    trial = freed
                    break
        solution = self._converged(trial, on_arcs=False)
        assert solution is not None
        return solution

    def _resumed(self, guess: Solution) -> Solution | None:
        """Go on from an adapted solution of the same variables, on its mesh and with its arcs."""
        horizon, trajectory = self.fixed.horizon, guess._trajectory
        own = positions_at(trajectory.curves.mesh, trajectory.boundaries)
        mesh = np.unique(with_points(own, horizon.pinned, np.zeros(0), near=0.01))
        if len(mesh) > self.most + 1:
            return None
        plan = None
        if self.affine:
            if len(mesh) != len(own):
                return None
            known = Trial(self.model, self.fixed.basis, Placed(guess, horizon, mesh, mesh), None)
            plan = known.survey().read(self.affine, self.low, exact=True).plan
        trial = self.attempts.solve(mesh, guess, plan)
        return self._converged(trial, on_arcs=bool(plan)) if trial.solution.success else None

    def _surveyed(self, trial: Trial, least_parts: int) -> tuple[Trial, Reading] | None:
        """The arcs, from constant controls on a mesh that is fine enough to show them."""
        for left in reversed(range(3)):
            reading = trial.survey().read(self.affine, self.low)
            coarse = trial.state_errors > _SURVEY_ACCURACY
            parts = np.maximum(np.where(reading.unclear | coarse, 3.0, 1.0), least_parts)
            if trial.planned is self.stepwise and (parts.max() == 1 or not left):
                break
            if parts.sum() > self.most:
                return None
            mesh, least_parts = respaced(trial.positions, parts, trial.kept), 1
            trial = self.attempts.solve(mesh, trial.solution, self.stepwise)
            if not trial.solution.success:
                return None
        return trial, reading

    def _on_arcs(self, trial: Trial, reading: Reading, errors: Floats) -> Trial:
        """The solve on arcs read from a trial. Long elements beside a junction keep it from straying."""
        parts = np.minimum(self._parts(trial, errors, merge=False), 4)
        parts[~np.isnan(reading.levels).all(axis=0)] = 1.0
        anchors = trial.placed.anchors()
        mesh = respaced(trial.positions, np.where(reading.unclear, 3.0, parts), anchors)
        return self.attempts.solve(mesh, trial.with_levels(reading.levels), reading.plan)

    def _is_worse(self, solution: Solution, surveyed: Trial) -> bool:
        """Whether constant controls did better, so that the arcs have led to a poorer optimum."""
        loss = self.model.sign * (solution.objective - surveyed.solution.objective)
        if loss <= 0 or not solution.success:
            return False
        return loss > (3 * self.accuracy + 30 * surveyed.errors.max()) * surveyed.objective_size

    def _converged(self, trial: Trial, on_arcs: bool) -> Solution | None:
        """Refine until the accuracy holds or cannot. `on_arcs`, a failure is laid to the arcs: None."""
        earlier: Verdict | None = None
        self.slides = self.readings = 0
        self.has_refuted[:] = False
        for count in range(_MOST_ROUNDS + 1):
            verdict = (
                judge(trial, earlier, self.accuracy, self.fixed.run.tol)
                if trial.solution.success
                else None
            )
            if verdict is None or self.slides > _SLIDES:
                return None
            if on_arcs and (other := self._on_better_arcs(verdict)):
                trial, earlier = other, None
                continue
            if verdict.error <= self.accuracy:
                verdict, amplified = self._replayed(verdict)
                if verdict.error <= self.accuracy:
                    return self._confirmed(verdict) if amplified else self._finished(verdict)
            parts = self._parts(trial, verdict.errors, merge=count < _MERGING_ROUNDS)
            mesh = with_points(
                respaced(trial.positions, parts, trial.kept), trial.kinks, trial.kept
            )
            mesh = np.union1d(mesh, trial.layers(self.accuracy))
            if obstacle := self._obstacle(verdict, parts, len(mesh) - 1, count):
                return None if on_arcs else self._finished(verdict, obstacle)
            trial, earlier = self.attempts.solve(mesh, trial.solution, trial.plan), verdict
            if on_arcs and not trial.solution.success and trial.planned:
                # A junction at which the control does not jump is too flat to be solved for.
                settled = replace(trial.planned, settled=True)
                trial = self.attempts.solve(mesh, verdict.trial.solution, settled)
            elif not trial.solution.success:
                trial = self._rescued(mesh, verdict.trial)
                if trial.solution.status in ("infeasible", "unbounded"):
                    return trial.solution
                if not trial.solution.success:
                    return self._finished(verdict, f"on a finer mesh {trial.solution.message}")
        return None

    def _obstacle(self, verdict: Verdict, parts: Floats, elements: int, count: int) -> str:
        """Why there is no next mesh, if so."""
        if elements > self.most:
            return f"the mesh may have no more than {self.most:,} elements"
        if parts.max() <= 1:
            return "the elements there can be no shorter"
        if verdict.has_stalled or count == _MOST_ROUNDS:
            return "finer meshes do no better"
        return ""

    def _on_better_arcs(self, verdict: Verdict) -> Trial | None:
        """Another solve, if this one shows that its arcs are not yet right."""
        trial, mesh = verdict.trial, verdict.trial.positions
        assert trial.plan is not None and trial.planned is not None
        plan = trial.plan.released(trial.planned, trial.placed.horizon.anchors())
        self.slides += plan is not None
        if plan is not None and self.slides > 2:
            plan = plan.without_vanishing(trial.planned, mesh[-1])
        if plan is None and verdict.refuted:
            plan, freed = trial.plan.without_regretted(mesh, trial.regrets)
            self.has_refuted |= trial.regrets.max(axis=1) > 0.1 * trial.regrets.max()
            if len(mesh) + 2 * freed.sum() <= self.most:
                mesh = respaced(mesh, np.where(freed, 3.0, 1.0), trial.kept)
        if plan is not None:
            return self.attempts.solve(mesh, trial.solution, plan)
        rough = trial.roughness > max(3 * self.accuracy, 0.03 * trial.roughness.max())
        if self.readings < _READINGS and rough.any():
            reading = trial.survey().read(self.affine, self.low)
            reading = reading._replace(plan=reading.plan.keeping(trial.plan, self.has_refuted))
            if trial.plan.has_strayed(reading.plan, mesh, rough):
                self.readings += 1
                return self._on_arcs(trial, reading, trial.state_errors)
        return None

    def _rescued(self, mesh: Floats, coarser: Trial) -> Trial:
        """After a warm start has failed: the coarser solution may have been spurious."""
        trial = self.attempts.solve(mesh, None, coarser.plan)
        if trial.solution.success:
            return trial
        finer = subdivided(mesh, 1 + (2 * len(mesh) <= self.most))
        return self.attempts.solve(finer, coarser.solution, None, persist=True)

    def _parts(self, trial: Trial, errors: Floats, merge: bool) -> Floats:
        """How many elements each should become."""
        excess = errors / (_AIM * self.accuracy)
        parts = excess ** (1 / (self.fixed.basis.points + 1))
        failing = errors > 0.6 * self.accuracy
        if len(self.attempts.meshes) > 1 and failing.sum() <= max(6, 0.1 * len(errors)):
            # The few that still fail have a kink, where the order is low; and they cost little.
            parts = np.where(failing, np.maximum(excess**0.5, 2.0), parts)
        unresolved = errors > _UNRESOLVED
        merges = (parts < 0.5) & merge & ~unresolved.any()
        parts = np.where(failing | merges, np.minimum(parts, MOST_PARTS), 1.0)
        if unresolved.sum() > 3:  # elements that are far too long damp the solution, and look exact
            parts = np.maximum(parts, min(MOST_PARTS / 2, 0.3 * self.most / len(parts)))
        times, positions = trial.solution.mesh, trial.positions
        clock = 1e3 * np.spacing(np.abs(times[1:]))
        short = (np.diff(positions) < 1e-9 * positions[1:] + 1e-15) | (np.diff(times) < clock)
        return np.where(short, np.minimum(parts, 1.0), parts)

    def _replayed(self, verdict: Verdict) -> tuple[Verdict, bool]:
        """The verdict after a replay, and whether that left growing errors unaccounted for."""
        trial, tol = verdict.trial, max(_VERIFIED, 10 * self.accuracy)
        solution = trial.solution
        report, proven = checked(
            self.model, solution._trajectory, solution.objective, tol, self.accuracy, trial.sizes
        )
        solution.stats["verification"] = asdict(report) | {"tol": tol}
        verdict = verdict.raised(proven)
        if report.segments and not report.ok:
            missed = np.nanmax([report.state_error, report.objective_error, report.violation, tol])
            verdict = verdict.scaled_to(max(verdict.error, 0.2 * min(missed, 1.0)))
        grows = report.segments != 1 or report.state_error > self.accuracy
        # With controls to choose, the multipliers have weighed each residual by its growth.
        return verdict, grows and not len(self.model.controls)

    def _confirmed(self, verdict: Verdict) -> Solution:
        """Halve all elements until that changes little: errors may grow from where they look small."""
        changes: list[float] = []
        while 2 * len(verdict.local) <= self.most:
            coarser = verdict.trial
            trial = self.attempts.solve(
                subdivided(coarser.positions, 2), coarser.solution, coarser.plan
            )
            if not trial.solution.success:
                return self._finished(verdict, f"on a finer mesh {trial.solution.message}")
            changes.append(max(trial.distance(coarser)))
            if len(changes) == 1 and changes[0] <= self.accuracy:
                return self._finished(verdict.scaled_to(max(verdict.error, changes[0])))
            verdict = Verdict(trial, trial.errors).scaled_to(changes[-1] / 4)
            if verdict.error <= self.accuracy:
                return self._finished(self._replayed(verdict)[0])
            if len(changes) > 2 and changes[-1] > changes[-3] / 4:
                reason = "the problem is ill-conditioned, so finer meshes do not agree"
                return self._finished(verdict.scaled_to(changes[-1]), reason)
        return self._finished(
            verdict, f"the mesh may have no more than {self.most:,} elements" * bool(changes)
        )

    def _finished(self, verdict: Verdict, obstacle: str = "") -> Solution:
        solution = verdict.trial.solution
        least = min(self.fixed.run.tol, self.accuracy)  # the solver's own
        solution.stats |= {"error": max(verdict.error, least), "element_errors": verdict.errors}
        if obstacle:
            worst = solution.mesh[np.argmax(verdict.errors) :][:2].mean()
            solution.status = "inaccurate"
            solution.message = (
                f"the estimated error is {verdict.error:.1e}, not {self.accuracy:g}, and is largest "
                f"near t = {worst:.6g}; {obstacle}"
            )
        return solution

    def _cut_short(self, stopped: Solution) -> Solution:
        """The last solution that converged, if there is one, with the reason for stopping."""
        if (latest := self.attempts.latest) is None:
            return stopped
        solution = self._finished(judge(latest, None, self.accuracy, self.fixed.run.tol))
        solution.status = stopped.status
        solution.message = f"{stopped.message} while the mesh was being refined"
        return solution
