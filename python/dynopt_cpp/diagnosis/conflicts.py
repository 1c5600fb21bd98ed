"""What an elastic solution says: which statements fail, when, by how much, and against what."""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.diagnosis.ends import end_of
from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.diagnosis.wording import figure, listed, moment
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.transcription.guess import joined

_MET = 1e-6  # of a statement's typical size
_ACTIVE = 1e-4


class Limit(NamedTuple):
    """A bound that a variable rests on, at the probe's times marked `on`."""

    symbol: int
    side: str
    value: float
    on: Bools


def initial_values(model: Model) -> set[Statement]:
    """The conditions that give a variable its value at the start."""
    return {stated.statement for stated in end_of(model, 0).stated.values()}


def sizes_of(model: Model, stated: list[Statement]) -> Floats:
    """The typical size of each statement's left minus its right side."""
    return guessed(model).magnitudes(
        [model.graph.binary(Op.SUBTRACT, s.left, s.right) for s in stated]
    )


def misses(probe: Probe, stated: list[Statement]) -> dict[Statement, str]:
    """The statements that are not met, in words; the worst first."""
    gaps = excess(probe, stated)
    shares = gaps.max(axis=1) / sizes_of(probe.model, stated)
    found = {}
    for k in np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _MET)].tolist():
        s, worst = stated[k], gaps[k].max()
        found[s] = f"{s.text(probe.model.scope)} is missed by {figure(worst)}"
        if _varies(probe.model, s):
            found[s] += f" at {moment(probe.times[np.argmax(gaps[k] >= (1 - 1e-6) * worst)])}"
    return found


def conflict(probe: Probe, least: Solution, missed: dict[Statement, str]) -> str:
    """The misses, then the limits and the conditions that stand in the way."""
    names, kinds = probe.model.scope.names, probe.model.graph.kinds
    places = listed(list(dict.fromkeys(s.place for s in list(missed)[:4])))
    parts = [
        f"what is asked in {places} cannot be met: at best, {listed(list(missed.values()), 3)}"
    ]
    parts += [
        f"{names[symbol]} is at its {side} limit"
        f"{_periods(probe, on) if kinds(symbol) & Kind.VARYING else ''} (the bound is {figure(value)})"
        for symbol, side, value, on in limits(probe)[:4]
    ]
    if holding := _holding(probe, least, missed):
        parts.append(f"it conflicts with {listed(holding)}")
    return "; ".join(parts)


def limits(probe: Probe) -> list[Limit]:
    """The bounds that are reached, those of controls and parameters first."""
    model = probe.model
    nodes, lower, upper = (joined(model, name) for name in ("nodes", "lower", "upper"))
    order = np.roll(np.arange(len(nodes)), -len(model.states) - len(model.algebraics))
    bounded = order[((np.isfinite(lower) | np.isfinite(upper)) & (lower < upper))[order]]
    return [
        Limit(int(nodes[k]), side, float(bound), on)
        for k, values in zip(bounded.tolist(), probe(nodes[bounded]), strict=True)
        for side, bound in (("upper", upper[k]), ("lower", lower[k]))
        if (on := np.abs(values - bound) <= _ACTIVE * guessed(model).sizes[k]).any()
    ]


def _varies(model: Model, s: Statement) -> bool:
    return bool((model.graph.kinds(s.left) | model.graph.kinds(s.right)) & Kind.VARYING)


def excess(probe: Probe, stated: list[Statement]) -> Floats:
    """By how much each statement fails at each time; negative where it has room."""
    values = probe([probe.model.graph.binary(Op.SUBTRACT, s.left, s.right) for s in stated])
    for row, s in enumerate(stated):
        values[row] = {"<=": np.positive, ">=": np.negative, "==": np.abs}[s.sign](values[row])
        if s.stage is not None and _varies(probe.model, s):
            values[row, probe.stages != s.stage] = -np.inf
    return values


def _holding(probe: Probe, least: Solution, missed: dict[Statement, str]) -> list[str]:
    """The other constraints that are active and, where multipliers tell, that matter."""
    model, initial = probe.model, initial_values(probe.model)
    stated = sorted(
        (s for s in model.record.constraints if s not in missed), key=initial.__contains__
    )
    if not stated:
        return []
    sizes = sizes_of(model, stated)
    weights = dict(zip(model.conditions.statements, least._duals["conditions"], strict=True))
    active = excess(probe, stated) >= -0.1 * _ACTIVE * sizes[:, None]
    return [
        s.cite(model.scope) + (_periods(probe, on) if _varies(model, s) else "")
        for s, on, size in zip(stated, active, sizes, strict=True)
        if on.any() and abs(weights.get(s, np.inf)) * size > _ACTIVE
    ]


def _periods(probe: Probe, on: Bools) -> str:
    if on.mean() > 0.97:
        return " throughout"
    times = np.append(probe.trajectory.boundaries[0], probe.times[1:])
    spans = [
        f"from {moment(times[a])} to {moment(times[b - 1])}"
        if b > a + 1
        else f"at {moment(times[a])}"
        for a, b in np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2).tolist()
    ]
    return " " + listed(spans, 2)
