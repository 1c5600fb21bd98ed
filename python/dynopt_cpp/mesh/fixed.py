"""Collocation on one mesh: finding a start, solving, and making sure that the scaling was fair."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.results.deferred import Deferred
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.solvers.interface import Outcome, Solver, Start
from dynopt_cpp.solvers.interior_point import InteriorPoint
from dynopt_cpp.transcription.angles import unwrapped
from dynopt_cpp.transcription.collocation import Collocated
from dynopt_cpp.transcription.duals import duals_of, multipliers_from
from dynopt_cpp.transcription.element import Basis
from dynopt_cpp.transcription.guess import Guess, alternatives, first_guess, repairs
from dynopt_cpp.transcription.horizon import Horizon, Mesh
from dynopt_cpp.transcription.scaled import Scaled, scale, was_fair
from dynopt_cpp.transcription.scaling import guessed_sizes, plain_start
from dynopt_cpp.transcription.sensitivity import KktSensitivities

_KEPT_PROGRAMS = 8
_KEPT_UNKNOWNS = 2_000_000
_SMALL = 20_000  # unknowns
_RESCALINGS = 6
_GROWTH = 1e3  # of a scaled variable, past which the scaling is made anew
_FEW_POINTS = 8  # fewer cannot follow a simulation, which then misleads
_SHORTEST = 0.03, 1e-3, 0.0  # shares of the guessed horizon
_FINE = 480  # elements
_LARGE = 5000  # elements
_COARSENING = 8
MESSAGES = {
    "optimal": "the optimality conditions hold",
    "infeasible": "no way was found to meet all the constraints",
    "unbounded": "the objective improves without limit",
    "stalled": "the solver could make no further progress",
    "evaluation_error": "the model or its derivatives are not finite at any guess tried",
    "iteration_limit": "the limit on iterations was reached",
    "time_limit": "the time limit was reached",
    "interrupted": "the solve was interrupted",
}


@dataclass(frozen=True)
class FixedMesh:
    """Solves one model, with one set of constants, on any mesh."""

    horizon: Horizon
    basis: Basis
    solver: Solver
    run: Run

    def solve(self, mesh: Mesh, earlier: Solution | None = None, persist: bool = True) -> Solution:
        """Solve, warm if there is an `earlier` solution. With `persist`, a failure is tried again."""
        if earlier is None:
            earlier = self._coarse_solution(mesh)
            if earlier is not None and earlier.status == "interrupted":
                return earlier
        with self._program(mesh) as program:
            solution = self._settled(program, earlier, cautious=False)
            if persist and not self._is_final(solution):
                attempts = (
                    self._settled(program, start, cautious=True)
                    for start in self._other_starts(earlier)
                )
                better = (s for s in attempts if s.success or self.run.is_over(s.status))
                solution = next(better, solution)
            elif earlier is None and solution.success and self._is_tiny(program):
                solution = self._better_of_two(program, solution)
        solution.iterations = self.run.iterations
        return solution

    def _is_tiny(self, program: Collocated) -> bool:
        return len(program.layout.table) * self.basis.points < _FEW_POINTS

    def _better_of_two(self, program: Collocated, first: Solution) -> Solution:
        """So few points make local optima of their own, among which a barrier's path picks by chance."""
        model = program.model
        if (
            model.objective is None
            or not len(model.controls)
            or not isinstance(self.solver, InteriorPoint)
        ):
            return first
        simulated = replace(first_guess(model, self.horizon.constants), simulate=True)
        second = self._settled(program, simulated, cautious=False)
        gain = model.sign * (first.objective - second.objective)
        is_better = second.success and gain > 1e-7 * abs(first.objective)
        return second if is_better or second.status == "interrupted" else first

    def _is_final(self, solution: Solution) -> bool:
        """Whether another start is pointless, or not allowed."""
        return solution.status in ("optimal", "unbounded", "evaluation_error") or self.run.is_over(
            solution.status
        )

    def _coarse_solution(self, mesh: Mesh) -> Solution | None:
        """On a fine mesh, most iterations are better spent on every eighth of its points."""
        if sum(map(len, mesh)) < _FINE or not isinstance(self.solver, InteriorPoint):
            return None
        times = self.horizon.times(mesh)
        coarse = self.horizon.stretched_mesh(np.append(times[:-1:_COARSENING], times[-1]))
        if 3 * sum(map(len, coarse)) > sum(map(len, mesh)):
            return None
        solution = self.solve(coarse, persist=False)
        return solution if solution.success or self.run.is_over(solution.status) else None

    def _other_starts(self, earlier: Solution | None) -> Iterator[Solution | Guess | None]:
        if earlier is not None:
            yield replace(earlier, _duals={})
            yield None
        yield from alternatives(self.horizon.model, self.horizon.constants)

    def _settled(
        self, program: Collocated, start: Solution | Guess | None, cautious: bool
    ) -> Solution:
        """The tolerances are relative to guessed sizes; if those were far off, solve again."""
        solution, fair = self._attempt(program, start, cautious)
        for _ in range(_RESCALINGS):
            if fair:
                break
            again, fair = self._attempt(program, solution, cautious)
            if again.status == "stalled" and solution.success:  # rounding; the first was as good
                break
            solution = again
        return solution

    def _attempt(
        self, program: Collocated, origin: Solution | Guess | None, cautious: bool
    ) -> tuple[Solution, bool]:
        guess, scaled = self._start(program, origin)
        scaled.install(program)
        start = Start(scaled.x, None, cautious, _GROWTH)
        if isinstance(origin, Solution) and guess.source is not None and not guess.note:
            rows = multipliers_from(
                program, origin._duals, guess.source.boundaries, guess.parameters
            )
            if rows is not None:
                rows *= scaled.objective / scaled.rows
                start = start._replace(multipliers=rows)
        unit = program.model.sign / scaled.objective
        outcome = self._minimize(program, scaled, start, unit, isinstance(origin, Solution))
        if outcome.status == "outgrown":
            # The verdict stands only if every new scaling is outgrown too.
            first = min(outcome.log[0].objective, self.run.log[0].objective / unit)
            falling = outcome.log[-1].objective < first
            return self._solution(
                program, scaled, "unbounded" if falling else "stalled", outcome.x
            ), False
        solution = self._solution(program, scaled, outcome.status, outcome.x)
        solution.message = "; ".join(filter(None, [outcome.reason or solution.message, guess.note]))
        if outcome.status not in ("evaluation_error", "unbounded"):
            self._add_multipliers(solution, program, scaled, outcome)
        return solution, not solution.success or was_fair(
            program, scaled, outcome.x, solution._trajectory
        )

    def _minimize(
        self, program: Collocated, scaled: Scaled, start: Start, unit: float, warm: bool
    ) -> Outcome:
        """Run the solver. From a guess, a free horizon may shrink only so far, unless it must.

        A horizon of no length has no cost and no dynamics, and draws a solver that is infeasible.
        """
        if not scaled.finite:
            return Outcome("evaluation_error", scaled.x, 0 * scaled.rows, 0 * scaled.offsets, 0, [])
        nlp, end = program.nlp, None if warm else program.final_time
        stated = nlp.lower if end is not None else np.zeros(0)
        for share in _SHORTEST:
            is_held = end is not None and share * start.x[end] > stated[end]
            if end is not None:
                lower = stated.copy()
                lower[end] = share * start.x[end] if is_held else stated[end]
                nlp.lower = lower
            limits = self.run.limits(
                unit, lambda x: self._solution(program, scaled, "interrupted", x)
            )
            outcome = self.solver._minimize(nlp, start, limits)
            self.run.add(outcome, unit)
            if (
                not is_held
                or outcome.x[end] > 1.01 * lower[end]
                or self.run.is_over(outcome.status)
            ):
                break
        return outcome

    def _start(self, program: Collocated, origin: Solution | Guess | None) -> tuple[Guess, Scaled]:
        """The first guess at which the program is finite, and the scaling there."""
        constants = self.horizon.constants
        if origin is None:
            if program.cold_start is None:
                program.cold_start = self._cold_start(program)
            cold: tuple[Guess, Scaled] = program.cold_start
            return cold
        if isinstance(origin, Solution):
            origin = first_guess(program.model, constants, origin._trajectory)
        tried = []
        for candidate in chain([origin], repairs(origin, constants)):
            guess, sizes = guessed_sizes(candidate, constants)
            tried.append((guess, scale(program, guess, sizes)))
            if tried[-1][1].finite:
                return tried[-1]
            del tried[1:]
        return tried[0]

    def _cold_start(self, program: Collocated) -> tuple[Guess, Scaled]:
        model, constants = program.model, self.horizon.constants
        if self._is_tiny(program):
            return self._start(program, replace(first_guess(model, constants), simulate=False))
        guess, sizes = plain_start(model, constants)
        scaled = scale(program, guess, sizes)
        if scaled.finite:
            return guess, scaled
        return self._start(program, first_guess(model, constants))

    def _solution(self, program: Collocated, scaled: Scaled, status: str, x: Floats) -> Solution:
        model = program.model
        scheme = "Radau" if self.basis.radau else "Legendre"
        method = f"{len(program.layout.table)} elements of {self.basis.points} {scheme} points"
        natural = scaled.natural(x).clip(program.lower, program.upper)
        return Solution(
            status=status,
            message=MESSAGES[status],
            objective=model.sign * program.nlp.values(x)[0] / scaled.objective + 0.0,
            iterations=self.run.iterations,
            stats={
                "method": f"{method}, {type(self.solver).__name__}",
                "sign": model.sign,
                "unknowns": len(x),
            },
            _trajectory=program.decode(
                unwrapped(program, natural) if status == "optimal" else natural
            ),
            _model=model,
        )

    def _add_multipliers(
        self, solution: Solution, program: Collocated, scaled: Scaled, outcome: Outcome
    ) -> None:
        trajectory = solution._trajectory

        def duals() -> dict[str, Any]:
            with np.errstate(all="ignore"):  # a failed solve's multipliers may be anything
                rows = outcome.multipliers * scaled.rows / scaled.objective
                bounds = outcome.bound_multipliers / scaled.variables / scaled.objective
                return duals_of(program, trajectory, scaled.natural(outcome.x), rows, bounds)

        # Putting it off keeps the program alive, which only a small one is worth.
        solution._duals = Deferred(duals) if len(outcome.x) < _SMALL else duals()
        if solution.success:
            solution._sensitivities = KktSensitivities(
                self.horizon,
                "radau" if self.basis.radau else "legendre",
                self.basis.points,
                program.mesh,
                scaled,
                outcome.x,
                outcome.multipliers,
                outcome.bound_multipliers,
            )

    @contextmanager
    def _program(self, mesh: Mesh) -> Iterator[Collocated]:
        """A program for this solve alone. A few are kept with the model for later solves."""
        horizon = self.horizon
        key = (self.basis, horizon.signature(), *(shares.tobytes() for shares in mesh))
        idle: dict[object, Collocated] = horizon.model.keep("programs", dict)
        program = idle.pop(key, None)
        if sum(map(len, mesh)) > _LARGE:  # make room, above all of the coarser mesh's program
            idle.clear()
        program = program or Collocated(horizon, self.basis, mesh)
        program.set_constants(horizon.constants)
        yield program
        idle[key] = program
        total = 0
        for rank, (old, other) in enumerate(list(idle.items())[::-1]):
            total += other.layout.unknowns
            if rank >= _KEPT_PROGRAMS or total > _KEPT_UNKNOWNS:
                idle.pop(old, None)
