"""Models whose optimum is the least relaxation that makes a problem feasible.

Each relaxed statement gets an elastic variable, and their sum is minimized, as in the elastic mode
of SNOPT (Gill, Murray and Saunders, SIAM Review 47, 2005). A path constraint has one for all times,
so it measures the largest miss.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynopt_cpp.diagnosis.conflicts import Limit, initial_values, limits, sizes_of
from dynopt_cpp.diagnosis.probing import Probe, guessed
from dynopt_cpp.diagnosis.wording import figure
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.derived import Derived, Draft
from dynopt_cpp.results.solution import Solution

_MOST_ELASTICS = 100  # beyond that, statements share them
_RESPONSES = Kind.STATE | Kind.RATE | Kind.ALGEBRAIC | Kind.FUNCTIONAL
_TIME_COST = 1e-4  # keeps a free horizon from growing until the mesh means nothing


class Elastic(NamedTuple):
    """A relaxed model, and the statements that may give in it."""

    derived: Derived
    soft: list[Statement]


def relaxed(model: Model, everything: bool) -> Elastic | None:
    """Bounds, initial values and the limits on inputs hold, unless `everything` may give."""
    kinds, draft, initial = model.graph.kinds, Draft(model), initial_values(model)
    soft = [
        s
        for s in model.record.constraints
        if everything or (s not in initial and (kinds(s.left) | kinds(s.right)) & _RESPONSES)
    ]
    for group in (model.states, model.algebraics) if everything else ():
        for side, bounds in (("lower", group.lower), ("upper", group.upper)):
            soft += [
                _unbound(draft, int(group.nodes[k]), side)
                for k in np.flatnonzero(np.isfinite(bounds))
            ]
    return _softened(draft, soft) if soft else None


def widened(probe: Probe) -> Elastic | None:
    """Only the bounds of one input may give, if it is the only input that rests on them."""
    model = probe.model
    reached: list[Limit] = [
        limit
        for limit in limits(probe)
        if model.graph.kinds(limit.symbol) & (Kind.CONTROL | Kind.PARAMETER)
    ]
    if len({limit.symbol for limit in reached}) != 1 or any(_is_time(model, r) for r in reached):
        return None
    draft = Draft(model)
    return _softened(
        draft, [_unbound(draft, limit.symbol, limit.side) for limit in reached], shared=True
    )


def _is_time(model: Model, limit: Limit) -> bool:
    return limit.side == "lower" and any(phase.end == limit.symbol for phase in model.phases)


def sufficient_limit(least: Solution, plan: Elastic) -> str:
    """The bounds that the solution of a widened model needs, in words."""
    probe = Probe(plan.derived.model, least._trajectory)
    values = probe([plan.soft[0].left])
    needed = [
        f"an upper limit of {figure(values.max())}"
        if s.sign == "<="
        else f"a lower limit of {figure(values.min())}"
        for s in plan.soft
    ]
    return f"{' and '.join(needed)} on {probe.model.scope.names[plan.soft[0].left]}"


def _unbound(draft: Draft, symbol: int, side: str) -> Statement:
    """Turn one bound into a constraint."""
    record, v = draft.record, draft.declaration(symbol)
    assert v is not None
    here, is_upper = v.nodes == symbol, side == "upper"
    value = record.scope.graph.constant((v.upper if is_upper else v.lower)[here][0])
    record.variables[v.name] = (
        replace(v, upper=np.where(here, np.inf, v.upper))
        if is_upper
        else replace(v, lower=np.where(here, -np.inf, v.lower))
    )
    record.constraints.append(
        Statement(symbol, "<=" if is_upper else ">=", value, record.places[v.name])
    )
    return record.constraints[-1]


def _softened(draft: Draft, soft: list[Statement], shared: bool = False) -> Elastic:
    model, graph, initial = draft.model, draft.model.graph, initial_values(draft.model)
    count = 1 if shared else min(len(soft), _MOST_ELASTICS)
    elastics = [
        draft.variable(Kind.PARAMETER, "miss", lower=0.0, guess=1.0, scale=1.0)
        for _ in range(count)
    ]
    sizes = sizes_of(model, soft) * [1e-3 if s in initial else 1.0 for s in soft]  # those give last
    pieces = {}
    for k, (s, size) in enumerate(
        zip(soft, [sizes.max()] * len(soft) if shared else sizes, strict=True)
    ):
        give = graph.binary(Op.MULTIPLY, graph.constant(size), elastics[k * count // len(soft)])
        pieces[s] = [
            replace(s, sign=sign, right=graph.binary(op, s.right, give))
            for sign, op in (("<=", Op.ADD), (">=", Op.SUBTRACT))
            if s.sign in (sign, "==")
        ]
    draft.restate(pieces)
    guess = guessed(model).trajectory
    for k in np.flatnonzero(
        (model.initial >= 0) | (model.final >= 0)
    ).tolist():  # these gave the guess
        draft.suggest(int(model.states.nodes[k]), *guess.curves.values[k].ravel()[[0, -1]])
    lateness = Expr(model.scope, model.phases[-1].end) - guess.boundaries[-1]
    cost = _TIME_COST * lateness / np.ptp(guess.boundaries) + sum(
        Expr(model.scope, e) for e in elastics
    )
    draft.record.objective, draft.record.sign = cost.node, 1.0
    return Elastic(draft.finish(), soft)
