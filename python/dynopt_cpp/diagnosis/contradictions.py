"""Limits on one variable that exclude each other: bounds, end values and plain constraints."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.wording import declared, figure
from dynopt_cpp.model.ops import ZERO, Op, Tape
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model

TOLERANCE = 1e-6  # relative; an earlier solve's answer must pass as an initial value
ROUNDING = 1e-12  # what stands for zero in a value such as sin(pi)
_FLIPPED = {"<=": ">=", ">=": "<=", "==": "=="}


class _Limit(NamedTuple):
    """`variable sign value` at the node `time`, or at all times. A bound has no statement."""

    sign: str
    value: int
    time: int | None
    statement: Statement | None


class _Pair(NamedTuple):
    """The value of `low` must not exceed that of `high`."""

    variable: int
    low: _Limit
    high: _Limit


def contradiction(model: Model, constants: Floats) -> str | None:
    """The first contradiction in words, or None."""
    pairs, tape = model.keep("contradictions", lambda: _plan(model))
    if tape is None:
        return None
    values = tape(constants).tolist()
    for pair, low, high in zip(pairs, values[::2], values[1::2], strict=True):
        if not math.isfinite(low - high):
            faulty = pair.high if math.isfinite(low) else pair.low
            return f"{_cite(model, pair.variable, faulty)} has a side that is not finite"
        if low - high > TOLERANCE * max(abs(low), abs(high)) + ROUNDING:
            first, second = (_cite(model, pair.variable, side) for side in pair[1:])
            if pair.low.statement is pair.high.statement:
                return f"{first} is off by {figure(low - high)} whatever the variables are"
            return (
                f"{first} and {second} contradict each other, by {figure(low - high)}; "
                "change or remove one of them"
            )
    return None


def _cite(model: Model, variable: int, limit: _Limit) -> str:
    if limit.statement is not None:
        return limit.statement.cite(model.scope)
    label = model.scope.names[variable]
    bound = f"{label} {limit.sign} {figure(model.graph.value(limit.value))}"
    return f"the bound {bound} of {declared(model, label)}"


def _plan(model: Model) -> tuple[list[_Pair], Tape | None]:
    limits, pairs = _stated_limits(model)
    for group in (model.states, model.algebraics, model.controls, model.parameters):
        bounds = zip(group.nodes.tolist(), group.lower.tolist(), group.upper.tolist(), strict=True)
        for node, low, high in bounds:
            for sign, value in ((">=", low), ("<=", high)):
                if node in limits and math.isfinite(value):
                    limits[node].append(_Limit(sign, model.graph.constant(value), None, None))
    for variable, own in limits.items():
        by_time: dict[int | None, list[_Limit]] = {None: []}
        for limit in own:
            by_time.setdefault(limit.time, []).append(limit)
        for time, here in by_time.items():
            together = here if time is None else here + by_time[None]
            pairs += [
                _Pair(variable, low, high)
                for low, high in product(together, repeat=2)
                if low is not high and low.sign != "<=" and high.sign != ">="
                if time in (low.time, high.time) and _overlap(model, low, high)
            ]
    nodes = [side.value for pair in pairs for side in pair[1:]]
    return pairs, Tape(model.graph, model.constants.nodes, nodes) if pairs else None


def _stated_limits(model: Model) -> tuple[dict[int, list[_Limit]], list[_Pair]]:
    """The constraints between one variable and constants; and as pairs, those with no variable."""
    graph, functionals = model.graph, model.scope.functionals
    limits: dict[int, list[_Limit]] = {}
    pairs = []
    for s in model.record.constraints:
        left_known, right_known = (not graph.kinds(n) & ~Kind.CONSTANT for n in (s.left, s.right))
        if left_known and right_known:
            left, right = (_Limit(s.sign, node, None, s) for node in (s.left, s.right))
            pairs += [_Pair(ZERO, left, right)] * (s.sign != ">=")
            pairs += [_Pair(ZERO, right, left)] * (s.sign != "<=")
        elif left_known or right_known:
            node, value = (s.right, s.left) if left_known else (s.left, s.right)
            meaning, time = functionals.get(node), None
            if meaning is not None and meaning.time is not None:
                node, time = meaning.expression, meaning.time
            if graph.op(node) == Op.SYMBOL:
                sign = _FLIPPED[s.sign] if left_known else s.sign
                limits.setdefault(node, []).append(_Limit(sign, value, time, s))
    return limits, pairs


def _overlap(model: Model, *limits: _Limit) -> bool:
    """Whether both limits certainly hold at some one time."""
    stages = {stage for limit in limits if (stage := _stage(model, limit)) is not None}
    is_whole = any(_stage(model, limit) is None for limit in limits)
    is_one_time = limits[0].time is not None and limits[0].time == limits[1].time
    return is_whole or is_one_time or (len(stages) == 1 and -1 not in stages)


def _stage(model: Model, limit: _Limit) -> int | None:
    """The stage in which a limit holds: None for all of them, and -1 if that is not known."""
    if limit.time is None:
        return None if limit.statement is None else limit.statement.stage
    ends = [phase.end for phase in model.phases]
    if limit.time in ends or limit.time == model.phases[0].start:
        return ends.index(limit.time) if limit.time in ends else 0
    if model.graph.kinds_of([limit.time, *ends]).any():
        return -1
    return int(np.searchsorted([model.graph.value(n) for n in ends], model.graph.value(limit.time)))
