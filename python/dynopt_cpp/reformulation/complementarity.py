"""Any use of abs, max and min as a smooth problem with a complementarity penalty.

A hidden variable bounds both branches, and the product of its two gaps joins the objective. Where
that product ends at zero, the point solves the stated problem (Baumrucker, Renfro and Biegler,
Computers and Chemical Engineering 32, 2008).
"""

from typing import NamedTuple

import numpy as np

from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.functions import integral
from dynopt_cpp.model.ops import Op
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
    symbols = []
    sizes = [float(guess.magnitudes(graph.operands(term)).max()) for term in terms]
    for term, size in zip(terms, sizes, strict=True):
        kind = Kind.CONTROL if graph.kinds(term) & Kind.VARYING else Kind.PARAMETER
        start = -size if graph.op(term) == Op.MINIMUM else size
        symbols.append(draft.variable(kind, describe(scope, term), guess=start, scale=size))
    images = dict(zip(terms, symbols, strict=True))
    draft.substitute(images)

    penalty, gaps = Expr(scope, 0), []
    for term, symbol, size in zip(terms, symbols, sizes, strict=True):
        operands = graph.substitute(graph.operands(term), terms, symbols).tolist()
        a, b, bound = Expr(scope, operands[0]), Expr(scope, operands[-1]), Expr(scope, symbol)
        side = -size if graph.op(term) == Op.MINIMUM else size
        first, second = (bound - a) / side, (bound - (-a if len(operands) == 1 else b)) / side
        record.constraints += [Statement(gap.node, ">=", 0, "") for gap in (first, second)]
        varies = graph.kinds(term) & Kind.VARYING
        penalty += integral(first * second) / duration if varies else first * second
        gaps.append(np.minimum(first, second).node)
    weight *= record.sign * float(guess.magnitudes([model.objective or 0])[0])
    record.objective = (Expr(scope, record.objective or 0) + weight * penalty).node
    return Complementarity(draft.finish(), gaps)
