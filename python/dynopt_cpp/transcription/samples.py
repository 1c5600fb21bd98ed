"""The kernel of all that is stated at single times: the objective, the conditions and the jumps."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dynopt_cpp.arrays import Ints
from dynopt_cpp.model.ops import ONE, ZERO, Op
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.transcription.element import Element, Kernel
from dynopt_cpp.transcription.lifting import lifting


@dataclass(frozen=True)
class Samples:
    """One kernel, used once. Its rows are the border's, the jumps', the `openings` and the `rooms`.

    Input k is column `columns[k]` of the element that holds sample `owners[k]`; the column after
    the last is the sample's own share of its stage. The samples are the model's point values, then
    the start and the end of each stage. The first `unknowns` inputs are the kernel's variables.
    """

    kernel: Kernel
    owners: Ints
    columns: Ints
    unknowns: int
    openings: list[tuple[int, int]]  # path constraints imposed at a stage's start: stage and row
    rooms: int  # how many distances of sampled controls from their bounds must be positive


class _Sampler:
    """Gives each sample its own copy of the element's symbols that it uses."""

    def __init__(self, element: Element) -> None:
        self.element, self.graph = element, element.model.graph
        self.share = self.graph.symbol(Kind.INTERNAL)
        self.template = np.append(element.symbols, self.share)
        columns = element.columns
        shared = np.concatenate([columns.border, columns.constants])
        self.local = np.ones(len(self.template), bool)
        self.local[shared] = False
        self.parts = [(self.template[shared], np.zeros(len(shared), int), shared)]
        self._instants: dict[tuple[int, int], Ints] = {}

    def place(self, phase: int, time: int) -> int:
        """Where in its element a time falls. In a fixed stage it follows constants in the time."""
        graph, stage = self.graph, self.element.model.phases[phase]
        share = self.share
        if graph.kinds(time) & Kind.CONSTANT and not graph.kinds(self.element.duration(phase)):
            share = graph.binary(
                Op.DIVIDE,
                graph.binary(Op.SUBTRACT, time, stage.start),
                self.element.duration(phase),
            )
        left, right = self.element.shares(phase)
        return graph.binary(
            Op.DIVIDE,
            graph.binary(Op.SUBTRACT, share, left),
            graph.binary(Op.SUBTRACT, right, left),
        )

    def sample(self, expressions: Ints, phase: int, place: int, owners: Ints | list[int]) -> Ints:
        """The expressions at one place, for each of the samples in turn."""
        graph, model = self.graph, self.element.model
        if not len(expressions):
            return expressions
        if (phase, place) not in self._instants:
            self._instants[phase, place] = self.element.instants(phase, np.array([place]))
        nodes = graph.substitute(expressions, model.instant, self._instants[phase, place])
        reached = graph.reachable(nodes)
        found = reached[np.minimum(np.searchsorted(reached, self.template), len(reached) - 1)]
        used = np.flatnonzero((found == self.template) & self.local)
        if not len(used):
            return np.tile(nodes, len(owners))
        copies = graph.symbols(len(owners) * len(used), Kind.INTERNAL)
        self.parts.append((copies, np.repeat(owners, len(used)), np.tile(used, len(owners))))
        return graph.substitute(nodes, self.template[used], copies)


def sample_kernel(element: Element, phases: Ints, extended: bool) -> Samples:
    """The kernel, given the stage that each of the model's point values falls in."""
    model, graph, sampler = element.model, element.model.graph, _Sampler(element)
    points, plan = model.points, lifting(model)
    starts = len(points) + 2 * np.arange(len(model.phases))
    values = _point_values(sampler, points.expressions, np.arange(len(points)), phases, starts)

    own = np.isin(points.symbols, plan.lifted) if len(plan.lifted) else np.zeros(len(points), bool)
    terms = graph.substitute(plan.terms, points.symbols[~own], values[~own])
    defining = len(terms) - len(plan.lifted) + np.searchsorted(plan.lifted, points.symbols[own])
    terms[defining] = graph.map(Op.SUBTRACT, terms[defining], values[own])

    rows = [terms[1:]]
    for k, phase in enumerate(model.phases):
        if phase.jump is not None:
            before = sampler.sample(phase.jump, k - 1, ONE, [starts[k] - 1])
            rows.append(
                graph.map(
                    Op.SUBTRACT, sampler.sample(model.states.nodes, k, ZERO, [starts[k]]), before
                )
            )
    openings = _openings(model)
    for k, phase in enumerate(model.phases):
        rows.append(
            sampler.sample(
                phase.path.nodes[[r for s, r in openings if s == k]], k, ZERO, [starts[k]]
            )
        )
    rooms, samples = _rooms(element)
    rows.append(_point_values(sampler, rooms, samples, phases, starts))

    symbols, owners, columns = (np.concatenate(part) for part in zip(*sampler.parts, strict=True))
    is_data = (columns >= element.columns.unknowns) & (not extended)
    order = np.argsort(is_data, kind="stable")
    kernel = Kernel(graph, symbols[~is_data], symbols[is_data], int(terms[0]), np.concatenate(rows))
    return Samples(
        kernel, owners[order], columns[order], int((~is_data).sum()), openings, len(rooms)
    )


def _point_values(
    sampler: _Sampler, expressions: Ints, samples: Ints, phases: Ints, starts: Ints
) -> Ints:
    """Each expression at its sample's time. At a stage's end the polynomials need only one node."""
    model = sampler.element.model
    values = np.zeros(len(samples), np.int32)
    if not len(samples):
        return values
    where, interior = model.points.where[samples], np.ones(len(samples), bool)
    ends = [(model.phases[0].start, 0, ZERO, starts[0])]
    ends += [(phase.end, k, ONE, starts[k] + 1) for k, phase in enumerate(model.phases)]
    for time, phase, place, owner in ends:
        chosen = where == time
        values[chosen] = sampler.sample(expressions[chosen], phase, place, [owner])
        interior &= ~chosen
    if not interior.any():
        return values

    groups: dict[tuple[int, int, int], list[int]] = {}
    times = np.where(model.graph.kinds_of(where) & Kind.CONSTANT, where, ZERO)
    keys = zip(
        *(part[interior].tolist() for part in (expressions, phases[samples], times)), strict=True
    )
    for index, key in zip(np.flatnonzero(interior).tolist(), keys, strict=True):
        groups.setdefault(key, []).append(index)
    for (expression, phase, time), members in groups.items():
        place = sampler.place(phase, time)
        values[members] = sampler.sample(np.array([expression]), phase, place, samples[members])
    return values


def _rooms(element: Element) -> tuple[Ints, Ints]:
    """The distances of controls from their bounds, and the point values that those controls act on.

    A control's polynomial overshoots between and beyond its points, and an optimizer would use that.
    """
    model, graph, points = element.model, element.model.graph, element.model.points
    controls, pointwise = model.controls, element.columns.pointwise

    @cache
    def rooms_in(expression: int) -> list[int]:
        acting = pointwise[np.isin(controls.nodes[pointwise], _feeding(model, expression))]
        return [
            graph.binary(Op.SUBTRACT, *(controls.nodes[k], graph.constant(bounds[k]))[::order])
            for bounds, order in ((controls.lower, 1), (controls.upper, -1))
            for k in acting[np.isfinite(bounds[acting])].tolist()
        ]

    loose = graph.kinds_of(points.expressions) & (Kind.ALGEBRAIC | Kind.CONTROL) > 0
    for phase in model.phases if element.basis.radau else ():
        loose &= points.where != phase.end
    samples: dict[tuple[int, int], int] = {}
    if model.objective is not None and len(pointwise):
        for k in np.flatnonzero(loose).tolist():
            for room in rooms_in(int(points.expressions[k])):
                samples.setdefault((room, int(points.where[k])), k)
    return np.array([room for room, _ in samples], np.int32), np.array([*samples.values()], int)


def _feeding(model: Model, node: int) -> Ints:
    """The controls and algebraic variables in an expression, or tied to it by algebraic equations."""
    graph, kinds = model.graph, Kind.ALGEBRAIC | Kind.CONTROL
    equations = np.concatenate([phase.equations.nodes for phase in model.phases])
    symbols = np.append(model.algebraics.nodes, model.controls.nodes)
    rows, columns, _ = graph.jacobian(
        equations[graph.kinds_of(equations) & Kind.RATE == 0], symbols
    )
    reached = np.isin(symbols, model.scope.symbols_in([node], kinds))
    while True:
        tied = rows[reached[columns] & (columns < len(model.algebraics))]
        new = columns[np.isin(rows, tied) & ~reached[columns]]
        if not len(new):
            return symbols[reached]
        reached[new] = True


def _openings(model: Model) -> list[tuple[int, int]]:
    """The limits on states that nothing else would impose at the very start of a stage."""
    graph, openings = model.graph, []
    unknown = graph.kinds_of(np.maximum(model.initial, 0)) & Kind.PARAMETER > 0
    free = set(model.states.nodes[(model.initial < 0) | unknown].tolist())
    for k, phase in enumerate(model.phases):
        for row, (node, stated) in enumerate(
            zip(phase.path.nodes.tolist(), phase.path.statements, strict=True)
        ):
            if stated.sign == "==" or graph.kinds(node) & Kind.VARYING & ~Kind.TIME != Kind.STATE:
                continue
            if k == 0:
                needed = not free.isdisjoint(model.scope.symbols_in([node], Kind.STATE).tolist())
            else:
                needed = phase.jump is not None or stated.stage == k
            openings += [(k, row)] * needed
    return openings
