"""`Problem.solve`: pairs a method with a solver, runs them, and reports."""

from collections.abc import Mapping
from typing import Any

from dynopt_cpp.errors import ModelError
from dynopt_cpp.mesh.collocate import collocate
from dynopt_cpp.methods import Collocation, Shooting
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run
from dynopt_cpp.solvers.interface import Solver
from dynopt_cpp.solvers.interior_point import InteriorPoint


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
    if not isinstance(method, Collocation | Shooting):
        raise ModelError(
            f"method must be dy.Collocation(...), dy.SingleShooting(...) or dy.MultipleShooting(...), not {method!r}"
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
    values = model.constant_values(constants)
    _check_counts(model)
    if isinstance(method, Shooting):
        from dynopt_cpp.shooting.solve import shoot

        solution = shoot(model, values, method, solver, run, guess)
    else:
        solution = collocate(model, values, method, solver or InteriorPoint(), run, guess)
    solution.iterations = run.iterations
    solution.stats |= run.stats()
    return solution


def _check_counts(model: Model) -> None:
    wanted = len(model.states) + len(model.algebraics)
    for phase in model.phases:
        if len(phase.equations) != wanted:
            raise ModelError(
                f"there are {len(phase.equations)} equations for {wanted} states and algebraic variables"
            )
