"""Where a model changes branch with time alone, and at which times."""

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.ops import ZERO, Op, Tape
from dynopt_cpp.model.scope import Kind, Scope
from dynopt_cpp.model.statement import Model

_JUMPS = [Op.LESS, Op.LESS_EQUAL, Op.SIGN, Op.FLOOR, Op.TABLE]
_KINKS = [Op.ABS, Op.MINIMUM, Op.MAXIMUM]
_SAMPLES = 2001
_MOST_BREAKS = 100_000


def _timed(scope: Scope, nodes: ArrayLike, ops: list[Op], others: int) -> list[int]:
    """The operations among `ops` whose operands depend on time and at most the kinds `others`."""
    graph = scope.graph
    if not any(kinds & Kind.TIME for kinds in graph.kinds_of(nodes).tolist()):
        return []
    found = graph.reachable(nodes)
    chosen = (graph.kinds_of(found) & ~others == Kind.TIME) & np.isin(graph.ops(found), ops)
    return [int(node) for node in found[chosen]]


def read_side(scope: Scope, nodes: Ints, side: int) -> Ints:
    """The nodes with every branch that time alone selects being selected by `side`."""
    graph = scope.graph
    old: list[int] = []
    new: list[int] = []
    for node in _timed(scope, nodes, _JUMPS, Kind.CONSTANT | Kind.PARAMETER):
        operands = graph.operands(node)
        chosen = graph.substitute(operands, [scope.time], [side])
        if graph.op(node) == Op.TABLE:  # its value still follows the true time
            chosen[0] = graph.substitute(operands[:1], old, new)[0]
        old.append(node)
        new.append(graph.rebuild(node, chosen))
    return graph.substitute(nodes, old, new) if old else nodes


def break_points(model: Model, phase: int, parameters: Floats, constants: Floats) -> Floats:
    """The times inside a stage at which its equations, constraints or integrands jump or kink."""
    start, end = model.boundaries(parameters)[phase : phase + 2]
    switching = model.keep(("switching", phase), lambda: _switching_functions(model, phase))
    if not switching or end <= start:
        return np.zeros(0)
    fixed = np.concatenate([parameters, constants])
    times = np.linspace(start, end, _SAMPLES)
    # Inner switches come first, and their times help to bracket those that are built on them.
    found = np.zeros(0)
    for tape, levels in switching:
        found = np.union1d(found, _crossings(tape, levels, np.union1d(times, found), fixed))
    gap = max(1e-12 * (end - start), 8 * float(np.spacing(max(abs(start), abs(end)))))
    found = found[(found > start + gap) & (found < end - gap)]
    return found[np.diff(found, prepend=-np.inf) > gap]


def _switching_functions(model: Model, phase: int) -> list[tuple[Tape, Floats | None]]:
    """Functions of time, each with the levels at which it switches; None for every integer."""
    graph, stage = model.graph, model.phases[phase]
    roots = np.concatenate([stage.equations.nodes, stage.path.nodes, model.integrals.expressions])
    levels: dict[tuple[int, bool], Floats] = {}
    for node in _timed(model.scope, roots, _JUMPS + _KINKS, Kind.CONSTANT | Kind.PARAMETER):
        op, (first, *rest) = graph.op(node), graph.operands(node)
        if op == Op.TABLE:
            argument, more = rest[0], graph.table_breaks(node)
        else:
            argument, more = (
                graph.binary(Op.SUBTRACT, first, rest[0] if rest else ZERO),
                np.zeros(1),
            )
        key = (int(graph.substitute([argument], [model.side], [model.time])[0]), op == Op.FLOOR)
        levels[key] = np.union1d(levels.get(key, more), more)
    inputs = [model.time, *model.fixed]
    return [
        (Tape(graph, inputs, [argument]), None if integers else values)
        for (argument, integers), values in levels.items()
    ]


def _crossings(tape: Tape, levels: Floats | None, times: Floats, fixed: Floats) -> Floats:
    """Where a function passes its levels between the given times, by bisection to the last bit."""

    def at(t: Floats) -> Floats:
        return tape(np.vstack([t, np.repeat(fixed[:, None], len(t), axis=1)]))[0]

    values = np.nan_to_num(at(times))
    if levels is None:
        first = np.ceil(values.min())
        levels = first + np.arange(min(values.max() - first + 1, _MOST_BREAKS))
    piece = np.searchsorted(levels, values, side="right")
    counts = np.abs(np.diff(piece))
    if not 0 < counts.sum() <= _MOST_BREAKS:
        return np.zeros(0)
    interval = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(interval)) - np.repeat(np.cumsum(counts) - counts, counts)
    level = levels[np.minimum(piece[:-1], piece[1:])[interval] + rank]
    low, high, rising = times[interval], times[interval + 1], np.diff(piece)[interval] > 0
    for _ in range(64):
        middle = (low + high) / 2
        if ((middle == low) | (middle == high)).all():
            break
        passed = (at(middle) >= level) == rising
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return np.where(rising, high, low)
