"""Tracing a NaN or an infinity to the operation that made it."""

from collections.abc import Sequence

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.diagnosis.sources import Source, behind, source_of, sources, variables_in
from dynopt_cpp.diagnosis.wording import figure, listed, moment
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import numbers
from dynopt_cpp.results.evaluation import evaluate
from dynopt_cpp.transcription.guess import groups_of

_ONE_SIDED = {Op.SQRT, Op.LOG, Op.POWER}
_STEEP_AT_ZERO = [*_ONE_SIDED, Op.CBRT]
_EDGE = 1e-3  # of an argument's largest value


def not_finite(probe: Probe) -> str | None:
    """The earliest value that is not finite, in words; None if there is none."""
    every = sources(probe.model)
    faulty = ~np.isfinite(probe([source.node for source in every]))
    for row, source in enumerate(every):
        if source.stage is not None:
            faulty[row] &= probe.stages == source.stage
    if not faulty.any():
        return None
    column = int(faulty.any(axis=0).argmax())
    source = every[int(faulty[:, column].argmax())]
    return _traced(probe, source, source.node, float(probe.times[column]))


def faulty_guess(model: Model) -> str | None:
    """Where the user's own guess leaves the domain of a root, logarithm or power, in words."""

    def find() -> str | None:
        return not_finite(Probe(model, guessed(model).trajectory)) if _is_suspect(model) else None

    return model.keep("faulty guess", find)


def _is_suspect(model: Model) -> bool:
    """A quick test, at the ends of the guesses; one that is a function is read at the start."""
    graph, groups = model.graph, groups_of(model)
    roots = [rows.nodes for phase in model.phases for rows in (phase.equations, phase.path)]
    nodes = graph.reachable(np.concatenate([*roots, model.integrals.expressions]))
    codes = zip(nodes.tolist(), graph.ops(nodes).tolist(), strict=True)
    arguments = [graph.operands(node)[0] for node, op in codes if op in _ONE_SIDED]
    if not arguments:
        return False
    symbols = model.scope.symbols_in(arguments).tolist()
    known: dict[int, Sequence[float]] = {}
    start = graph.value(model.phases[0].start)
    for v in (v for group in (*groups, model.constants) for v in group.variables):
        ends = [v.guess.start, v.guess.end]
        if v.guess.function is not None and not set(symbols).isdisjoint(v.nodes.tolist()):
            ends = [numbers(v.guess.function(start), v.shape, f"the guess of {v.name}")] * 2
        known.update(zip(v.nodes.tolist(), np.transpose(ends).tolist(), strict=True))
    inputs = np.reshape([known.get(symbol, (np.nan, np.nan)) for symbol in symbols], (-1, 2))
    return bool((Tape(graph, symbols, arguments)(inputs) < 0).any())


def _traced(probe: Probe, source: Source, node: int, t: float) -> str:
    """Follow the fault down, through the branches taken, to an operation on finite operands."""
    model, graph = probe.model, probe.model.graph
    while True:
        nodes = graph.reachable([node])
        with np.errstate(all="ignore"):
            found = evaluate(model, probe.trajectory, nodes, np.array([t]))[:, 0]
        values = dict(zip(nodes.tolist(), found.tolist(), strict=True))
        while deeper := [n for n in _taken(probe, node, values) if not np.isfinite(values[n])]:
            node = deeper[0]
        if (meaning := model.scope.functionals.get(node)) is None:
            break
        node = meaning.expression
        if meaning.time is not None:
            t = float(probe([meaning.time])[0, 0])
        else:
            inside = probe.within(meaning.stage)
            t = float(probe.times[inside[np.isfinite(probe([node])[0, inside]).argmin()]])
    operands = graph.operands(node)[: 1 if graph.op(node) == Op.TABLE else None]
    if not operands:
        text = f"{source.text(model)} holds {describe(model.scope, node)}"
        return f"{text}, which is not finite at {moment(t)}; look for a division by zero"
    shown = [figure(values[n]) for n in operands]
    if graph.op(node) == Op.DIVIDE and values[operands[1]] == 0:
        return _words(probe, source, node, operands[1:], "divides by 0", t)
    if graph.op(node) == Op.POWER and not graph.kinds(operands[1]):
        shown = shown[:1]
    fault = f"has argument{'s' * (len(shown) > 1)} {listed(shown, 8)}"
    return _words(probe, source, node, operands, f"is {values[node]}: it {fault}", t)


def _taken(probe: Probe, node: int, values: dict[int, float]) -> list[int]:
    operands = probe.model.graph.operands(node)
    if probe.model.graph.op(node) == Op.WHERE:
        return [operands[1 if values[operands[0]] else 2]]
    return operands


def domain_edge(probe: Probe) -> str | None:
    """The earliest root, logarithm or power whose argument has come down to zero, in words."""
    model, graph = probe.model, probe.model.graph
    nodes = behind(model, [source.node for source in sources(model)])
    nodes = nodes[np.isin(graph.ops(nodes), _STEEP_AT_ZERO)]
    steep = [
        node
        for node in nodes[graph.kinds_of(nodes) & ~(Kind.TIME | Kind.CONSTANT) > 0].tolist()
        if graph.op(node) != Op.POWER or 0 < (model.scope.number(graph.operands(node)[1]) or 0) < 2
    ]
    if not steep:
        return None
    arguments: Floats = probe([graph.operands(node)[0] for node in steep])
    near = np.abs(arguments) <= _EDGE * np.abs(arguments).max(axis=1, keepdims=True)
    if not near.any():
        return None
    column = int(near.any(axis=0).argmax())
    row = int(near[:, column].argmax())
    fault = (
        "is at the edge of its domain, where its slope is unbounded: "
        f"it has argument {figure(arguments[row, column])}"
    )
    node = steep[row]
    return _words(
        probe, source_of(model, node), node, graph.operands(node), fault, probe.times[column]
    )


def _words(
    probe: Probe, source: Source, node: int, operands: list[int], fault: str, t: float
) -> str:
    model = probe.model
    names = listed(variables_in(model, operands))
    advice = (
        f"change the guess or bound {names}" if names else "change the expression or its constants"
    )
    when = f" at {moment(t)}" if model.graph.kinds(node) & Kind.VARYING else ""
    return f"{describe(model.scope, node)} in {source.text(model)} {fault}{when}; {advice}"
