"""Successive sequential quadratic programming (Tousain et al. 1998, section 5)."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Protocol, cast

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.solvers.interface import Iteration, Limits, Nlp, Outcome, Solver, Start
from dynopt_cpp.solvers.sqp_steps.iteration import check_choice
from dynopt_cpp.solvers.ssqp_inner import ROUGH_TOLERANCE, InnerProblem, Point, Proposal, Surrogate

_DEFAULT_ITERATIONS = 500
_FIRST_RADIUS = 0.5
_LEAST_RADIUS = 1e-9
_FIRST_PRICE = 100.0
_HIGHEST_PRICE = 1e9
_GOOD = 0.7  # share of its promise, from which a step lets the region grow
_CORRECTIONS = 2
_NOISE = 1e-6  # gains below this may be lost in the errors of a simulation
_DIVERGED = 1e12
_SMALL = 1e-4  # objective, below which its tolerance is no longer relative


class Sequential(Nlp, Protocol):
    """A program that is a cheap function of the outputs of a costly model."""

    def approximate(self, x: Floats, multipliers: Floats, exponential: bool, /) -> Surrogate | None:
        """The program around x, with the model alone linearized; None if that fails."""


@dataclass(frozen=True)
class SSQP(Solver):
    """For single shooting, where the objective is far more nonlinear than the model.

    Each iteration linearizes the model, and optimizes the exact objective over that map inside a
    trust region. The `constraints` stay "nonlinear" functions of the outputs, or are "linearized".
    The `linearization` comes from integrated "sensitivities", or from the matrix "exponential" of
    frozen Jacobians, in which case sensitivities confirm the optimum at the end.
    """

    constraints: Literal["nonlinear", "linearized"] = "nonlinear"
    linearization: Literal["sensitivities", "exponential"] = "sensitivities"

    def __post_init__(self) -> None:
        check_choice("SSQP", "constraints", self.constraints, ("nonlinear", "linearized"))
        check_choice("SSQP", "linearization", self.linearization, ("sensitivities", "exponential"))

    def _minimize(self, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
        return _Run(self, cast(Sequential, nlp), start, limits).minimize()


class _Run:
    """One solve. Steps are judged by the objective plus a price times the largest violation."""

    def __init__(self, options: SSQP, nlp: Sequential, start: Start, limits: Limits) -> None:
        self.nlp, self.limits = nlp, limits
        self.inner = InnerProblem(nlp, options.constraints == "linearized")
        self.exponential = options.linearization == "exponential"
        self.point = self._evaluate(start.x)
        self.multipliers = 0 * self.point.rows if start.multipliers is None else start.multipliers
        self.forces = np.zeros(len(start.x))
        self.radius = _FIRST_RADIUS
        self.price = max(_FIRST_PRICE, 2 * float(np.abs(self.multipliers).sum()))
        self.log: list[Iteration] = []
        self._last_step, self._last_gain = 0.0, float(start.multipliers is None)

    def minimize(self) -> Outcome:
        """Iterate, and report the last point, which has the best merit."""
        try:
            with np.errstate(all="ignore"):
                status = self._iterate()
        except KeyboardInterrupt:
            status = "interrupted"
        stats = {"inner_evaluations": self.inner.evaluations}
        count = max(len(self.log) - 1, 0)
        return Outcome(
            status, self.point.x, self.multipliers, self.forces, count, self.log, stats=stats
        )

    def _iterate(self) -> str:
        while True:
            surrogate = self.nlp.approximate(self.point.x, self.multipliers, self.exponential)
            if surrogate is None:
                return "stalled" if self.log else "evaluation_error"
            self.inner.centre(self.point.x, surrogate, self.multipliers)
            proposal = self._propose()
            status = self._verdict(proposal) or self._advance(proposal)
            if status in ("optimal", "stalled", "infeasible") and self.exponential:
                self.exponential, self.radius = False, max(self.radius, 0.1 * _FIRST_RADIUS)
            elif status:
                return status

    def _evaluate(self, x: Floats) -> Point:
        x = np.clip(x, self.nlp.lower, self.nlp.upper)
        objective, rows = self.nlp.values(x)
        if not np.isfinite(objective + rows.sum()):
            return Point(x, math.inf, rows, math.inf)
        return Point(x, objective, rows, self.inner.violation(rows))

    def _solve(self, tried: Point | None = None) -> Proposal | None:
        """The inner problem need only be as accurate as the last gain was large."""
        tol = float(
            np.clip(
                1e-5 * self._last_gain, 0.1 * self.limits.tol, max(ROUGH_TOLERANCE, self.limits.tol)
            )
        )
        return self.inner.solve(self.radius, self.price, replace(self.limits, tol=tol), tried)

    def _propose(self) -> Proposal | None:
        """Step 4. The price rises for as long as that buys a smaller violation."""
        proposal, tol = self._solve(), self.limits.tol
        while (
            proposal
            and (left := self.inner.violation(proposal.rows)) > tol
            and self.price < _HIGHEST_PRICE
        ):
            self.price *= 10
            dearer = self._solve()
            progress = self.point.violation - left
            if dearer is None or (
                progress > tol
                and left - self.inner.violation(dearer.rows) < 0.1 * progress
                and self._promise(proposal) > 0.5 * self.price * progress
            ):
                self.price /= 10
                break
            proposal = dearer
        if proposal is not None and self.inner.violation(proposal.rows) <= tol:
            self.multipliers, self.forces = proposal.multipliers, proposal.bound_multipliers
            # A price far above the multipliers would refuse good steps along curved constraints.
            self.price = min(
                self.price, max(self.price / 2, 1 + 3 * np.abs(self.multipliers).sum())
            )
        return proposal

    def _gain(self, objective: float, violation: float) -> float:
        """The fall of the merit function. A violation within the tolerance costs nothing."""
        tol = 0.5 * self.limits.tol
        removed = max(self.point.violation, tol) - max(violation, tol)
        return self.point.objective - objective + self.price * removed

    def _promise(self, proposal: Proposal) -> float:
        return self._gain(proposal.objective, self.inner.violation(proposal.rows))

    def _is_settled(self, proposal: Proposal, least: float = 0.0) -> bool:
        """Whether the surrogate promises next to nothing, and not because the region is small."""
        point, tol = self.point, max(self.limits.tol, least)
        reach = 1.0 if proposal.length < 0.9 * self.radius else min(1.0, 100 * self.radius)
        flat = abs(point.objective - proposal.objective) <= tol * reach * max(
            _SMALL, abs(point.objective)
        )
        return (
            point.violation <= tol
            and flat
            and self._optimality() <= 100 * math.sqrt(self.limits.tol)
        )

    def _optimality(self) -> float:
        pull = self.inner.gradient + self.multipliers @ self.inner.jacobian + self.forces
        return float(np.abs(pull).max())

    def _verdict(self, proposal: Proposal | None) -> str | None:
        """Log the iterate, and say why to stop, if at all."""
        point, limits, count = self.point, self.limits, len(self.log)
        self.log.append(
            Iteration(point.objective, point.violation, self._optimality(), self._last_step)
        )
        stop = limits.monitor is not None and limits.monitor(count, self.log[-1], point.x)
        if proposal is not None and self._is_settled(proposal) and not (stop and self.exponential):
            return "optimal"
        if stop:
            return "interrupted"
        if np.abs(point.x).max() > _DIVERGED:
            return "unbounded"
        if count >= (_DEFAULT_ITERATIONS if limits.max_iter is None else limits.max_iter):
            return "iteration_limit"
        if (
            proposal is not None
            and self.price >= _HIGHEST_PRICE
            and point.violation > 100 * limits.tol
        ):
            removed = point.violation - self.inner.violation(proposal.rows)
            if removed < 1e-6 * min(self.radius, 1.0) * point.violation:
                return "infeasible"
        return None

    def _advance(self, proposal: Proposal | None) -> str | None:
        """Step 5: shrink the region until the model bears its step out."""
        while self.radius > _LEAST_RADIUS:
            if self.limits.seconds_left() <= 0:
                return "time_limit"
            length = self.radius if proposal is None else proposal.length
            if proposal is not None and (promise := self._promise(proposal)) > 0:
                trial = self._try(proposal, promise)
                ratio = self._gain(trial.objective, trial.violation) / promise
                if ratio > 1e-4:
                    self.point, self._last_step, self._last_gain = trial, length, ratio * promise
                    self._adapt_radius(ratio, length)
                    return None
            if (
                proposal is not None
                and self._last_gain <= 1e4 * self.limits.tol
                and self._is_settled(proposal, min(100 * self.limits.tol, _NOISE))
            ):
                return "optimal"  # what is left is lost in the errors of the simulation
            if self.exponential and length < 0.01:
                break
            if self._last_gain and proposal is not None and self._promise(proposal) <= 0:
                self._last_gain = 0.0  # the inner problem was solved too roughly to tell
            else:
                self.radius = min(length, self.radius) / 4
            proposal = self._propose()
        return "stalled"

    def _adapt_radius(self, ratio: float, length: float) -> None:
        """By the share of its promise that a step kept (Moré 1983)."""
        if ratio < 0.25:
            self.radius = length / 2
        elif ratio > _GOOD:
            self.radius = max(
                self.radius, (4 if ratio > 0.9 and not self.inner.damping else 2) * length
            )

    def _try(self, proposal: Proposal, promise: float) -> Point:
        """Simulate the step, and correct it for the model's error if that would pay.

        Such a second-order correction follows a curved ridge of the objective, or a curved
        constraint, with no new sensitivities.
        """
        trial = self._evaluate(self.point.x + proposal.step)
        for _ in range(_CORRECTIONS):
            gain = self._gain(trial.objective, trial.violation)
            if not -math.inf < gain < _GOOD * promise or promise < max(self.limits.tol, _NOISE):
                self.inner.damping /= 3
                break
            corrected = self._solve(trial)
            if corrected is None:
                break
            if self._promise(corrected) < max(2 * gain, 0.25 * promise):
                if 0 < gain > 0.8 * self._promise(corrected):  # no ridge explains the shortfall
                    self.inner.damp(proposal.step, trial.objective - proposal.objective)
                break
            again = self._evaluate(self.point.x + corrected.step)
            if not self._gain(again.objective, again.violation) > gain:
                break
            trial = again
        return trial
