"""A model compiled for shooting: its dynamics, and kernels for what is stated about the result."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.model.arrays import combine
from dynopt_cpp.model.ops import ZERO, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import SIDE, Group, Model
from dynopt_cpp.model.variables import Guess, Variable
from dynopt_cpp.shooting.limits import Limits, Shape, known_at_start, limits_of, ramps
from dynopt_cpp.simulation.dynamics import Dynamics
from dynopt_cpp.simulation.elimination import Reduction, reduction
from dynopt_cpp.transcription.element import Kernel
from dynopt_cpp.transcription.lifting import lifting

_WORTH_ELIMINATING = 20  # algebraic variables


class Compiled(NamedTuple):
    """A kernel, and which of the symbols offered to it are its variables and its data."""

    kernel: Kernel
    variables: Ints
    data: Ints


class Formulation:
    """All that does not depend on the mesh.

    A sample is the model at one place in a piece. Its symbols, `template`, are the piece's
    parameters (see `Dynamics`), the `watched` variables, its share of the piece, and a weight.
    The model that is integrated, `inner`, has the lifted symbols as further parameters, and of the
    states and algebraic variables only those that `solved` lists. The terms are the objective,
    the conditions that `kept` lists, a row for each lifted symbol, and perhaps the integral of
    the violations.
    """

    def __init__(self, model: Model, integrates_violation: bool) -> None:
        self.model, self.graph, self.lifting = model, model.graph, lifting(model)
        self.reduction = _worthwhile_reduction(model)
        self.inner = _with_parameters(self.reduction.model, self.lifting.lifted)
        self.unknowns = len(model.states) + len(model.algebraics)
        self.solved = np.r_[: len(model.states), len(model.states) + self.reduction.kept]
        self.degree = int(ramps(model).any())
        self.origin, self.start, self.length, self.coefficients = (
            len(self.inner.fixed) + k for k in range(4)
        )
        self.kept = _undecided_conditions(model)
        self.integrates_violation = integrates_violation
        self.term_rows = len(self.kept) + len(self.lifting.lifted) + self.integrates_violation
        self.integrands = [
            self.plain(
                np.where(np.isin(model.integrals.where, (-1, k)), model.integrals.expressions, ZERO)
            )
            for k in range(len(model.phases))
        ]
        self.quadratures = len(self.integrands[0])

        stated = [model.points.expressions, *(limits.nodes for limits in limits_of(model))]
        stated += [phase.jump for phase in model.phases if phase.jump is not None]
        self._stated = self.plain(np.concatenate(stated))
        self.rates = model.scope.symbols_in(
            np.concatenate([self._stated, *self.integrands]), Kind.RATE
        )
        self.is_moving, varying = self._moving_parameters()
        self.dynamics = [
            Dynamics(
                self.inner, k, self.degree, integrands=own, observed=self.rates, varying=varying
            )
            for k, own in enumerate(self.integrands)
        ]
        self.is_regular = all(d.core.description.is_regular for d in self.dynamics)

    def plain(self, nodes: ArrayLike) -> Ints:
        """The nodes in the terms of `inner`."""
        stand_ins = self.inner.parameters.nodes[len(self.model.parameters) :]
        return self.graph.substitute(self.reduction.rewrite(nodes), self.lifting.lifted, stand_ins)

    def watched_by(self, sums: bool) -> tuple[Ints, Ints]:
        """The variables that samples need, by number and symbol. `sums` sample the integrands too."""
        model = self.inner
        symbols = np.r_[model.states.nodes, model.algebraics.nodes, [-1] * self.quadratures]
        symbols = np.r_[symbols, self.rates].astype(np.int32)
        nodes = np.concatenate([self._stated, *(self.integrands if sums else ())])
        watched = np.flatnonzero(np.isin(symbols, model.scope.symbols_in(nodes)))
        return watched, symbols[watched]

    def _moving_parameters(self) -> tuple[Bools, Ints]:
        """Which of a piece's parameters follow the unknowns, and those of them that it integrates."""
        model, inner = self.model, self.inner
        nodes = np.concatenate(
            [*(phase.equations.nodes for phase in inner.phases), *self.integrands]
        )
        used = model.scope.symbols_in(nodes)
        free = any(self.graph.kinds(phase.end) for phase in model.phases)
        powers = np.column_stack([np.ones(len(model.controls), bool), ramps(model)])
        moving = np.r_[
            np.arange(self.origin + 1) < len(inner.parameters),
            [free, free],
            powers[:, : self.degree + 1].ravel(),
        ]
        driving = np.isin(model.controls.nodes, used) | np.isin(model.control_rates, used)
        timed = (self.graph.kinds_of(nodes) & Kind.TIME).any()
        felt = np.r_[
            np.isin(inner.fixed, used), False, timed, True, driving.repeat(self.degree + 1)
        ]
        return moving, np.flatnonzero(moving & felt)


class Kernels:
    """The kernels of a formulation. With `sums`, the integrands are sampled too."""

    def __init__(self, formulation: Formulation, sums: bool) -> None:
        self.formulation, self.model, self.graph = formulation, formulation.model, formulation.graph
        self.watched, symbols = formulation.watched_by(sums)
        self._share, self._weight = self.graph.symbols(2, Kind.INTERNAL).tolist()
        self._parameters = formulation.dynamics[0].parameters
        self.template = np.r_[self._parameters, symbols, self._share, self._weight].astype(np.int32)
        self._is_variable = np.r_[formulation.is_moving, np.ones(len(symbols), bool), False, False]
        self._samplings: dict[bytes, Compiled] = {}

    def sampling(self, nodes: Ints) -> Compiled:
        """Rows that are the nodes at one sample."""
        key = nodes.tobytes()
        if key not in self._samplings:
            rows = self._at_sample(nodes)
            self._samplings[key] = self._compile(ZERO, rows, self.template, self._is_variable)
        return self._samplings[key]

    def violation(self, limits: Limits, sizes: Floats) -> Compiled:
        """A sample's weighted squares of the violations (step 2 of Tousain et al. 1998)."""
        graph, squares = self.graph, []
        for side, op in ((limits.lower, Op.MINIMUM), (limits.upper, Op.MAXIMUM)):
            chosen = np.isfinite(side) & (limits.shapes != Shape.SINGLE)
            gaps = graph.map(Op.SUBTRACT, limits.nodes[chosen], graph.constants(side[chosen]))
            own = graph.constants(sizes[limits.labels[chosen]])
            excess = graph.map(Op.DIVIDE, combine(graph, op, gaps, ZERO), own)
            squares.append(graph.map(Op.MULTIPLY, excess, excess))
        total = graph.row_sums(np.concatenate(squares)[None])
        return self.sampling(combine(graph, Op.MULTIPLY, total, self._weight))

    @cached_property
    def terms(self) -> tuple[Compiled, Ints, Ints]:
        """The terms but for their integrals, with the point value and template place of each symbol."""
        graph, formulation, points = self.graph, self.formulation, self.model.points
        shared = np.arange(formulation.start)
        parts = [(self.template[shared], np.full(len(shared), -1), shared)]
        values = np.zeros(len(points), np.int32)
        for expression in np.unique(points.expressions).tolist():
            owners, node = (
                np.flatnonzero(points.expressions == expression),
                self._at_sample([expression]),
            )
            own = np.flatnonzero(np.isin(self.template, graph.reachable(node)))
            own = own[own >= len(shared)]
            copies = graph.symbols(len(owners) * len(own), Kind.INTERNAL)
            parts.append((copies, owners.repeat(len(own)), np.tile(own, len(owners))))
            values[owners] = (
                graph.substitute(node, self.template[own], copies) if len(own) else node
            )

        plan = formulation.lifting
        is_lifted = np.isin(points.symbols, plan.lifted)
        terms = graph.substitute(plan.terms, points.symbols[~is_lifted], values[~is_lifted])
        rows = (
            len(terms) - len(plan.lifted) + np.searchsorted(plan.lifted, points.symbols[is_lifted])
        )
        terms[rows] = graph.map(Op.SUBTRACT, terms[rows], values[is_lifted])
        symbols, owners, places = (np.concatenate(part) for part in zip(*parts, strict=True))
        terms = formulation.plain(terms)
        compiled = self._compile(terms[0], self._rows(terms), symbols, self._is_variable[places])
        return compiled, owners, places

    @cached_property
    def integrals(self) -> Compiled:
        """What a segment's quadratures add to the terms. The model's fixed symbols follow them."""
        formulation = self.formulation
        quadratures = self.graph.symbols(formulation.quadratures, Kind.INTERNAL)
        symbols = np.r_[quadratures, formulation.inner.fixed]
        return self._weighted(quadratures, symbols, np.arange(len(symbols)) < len(quadratures))

    @cached_property
    def sums(self) -> list[Compiled]:
        """For each stage, what one weighted sample of the integrands would add to the terms."""
        length = self._parameters[self.formulation.length]
        step = combine(self.graph, Op.MULTIPLY, self._weight, length)
        shares = [
            combine(self.graph, Op.MULTIPLY, self._at_sample(integrands), step)
            for integrands in self.formulation.integrands
        ]
        return [self._weighted(own, self.template, self._is_variable) for own in shares]

    @cached_property
    def links(self) -> tuple[Compiled, Compiled, Compiled]:
        """Of a start, an end and a weight: the gap as a row, its penalty, and minus the start."""
        graph = self.graph
        symbols, is_variable = graph.symbols(3, Kind.INTERNAL), np.arange(3) < 2
        start, end, weight = symbols.tolist()
        gap = graph.binary(Op.SUBTRACT, end, start)
        penalty = graph.binary(Op.MULTIPLY, weight, graph.binary(Op.MULTIPLY, gap, gap))
        return (
            self._compile(ZERO, [gap], symbols, is_variable),
            self._compile(penalty, [], symbols, is_variable),
            self._compile(ZERO, [graph.unary(Op.NEGATE, start)], symbols, is_variable),
        )

    def _rows(self, terms: Ints) -> Ints:
        """From the terms of the lifting to our rows."""
        formulation = self.formulation
        lifted = terms[1 + len(self.model.conditions) :]
        rows = np.r_[terms[1 + formulation.kept], lifted, ZERO]
        return rows[: formulation.term_rows].astype(np.int32)

    def _weighted(self, integrals: Ints, symbols: Ints, is_variable: Bools) -> Compiled:
        graph, plan = self.graph, self.formulation.lifting
        terms = np.full(len(plan.terms), ZERO, np.int32)
        shares = graph.map(Op.MULTIPLY, plan.weights, integrals[plan.integrals])
        for row, share in zip(plan.rows.tolist(), shares.tolist(), strict=True):
            terms[row] = graph.binary(Op.ADD, terms[row], share)
        return self._compile(terms[0], self._rows(terms), symbols, is_variable)

    def _at_sample(self, nodes: ArrayLike) -> Ints:
        """Nodes of one instant, in terms of the template."""
        model, graph, formulation = self.model, self.graph, self.formulation
        origin, start, length = self._parameters[formulation.origin : formulation.coefficients]
        coefficients = self._parameters[formulation.coefficients :].reshape(
            -1, formulation.degree + 1
        )
        rises = np.where(ramps(model), coefficients[:, -1], ZERO)
        inside = graph.binary(Op.MAXIMUM, self._share, graph.constant(SIDE))
        shares = [self._share, graph.binary(Op.MINIMUM, inside, graph.constant(1 - SIDE))]
        elapsed = combine(graph, Op.ADD, start, combine(graph, Op.MULTIPLY, length, shares))
        new = [
            combine(
                graph, Op.ADD, coefficients[:, 0], combine(graph, Op.MULTIPLY, rises, self._share)
            ),
            combine(graph, Op.DIVIDE, rises, length),
            combine(graph, Op.ADD, origin, elapsed),
        ]
        old = np.r_[model.controls.nodes, model.control_rates, model.time, model.side]
        return graph.substitute(formulation.plain(nodes), old, np.concatenate(new))

    def _compile(
        self, objective: int, rows: ArrayLike, symbols: Ints, is_variable: Bools
    ) -> Compiled:
        used = np.isin(symbols, self.graph.reachable(np.append(rows, objective)))
        variables, data = np.flatnonzero(used & is_variable), np.flatnonzero(used & ~is_variable)
        kernel = Kernel(self.graph, symbols[variables], symbols[data], int(objective), rows)
        return Compiled(kernel, variables, data)


def _worthwhile_reduction(model: Model) -> Reduction:
    """A few defined variables stay, since the integrator then follows them to its tolerance."""
    count, none = len(model.algebraics), np.zeros(0, np.int32)
    if count >= _WORTH_ELIMINATING and count - len(reduction(model).kept) >= _WORTH_ELIMINATING:
        return reduction(model)
    return Reduction(model, np.arange(count), none, none)


def _with_parameters(model: Model, lifted: Ints) -> Model:
    """The model whose equations hold a hidden parameter for each lifted symbol."""
    scope = model.scope
    if not len(lifted):
        return model
    nodes = np.array(
        [scope.symbol("a point value or an integral", Kind.PARAMETER) for _ in lifted], np.int32
    )
    reach, unknown = np.full(len(nodes), np.inf), np.full(len(nodes), np.nan)
    guess = Guess(unknown, unknown)
    hidden = Variable(
        "", Kind.PARAMETER, nodes.shape, nodes, -reach, reach, unknown, guess, hidden=True
    )
    phases = [
        replace(
            p,
            equations=replace(
                p.equations, nodes=scope.graph.substitute(p.equations.nodes, lifted, nodes)
            ),
        )
        for p in model.phases
    ]
    return replace(
        model, parameters=Group(scope, [*model.parameters.variables, hidden]), phases=phases
    )


def starting_conditions(model: Model) -> dict[int, tuple[int, int]]:
    """The conditions that fix a state's start, each with that state and the side, 1 or -1, it is on."""
    points, known = model.points, np.flatnonzero(known_at_start(model)).tolist()
    first = points.where == model.phases[0].start
    symbol_of = dict(
        zip(points.expressions[first].tolist(), points.symbols[first].tolist(), strict=True)
    )
    sides = {(symbol_of.get(int(model.states.nodes[j])), int(model.initial[j])): j for j in known}
    return {
        row: (sides[pair], sign)
        for row, stated in enumerate(model.conditions.statements)
        for sign, pair in ((1, (stated.left, stated.right)), (-1, (stated.right, stated.left)))
        if stated.sign == "==" and pair in sides
    }


def _undecided_conditions(model: Model) -> Ints:
    """The conditions that do not hold by construction."""
    return np.setdiff1d(np.arange(len(model.conditions)), list(starting_conditions(model)))
