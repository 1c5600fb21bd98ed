"""Derivatives, point values, integrals and the conditional."""

from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.arrays import each
from dynopt_cpp.model.expression import Expr, Symbolic, nodes_for, nodes_of, scope_of, wrap
from dynopt_cpp.model.ops import ONE, Op
from dynopt_cpp.model.scope import Functional, Kind, Scope


@runtime_checkable
class Period(Protocol):
    """One of the stages that `Problem.split` returns."""

    scope: Scope
    index: int


def der(e: Any, order: int = 1) -> Any:
    """The time derivative of a state, of a piecewise-linear control, or of an expression of them."""
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or not 1 <= order <= 20:
        raise ModelError(f"the order in dy.der must be a whole number from 1 to 20, not {order!r}")
    scope = scope_of(e)
    if scope is None:
        raise ModelError(f"dy.der takes a state or an expression of states, not {e!r}")
    if order == 1 and type(e) is Expr and e.node in scope.rates:
        return Expr(scope, scope.rates[e.node])
    nodes = nodes_of(scope, e)
    if isinstance(e, Symbolic) and not (scope.graph.kinds_of(nodes) & Kind.VARYING).any():
        for node in nodes.flat[:1]:
            if node in scope.names:
                raise ModelError(
                    f"{e} does not vary with time; declare it with p.state to use dy.der"
                )
    for _ in range(order):
        symbols = scope.symbols_in(nodes, Kind.VARYING)
        rates = [_rate(scope, symbol) for symbol in symbols.tolist()]
        nodes = scope.graph.directional(nodes, symbols, rates).reshape(nodes.shape)
    return wrap(scope, nodes)


def _rate(scope: Scope, symbol: int) -> int:
    if symbol == scope.time:
        return ONE
    kind, name = scope.graph.kinds(symbol), scope.names[symbol]
    if symbol in scope.rates or kind & (Kind.STATE | Kind.RATE):
        return scope.rate(symbol)
    if kind == Kind.ALGEBRAIC:
        raise ModelError(f"{name} is algebraic and has no derivative; declare it with p.state")
    if kind == Kind.CONTROL:
        raise ModelError(
            f"the control {name} may jump, so it has no derivative; "
            "give it profile=dy.PiecewiseLinear()"
        )
    raise ModelError(f"{name} is constant on each piece and has no derivative")


def point_value(scope: Scope, node: int, time: int) -> int:
    """The node for the value of another at a time."""
    varies = scope.graph.kinds(node) & Kind.VARYING
    return scope.functional(Functional(node, time)) if varies else node


def initial(e: Any) -> Any:
    """The value of an expression at the start of the horizon."""
    scope = scope_of(e)
    return e if scope is None else at(e, Expr(scope, scope.boundaries[0]))


def final(e: Any) -> Any:
    """The value of an expression at the end of the horizon."""
    scope = scope_of(e)
    return e if scope is None else at(e, Expr(scope, scope.boundaries[-1]))


def at(e: Any, t: Any) -> Any:
    """The value of an expression at a time; at a jump, the value just before it.

    With a free final time, `t` is a multiple of `p.tf`. An array of times adds a last axis.
    """
    scope = scope_of(e, t)
    if scope is None:
        return e
    times = nodes_for("the time in dy.at", scope, t)
    for time in times.ravel().tolist():
        if time not in scope.boundaries:
            scope.check_time(time, "dy.at")
    if type(e) is Expr and e.scope is scope and not times.ndim:
        return Expr(scope, point_value(scope, e.node, int(times)))
    nodes = nodes_of(scope, e)
    nodes = nodes.reshape(nodes.shape + (1,) * times.ndim)
    return wrap(scope, each(partial(point_value, scope), nodes, times))


def integral(e: Any, stage: Period | None = None) -> Any:
    """The integral of an expression over the horizon, or over one stage."""
    if stage is not None and not isinstance(stage, Period):
        raise ModelError(
            f"the second argument of dy.integral is a stage from p.split, not {stage!r}"
        )
    scope = scope_of(e) if stage is None else stage.scope
    if scope is None:
        raise ModelError(f"dy.integral({e!r}) holds no variable; write the duration with p.tf")
    index = None if stage is None else stage.index
    return wrap(
        scope,
        each(lambda node: scope.functional(Functional(node, None, index)), nodes_of(scope, e)),
    )


def where(condition: Any, a: Any, b: Any) -> Any:
    """`a` where the condition holds and `b` elsewhere. The other branch never leaks a NaN."""
    scope = scope_of(condition, a, b)
    if scope is None:
        return np.where(condition, a, b)[()]
    parts = [nodes_of(scope, part, infinity=True) for part in (condition, a, b)]
    if isinstance(condition, Expr) and scope.graph.op(condition.node) == Op.SYMBOL:
        raise ModelError(f"the condition of dy.where must be a comparison, such as {condition} > 0")
    try:
        return wrap(scope, each(scope.graph.where, *parts))
    except ValueError as error:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise ModelError(f"the shapes {shapes} in dy.where do not match") from error
