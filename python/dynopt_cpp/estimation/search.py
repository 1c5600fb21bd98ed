"""A second start for a fit that has failed or plainly misses the data.

A rate that is wrong by orders of magnitude leaves the model flat, where slopes lead nowhere. So each
parameter in turn is scanned over many decades, on a rough simulation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.estimation.replica import Replica
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.guess import first_guess
from dynopt_cpp.transcription.scaling import guess_times, rolled_out

_FACTORS = 10 ** np.outer([0.15, 0.5, *range(1, 13)], [1, -1]).ravel()
_PASSES = 2
_MOST_WORK = 1000  # parameters times variables
_MOST_PARAMETERS = 12
_MOST_SAMPLES = 200  # of each series
_UNEXPLAINED = 1e-3  # of the data's sum of squares


def misses_the_data(model: Model, replicas: Sequence[Replica], trajectory: Trajectory) -> bool:
    """Whether the residuals are large and, unlike noise, follow each other (Durbin and Watson)."""
    residuals, data = _residuals(model, replicas, trajectory)
    squares = sum(part @ part for part in residuals)
    changes = sum(np.square(np.diff(part)).sum() for part in residuals)
    return bool(squares > changes and squares > _UNEXPLAINED * sum(part @ part for part in data))


def scanned_start(model: Model, replicas: Sequence[Replica]) -> Solution | None:
    """A guess of the parameters alone, if a scan improves on the user's."""
    group, constants = model.parameters, model.constants.guess
    work = len(group) * (len(model.states) + len(model.algebraics))
    if not 0 < len(group) <= _MOST_PARAMETERS or work > _MOST_WORK:
        return None
    simulate = _simulator(model)

    def misfit(parameters: Floats) -> float:
        if (trajectory := simulate(parameters)) is None:
            return np.inf
        squares = sum(part @ part for part in _residuals(model, replicas, trajectory)[0])
        return float(np.nan_to_num(squares, nan=np.inf))

    given = first_guess(model, constants).parameters
    best = np.where(given != 0, given, np.clip(1.0, group.lower, group.upper))
    with np.errstate(all="ignore"):
        for k in [*range(len(group))] * _PASSES:
            values = best[k] * np.append(1.0, _FACTORS)
            values = values[(values >= group.lower[k]) & (values <= group.upper[k])]
            best = min(np.where(np.arange(len(best)) == k, values[:, None], best), key=misfit)
    if (best == given).all() or (found := simulate(best)) is None:
        return None
    entries = {name: entry for name, entry in found.entries.items() if entry.kind == "parameter"}
    return Solution(
        status="optimal", message="", objective=0.0, _trajectory=replace(found, entries=entries)
    )


def _simulator(model: Model) -> Callable[[Floats], Trajectory | None]:
    """From parameters to a rough trajectory. A free initial value stays as guessed."""
    constants = model.constants.guess
    guess = first_guess(model, constants)
    ends = model.boundaries(guess.parameters)
    times = guess_times(ends)
    table = guess.with_parameters(times.ravel(), ends).reshape(-1, *times.shape)
    curves, stated = len(table) - len(model.parameters), np.flatnonzero(model.initial >= 0)

    def simulate(parameters: Floats) -> Trajectory | None:
        table[curves:] = parameters[:, None, None]
        table[stated, 0, 0] = model.evaluate_fixed(model.initial[stated], parameters, constants)
        if (rolled := rolled_out(guess, table, constants, times)) is None:
            return None
        values = np.vstack([rolled, table[len(rolled) : curves].reshape(-1, times.size)])
        lines = np.stack([values[:, :-1], values[:, 1:]], axis=2)
        return Trajectory.of(
            model, Piecewise(times.ravel(), np.arange(2.0), lines), parameters, constants
        )

    return simulate


def _residuals(
    model: Model, replicas: Sequence[Replica], trajectory: Trajectory
) -> tuple[list[Floats], list[Floats]]:
    """The weighted residuals and data of each series, in order of time."""
    residuals, data, read = [], [], partial(evaluate, model, trajectory)
    for replica in replicas:
        times, values, weights = zip(
            *(m.thinned(_MOST_SAMPLES) for m in replica.misfits), strict=True
        )
        for fitted, own, weight in zip(replica.observe(read, times), values, weights, strict=True):
            residuals.append((fitted - own) * np.sqrt(weight))
            data.append(own * np.sqrt(weight))
    return residuals, data
