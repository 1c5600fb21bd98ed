"""Adapting the mesh until the solution is that of the continuous problem, to a stated accuracy."""

from dataclasses import asdict, replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.mesh.affine import affine_controls
from dynopt_cpp.mesh.breaks import Placed, solve_following
from dynopt_cpp.mesh.convergence import Verdict, judge
from dynopt_cpp.mesh.fixed import FixedMesh
from dynopt_cpp.mesh.junctions import Plan
from dynopt_cpp.mesh.spacing import MOST_PARTS, positions_at, respaced, subdivided, with_points
from dynopt_cpp.mesh.trial import Trial
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.simulation.verification import checked

MOST_ELEMENTS = 10_000  # or four times those of the first mesh, if that is more
MOST_UNKNOWNS = 2_000_000
_MOST_ROUNDS = 30
_MERGING_ROUNDS = 3
_AIM = 0.2  # of the accuracy, so that one more round is seldom needed
_SURVEYS = 3  # readings of the arcs, each on a finer mesh, before they are left to refinement
_SURVEY_ACCURACY = 3e-3
_SLIDES = 4  # solves in which junctions may go as far as they can
_PATIENCE = 200  # iterations
_VERIFIED = 1e-4


class _StoppedError(Exception):
    """One of the user's limits has ended a solve."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


class Refinement:
    """One adaptive solve. The horizon of `fixed` must have its pins."""

    def __init__(self, fixed: FixedMesh, accuracy: float, start: Floats) -> None:
        self.fixed, self.accuracy, self.start = fixed, accuracy, start
        model = self.model = fixed.horizon.model
        self.affine = affine_controls(model)
        self.low = max(fixed.basis.points - 2, 0)  # the degree of a control that does not ring
        self.stepwise = Plan.without_arcs(self.affine, 0) if self.affine else None
        curves = len(model.states) + len(model.algebraics) + len(model.controls)
        affordable = MOST_UNKNOWNS // max(curves * fixed.basis.points, 1)
        self.most = max(min(max(MOST_ELEMENTS, 4 * len(start)), affordable), len(start) - 1)
        self.meshes: list[int] = []
        self.latest: Trial | None = None

    def solve(self, guess: Solution | None, resume: bool) -> Solution:
        """The solution. With `resume`, the guess's own mesh and arcs are tried first."""
        try:
            with np.errstate(all="ignore"):
                solution = (self._resumed(guess) if guess and resume else None) or self._afresh(
                    guess
                )
        except _StoppedError as stop:
            solution = self._cut_short(stop.solution.status, stop.solution.message, stop.solution)
        except KeyboardInterrupt:
            if self.latest is None:
                raise
            solution = self._cut_short(
                "interrupted", "the solve was interrupted", self.latest.solution
            )
        solution.stats["meshes"] = self.meshes
        return solution

    def _afresh(self, guess: Solution | None) -> Solution:
        trial = self._first(guess)
        if not trial.solution.success:
            return trial.solution
        if self.affine:
            for attempt in range(_SURVEYS):
                surveyed = self._surveyed(trial, finer=attempt > 0)
                if surveyed is None:
                    break
                trial, plan = surveyed
                parts = self._parts(trial, trial.state_errors, merge=False)
                mesh = respaced(trial.positions, np.minimum(parts, 4), trial.kept)
                if solution := self._converged(self._on_arcs(mesh, trial, plan), on_arcs=True):
                    return solution
            loose = self._attempt(
                trial.positions, trial.solution, Plan.without_arcs(self.affine, self.low)
            )
            trial = loose if loose.solution.success else trial
        return self._converged(trial) or trial.solution

    def _first(self, guess: Solution | None) -> Trial:
        """A solution on the first mesh or, since that may be too coarse to have one, a finer."""
        failures: list[Trial] = []
        for parts, plan in ((1, self.stepwise), (3, self.stepwise), (10, None)):
            if parts * (len(self.start) - 1) > self.most:
                break
            trial = self._attempt(subdivided(self.start, parts), guess, plan)
            if trial.solution.success:
                return trial
            failures.append(trial)
        diagnosed = [t for t in failures[1:] if t.solution.status in ("infeasible", "unbounded")]
        return (diagnosed or failures)[-1]

    def _resumed(self, guess: Solution) -> Solution | None:
        """Go on from an adapted solution of the same variables, on its mesh and with its arcs."""
        horizon, trajectory = self.fixed.horizon, guess._trajectory
        own = positions_at(trajectory.curves.mesh, trajectory.boundaries)
        if (np.diff(own) <= 0).any() or len(own) > self.most:
            return None
        plan = None
        if self.affine:
            known = Trial(self.model, self.fixed.basis, Placed(guess, horizon, own, own), None)
            plan = known.survey().plan(self.affine, self.low, exact=True)[0]
            plan = plan.moved(own, _onto(own, horizon.pinned))
        mesh = with_points(own, horizon.pinned[1:-1], own[[0, -1]])
        trial = self._attempt(mesh, guess, plan, persist=False)
        return self._converged(trial, on_arcs=bool(plan)) if trial.solution.success else None

    def _surveyed(self, trial: Trial, finer: bool) -> tuple[Trial, Plan] | None:
        """The arcs, from constant controls on a mesh that is fine enough to show them."""
        for _ in range(_SURVEYS + 1):
            plan, unclear = trial.survey().plan(self.affine, self.low, exact=False)
            parts = np.clip((trial.state_errors / _SURVEY_ACCURACY) ** self._rate * 1.3, 1, 4)
            parts = np.where(trial.state_errors > _SURVEY_ACCURACY, parts, 1.0)
            parts = np.maximum(parts, np.where(unclear, 4, 3 if finer else 1))
            if trial.planned is self.stepwise and (parts.max() == 1 or _ == _SURVEYS):
                break
            if parts.sum() > self.most:
                return None
            mesh = respaced(trial.positions, parts, trial.kept)
            trial, finer = self._attempt(mesh, trial.solution, self.stepwise), False
            if not trial.solution.success:
                return None
        return trial, plan

    def _on_arcs(self, mesh: Floats, earlier: Trial, plan: Plan) -> Trial:
        return self._attempt(mesh, earlier.solution, plan, persist=False)

    def _converged(self, trial: Trial, on_arcs: bool = False) -> Solution | None:
        """Refine until the accuracy holds or cannot; None if the arcs prove to be wrong."""
        earlier: Verdict | None = None
        slides = 0
        for count in range(_MOST_ROUNDS):
            if not trial.solution.success:
                return None
            if on_arcs and trial.plan and trial.planned:
                released = trial.plan.released(trial.planned, trial.placed.horizon.anchors())
                if released is None and trial.plan.has_singular_junction():
                    read = trial.survey().plan(self.affine, self.low, exact=False)[0]
                    released = trial.plan.corrected(read, trial.positions)
                if released is not None:
                    if (slides := slides + 1) > _SLIDES:
                        return None
                    trial, earlier = self._on_arcs(trial.positions, trial, released), None
                    continue
            verdict = judge(trial, earlier, self.accuracy, self.fixed.run.tol)
            if on_arcs and verdict.refuted:
                return None
            if verdict.error <= self.accuracy:
                verdict = self._replayed(verdict)
                if verdict.error <= self.accuracy:
                    return self._finished(verdict)
            if verdict.stalls > 2:
                return None if on_arcs else self._finished(verdict, "finer meshes do no better")
            parts = self._parts(trial, verdict.errors, merge=count < _MERGING_ROUNDS)
            mesh = with_points(
                respaced(trial.positions, parts, trial.kept), trial.kinks, trial.kept
            )
            if parts.max() <= 1 or len(mesh) - 1 > self.most:
                reason = (
                    "the elements can be no shorter"
                    if parts.max() <= 1
                    else f"the mesh may have no more than {self.most:,} elements"
                )
                return None if on_arcs else self._finished(verdict, reason)
            trial, earlier = self._attempt(mesh, trial.solution, trial.plan, persist=False), verdict
            if not (trial.solution.success or on_arcs):
                trial = self._rescued(mesh, verdict.trial)
                if trial.solution.status in ("infeasible", "unbounded"):
                    return trial.solution
                if not trial.solution.success:
                    return self._finished(verdict, f"on a finer mesh {trial.solution.message}")
        if on_arcs or earlier is None:
            return None
        return self._finished(earlier, f"{_MOST_ROUNDS} meshes were tried")

    def _rescued(self, mesh: Floats, coarser: Trial) -> Trial:
        """After a warm start has failed: the coarser solution may have been spurious."""
        trial = self._attempt(mesh, None, coarser.plan, persist=False)
        if trial.solution.success:
            return trial
        return self._attempt(
            subdivided(mesh, 1 + (2 * len(mesh) <= self.most)), coarser.solution, None
        )

    @property
    def _rate(self) -> float:
        """An element's length goes with this power of its error."""
        return 1 / (self.fixed.basis.points + 1)

    def _parts(self, trial: Trial, errors: Floats, merge: bool) -> Floats:
        """How many elements each should become."""
        excess = errors / (_AIM * self.accuracy)
        parts = excess**self._rate
        failing = errors > 0.6 * self.accuracy
        if len(self.meshes) > 1 and failing.sum() <= max(6, 0.1 * len(errors)):
            # The few that still fail have a kink, where the order is low; and they cost little.
            parts = np.where(failing, np.maximum(excess**0.5, 2.0), parts)
        parts = np.where(failing | (merge & (parts < 0.5)), np.minimum(parts, MOST_PARTS), 1.0)
        curves, positions = trial.solution._trajectory.curves, trial.positions
        clock = 1e3 * np.spacing(np.abs(curves.mesh[1:]))
        short = (np.diff(positions) < 1e-9 * positions[1:] + 1e-15) | (np.diff(curves.mesh) < clock)
        return np.where(short, np.minimum(parts, 1.0), parts)

    def _attempt(
        self, mesh: Floats, earlier: Solution | None, plan: Plan | None, persist: bool = True
    ) -> Trial:
        fixed, horizon = self.fixed, self.fixed.horizon
        if plan is not None:
            mesh = with_points(mesh, plan.cuts(), horizon.pinned)
            regime = plan.regime(self.model, fixed.basis.points, horizon.pinned)
            fixed = replace(fixed, horizon=replace(horizon, regime=regime))
        run, allowed = fixed.run, fixed.run.max_iter
        if not persist:  # a good start needs few iterations, and a bad one deserves no more
            run.max_iter = min(
                run.iterations + max(_PATIENCE, 3 * run.iterations),
                2**31 - 1 if allowed is None else allowed,
            )
        try:
            placed = solve_following(fixed, mesh, earlier, persist)
        finally:
            run.max_iter = allowed
        self.meshes.append(len(placed.positions) - 1)
        if fixed.run.is_over(placed.solution.status):
            raise _StoppedError(placed.solution)
        trial = Trial(self.model, fixed.basis, placed, plan)
        if placed.solution.success:
            self.latest = trial
        return trial

    def _replayed(self, verdict: Verdict) -> Verdict:
        """The verdict after a replay, which shows how the elements' errors add up."""
        solution, tol = verdict.trial.solution, max(_VERIFIED, 10 * self.accuracy)
        report, drift = checked(
            self.model,
            solution._trajectory,
            solution.objective,
            tol,
            self.accuracy,
            verdict.trial.sizes,
        )
        solution.stats["verification"] = asdict(report) | {"tol": tol}
        return verdict.raised(drift)

    def _finished(self, verdict: Verdict, obstacle: str = "") -> Solution:
        solution = verdict.trial.solution
        solution.stats |= {"error": verdict.error, "element_errors": verdict.errors}
        if obstacle:
            worst = solution.mesh[np.argmax(verdict.errors) :][:2].mean()
            solution.status = "inaccurate"
            solution.message = (
                f"the estimated error is {verdict.error:.1e}, not {self.accuracy:g}, and is largest "
                f"near t = {worst:.6g}; {obstacle}"
            )
        return solution

    def _cut_short(self, status: str, message: str, last: Solution) -> Solution:
        """The last solution that converged, if there is one, with the reason for stopping."""
        if self.latest is None:
            return last
        with np.errstate(all="ignore"):
            solution = self._finished(judge(self.latest, None, self.accuracy, self.fixed.run.tol))
        solution.status = status
        solution.message = f"{message} while the mesh was being refined"
        return solution


def _onto(positions: Floats, pinned: Floats) -> Floats:
    """The positions, with those that are pinned but for rounding made exactly so."""
    nearest = pinned[np.clip(np.searchsorted(pinned, positions - 1e-9), 0, len(pinned) - 1)]
    return np.where(np.abs(nearest - positions) < 1e-9, nearest, positions)
