"""The integrators' view of plain Python functions: traced into tapes, or called back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.tracing import Trace
from dynopt_cpp.simulation.differences import EPSILON, Differences

Residual = Callable[[float, Floats, Floats], Floats]
_LARGEST_DENSE = 200  # beyond this, a residual's sparsity is taken from probing it


def traced_model(trace: Trace) -> _core.integrate.TracedModel:
    """Compile the trace of `f(t, y)` or of `residual(t, y, yp)`."""
    graph, (time, y, *rest) = trace.scope.graph, trace.inputs
    slopes = rest[0] if rest else graph.symbols(len(y), Kind.RATE)
    residuals = trace.outputs if rest else graph.map(Op.SUBTRACT, slopes, trace.outputs)
    unbounded = np.full(len(y), np.inf)
    return _core.integrate.TracedModel(
        graph, int(time), y, slopes, (), (), residuals, -unbounded, unbounded
    )


def describe_node(trace: Trace, node: int) -> str:
    """A node of such a trace as text."""
    for name, symbols in zip(("y", "yp"), trace.inputs[1:], strict=False):
        trace.scope.names |= {symbol: f"{name}[{k}]" for k, symbol in enumerate(symbols.tolist())}
    return describe(trace.scope, node)


def checked_vector(returned: Any, size: int, name: str) -> Floats:
    """What a user's function returned, as `size` floats."""
    try:
        values = np.asarray(returned)
        if values.dtype.kind == "c" or returned is None:
            raise TypeError
        return values.astype(float, copy=False).reshape(size)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must return {size} real numbers, but gave {returned!r}"
        ) from error


def checked_matrix(matrix: Any, size: int, name: str) -> Any:
    """A square matrix, as an array or in compressed rows."""
    matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else np.asarray(matrix, float)
    if matrix.shape != (size, size):
        raise ModelError(f"{name} must have shape {(size, size)}, not {matrix.shape}")
    return matrix


def _entries(matrix: Any, rows: Ints, columns: Ints) -> Floats:
    return np.asarray(matrix[rows, columns], float).ravel()


def _callback_model(
    residual: Residual, jacobian: Residual, rows: Ints, columns: Ints, size: int, explicit: bool
) -> _core.integrate.CallbackModel:
    """`jacobian` gives the entries `(rows, columns)`, which may come in any order."""
    order = np.lexsort((columns, rows))
    starts = np.searchsorted(rows[order], np.arange(size + 1))
    return _core.integrate.CallbackModel(
        residual, lambda t, y, yp: jacobian(t, y, yp)[order], starts, columns[order], explicit
    )


def _nearby(x: Floats, seed: int) -> Floats:
    """A point with no special values, at which no derivative vanishes by chance."""
    return x + np.random.default_rng(seed).uniform(0.01, 0.02, len(x)) * (np.abs(x) + 0.1)


def _steps(y: Floats, atol: Floats) -> tuple[Floats, Floats]:
    """The least and the coarse steps for differencing in y."""
    coarse = EPSILON**0.5 * (np.abs(y).max() or 1.0)
    return np.clip(atol, 1e-30 * coarse, coarse), np.full(len(y), coarse)


def ode_callbacks(
    fun: Callable[[float, Floats], Any],
    jac: Any,
    sparsity: Any,
    start: tuple[float, Floats],
    atol: Floats,
    implicit: bool,
) -> _core.integrate.CallbackModel:
    """The model y' = fun(t, y). Only an `implicit` method needs its Jacobian."""
    t0, y0 = start
    size = len(y0)

    def slope(t: float, y: Floats) -> Floats:
        return checked_vector(fun(t, y), size, "fun")

    def given(t: float, y: Floats) -> Any:
        return checked_matrix(jac(t, y) if callable(jac) else jac, size, "jac")

    if not implicit:
        rows = columns = np.zeros(0, np.intp)
    elif jac is not None and hasattr(first := given(t0, y0.copy()), "tocsr"):
        rows, columns = (abs(first) + abs(given(t0, _nearby(y0, 0)))).nonzero()
    elif jac is None and sparsity is not None:
        rows, columns = checked_matrix(sparsity, size, "jac_sparsity").nonzero()
    else:
        rows, columns = np.indices((size, size)).reshape(2, -1)
    differences = Differences(rows, columns) if jac is None else None

    def jacobian(t: float, y: Floats, _: Floats) -> Floats:
        if differences is None:
            values = _entries(given(t, y), rows, columns) if len(rows) else np.zeros(0)
        else:
            values = differences(lambda x: slope(t, x.copy()).copy(), y, *_steps(y, atol))
        return np.concatenate([-values, np.ones(size)])

    diagonal = np.arange(size)
    every_row, every_column = np.r_[rows, diagonal], np.r_[columns, size + diagonal]
    return _callback_model(
        lambda t, y, yp: yp - slope(t, y), jacobian, every_row, every_column, size, True
    )


def _probe(flat: Callable[[float, Floats], Floats], t: float, x: Floats) -> Bools:
    """Which of y and y' each equation responds to, near the start."""
    pattern = np.zeros((len(x) // 2, len(x)), bool)
    for base in (x, _nearby(x, 0), 2 * x - _nearby(x, 1)):
        further = _nearby(base, 2)
        try:
            value = flat(t, base)
            for j in range(len(x)):
                moved = base.copy()
                moved[j] = further[j]
                pattern[:, j] |= np.abs(flat(t, moved) - value) > 0
        except (ValueError, ArithmeticError):  # a probe may leave the function's domain
            if base is x:
                flat(t, x)
    return pattern


def dae_callbacks(
    function: Callable[[float, Floats, Floats], Any],
    jac: Callable[[float, Floats, Floats], Any] | None,
    span: tuple[float, float],
    y0: Floats,
    yp0: Floats,
    atol: Floats,
) -> _core.integrate.CallbackModel:
    """The model function(t, y, y') = 0, whose structure is found by probing."""
    size = len(y0)

    def residual(t: float, y: Floats, yp: Floats) -> Floats:
        return checked_vector(function(t, y, yp), size, "residual")

    def flat(t: float, x: Floats) -> Floats:
        return residual(t, x[:size].copy(), x[size:].copy()).copy()

    def build(pattern: Bools) -> _core.integrate.CallbackModel:
        columns, rows = pattern.T.nonzero()
        split = int(np.searchsorted(columns, size))
        differences = Differences(rows, columns)

        def jacobian(t: float, y: Floats, yp: Floats) -> Floats:
            if jac is not None:
                by_y, by_slope = (checked_matrix(part, size, "jac") for part in jac(t, y, yp))
                first = _entries(by_y, rows[:split], columns[:split])
                return np.r_[first, _entries(by_slope, rows[split:], columns[split:] - size)]
            least, coarse = _steps(y, atol)
            pace = np.full(size, np.abs(yp).max() or 1.0)
            steps = np.r_[least, EPSILON**0.5 * pace], np.r_[coarse, 0.01 * np.maximum(pace, 1.0)]
            return differences(lambda x: flat(t, x), np.r_[y, yp], *steps)

        return _callback_model(residual, jacobian, rows, columns, size, False)

    # A coefficient such as sin(t) may vanish at the start.
    later = span[0] + 1e-3 * (span[1] - span[0] if np.isfinite(span[1]) else 1.0)
    with np.errstate(all="ignore"):
        pattern = _probe(flat, span[0], np.r_[y0, yp0]) | _probe(flat, later, np.r_[y0, yp0])
    probed = build(pattern)
    if size > _LARGEST_DENSE or not probed.description.is_regular:
        return probed
    # A branch that the probes missed may couple anything, and at index 1 that does no harm.
    pattern[:, :size] = True
    return build(pattern)
