"""The checked arguments of `solve_ivp` and `solve_dae`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.variables import numbers, positive_number, whole_number
from dynopt_cpp.simulation.differences import EPSILON

LEAST_RTOL = 100 * EPSILON


@dataclass
class Request:
    """One initial value problem with its settings."""

    method: str
    span: tuple[float, float]
    y0: Floats
    rtol: Floats
    atol: Floats
    t_eval: Floats | None
    dense: bool
    events: list[Callable[..., Any]] | None  # of t, y and y'
    event_kinds: list[tuple[int, int]]
    first_step: float
    max_step: float
    max_order: int


def with_arguments(function: Any, args: Any, name: str) -> Callable[..., Any]:
    """The function with the user's extra arguments bound."""
    if not callable(function):
        raise ModelError(f"{name} must be callable, not {function!r}")
    if args is None:
        return function
    try:
        extra = tuple(args)
    except TypeError as error:
        raise TypeError(f"args must be a tuple; write args=({args},)") from error
    return lambda *arguments: function(*arguments, *extra)


def vector(value: Any, name: str, size: int | None = None) -> Floats:
    """A list of finite numbers."""
    try:
        shape = np.shape(value)
    except ValueError:
        shape = ()
    if len(shape) != 1:
        raise ModelError(f"{name} must be a 1-dimensional list of numbers, not {value!r}")
    return numbers(value, shape if size is None else (size,), name)


def parse_request(
    method: str,
    t_span: Any,
    y0: Any,
    t_eval: Any,
    dense_output: bool,
    events: Any,
    args: Any,
    options: dict[str, Any],
    is_dae: bool = False,
) -> Request:
    """Check the arguments, and warn of options that have no effect."""
    span, y = _span(t_span), vector(y0, "y0")
    if not len(y):
        raise ModelError("y0 is empty")
    rtol = numbers(options.pop("rtol", 1e-3), y.shape, "rtol")
    atol = numbers(options.pop("atol", 1e-6), y.shape, "atol")
    if atol.min() < 0:
        raise ModelError(f"atol must not be negative, but holds {atol.min():g}")
    if rtol.min() < LEAST_RTOL:
        warnings.warn(f"rtol is too small, and is raised to {LEAST_RTOL:.3g}", stacklevel=3)
        rtol = np.maximum(rtol, LEAST_RTOL)
    first_step, max_step = options.pop("first_step", None), options.pop("max_step", np.inf)
    first_step = 0.0 if first_step is None else positive_number(first_step, "first_step")
    if first_step > abs(span[1] - span[0]):
        raise ModelError(f"first_step is {first_step:g}, which is longer than t_span")
    max_step = np.inf if max_step == np.inf else positive_number(max_step, "max_step")
    max_order = (
        whole_number(options.pop("max_order", 5), "max_order", 1, 5) if method == "BDF" else 5
    )
    if options:
        unused = ", ".join(f"`{name}`" for name in options)
        warnings.warn(f"these arguments have no effect with {method}: {unused}", stacklevel=3)
    listed = None if events is None else list(events) if np.iterable(events) else [events]
    functions = listed and [_event_function(event, args, is_dae) for event in listed]
    kinds = [_event_kind(event) for event in listed or ()]
    times = None if t_eval is None else checked_times(t_eval, span)
    steps = first_step, max_step, max_order
    return Request(method, span, y, rtol, atol, times, bool(dense_output), functions, kinds, *steps)


def _span(t_span: Any) -> tuple[float, float]:
    try:
        start, end = map(float, t_span)
    except (TypeError, ValueError) as error:
        raise ModelError(f"t_span must be a pair of times (t0, tf), not {t_span!r}") from error
    if not abs(start) < np.inf or end != end:
        raise ModelError(f"t_span must start at a finite time and hold no NaN, not {t_span!r}")
    return start, end


def checked_times(t_eval: Any, span: tuple[float, float]) -> Floats:
    """Output times, which must lie in the span and follow its direction."""
    times = vector(t_eval, "t_eval")
    if len(times) and (times.min() < min(span) or times.max() > max(span)):
        raise ModelError(f"t_eval must lie within the time span [{span[0]:.12g}, {span[1]:.12g}]")
    if span[0] != span[1] and (np.diff(times) * np.sign(span[1] - span[0]) <= 0).any():
        order = "increasing" if span[1] > span[0] else "decreasing"
        raise ModelError(f"t_eval must be sorted in strictly {order} order")
    return times


def _event_function(event: Any, args: Any, may_take_slope: bool) -> Callable[..., Any]:
    """The event as a function of t, y and y'."""
    bound = with_arguments(event, args, "each event")
    if may_take_slope:
        try:
            inspect.signature(event).bind(0, 0, *(args or ()))
        except TypeError:
            return bound
    return lambda t, y, _: bound(t, y)


def _event_kind(event: Any) -> tuple[int, int]:
    terminal = getattr(event, "terminal", None) or 0
    if (
        not isinstance(terminal, int | float | np.number | np.bool_)
        or terminal < 0
        or float(terminal) % 1
    ):
        raise ModelError(f"an event's `terminal` must be a boolean or a count, not {terminal!r}")
    direction = numbers(getattr(event, "direction", 0), (), "an event's `direction`")[0]
    return int(np.sign(direction)), min(int(terminal), 2**31 - 1)
