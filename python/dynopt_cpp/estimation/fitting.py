"""Parameter estimation: from tables of measurements to estimates and their uncertainty."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import DataError, ModelError
from dynopt_cpp.estimation.estimates import Estimate, estimates, findings
from dynopt_cpp.estimation.experiment import Experiment
from dynopt_cpp.estimation.inputs import input_nodes
from dynopt_cpp.estimation.joint import Joint, private_scope
from dynopt_cpp.estimation.linearization import linearize
from dynopt_cpp.estimation.measurements import Log, observed_nodes, sigma_by_column
from dynopt_cpp.estimation.plots import Comparison
from dynopt_cpp.estimation.replica import Run
from dynopt_cpp.estimation.result import Fit
from dynopt_cpp.estimation.uncertainty import uncertainty
from dynopt_cpp.model.scope import Scope
from dynopt_cpp.model.statement import Model
from dynopt_cpp.problem import Problem
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.plots import sample_times
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.solving import warned

MAX_SAMPLES = 10_000_000


def fit(
    p: Problem,
    data: Any,
    observe: Mapping[str, Any] | None = None,
    time: str = "t",
    sigma: Any = None,
    time_unit: str | None = None,
    **solve_arguments: Any,
) -> Fit:
    """Estimate the parameters and free initial values of `p` by weighted least squares.

    The problem's equations, bounds and constraints hold, its objective is ignored, and it is left
    unchanged.

    Args:
        p: the model, with a fixed horizon.
        data: a path, a DataFrame, a mapping of columns, or a list of `dy.Experiment`.
        observe: what each column measures; by default, the variable of the same name.
        time: the column of times.
        sigma: the standard deviation of a sample: a number or the name of a column, or a mapping
            with one of those for each observed column. By default one is estimated for all.
        time_unit: the model's unit of time, for clock times and dates: "s", "min", "h", ...
        solve_arguments: as for `Problem.solve`.
    """
    if not isinstance(p, Problem):
        raise ModelError(f"the first argument of dy.fit is a dy.Problem, not {type(p).__name__}")
    model = p._model
    scope = private_scope(model.scope)
    experiments = _experiments(data)
    logs = [Log(e.data, time, time_unit, p.t0) for e in experiments]
    observed = observed_nodes(model, scope, observe, logs)
    sigmas = sigma_by_column(sigma, list(observed))
    constants = solve_arguments.pop("constants", None)
    runs = []
    for k, (experiment, log) in enumerate(zip(experiments, logs, strict=True)):
        tf = _final_time(scope, experiment)
        runs.append(
            Run(
                suffix=f" (experiment {k + 1})" if len(experiments) > 1 else "",
                tf=tf,
                constants=_constants(model, constants, experiment.constants),
                inputs=input_nodes(model, scope, experiment.inputs or {}, log, (p.t0, tf)),
                series=log.series(observed, sigmas, p.t0, tf),
                rows=len(log.t),
            )
        )
    if (count := sum(len(series.t) for run in runs for series in run.series)) > MAX_SAMPLES:
        raise DataError(
            f"the data have {count:,} samples, and the limit is {MAX_SAMPLES:,}; "
            "fit the means of neighbouring samples"
        )
    joint = Joint(p, scope, runs)
    return _assess(joint, warned(joint.solve(**solve_arguments)), has_sigma=sigma is not None)


def _experiments(data: Any) -> list[Experiment]:
    members = data if isinstance(data, list | tuple) else [data]
    if not members:
        raise ModelError("the list of experiments is empty")
    return [member if isinstance(member, Experiment) else Experiment(member) for member in members]


def _final_time(scope: Scope, experiment: Experiment) -> float:
    *_, cut, end = ends = [scope.number(node) for node in scope.boundaries]
    if cut is None or end is None or None in ends:
        raise ModelError(
            "dy.fit needs a horizon with no dy.Free time, as the samples are at known times"
        )
    tf = end if experiment.tf is None else float(experiment.tf)
    if tf <= cut:
        raise ModelError(f"tf = {tf:g} in dy.Experiment must be later than {cut:g}")
    return tf


def _constants(model: Model, common: Any, own: Any) -> dict[str, Floats]:
    model.constant_values(common)
    values = model.constant_values({**(common or {}), **(own or {})})
    return {name: values[rows] for name, rows in model.constants.slices.items()}


def _compare(joint: Joint, solved: Solution, has_sigma: bool) -> list[Comparison]:
    comparisons, grid = [], sample_times(solved)
    read = partial(evaluate, joint.constrained, solved._trajectory)
    for k, replica in enumerate(joint.replicas):
        all_series, times = replica.run.series, replica.clock.own(grid)
        fitted = replica.observe(read, [replica.clock.shared(series.t) for series in all_series])
        for series, values, curve in zip(
            all_series, fitted, read(replica.observed, grid), strict=True
        ):
            comparisons.append(
                Comparison(k, series, series.values - values, has_sigma, times, curve)
            )
    return comparisons


def _assess(joint: Joint, solved: Solution, has_sigma: bool) -> Fit:
    """The residuals of a solved fit and, if it succeeded, its statistics."""
    comparisons = _compare(joint, solved, has_sigma)
    residuals: list[dict[str, Floats]] = [{} for _ in joint.replicas]
    squares = np.zeros(len(joint.replicas))
    for c in comparisons:
        column = np.full(joint.replicas[c.experiment].run.rows, np.nan)
        column[c.series.rows] = c.residuals
        residuals[c.experiment][c.series.column] = column
        with np.errstate(over="ignore"):
            squares[c.experiment] += np.square(c.residuals / c.series.sigma).sum()
    group = joint.constrained.parameters
    values = solved._trajectory.fixed[: len(group)].tolist()
    bare = Fit(
        status=solved.status,
        message=solved.message,
        correlation=np.full((len(group), len(group)), np.nan),
        solutions=[
            joint.solution_of(replica, solved, share)
            for replica, share in zip(joint.replicas, squares.tolist(), strict=True)
        ],
        residuals=residuals,
        sum_of_squares=float(squares.sum()),
        degrees_of_freedom=sum(len(c.residuals) for c in comparisons) - len(group),
        sigma=None if has_sigma else np.nan,
        _estimates=list(map(Estimate, group.labels, values)),
        _shapes={v.name: v.shape for v in group.variables},
        _comparisons=comparisons,
    )
    return _with_statistics(bare, joint, solved) if solved.success else bare


def _with_statistics(bare: Fit, joint: Joint, solved: Solution) -> Fit:
    linear = linearize(joint, solved._trajectory)
    if linear is None or not np.isfinite(linear.output_slopes).all():
        note = "the model has no finite derivatives at the estimate, so there are no errors"
        return replace(bare, message=f"{bare.message}; {note}")
    found = uncertainty(linear)
    samples = sum(len(c.residuals) for c in bare._comparisons)
    freedom, variance = samples - found.rank, 1.0
    if bare.sigma is not None:
        variance = bare.sum_of_squares / freedom if freedom > 0 else np.nan
    unknowns = estimates(linear, found, variance)
    notes = findings(linear, found, variance)
    if np.isnan(variance):
        notes.append("no samples are left over to estimate sigma from, so give sigma=")
    elif bare.sigma is None and bare.sum_of_squares > 4 * freedom + 25:
        times = (bare.sum_of_squares / max(freedom, 1)) ** 0.5
        notes.append(
            f"the residuals are {times:.3g} times sigma, so the model, sigma or the guess is off, "
            "and the errors are too small"
        )

    count = len(bare.correlation)
    spread = np.sqrt(found.covariance.diagonal()[:count])
    spread[[k for k in range(count) if unknowns[k].inward or found.undetermined[k]]] = np.nan
    spread[spread == 0] = np.nan
    return replace(
        bare,
        message="; ".join(notes) or f"fitted {samples} samples",
        correlation=np.clip(found.covariance[:count, :count] / np.outer(spread, spread), -1, 1),
        degrees_of_freedom=freedom,
        sigma=None if bare.sigma is None else variance**0.5,
        _estimates=unknowns,
    )
