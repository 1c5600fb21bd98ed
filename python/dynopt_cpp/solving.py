"""`Problem.solve`: checks the model, pairs a method with a solver, runs them, and reports."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis import memory
from dynopt_cpp.diagnosis.crossings import checked_by_shooting
from dynopt_cpp.diagnosis.domains import faulty_guess
from dynopt_cpp.diagnosis.probing import Guessed
from dynopt_cpp.diagnosis.review import Review
from dynopt_cpp.diagnosis.screening import conflict, screened_index
from dynopt_cpp.errors import ConvergenceWarning, ModelError
from dynopt_cpp.mesh.collocate import collocate
from dynopt_cpp.mesh.fixed import MESSAGES
from dynopt_cpp.methods import Collocation, Shooting
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.derived import Derived
from dynopt_cpp.reformulation.plan import reformulated
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.solvers.interface import Solver
from dynopt_cpp.solvers.interior_point import InteriorPoint

_ITERATIONS_ASIDE = 300


def solve(
    model: Model,
    method: Any,
    solver: Any,
    run: Run,
    guess: Any,
    constants: Mapping[Any, Any] | None,
) -> Solution:
    """Solve a model. A failure is returned, not raised or warned of."""
    method = Collocation() if method is None else method
    _check_arguments(method, solver, guess)
    values = model.constant_values(constants)
    index = found = None
    try:
        index = screened_index(model)
        if (fault := conflict(model, values)) is None:
            attempts = _Attempts(values, method, solver, run)
            found = attempts.solve(model, guess)
            review = Review(model, values, attempts)
            solution = review.judged(review.left_start(found) if guess is None else found)
            if isinstance(method, Collocation):
                solution = checked_by_shooting(model, solution, partial(attempts.aside, model))
            if solution.success and guess is None and (repaired := faulty_guess(model)):
                solution.message += f"; at the given guess, which was repaired, {repaired}"
        elif constants:  # the problem itself may be sound, and a study must go on
            solution = _unsolved(model, values, "infeasible", fault)
        else:
            raise ModelError(fault)
    except KeyboardInterrupt:  # between the solvers' iterations, where they do not catch it
        solution = found or _unsolved(model, values, "interrupted", "")
        solution = replace(solution, status="interrupted", message=MESSAGES["interrupted"])
    except MemoryError as error:
        raise ModelError(f"the problem does not fit in memory; {memory.ALTERNATIVE}") from error
    solution.iterations = run.iterations
    solution.stats = solution.stats | run.stats() | {"index": index}
    return solution


def warned(solution: Solution) -> Solution:
    """The solution, after a warning at the user's call if it is a failure."""
    if not solution.success:
        warnings.warn(f"{solution.status}: {solution.message}", ConvergenceWarning, stacklevel=3)
    return solution


def _unsolved(model: Model, constants: Floats, status: str, message: str) -> Solution:
    trajectory = Guessed(model, constants).trajectory
    return Solution(
        status=status, message=message, objective=np.nan, _trajectory=trajectory, _model=model
    )


def _check_arguments(method: Any, solver: Any, guess: Any) -> None:
    if isinstance(method, Solver):
        raise ModelError(f"{method!r} is a solver, not a method; pass it as solver=")
    if not isinstance(method, Collocation | Shooting):
        raise ModelError(
            "method must be dy.Collocation(...), dy.SingleShooting(...) or "
            f"dy.MultipleShooting(...), not {method!r}"
        )
    if solver is not None and not isinstance(solver, Solver):
        raise ModelError(
            f"solver must be dy.InteriorPoint(), dy.ReducedSQP(), dy.SQP() or dy.SSQP(), not {solver!r}"
        )
    if isinstance(method, Collocation) and type(solver).__name__ == "SSQP":
        raise ModelError(
            "dy.SSQP works with dy.SingleShooting only; dy.Collocation takes dy.InteriorPoint(), "
            "dy.ReducedSQP() or dy.SQP()"
        )
    if guess is not None and not isinstance(guess, Solution):
        raise ModelError(
            f"guess must be an earlier Solution, not {guess!r}; a variable takes its own guess="
        )


@dataclass(frozen=True)
class _Attempts:
    """Solves models with the settings of one call; see `diagnosis.review.Attempts`."""

    constants: Floats
    method: Collocation | Shooting
    solver: Solver | None
    run: Run

    def solved(self, model: Model) -> Model:
        derived = self._reformulated(model)
        return model if derived is None else derived.model

    def solve(self, model: Model, guess: Solution | None) -> Solution:
        """Solve the model or its reformulation, and answer in the model's terms."""
        if (derived := self._reformulated(model)) is None:
            return self._dispatch(model, guess)
        return derived.restricted(self._dispatch(derived.model, derived.widened(guess)))

    def solve_elastic(self, model: Model, failed: Solution) -> Solution:
        return self.aside(model, self._fixed_mesh(model, failed))

    def solve_on_another_mesh(self, model: Model, solution: Solution) -> Solution:
        points = 4 if len(solution._trajectory.curves.nodes) == 4 else 3
        shares = np.unique(solution.mesh - solution.mesh[0])
        mesh = shares.tolist() if len(shares) > 10 else list(range(11))
        return self.aside(model, Collocation(mesh=mesh, points=points))

    def aside(
        self, model: Model, method: Collocation | Shooting, guess: Solution | None = None
    ) -> Solution:
        """A short solve by another method, unseen by the user's callback."""
        run = self.run
        left = _ITERATIONS_ASIDE if run.max_iter is None else max(run.max_iter - run.iterations, 0)
        own = Run(1e-9, min(left, _ITERATIONS_ASIDE), run.time_limit, started=run.started)
        solution = _Attempts(self.constants, method, None, own).solve(model, guess)
        run.iterations += own.iterations
        return solution

    def _fixed_mesh(self, model: Model, failed: Solution) -> Collocation:
        """The user's mesh if it is fixed; else one that is fine enough to judge feasibility on."""
        method = self.method
        if isinstance(method, Collocation) and _elements(method) and method.accuracy is None:
            return replace(method, placement="fixed")
        usual = int(np.clip(20_000 // (1 + len(model.states) + len(model.algebraics)), 10, 100))
        return Collocation(elements=min(max(len(failed.mesh) - 1, usual), 10 * usual))

    def _reformulated(self, model: Model) -> Derived | None:
        return reformulated(model, self.constants, isinstance(self.method, Shooting))

    def _dispatch(self, model: Model, guess: Solution | None) -> Solution:
        constants, method, solver = self.constants, self.method, self.solver
        if isinstance(method, Shooting):
            from dynopt_cpp.shooting.solve import shoot

            return shoot(model, constants, method, solver, self.run, guess)
        memory.check_mesh(model, _elements(method), method.points)
        return collocate(model, constants, method, solver or InteriorPoint(), self.run, guess)


def _elements(method: Collocation) -> int:
    """The number of elements that the user asked for, or 0."""
    return method.elements or (0 if method.mesh is None else len(method.mesh) - 1)
