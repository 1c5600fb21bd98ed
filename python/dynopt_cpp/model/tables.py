"""Lookup tables."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.arrays import each
from dynopt_cpp.model.expression import nodes_of, scope_of, wrap
from dynopt_cpp.model.ops import Graph, Tape
from dynopt_cpp.model.scope import Kind

_CHOSEN = Kind.CONTROL | Kind.PARAMETER


def interp(x: Any, xs: ArrayLike, ys: ArrayLike, kind: str = "linear") -> Any:
    """Look `x` up in a table: "linear", "cubic" (a not-a-knot spline) or "previous".

    Outside the table the end values hold. On `p.t`, the table's kinks and jumps become mesh points.
    """
    breaks, values = _column("xs", xs), _column("ys", ys)
    if len(breaks) != len(values):
        raise ModelError(f"dy.interp has {len(breaks)} values in xs but {len(values)} in ys")
    if (np.diff(breaks) <= 0).any():
        place = int(np.argmax(np.diff(breaks) <= 0))
        raise ModelError(
            f"xs in dy.interp must increase, but {breaks[place + 1]:g} follows {breaks[place]:g}"
        )
    pieces = _pieces(breaks, values, kind)
    scope = scope_of(x)
    if scope is not None:
        kinds = scope.graph.kinds_of(nodes_of(scope, x))
        if kind != "previous" and (kinds & _CHOSEN).any() and not (kinds & Kind.TIME).any():
            # A variable whose bound is the last point must see the last slope there, not zero.
            breaks[-1] += 1e-13 * np.abs(breaks).max()
        table = scope.graph.add_table(breaks, pieces)
        return wrap(scope, each(lambda node: scope.graph.lookup(table, node), nodes_of(scope, x)))
    try:
        places = np.clip(np.array(x, float), breaks[0] - 1 - abs(breaks[0]), breaks[-1])
    except (TypeError, ValueError) as error:
        raise ModelError(f"x in dy.interp must be numbers or an expression, not {x!r}") from error
    graph = Graph()
    argument = graph.symbol(1)
    tape = Tape(graph, [argument], [graph.lookup(graph.add_table(breaks, pieces), argument)])
    return tape(places.reshape(1, -1)).reshape(places.shape)[()]


def _column(name: str, given: ArrayLike) -> Floats:
    try:
        column = np.array(given, float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} in dy.interp must hold plain numbers") from error
    if column.ndim != 1 or column.size == 0:
        raise ModelError(f"{name} in dy.interp must be a list of numbers, not shape {column.shape}")
    if not np.isfinite(column).all():
        place = int(np.argmin(np.isfinite(column)))
        raise ModelError(f"{name}[{place}] in dy.interp is {column[place]}; drop or fill that row")
    return column


def _pieces(xs: Floats, ys: Floats, kind: str) -> Floats:
    """Rising coefficients of each piece, with a constant piece before and after the table."""
    if kind not in ("linear", "cubic", "previous"):
        raise ModelError(f"kind in dy.interp is 'linear', 'cubic' or 'previous', not {kind!r}")
    pieces = np.zeros((len(xs) + 1, 4))
    pieces[:, 0] = np.r_[ys[0], ys]
    if kind == "linear":
        pieces[1:-1, 1] = np.diff(ys) / np.diff(xs)
    elif kind == "cubic" and len(xs) > 1:
        from scipy.interpolate import CubicSpline

        pieces[1:-1] = CubicSpline(xs, ys).c[::-1].T
    return pieces
