"""How far to go along a step: searches on the exact penalty function, and a trust region."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from dynopt_cpp.solvers.interface import Limits
from dynopt_cpp.solvers.sqp_steps.curvature import RANGE_ALLOWANCE, Move
from dynopt_cpp.solvers.sqp_steps.program import Point, largest
from dynopt_cpp.solvers.sqp_steps.reduced_space import ReducedSpace
from dynopt_cpp.solvers.sqp_steps.subproblem import Step, relaxation_price

_ARMIJO = 1e-4
_SHORTEST = 1e-10  # move of the scaled variables


class Globalization(ABC):
    """Accepts steps by the merit function `f + penalty |violation|_1` (Han 1977)."""

    def __init__(self, space: ReducedSpace, limits: Limits, first_radius: float) -> None:
        self._first_radius = first_radius
        self.space, self.program, self.limits = space, space.program, limits
        self._ceiling = self._least_violation = math.inf  # of the largest violation
        self.reset()

    @property
    def range_radius(self) -> float:
        """The limit of the next range step; `radius` is that of the null-space step."""
        return math.inf

    @abstractmethod
    def advance(self, step: Step, resolve: Callable[[], Step | None]) -> Move | None:
        """Find a better point, with its derivatives. `resolve` gives the step for `radius`."""

    def prepare(self, point: Point) -> Point:
        """The point to start from, given the guess."""
        # Far from feasibility the merit function is a poor guide, so trials must stay near.
        self._ceiling = max(0.1, 2 * point.worst_violation)
        return point

    def reset(self) -> None:
        """Start afresh after a failure."""
        self.penalty = self._lasting_penalty = 0.0
        self.radius = self._first_radius

    def adapt(self, move: Move) -> None:
        """Keep the next null-space step near what worked.

        Otherwise a poor Hessian has the whole step cut short, and with it the range step.
        """
        taken = move.fraction * move.step.length
        if move.fraction == 1:
            self.radius = max(self.radius, 3 * taken)
        elif move.overshot():
            self.radius = max(2 * taken, min(self.radius, move.step.length) / 10, _SHORTEST)

    def _choose_penalty(self, step: Step) -> None:
        """Keep the penalty if it is large enough. A relaxed step has its own, for once.

        A penalty left far too high by a poor start would allow only tiny steps, so it falls again
        when the iterates near feasibility.
        """
        least, penalty = self._least_penalty(step), self._lasting_penalty
        if step.relaxed:
            self.penalty = max(relaxation_price(self.space), 1.5 * least)
            return
        violation = step.origin.worst_violation
        if least > penalty:
            penalty = 1.5 * least
        elif 0 < 5 * least < penalty and violation < max(self._least_violation, 1e-3):
            penalty = max(5 * least, penalty / 10)
        self._least_violation = min(self._least_violation, violation)
        self.penalty = self._lasting_penalty = penalty

    def _least_penalty(self, step: Step) -> float:
        """Equation 15 of Drąg and Styczeń's parallel shooting paper, with rho = 1/2.

        That alone can be zero, which would let the iterates stray from feasibility for free. So
        the penalty also exceeds `|multipliers . c| / |c|`, which needs no equality's multiplier:
        the range step gives the product (Tanartkit and Biegler 1994, equation 41).
        """
        removed = step.origin.violation - step.violation
        if removed <= 1e-14:
            return 0.0
        work = float(step.end_gradient.dot(step.range_part)) + step.range_work
        price = 0.0 if step.relaxed else abs(work)
        return max(2 * step.slope + max(step.curvature, 0.0), price, 1e-6 * removed) / removed

    def _descent(self, step: Step) -> float:
        """The merit function's derivative along the step (their equation 17)."""
        return step.slope - self.penalty * (step.origin.violation - step.violation)

    def noise(self, point: Point) -> float:
        """The change of merit that errors of the size of the tolerance could explain."""
        size = max(1.0, abs(point.objective)) + 0.1 * self.penalty * self.program.constraints
        return max(min(self.limits.tol, 1e-8), 1e-14) * size

    def _accepts(self, origin: Point, trial: Point, predicted: float) -> bool:
        """Armijo's test; but a change too small to measure need only do no measurable harm."""
        change = trial.merit(self.penalty) - origin.merit(self.penalty)
        if change > _ARMIJO * min(predicted, 0.0) and max(change, -predicted) > self.noise(origin):
            return False
        return trial.worst_violation <= self._ceiling and self.program.differentiate(trial)

    def _trial(self, step: Step, fraction: float) -> Point:
        program = self.program
        return program.evaluate(program.rows.advance(step.origin.x, fraction, step.direction))

    def _is_spoiled(self, step: Step, trial: Point) -> bool:
        """Whether the constraints' curvature may be all that rejects a full step (Maratos)."""
        spoiled = self.penalty * (trial.violation - step.violation)
        rise = trial.merit(self.penalty) - step.origin.merit(self.penalty)
        return not step.relaxed and rise < 2 * spoiled < math.inf

    def _corrected(self, step: Step, trial: Point) -> Point | None:
        """The trial after a second-order correction, where one could help."""
        if not self._is_spoiled(step, trial):
            return None
        correction = self.space.core.range_step(self.space.residual(trial))
        if not 0 < largest(correction) < largest(step.direction):
            return None
        return self.program.evaluate(self.program.rows.advance(trial.x, 1.0, correction))

    def _backtrack(self, step: Step, trial: Point) -> Move | None:
        """Shorten the step, by quadratic interpolation, until the trial is accepted."""
        origin, descent, fraction = step.origin, self._descent(step), 1.0
        while not self._accepts(origin, trial, fraction * descent):
            predicted = fraction * descent
            overshoot = trial.merit(self.penalty) - origin.merit(self.penalty) - predicted
            cut = -predicted / (2 * overshoot) if 0 < overshoot < math.inf else 0.3
            fraction *= min(max(cut, 0.1), 0.5)
            if fraction * largest(step.direction) < _SHORTEST or self.limits.seconds_left() < 0:
                return None
            trial = self._trial(step, fraction)
        return Move(step, fraction, trial)


class LineSearch(Globalization):
    """Algorithm 1 of Drąg and Styczeń, with a second-order correction of the full step."""

    def advance(self, step: Step, resolve: Callable[[], Step | None]) -> Move | None:
        """Raise the penalty if need be, and backtrack."""
        self._choose_penalty(step)
        trial = self._trial(step, 1.0)
        if self._accepts(step.origin, trial, self._descent(step)):
            return Move(step, 1.0, trial)
        corrected = self._corrected(step, trial)
        if corrected and self._accepts(step.origin, corrected, self._descent(step)):
            return Move(step, 1.0, corrected)
        return self._backtrack(step, trial)


class TrustRegion(Globalization):
    """Bounds the range and the null-space step apart, as Byrd and Omojokun do."""

    @property
    def range_radius(self) -> float:
        """A fixed multiple of the null-space step's."""
        return RANGE_ALLOWANCE * self.radius

    def adapt(self, move: Move) -> None:
        """The radius is already set."""

    def advance(self, step: Step, resolve: Callable[[], Step | None]) -> Move | None:
        """Shrink the region until its step is accepted, and widen it if the model was good."""
        while (move := self._attempt(step)) is None:
            if self.radius < _SHORTEST or self.limits.seconds_left() < 0:
                return None
            if (shorter := resolve()) is None:
                return None
            step = shorter
        return move

    def _attempt(self, step: Step) -> Move | None:
        self._choose_penalty(step)
        origin, length = step.origin, max(step.length, step.range_length / RANGE_ALLOWANCE)
        predicted = self._descent(step) + step.curvature / 2
        trial = self._trial(step, 1.0)
        if not self._accepts(origin, trial, predicted):
            corrected = self._corrected(step, trial)
            if not (corrected and self._accepts(origin, corrected, predicted)):
                self.radius = min(length, self.radius) / 4
                return None
            trial = corrected
        change = trial.merit(self.penalty) - origin.merit(self.penalty)
        if change <= 0.5 * predicted or -predicted < self.noise(origin):
            self.radius = max(self.radius, 2 * length)
        elif change > 0.1 * predicted:
            self.radius = length / 2
        return Move(step, 1.0, trial)


class Watchdog(Globalization):
    """Lets the merit rise for one step, if it has fallen after two (Chamberlain et al. 1982)."""

    _anchor: tuple[Step, Point] | None = None  # the step taken on trust, and where it led
    _pause = 0  # rejected steps to go until the next is taken on trust

    def reset(self) -> None:
        """Forget the step taken on trust."""
        super().reset()
        self._anchor = None

    def advance(self, step: Step, resolve: Callable[[], Step | None]) -> Move | None:
        """Take the full step on trust, or judge the one so taken."""
        anchor, self._anchor = self._anchor, None
        self._choose_penalty(step)
        trial = self._trial(step, 1.0)
        if anchor is not None:
            trusted, reached = anchor
            move = self._backtrack(step, trial)
            if move and self._accepts(trusted.origin, move.point, self._descent(trusted)):
                return move
            self._pause = 3
            return self._backtrack(trusted, reached)
        if self._accepts(step.origin, trial, self._descent(step)):
            return Move(step, 1.0, trial)
        self._pause -= 1
        modest = (
            self._is_spoiled(step, trial)
            and step.length < 1
            and trial.worst_violation < self._ceiling
        )
        if self._pause < 0 and modest and self.program.differentiate(trial):
            self._anchor = step, trial
            return Move(step, 1.0, trial)
        return self._backtrack(step, trial)


class FeasiblePath(Watchdog):
    """Solves the equalities at each trial, for the basic variables, by Newton's method.

    Those variables may leave their bounds, which the merit function then charges. Until Newton's
    method first succeeds, the steps are those of the infeasible path.
    """

    def prepare(self, point: Point) -> Point:
        """Solve the equalities at the guess, unless that breaks the bounds by more."""
        return self._improved(super().prepare(point))

    def _improved(self, point: Point) -> Point:
        restored = self._restored(point)
        usable = restored.violation < point.violation and self.program.differentiate(restored)
        return restored if usable else point

    def _least_penalty(self, step: Step) -> float:
        # Only the inequalities are ever violated, and their multipliers are known.
        forces = step.forces[self.space.watched[len(self.space.independent) :]]
        return max(super()._least_penalty(step), 0.0 if step.relaxed else largest(forces))

    def _trial(self, step: Step, fraction: float) -> Point:
        origin = step.origin
        if largest(self.space.residual(origin)) > self.limits.tol:
            return self._improved(super()._trial(step, fraction))
        x = origin.x + fraction * step.direction
        x[self.space.independent] = self.program.clip(x)[self.space.independent]
        return self._restored(self.program.evaluate(x))

    def _restored(self, point: Point) -> Point:
        """A feasible point, or a failed one. The last factorization serves while it is quick."""
        space, program, tol = self.space, self.program, self.limits.tol
        residual = space.residual(point)
        error, fresh, setbacks = largest(residual), False, 0
        for _ in range(20):
            if error <= 1e-3 * tol or error == math.inf or setbacks > 1:
                break
            trial = program.evaluate(point.x + space.core.range_step(residual))
            trial_residual = space.residual(trial)
            rate = largest(trial_residual) / error
            if rate < 1 or fresh:
                point, residual, error = trial, trial_residual, rate * error
                setbacks += rate >= 1
            fresh = rate > 0.05
            if fresh and (
                error <= tol
                or not (program.differentiate(point) and space.core.refactor(point.jacobian))
            ):
                break
        if error <= tol:
            return point
        space.core.refactor(space.point.jacobian)
        return replace(point, objective=math.nan, violation=math.inf, worst_violation=math.inf)
