"""Any use of abs, max and min as a smooth problem with a complementarity penalty.

A hidden variable bounds both branches, and the product of its two gaps joins the objective. Where
that product ends at zero, the point solves the stated problem (Baumrucker, Renfro and Biegler,
Computers and Chemical Engineering 32, 2008). A norm, which has a kink at zero, is bounded by a
cone, and the objective itself must close that gap.
"""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.diagnosis.sources import behind
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.functions import integral
from dynopt_cpp.model.ops import ZERO, Graph, Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.derived import Derived, Draft
from dynopt_cpp.results.trajectory import Trajectory

_CLOSED = 1e-6  # of a term's size


class Complementarity(NamedTuple):
    """The penalized model, and for each term its smaller gap, relative to its size."""

    derived: Derived
    gaps: list[int]

    def is_exact(self, trajectory: Trajectory) -> bool:
        """Whether each hidden variable equals its term."""
        return bool(Probe(self.derived.model, trajectory)(self.gaps).max() <= _CLOSED)


def complementary(model: Model, terms: list[int], weight: float) -> Complementarity:
    """The model with the terms replaced. `weight` is relative to the objective's size."""
    scope, graph, draft, guess = model.scope, model.graph, Draft(model), guessed(model)
    record, duration = draft.record, float(np.ptp(guess.trajectory.boundaries))
    sizes = [_signed_size(model, term) for term in terms]
    symbols = [
        draft.variable(
            Kind.CONTROL if graph.kinds(term) & Kind.VARYING else Kind.PARAMETER,
            describe(scope, term),
            guess=size,
            scale=abs(size),
            lower=0.0 if graph.op(term) == Op.SQRT else -np.inf,
        )
        for term, size in zip(terms, sizes, strict=True)
    ]
    draft.substitute(dict(zip(terms, symbols, strict=True)))

    penalty, gaps = Expr(scope, ZERO), []
    for term, symbol, size in zip(terms, symbols, sizes, strict=True):
        operands = graph.substitute(graph.operands(term), terms, symbols).tolist()
        a, b, bound = Expr(scope, operands[0]), Expr(scope, operands[-1]), Expr(scope, symbol)
        if graph.op(term) == Op.SQRT:
            record.constraints.append(Statement(((bound - a / bound) / size).node, ">=", ZERO, ""))
            gaps.append(((bound - a**0.5) / size).node)
            continue
        first, second = (bound - a) / size, (bound - (-a if len(operands) == 1 else b)) / size
        record.constraints += [Statement(gap.node, ">=", ZERO, "") for gap in (first, second)]
        varies = graph.kinds(term) & Kind.VARYING
        penalty += integral(first * second) / duration if varies else first * second
        gaps.append(np.minimum(first, second).node)
    weight *= record.sign * float(guess.magnitudes([model.objective or ZERO])[0])
    record.objective = (Expr(scope, record.objective or ZERO) + weight * penalty).node
    return Complementarity(draft.finish(), gaps)


def _signed_size(model: Model, term: int) -> float:
    op = model.graph.op(term)
    parts = [term] if op == Op.SQRT else model.graph.operands(term)
    return float(guessed(model).magnitudes(parts).max()) * (-1 if op == Op.MINIMUM else 1)


def norms_in(model: Model) -> list[int]:
    """The objective's roots of sums of squares."""
    nodes = behind(model, [model.record.objective or ZERO])
    roots = nodes[model.graph.ops(nodes) == Op.SQRT].tolist()
    return [root for root in roots if is_norm(model.graph, root)]


def is_norm(graph: Graph, node: int) -> bool:
    """Whether the node is the root of a sum of squares."""
    if graph.op(node) != Op.SQRT:
        return False
    parts, seen = graph.operands(node), set[int]()
    for part in parts:
        if graph.op(part) == Op.ADD and part not in seen:
            seen.add(part)
            parts += graph.operands(part)
    leaves = [part for part in parts if graph.op(part) != Op.ADD]
    return all(graph.op(n) == Op.MULTIPLY and len(set(graph.operands(n))) == 1 for n in leaves)
