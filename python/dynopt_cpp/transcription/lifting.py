"""Which point values and integrals become unknowns of their own.

Most are written straight into the objective and the conditions. One that is needed at all times,
or an integral that is used nonlinearly, would couple every element with every other. It becomes a
border variable with a row that defines it, and the program stays sparse.
"""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Ints
from dynopt_cpp.model.ops import ONE, ZERO, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model

_WITHOUT_SLOPE = {Op.LESS, Op.LESS_EQUAL, Op.EQUAL, Op.SIGN, Op.FLOOR, Op.TABLE}


@dataclass(frozen=True)
class Lifting:
    """The border's terms are the objective, the conditions, and a row for each lifted symbol.

    Term `rows[k]` gets `weights[k]` times integral `integrals[k]`, element by element. `terms` has
    the rest, but for the point values that define lifted symbols.
    """

    lifted: Ints
    terms: Ints
    rows: Ints
    integrals: Ints
    weights: Ints


def lifting(model: Model) -> Lifting:
    """The model's lifting."""
    return model.keep("lifting", lambda: _plan(model))


def _plan(model: Model) -> Lifting:
    graph, integrals = model.graph, model.integrals.symbols
    varying = [model.points.expressions, model.integrals.expressions]
    for phase in model.phases:
        varying += [
            phase.equations.nodes,
            phase.path.nodes,
            *([] if phase.jump is None else [phase.jump]),
        ]
    nodes = np.concatenate(varying)
    nodes = nodes[graph.kinds_of(nodes) & Kind.FUNCTIONAL > 0]
    lifted = set(model.scope.symbols_in(nodes, Kind.FUNCTIONAL).tolist()) if len(nodes) else set()

    terms: Ints = np.append(model.objective or ZERO, model.conditions.nodes).astype(np.int32)
    rows, columns, weights = graph.jacobian(terms, integrals)
    lifted.update(integrals[columns[graph.kinds_of(weights) & ~Kind.CONSTANT > 0]].tolist())
    if len(integrals) and _WITHOUT_SLOPE.intersection(graph.ops(graph.reachable(terms)).tolist()):
        lifted.update(integrals.tolist())

    symbols = np.array(sorted(lifted), np.int32)
    own = np.array([symbol in lifted for symbol in integrals.tolist()], bool)
    direct = ~own[columns]
    terms = graph.substitute(terms, integrals[~own], np.zeros((~own).sum()))
    minus_one = graph.unary(Op.NEGATE, ONE)
    return Lifting(
        lifted=symbols,
        terms=np.concatenate([terms, symbols]),
        rows=np.concatenate([rows[direct], len(terms) + np.searchsorted(symbols, integrals[own])]),
        integrals=np.concatenate([columns[direct], np.flatnonzero(own)]),
        weights=np.concatenate([weights[direct], np.full(own.sum(), minus_one)]),
    )
