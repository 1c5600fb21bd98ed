"""Sweeps over constants, and solves from many starts."""

import warnings
from collections.abc import Iterable, Mapping
from inspect import signature
from typing import Any

import numpy as np

from dynopt_cpp.errors import ConvergenceWarning, ModelError
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import MAX_SIZE, whole_number
from dynopt_cpp.parallel.dispatch import run_cases
from dynopt_cpp.parallel.job import Case, Failure, Job
from dynopt_cpp.parallel.starts import random_starts
from dynopt_cpp.problem import Problem
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.run import Run
from dynopt_cpp.transcription.horizon import Horizon


def sweep(
    p: Problem, cases: Iterable[Mapping[Any, Any]], executor: Any = None, **solve_arguments: Any
) -> list[Solution]:
    """Solve the problem for each mapping of constants, and return the solutions in that order.

    `executor` is any of `concurrent.futures`, or a Dask client's; by default, one thread for each
    processor. A case that fails, raises or loses its worker gives a solution with `success` false
    and costs no other case. One `ConvergenceWarning` reports all such cases.
    """
    job, common = _prepare(p, solve_arguments)
    if isinstance(cases, Mapping) or not isinstance(cases, Iterable):
        raise ModelError(f"cases must be a list of mappings, as in [{{'k': 1.0}}], not {cases!r}")
    named = [Case(common | _by_name(job.model, case)) for case in cases]
    solutions = _solve_all(job, named, executor, "sweep")
    if failed := [k for k, solution in enumerate(solutions) if not solution.success]:
        first = solutions[failed[0]]
        warnings.warn(
            f"{len(failed)} of {len(solutions)} cases failed; the first, at index {failed[0]}, "
            f"is {first.status}: {first.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solutions


def multistart(
    p: Problem, starts: int = 20, seed: int = 0, executor: Any = None, **solve_arguments: Any
) -> list[Solution]:
    """Solve from the problem's own guess and from `starts - 1` random ones; the best comes first.

    Failed solves come last. The same `seed` gives the same starts, on any executor.
    """
    job, common = _prepare(p, solve_arguments)
    count = whole_number(starts, "starts", 1, MAX_SIZE) - 1
    seed = whole_number(seed, "seed", 0, 2**64 - 1)
    drawn = random_starts(job.model, job.model.constant_values(common), job.guess, count, seed)
    cases = [Case(common), *(Case(common, start) for start in drawn)]
    solutions = _solve_all(job, cases, executor, "multistart")
    solutions.sort(key=lambda s: (0, job.model.sign * s.objective) if s.success else (1, 0))
    if not (first := solutions[0]).success:
        warnings.warn(
            f"all {starts} starts failed; the first is {first.status}: {first.message}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solutions


def _prepare(p: Problem, solve_arguments: dict[str, Any]) -> tuple[Job, dict[str, Any]]:
    """The job and the constants that its cases share, with faulty arguments refused at once."""
    if not isinstance(p, Problem):
        raise ModelError(f"the first argument must be a dy.Problem, not {type(p).__name__}")
    limits = dict(signature(p.solve).bind(**solve_arguments).arguments)
    method, solver, guess, constants = (
        limits.pop(name, None) for name in ("method", "solver", "guess", "constants")
    )
    Run(**limits)
    if guess is not None and not isinstance(guess, Solution):
        raise ModelError(f"guess must be an earlier Solution, not {guess!r}")
    model = p._model
    model.constant_values(constants)
    return Job(model, method, solver, guess, limits), _by_name(model, constants or {})


def _by_name(model: Model, constants: Any) -> dict[str, Any]:
    """Names travel to a worker without their problem."""
    if not isinstance(constants, Mapping):
        raise ModelError(f"a case must map constants to their values, not {constants!r}")
    model.constant_values(dict.fromkeys(constants, 0.0))  # a faulty value fails its case alone
    return {key if isinstance(key, str) else key.name: value for key, value in constants.items()}


def _solve_all(job: Job, cases: list[Case], executor: Any, label: str) -> list[Solution]:
    results = run_cases(job, cases, executor, label)
    faults = [r.message for r in results if isinstance(r, Failure) and r.is_fault]
    if faults and len(faults) == len(results):
        raise ModelError(faults[0])
    return [_unsolved(job.model, r) if isinstance(r, Failure) else r for r in results]


def _unsolved(model: Model, failure: Failure) -> Solution:
    """A solution whose every value is NaN."""
    horizon = Horizon.of(model, model.constants.guess)
    count = len(model.states) + len(model.algebraics) + len(model.controls)
    values = np.full((count, len(model.phases), 2), np.nan)
    curves = Piecewise(horizon.boundaries, np.array([0.0, 1.0]), values)
    trajectory = Trajectory.of(model, curves, horizon.parameters, horizon.constants)
    trajectory.fixed[:] = np.nan
    return Solution(
        status=failure.status,
        message=failure.message,
        objective=np.nan,
        _trajectory=trajectory,
        _model=model,
    )
