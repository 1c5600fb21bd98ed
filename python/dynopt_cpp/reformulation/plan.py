"""Choosing the model that is solved in place of the stated one."""

from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.ends import end_of
from dynopt_cpp.diagnosis.kinks import kinks_in
from dynopt_cpp.diagnosis.probing import guessed
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.functions import point_value
from dynopt_cpp.model.ops import ZERO, Tape
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.complementarity import is_norm
from dynopt_cpp.reformulation.derived import Derived, Draft
from dynopt_cpp.reformulation.epigraph import Epigraph
from dynopt_cpp.reformulation.ranges import Ranges

_WIDEST = 64  # point values in one nonlinear term, whose Hessian is dense in them


def reformulated(model: Model, constants: Floats, held: bool) -> Derived | None:
    """The equivalent model, or None if the stated one will do. `held` is true for shooting."""

    def build() -> Derived | None:
        draft = Draft(model)
        _drop_surplus_values(draft)
        _impose_hidden_constraints(draft)
        _square_norms(draft)
        if kinks_in(model):
            Epigraph(draft, Ranges(model, constants), held).apply()
        if len(model.points) > _WIDEST:
            _lift_sums(draft)
        return draft.finish() if draft.is_changed else None

    signs = np.sign(constants).tobytes() if kinks_in(model) else b""
    return model.keep(("reformulated", held, signs), build)


def _drop_surplus_values(draft: Draft) -> None:
    """An initial value that the equations imply would be one row too many. It guides the guess."""
    model = draft.model
    if not (surplus := end_of(model, 0).surplus):
        return
    draft.restate({stated.statement: [] for stated in surplus.values()})
    nodes = [stated.value for stated in surplus.values()]
    values = Tape(model.graph, model.constants.nodes, nodes)(model.constants.guess)
    for symbol, value in zip(surplus, values.tolist(), strict=True):
        if model.graph.kinds(symbol) == Kind.ALGEBRAIC and value:
            draft.suggest(symbol, value, value)


def _impose_hidden_constraints(draft: Draft) -> None:
    """In a DAE of higher index, initial values that are left out are not free for all that."""
    model, scope = draft.model, draft.model.scope
    ours, theirs = [*model.promoted.values(), model.side], [*model.promoted, model.time]
    for row in end_of(model, 0).unimposed():
        node = int(model.graph.substitute([row.node], ours, theirs)[0])
        start = point_value(scope, node, model.phases[0].start)
        draft.record.constraints.append(Statement(start, "==", ZERO, row.statement.place))


def _square_norms(draft: Draft) -> None:
    """A limit on a 2-norm becomes one on its square, which is smooth at zero.

    It is scaled to the same slope on the limit, and so has the same multiplier.
    """
    scope, graph, smooth = draft.model.scope, draft.model.graph, {}
    for s in draft.record.constraints:
        norm, limit = (s.left, s.right) if s.sign == "<=" else (s.right, s.left)
        if s.sign != "==" and is_norm(graph, norm) and (size := scope.number(limit) or 0) > 0:
            image = ((Expr(scope, graph.operands(norm)[0]) / size + size) / 2).node
            smooth[s] = [replace(s, left=image) if s.sign == "<=" else replace(s, right=image)]
    if smooth:
        draft.restate(smooth)


def _lift_sums(draft: Draft) -> None:
    """A long sum of point values that is used nonlinearly becomes an unknown of its own."""
    record, graph = draft.record, draft.model.graph
    stated = record.equations + record.constraints
    roots = [record.objective or ZERO, *(node for s in stated for node in (s.left, s.right))]
    sums = graph.wide_nodes(roots, Kind.FUNCTIONAL, Kind.VARYING, _WIDEST).tolist()
    if not sums:
        return
    guess, ranges, meant = guessed(draft.model), Ranges(draft.model), draft.as_stated(sums)
    symbols = [
        draft.variable(
            Kind.PARAMETER,
            describe(record.scope, node),
            guess=value if np.isfinite(value) and value else size,
            lower=0.0 if ranges.of(node).sign > 0 else -np.inf,
        )
        for node, value, size in zip(
            sums, guess.values(meant), guess.magnitudes(meant), strict=True
        )
    ]
    draft.substitute(dict(zip(sums, symbols, strict=True)))
    for k, (node, symbol) in enumerate(zip(sums, symbols, strict=True)):
        inner = int(graph.substitute([node], sums[:k], symbols[:k])[0])
        record.constraints.append(Statement(symbol, "==", inner, record.objective_place))
