"""The known controls of an experiment, as expressions of time."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import DataError, ModelError
from dynopt_cpp.estimation.measurements import Log
from dynopt_cpp.model.expression import Expr, nodes_of
from dynopt_cpp.model.external import external
from dynopt_cpp.model.functions import where
from dynopt_cpp.model.scope import Kind, Scope
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.tables import interp
from dynopt_cpp.model.tracing import trace
from dynopt_cpp.model.variables import PiecewiseConstant, numbers

_PROBES = 2001


def input_nodes(
    model: Model, scope: Scope, inputs: Mapping[Any, Any], log: Log, horizon: tuple[float, float]
) -> dict[int, int]:
    """The node that stands for each given control. The others must have a grid to be fitted on."""
    t = Expr(scope, scope.time)
    known: dict[int, int] = {}
    for key, given in inputs.items():
        variable, part = model.find(key, "inputs")
        what, symbols = f"the input {variable.name}", variable.nodes[part]
        if variable.kind != Kind.CONTROL:
            raise ModelError(f"{variable.name} is not a control, so it cannot be among the inputs")
        if isinstance(given, str):
            given = _logged(t, log, given, isinstance(variable.profile, PiecewiseConstant))
        elif callable(given):
            given = _called(t, given, len(symbols), horizon, what)
        nodes = nodes_of(scope, given)
        is_known = not (scope.graph.kinds_of(nodes) & Kind.VARYING & ~Kind.TIME).any()
        if nodes.shape not in ((), symbols.shape) or not is_known or isinstance(given, tuple):
            raise ModelError(
                f"{what} must be a number, a function or expression of time, or a column's name, "
                "or for a vector a list of numbers or expressions"
            )
        known.update(zip(symbols.tolist(), np.resize(nodes, len(symbols)).tolist(), strict=True))
    for variable in model.controls.variables:
        given_parts = sum(node in known for node in variable.nodes.tolist())
        has_grid = variable.profile is not None and variable.profile.grid is not None
        if given_parts < len(variable.nodes) and (given_parts or not has_grid):
            raise ModelError(
                f"the fit does not know the control {variable.name}; give all of it in "
                f"dy.Experiment(data, inputs={{{variable.name!r}: ...}}), or give it a profile "
                "with a grid to have it estimated"
            )
    return known


def _logged(t: Expr, log: Log, column: str, is_held: bool) -> Any:
    rows, values = log.samples(column)
    if not len(rows):
        raise DataError(f"{log.clock.origin.source} has no values under {column!r}")
    times, first, group = np.unique(log.t[rows], return_index=True, return_inverse=True)
    if (clash := rows[values != values[first][group]]).size:
        cause = "differs from another value of this input at the same time"
        raise log.table._column(column).error(clash[0], cause)
    values = values[first]
    # Every row that is kept becomes a mesh point.
    changes = np.diff(values, prepend=np.nan) != 0
    keep = changes if is_held else changes | np.append(changes[1:], False)
    return interp(t, times[keep], values[keep], "previous" if is_held else "linear")


def _called(
    t: Expr, function: Callable[..., Any], size: int, horizon: tuple[float, float], what: str
) -> Any:
    """The function traced, or else called back between the jumps that it is found to have."""
    if trace(function, [sum(horizon) / 2], [Kind.TIME]) is not None:
        return list(result) if isinstance(result := function(t), tuple) else result

    def checked(time: float) -> Floats:
        return numbers(np.squeeze(function(time)), (size,), f"{what} at t = {time:g}")

    called = external(function, size)
    time: Any = t
    for before, after in _jumps(checked, np.linspace(*horizon, _PROBES)):
        time = where(t < after, np.minimum(time, before), np.maximum(time, after))
    return called(time) if size == 1 else list(called(time))


def _jumps(function: Callable[[float], Floats], times: Floats) -> list[tuple[float, float]]:
    """Neighbouring floats between which the function jumps, by bisecting its outstanding steps."""
    steps = np.abs(np.diff([function(time) for time in times.tolist()], axis=0)).sum(axis=1)
    around = np.pad(steps, 1, constant_values=np.inf)
    jumps = []
    for k in np.flatnonzero(steps > 2 * np.minimum(around[:-2], around[2:])):
        low, high = float(times[k]), float(times[k + 1])
        for _ in range(60):
            middle = (low + high) / 2
            left, centre, right = map(function, (low, middle, high))
            is_left = np.abs(centre - left).sum() > np.abs(right - centre).sum()
            low, high = (low, middle) if is_left else (middle, high)
        if np.abs(function(high) - function(low)).sum() > steps[k] / 10:
            jumps.append((low, high))
    return jumps
