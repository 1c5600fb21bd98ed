"""The corners of linear tables, abs, max and min, rounded off by short parabolas.

Newton's method may hop across a corner for ever, even one that a state only passes. With a
continuous slope it settles, and the solutions approach the stated problem's as the rounding shrinks.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.diagnosis.probing import guessed
from dynopt_cpp.diagnosis.sources import behind, sources
from dynopt_cpp.mesh.breaks import patience
from dynopt_cpp.mesh.sizes import curve_sizes
from dynopt_cpp.model.expression import Expr
from dynopt_cpp.model.ops import Op, Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.reformulation.derived import Derived, Draft
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.run import Run

_ROUNDINGS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_ITERATIONS = 2000  # for each rounding
_MOST_HINGES = 30
_ACCURACY = 1e-6
_SLOPES: dict[int, list[float]] = {Op.ABS: [-1, 1], Op.MAXIMUM: [0, 1], Op.MINIMUM: [1, 0]}


def linear_tables(model: Model) -> list[int]:
    """The lookups with straight pieces that join, at a place that depends on the unknowns."""
    graph = model.graph
    nodes = behind(model, [source.node for source in sources(model)])
    unknown = graph.kinds_of(nodes) & ~(Kind.TIME | Kind.CONSTANT) > 0
    found = []
    for node in nodes[unknown & (graph.ops(nodes) == Op.TABLE)].tolist():
        breaks = graph.table_breaks(node)
        inside = breaks[:-1] + 0.3 * np.diff(breaks)
        values = _looked_up(model, node, breaks)
        gaps = _looked_up(model, node, inside) - np.interp(inside, breaks, values)
        if np.abs(gaps).max(initial=0.0) < 1e-9 * np.ptp(values):
            found.append(node)
    return found


def hinged(model: Model, tables: list[int]) -> Derived | None:
    """The model with the short tables of controls as sums of maxima, whose kinks they may rest on."""
    graph, draft, images = model.graph, Draft(model), {}
    for node in tables:
        breaks, x = graph.table_breaks(node), Expr(model.scope, graph.operands(node)[0])
        if graph.kinds(node) & Kind.CONTROL and len(breaks) <= _MOST_HINGES:
            values = _looked_up(model, node, breaks)
            bends = np.diff(np.pad(np.diff(values) / np.diff(breaks), 1))
            hinges = [b * np.maximum(x - at, 0) for b, at in zip(bends, breaks, strict=True)]
            images[node] = sum(hinges, values[0]).node
    if not images:
        return None
    draft.substitute(images)
    return draft.finish()


def approached(
    model: Model,
    corners: list[int],
    failed: Solution,
    solve: Callable[[Model, Solution], Solution],
    run: Run,
) -> Solution | None:
    """Solve with the corners rounded less and less, until that changes the solution no more."""
    earlier = None
    for share in _ROUNDINGS if corners else ():
        plan = _rounded(model, corners, share)
        with patience(run, _ITERATIONS):
            solution = solve(plan.model, earlier or replace(failed, _duals={}))
        if run.is_over(solution.status):
            return replace(failed, status=solution.status, message=solution.message)
        if not solution.success:
            break
        if earlier and _has_settled(model, earlier, solution):
            return plan.restricted(solution)
        earlier = solution
    return None


def _rounded(model: Model, corners: list[int], share: float) -> Derived:
    """The model with each corner rounded over that share of a table's step or an argument's size."""

    def build() -> Derived:
        graph, draft, images = model.graph, Draft(model), dict[int, int]()
        for node in sorted(corners):  # the inner ones first
            operands = graph.substitute(graph.operands(node), list(images), list(images.values()))
            make = _table if graph.op(node) == Op.TABLE else _extreme
            images[node] = make(model, node, operands.tolist(), share)
        draft.substitute(images)
        return draft.finish()

    return model.keep(("rounded", tuple(corners), share), build)


def _has_settled(model: Model, earlier: Solution, later: Solution) -> bool:
    """Whether a tenth of the rounding has changed so little that what is left does not matter.

    The error shrinks at least as the rounding does, so a ninth of the change is left. The states
    also differ by their meshes, so they may change by more if the objective is all but still.
    """
    count, shares = len(model.states), np.linspace(0, 1, 101)
    old, new = (
        s._trajectory.curves(s.mesh[0] + shares * np.ptp(s.mesh))[:count] for s in (earlier, later)
    )
    changes = np.abs(new - old) / curve_sizes(model, later._trajectory)[:count, None]
    gain, allowed = abs(later.objective - earlier.objective), _ACCURACY * abs(later.objective)
    is_still = gain < 0.1 * allowed
    return gain <= 9 * allowed and changes.max(initial=0.0) <= (100 if is_still else 9) * _ACCURACY


def _looked_up(model: Model, node: int, places: Floats) -> Floats:
    lookup = model.graph.rebuild(node, [model.time] * 2)
    return Tape(model.graph, [model.time], [lookup])(places[None])[0]


def _table(model: Model, node: int, operands: list[int], share: float) -> int:
    breaks = model.graph.table_breaks(node)
    values, steps = _looked_up(model, node, breaks), np.diff(breaks)
    widths = share * np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    slopes = np.pad(np.diff(values) / steps, 1)
    return model.graph.lookup(_with_parabolas(model, breaks, values, slopes, widths), operands[0])


def _extreme(model: Model, node: int, operands: list[int], share: float) -> int:
    """abs(a), or max(a, b) and min(a, b) as b plus a bent function of a - b."""
    graph, zero = model.graph, np.zeros(1)
    size = guessed(model).magnitudes(graph.operands(node)).max(keepdims=True)
    table = _with_parabolas(model, zero, zero, np.array(_SLOPES[graph.op(node)]), share * size)
    if len(operands) == 1:
        return graph.lookup(table, operands[0])
    bent = graph.lookup(table, graph.binary(Op.SUBTRACT, *operands))
    return graph.binary(Op.ADD, operands[1], bent)


def _with_parabolas(
    model: Model, corners: Floats, values: Floats, slopes: Floats, widths: Floats
) -> int:
    """A table of lines, with one slope more than corners, and a parabola around each corner."""
    before, after = slopes[:-1], slopes[1:]
    pieces = np.zeros((2 * len(corners) + 1, 4))
    pieces[1::2, :3] = np.c_[values - before * widths, before, (after - before) / (4 * widths)]
    pieces[2::2, :2] = np.c_[values + after * widths, after]
    pieces[0, :2] = pieces[1, :2]
    return model.graph.add_table(np.c_[corners - widths, corners + widths].ravel(), pieces)
