"""From the record of what was stated to a `Model`."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Ints
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.record import Record
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Kind, Scope
from dynopt_cpp.model.statement import Functionals, Group, Model, Phase, Rows
from dynopt_cpp.model.switches import read_side
from dynopt_cpp.model.variables import Variable, parse_bounds, parse_guess, parse_scale


def freeze(record: Record, also: Sequence[int] = ()) -> Model:
    """The model that the record states now. The derivatives in `also` get hidden states too."""
    scope, graph = record.scope, record.scope.graph
    constraints = record.constraints + _ordering(scope)
    stated = record.equations + constraints + record.jumps
    roots = [node for s in stated for node in (s.left, s.right)] + [record.objective or 0]
    used = symbols_behind(scope, roots)
    hidden, promoted = _promote_derivatives(scope, [*used, *also])
    side = scope.symbol("t", Kind.TIME)

    def canonical(nodes: ArrayLike) -> Ints:
        return rewrite(scope, promoted, side, nodes)

    def group(kind: int, more: Sequence[Variable] = ()) -> Group:
        return Group(scope, [*(v for v in record.variables.values() if v.kind == kind), *more])

    def rows(chosen: list[Statement], links: Sequence[Statement] = ()) -> Rows:
        nodes = [graph.binary(Op.SUBTRACT, s.left, s.right) for s in chosen]
        nodes = canonical(nodes).tolist() if nodes else nodes
        nodes += [graph.binary(Op.SUBTRACT, s.left, s.right) for s in links]
        every = [*chosen, *links]
        lower = np.array([-np.inf if s.sign == "<=" else 0.0 for s in every])
        upper = np.array([np.inf if s.sign == ">=" else 0.0 for s in every])
        return Rows(np.array(nodes, np.int32), lower, upper, every)

    def varies(s: Statement) -> bool:
        return bool((graph.kinds(s.left) | graph.kinds(s.right)) & Kind.VARYING)

    states, controls = group(Kind.STATE, hidden), group(Kind.CONTROL)
    position = {node: index for index, node in enumerate(states.nodes.tolist())}
    position |= {rate: position[state] for rate, state in promoted.items()}
    links = [Statement(rate, "==", state, "") for rate, state in promoted.items()]
    phases = []
    for k, (start, end) in enumerate(pairwise(scope.boundaries)):
        jumps = {position[s.left]: s for s in record.jumps if s.stage == k}
        after = states.nodes.copy()
        if jumps:
            after[list(jumps)] = canonical([s.right for s in jumps.values()])
        equations = rows([s for s in record.equations if s.stage in (None, k)], links)
        path = rows([s for s in constraints if s.stage in (None, k) and varies(s)])
        phases.append(Phase(start, end, equations, path, after if jumps else None, jumps))

    conditions = rows([s for s in constraints if not varies(s)])
    meanings = {s: scope.functionals[s] for s in used if s in scope.functionals}
    points = {s: (m.expression, m.time) for s, m in meanings.items() if m.time is not None}
    integrals = {
        s: (m.expression, -1 if m.stage is None else m.stage)
        for s, m in meanings.items()
        if m.time is None
    }

    def functionals(chosen: dict[int, tuple[int, int]]) -> Functionals:
        expressions, where = np.array(list(chosen.values()), np.int32).reshape(-1, 2).T
        return Functionals(np.array(list(chosen), np.int32), canonical(expressions), where.copy())

    objective = record.objective
    if objective is not None and record.sign < 0:
        objective = graph.unary(Op.NEGATE, objective)
    initial, final = _end_values(scope, conditions.statements, position, len(states))
    unused = [scope.symbol("", Kind.CONTROL_RATE) for _ in controls.nodes]
    return Model(
        scope=scope,
        time=scope.time,
        side=side,
        states=states,
        rates=np.array([scope.rates[node] for node in states.nodes.tolist()], np.int32),
        algebraics=group(Kind.ALGEBRAIC),
        controls=controls,
        control_rates=np.array(
            list(map(scope.rates.get, controls.nodes.tolist(), unused)), np.int32
        ),
        parameters=group(Kind.PARAMETER),
        constants=group(Kind.CONSTANT),
        phases=phases,
        conditions=conditions,
        initial=initial,
        final=final,
        points=functionals(points),
        integrals=functionals(integrals),
        objective=objective,
        sign=record.sign,
        promoted=promoted,
        places=dict(record.places),
        record=record.copy(),
    )


def rewrite(scope: Scope, promoted: dict[int, int], side: int, nodes: ArrayLike) -> Ints:
    """The user's nodes in a model's terms: with its hidden states, and with its `side`."""
    nodes = np.asarray(nodes, np.int32).ravel()
    if promoted:
        nodes = scope.graph.substitute(nodes, list(promoted), list(promoted.values()))
    return read_side(scope, nodes, side)


def symbols_behind(scope: Scope, roots: ArrayLike) -> list[int]:
    """The symbols that the roots use, also through point values and integrals; oldest first."""
    found: set[int] = set()
    while len(fresh := set(scope.symbols_in(roots).tolist()) - found):
        found |= fresh
        meanings = [scope.functionals[s] for s in fresh if s in scope.functionals]
        roots = list({node for m in meanings for node in (m.expression, m.time or 0)} - found)
        if not roots:
            break
    return sorted(found)


def _ordering(scope: Scope) -> list[Statement]:
    """A stage before a free time must not end before it starts. Bounds see to the rest."""
    pairs = list(pairwise(scope.boundaries))
    return [
        Statement(start, "<=", end, "p.split")
        for k, (start, end) in enumerate(pairs)
        if scope.number(end) is None
        and (scope.number(start) is None or (k > 0 and k == len(pairs) - 1))
    ]


def _promote_derivatives(scope: Scope, used: list[int]) -> tuple[list[Variable], dict[int, int]]:
    """A hidden state for each derivative whose own derivative is used."""
    graph = scope.graph
    base = {rate: of for of, rate in scope.rates.items() if graph.kinds(of) == Kind.RATE}
    lower_orders: set[int] = set()
    for symbol in used:
        while symbol in base:
            lower_orders.add(symbol := base[symbol])
    hidden, promoted = [], {}
    for rate in sorted(lower_orders):
        name = scope.names[rate]
        promoted[rate] = state = scope.symbol(name, Kind.STATE)
        scope.rates[state] = scope.rates[rate]
        settings = *parse_bounds(None, (), name), parse_scale(None, (), name)
        guess = parse_guess(None, (), name, True)
        nodes = np.array([state], np.int32)
        hidden.append(Variable(name, Kind.STATE, (), nodes, *settings, guess, hidden=True))
    return hidden, promoted


def _end_values(
    scope: Scope, conditions: list[Statement], position: dict[int, int], count: int
) -> tuple[Ints, Ints]:
    """The conditions of the form `state at an end == parameters and constants`."""
    ends = {
        time: np.full(count, -1, np.int32) for time in (scope.boundaries[0], scope.boundaries[-1])
    }
    for s in conditions:
        for symbol, value in ((s.left, s.right), (s.right, s.left)):
            meaning = scope.functionals.get(symbol)
            known = not scope.graph.kinds(value) & ~(Kind.PARAMETER | Kind.CONSTANT)
            if s.sign != "==" or not known or meaning is None or meaning.time not in ends:
                continue
            values, index = ends[meaning.time], position.get(meaning.expression)
            if index is not None and values[index] < 0:
                values[index] = value
    initial, final = ends.values()
    return initial, final
