"""Convex uses of abs, max and min, restated as smooth constraints.

A term that the problem wants small becomes a hidden variable that bounds each of its branches
(Boyd and Vandenberghe, Convex Optimization, 2004, section 4.1.3). A constraint with one or two such
terms needs no variable: it holds for each branch in turn.
"""

from dataclasses import replace

from dynopt_cpp.diagnosis.probing import guessed
from dynopt_cpp.model.functions import point_value
from dynopt_cpp.model.ops import ZERO, Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.relations import Statement
from dynopt_cpp.model.scope import Functional, Kind
from dynopt_cpp.model.variables import PiecewiseConstant, Profile
from dynopt_cpp.reformulation.conditionals import as_extremes
from dynopt_cpp.reformulation.derived import Draft
from dynopt_cpp.reformulation.monotony import KINKS, Monotony
from dynopt_cpp.reformulation.ranges import Ranges

_MOST_SPLITS = 3  # one inside another, since each may double the rows
_MOST_PARAMETERS = 2000


class Epigraph:
    """Rewrites a draft. With `held`, a control has one value in each interval, as in shooting."""

    def __init__(self, draft: Draft, ranges: Ranges, held: bool) -> None:
        self._draft, self._held = draft, held
        self._scope, self._graph = draft.record.scope, draft.record.scope.graph
        self._splittable = Monotony(self._scope, ranges, everywhere=True)
        self._boundable = Monotony(self._scope, ranges, everywhere=False)
        self._bounds: dict[tuple[int, int | None], int] = {}  # by term and stage
        self._definitions: list[Statement] = []

    def apply(self) -> None:
        """Restate the objective and the inequalities."""
        record = self._draft.record
        if record.objective is not None:
            objective = self._opened(record.objective)
            bounded = self._bounded(objective, int(record.sign), None, record.objective_place)
            record.objective = record.objective if bounded == objective else bounded
        limits = [s for s in record.constraints if s.sign != "=="]
        self._draft.restate({s: self._pieces(s, 0) for s in limits})
        for definition in self._definitions:  # the list grows with the terms inside terms
            record.constraints += self._pieces(definition, 0)

    def _pieces(self, s: Statement, depth: int) -> list[Statement]:
        if s.sign == "==":
            return [s]
        graph, sign = self._graph, 1 if s.sign == "<=" else -1
        row = self._opened(graph.binary(Op.SUBTRACT, s.left, s.right))
        terms = self._splittable.terms(row, sign)
        if 0 < len(terms) <= 2 and depth + len(terms) <= _MOST_SPLITS:
            term = max(terms)
            rows = graph.substitute([row], [term], self._branches(term)).tolist()
            return [
                p for r in rows for p in self._pieces(replace(s, left=r, right=ZERO), depth + 1)
            ]
        bounded = self._bounded(row, sign, s.stage, s.place)
        return [s if bounded == row else replace(s, left=bounded, right=ZERO)]

    def _branches(self, term: int) -> list[int]:
        """The expressions whose largest (for min, least) is the term."""
        graph, op = self._graph, self._graph.op(term)
        if op == Op.ABS:
            return [*graph.operands(term), graph.unary(Op.NEGATE, *graph.operands(term))]
        branches, pending, seen = [], [term], {term}
        for node in pending:
            if graph.op(node) == op:
                fresh = [operand for operand in graph.operands(node) if operand not in seen]
                seen.update(fresh)
                pending += fresh
            else:
                branches.append(node)
        return branches

    def _kinked(self, root: int) -> dict[int, Functional]:
        """The point values and integrals in the root that have a kink inside."""
        graph, functionals = self._graph, self._scope.functionals
        meanings = {
            s: functionals[s] for s in self._scope.symbols_in([root], Kind.FUNCTIONAL).tolist()
        }
        kinked = {
            e
            for e in {m.expression for m in meanings.values()}
            if not {*KINKS, Op.WHERE}.isdisjoint(graph.ops(graph.reachable([e])).tolist())
        }
        return {symbol: m for symbol, m in meanings.items() if m.expression in kinked}

    def _opened(self, root: int) -> int:
        """With `dy.final(abs(x))` written as `abs(dy.final(x))`, and likewise at other times."""
        graph, scope, opened = self._graph, self._scope, {}
        for symbol, (expression, time, _) in self._kinked(root).items():
            if time is not None:
                varying = scope.symbols_in([expression], Kind.VARYING).tolist()
                values = [time if s == scope.time else point_value(scope, s, time) for s in varying]
                opened[symbol] = int(graph.substitute([expression], varying, values)[0])
        return as_extremes(
            graph, int(graph.substitute([root], list(opened), list(opened.values()))[0])
        )

    def _bounded(self, root: int, sign: int, stage: int | None, place: str) -> int:
        """The root with hidden variables in place of its terms, also inside its integrals."""
        graph = self._graph
        varies = graph.kinds(root) & Kind.VARYING
        integrals = {} if varies else self._kinked(root)
        terms = self._boundable.terms(root, sign, frozenset(integrals))
        images = {}
        for symbol in terms.keys() & integrals.keys():
            expression, _, own = integrals[symbol]
            expression = as_extremes(graph, expression)
            if (inner := self._bounded(expression, terms.pop(symbol), own, place)) != expression:
                images[symbol] = self._scope.functional(Functional(inner, None, own))
                self._draft.meanings[images[symbol]] = symbol
        kinks = [term for term in terms if self._can_bound(term)]
        if sum(not graph.kinds(term) & Kind.VARYING for term in kinks) > _MOST_PARAMETERS:
            kinks = [term for term in kinks if graph.kinds(term) & Kind.VARYING]
        if kinks:
            stated = [self._stated(term) for term in kinks]
            sizes = guessed(self._draft.model).magnitudes(stated).tolist()
            images |= {
                t: self._bound(t, size, stage, place) for t, size in zip(kinks, sizes, strict=True)
            }
        return int(graph.substitute([root], list(images), list(images.values()))[0])

    def _stated(self, term: int) -> int:
        """An expression with the size of the term's branches."""
        graph, operands = self._graph, self._graph.operands(term)
        return graph.binary(Op.MAXIMUM, *(graph.unary(Op.ABS, operands[k]) for k in (0, -1)))

    def _profiles(self, term: int) -> set[Profile | None]:
        controls = self._draft.model.controls
        used = set(self._scope.symbols_in([term], Kind.CONTROL).tolist())
        return {v.profile for v in controls.variables if not used.isdisjoint(v.nodes.tolist())}

    def _can_bound(self, term: int) -> bool:
        """A held variable equals its term only if that is constant in each interval too."""
        kinds = self._graph.kinds(term) & Kind.VARYING
        if not self._held or not kinds:
            return True
        is_stepped = all(
            p is None or isinstance(p, PiecewiseConstant) for p in self._profiles(term)
        )
        return not kinds & ~(Kind.CONTROL | Kind.CONTROL_RATE) and is_stepped

    def _bound(self, term: int, size: float, stage: int | None, place: str) -> int:
        graph = self._graph
        varies = graph.kinds(term) & Kind.VARYING
        stage = stage if varies else None
        if (term, stage) not in self._bounds:
            sign, side = ("<=", -1) if graph.op(term) == Op.MINIMUM else (">=", 1)
            kind = Kind.CONTROL if varies else Kind.PARAMETER
            profiles = self._profiles(term) if varies == Kind.CONTROL and stage is None else set()
            shared = profiles.pop() if len(profiles) == 1 else None
            symbol = self._bounds[term, stage] = self._draft.variable(
                kind,
                describe(self._scope, term),
                guess=side * size,
                profile=shared if isinstance(shared, PiecewiseConstant) else None,
            )
            self._draft.meanings[symbol] = term
            self._definitions += [
                Statement(symbol, sign, b, place, stage) for b in self._branches(term)
            ]
            others = [k for k in range(len(self._draft.model.phases)) if stage not in (None, k)]
            self._definitions += [Statement(symbol, "==", ZERO, place, k) for k in others]
        return self._bounds[term, stage]
