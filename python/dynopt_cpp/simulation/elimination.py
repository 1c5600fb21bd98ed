"""Substitutes the algebraic variables that an equation `z == expression` defines.

Most variables of a process model are of this kind. Without them the sensitivity equations are
smaller by as much, and lose nothing: such a variable follows exactly from the others.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Ints
from dynopt_cpp.model.ops import Graph, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Group, Model, Phase, Rows

_WIDEST = 64  # a variable that depends on more unknowns stays, to keep the Jacobian sparse
_UNKNOWN = Kind.STATE | Kind.RATE | Kind.ALGEBRAIC


@dataclass(frozen=True)
class Reduction:
    """A `model` with only the `kept` algebraic variables, by their old indices.

    It is for integrating: its algebraics are a list of components, with no declarations.
    `definitions` gives each of the old `symbols` in its terms.
    """

    model: Model
    kept: Ints
    symbols: Ints
    definitions: Ints

    def rewrite(self, nodes: ArrayLike) -> Ints:
        """Nodes of the full model in terms of the reduced one."""
        return self.model.graph.substitute(nodes, self.symbols, self.definitions)


def reduction(model: Model) -> Reduction:
    """The model without the algebraic variables that are defined alike in all its stages."""
    return model.keep("reduction", lambda: _reduce(model))


def _reduce(model: Model) -> Reduction:
    graph, symbols = model.graph, model.algebraics.nodes
    shared = set.intersection(*(set(phase.equations.nodes.tolist()) for phase in model.phases))
    algebraic = set(symbols.tolist())
    stated: dict[int, int] = {}  # the expression that each variable equals
    equations: dict[int, int] = {}
    for node in sorted(shared):
        sides = graph.operands(node) if graph.op(node) == Op.SUBTRACT else []
        for symbol, expression in zip(sides, sides[::-1], strict=True):
            # der(x) == z gives the rate; taking it for z would make other equations implicit.
            is_definition = symbol in algebraic and not graph.kinds(expression) & Kind.RATE
            if is_definition and symbol not in stated:
                stated[symbol], equations[symbol] = expression, node
                break
    images = _expand(graph, stated)
    definitions = np.array([images.get(symbol, symbol) for symbol in symbols.tolist()], np.int32)
    kept = np.flatnonzero(definitions == symbols)
    rewrite = Reduction(model, kept, symbols, definitions).rewrite
    spent = [node for symbol, node in equations.items() if images[symbol] != symbol]

    def reduced(phase: Phase) -> Phase:
        rows, left = phase.equations, np.flatnonzero(~np.isin(phase.equations.nodes, spent))
        statements = [rows.statements[k] for k in left.tolist()]
        return replace(
            phase,
            equations=Rows(
                rewrite(rows.nodes[left]), rows.lower[left], rows.upper[left], statements
            ),
            path=replace(phase.path, nodes=rewrite(phase.path.nodes)),
            jump=None if phase.jump is None else rewrite(phase.jump),
        )

    smaller = replace(
        model,
        algebraics=_components(model.algebraics, kept),
        phases=[reduced(phase) for phase in model.phases],
        points=replace(model.points, expressions=rewrite(model.points.expressions)),
        integrals=replace(model.integrals, expressions=rewrite(model.integrals.expressions)),
    )
    return Reduction(smaller, kept, symbols, definitions)


def _components(group: Group, kept: Ints) -> Group:
    part = copy.copy(group)
    for name in ("nodes", "lower", "upper", "scale", "guess", "guess_end"):
        setattr(part, name, getattr(group, name)[kept])
    part.labels, part.variables, part.slices = [group.labels[k] for k in kept], [], {}
    return part


def _expand(graph: Graph, stated: dict[int, int]) -> dict[int, int]:
    """Each node behind the definitions, with the definitions put in, by a depth-first search.

    A variable that the search meets again inside its own definition closes a loop, and stays.
    """
    images: dict[int, int] = {}
    unknowns: dict[int, int] = {}  # those that each image depends on, as bits
    begun: set[int] = set()
    count = 0
    pending = [(symbol, False) for symbol in stated]
    while pending:
        node, is_ready = pending.pop()
        if node in images:
            continue
        operands = [stated[node]] if node in stated else graph.operands(node)
        if not is_ready and operands and not (node in begun and node in stated):
            begun.add(node)
            pending += [(node, True), *((a, False) for a in operands if a not in images)]
            continue
        bits = 0
        for operand in operands if is_ready else ():
            bits |= unknowns[operand]
        if is_ready and node not in stated:
            images[node] = graph.rebuild(node, [images[a] for a in operands])
        elif is_ready and bits.bit_count() <= _WIDEST:
            images[node] = images[stated[node]]
        else:
            images[node] = node
            bits = 1 << (count := count + 1) if graph.kinds(node) & _UNKNOWN else 0
        unknowns[node] = bits
    return images
