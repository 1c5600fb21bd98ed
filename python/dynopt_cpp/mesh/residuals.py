"""A model's equations, limits and integrands along a trajectory, between the collocation points."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.mesh.sizes import NUDGE, irregular
from dynopt_cpp.model.ops import ZERO, Tape
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import SIDE, Model
from dynopt_cpp.results.evaluation import functional_values
from dynopt_cpp.results.piecewise import lagrange
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.element import Basis, slopes_at_nodes
from dynopt_cpp.transcription.guess import joined
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.restrictions import LOOSE, path_columns

# The kinds of term in a row: a rate, a state whose rate is in the row, and so on.
RATE, OWN_STATE, OTHER, ALGEBRAIC, CONTROL = range(5)


@dataclass(frozen=True)
class Probes:
    """Places in an element: the points of a Gauss rule, the collocation points, and both ends."""

    places: Floats
    weights: Floats  # of the Gauss rule
    running: Floats  # from values at its points to the integrals up to each, and to the end
    at_points: slice
    values: Floats  # from values at the nodes to values at the places
    slopes: Floats
    through_points: Floats  # from values at the collocation points to those at the Gauss points


@cache
def probes_of(basis: Basis, panels: int) -> Probes:
    """The probes with a Gauss rule, of two points more than the basis, on each of some panels."""
    roots, weights = np.polynomial.legendre.leggauss(basis.points + 2)
    roots, weights = (roots + 1) / 2, weights / 2
    within = roots[:, None] * (weights @ lagrange(roots, np.outer(roots, roots)))
    running = np.kron(np.eye(panels), within) + np.kron(np.tri(panels, k=-1), 0 * within + weights)
    gauss = (np.arange(panels)[:, None] + roots).ravel() / panels
    weights = np.tile(weights, panels) / panels
    places = np.concatenate([gauss, basis.nodes[1:], [0.0, 1.0]])
    values = lagrange(basis.nodes, places)
    return Probes(
        places,
        weights,
        np.vstack([running / panels, weights]),
        slice(len(gauss), len(gauss) + basis.points),
        values,
        values @ slopes_at_nodes(tuple(basis.nodes)),
        lagrange(basis.nodes[1:], gauss),
    )


def depends_on_time(model: Model) -> bool:
    """Whether the time itself appears in an equation, a path constraint or an integrand."""
    stated = [rows.nodes for phase in model.phases for rows in (phase.equations, phase.path)]
    kinds = model.graph.kinds_of(np.concatenate([*stated, model.integrals.expressions]))
    return bool((kinds & Kind.TIME).any())


class _Compiled:
    """One stage's rows (equations, path constraints and integrands), and the first two's slopes."""

    def __init__(self, model: Model, phase: int) -> None:
        graph, stage, integrals = model.graph, model.phases[phase], model.integrals
        path = np.full(len(model.path_statements), ZERO)
        path[path_columns(model, phase)] = stage.path.nodes
        here = (integrals.where == phase) | (integrals.where < 0)
        stated = np.concatenate([stage.equations.nodes, path])
        inputs = np.concatenate([model.instant, model.fixed, lifting(model).lifted])
        self.values = Tape(
            graph, inputs, np.r_[stated, np.where(here, integrals.expressions, ZERO)]
        )
        self.differential: Bools = graph.kinds_of(stage.equations.nodes) & Kind.RATE > 0

        unknowns = joined(model, "nodes")
        rows, columns, slopes = graph.jacobian(stated, np.concatenate([unknowns, model.rates]))
        of_rate = columns >= len(unknowns)
        columns = columns - of_rate * len(unknowns)
        groups = np.cumsum([len(model.states), len(model.algebraics), len(model.controls)])
        kinds = np.array([OTHER, ALGEBRAIC, CONTROL, OTHER])[
            np.searchsorted(groups, columns, "right")
        ]
        pairs = rows.astype(int) * len(unknowns) + columns
        kinds[np.isin(pairs, pairs[of_rate])] = OWN_STATE
        kinds[of_rate] = RATE
        # A limit on a control's rate has no other size if it is active throughout.
        limits, controls, by_rate = graph.jacobian(path, model.control_rates)
        self.rows = np.append(rows, len(stage.equations) + limits)
        self.columns = np.append(columns, groups[1] + controls)
        self.kinds = np.append(kinds, np.full(len(limits), RATE))
        self.slopes = Tape(graph, inputs, np.append(slopes, by_rate))

        # Under a constraint of index 3, x' = v does not determine x, but v.
        count = len(self.differential)
        driven = np.bincount(rows, (kinds == ALGEBRAIC) | (kinds == CONTROL), len(stated)) > 0
        defining = np.bincount(rows, kinds == ALGEBRAIC, len(stated)) > 0
        constraints = np.flatnonzero(~self.differential & ~defining[:count])
        held = np.isin(columns, columns[np.isin(rows, constraints)]) & of_rate
        self.reversed: Bools = ((np.bincount(rows, held, len(stated)) > 0) & ~driven)[:count]


@dataclass(frozen=True)
class Residuals:
    """Arrays by row, element and probe, with the controls clipped to their bounds.

    `terms` has, by kind, row and element, the sum of the slopes' magnitudes times the variables'
    sizes; its rows are the equations and then the path constraints.
    """

    probes: Probes
    lengths: Floats
    curves: Floats  # not clipped
    equations: Floats
    path: Floats
    integrands: Floats
    lifted: Floats
    nudge: Floats  # a small change of `model.instant`, `model.fixed` and the lifted symbols
    integrand_responses: Floats  # to that, by integral and element
    differential: Bools  # by equation and element
    reversed: Bools  # likewise: it differentiates a state that a constraint holds
    terms: Floats
    control_terms: list[tuple[slice, Ints, Ints, Floats]]  # elements, rows, controls and terms


def residuals(
    model: Model, trajectory: Trajectory, probes: Probes, positions: Floats, sizes: Floats
) -> Residuals:
    """Evaluate a trajectory whose mesh points have those positions."""
    curves, phases = trajectory.curves, positions[:-1].astype(int)
    span = np.ptp(trajectory.boundaries)
    lengths = np.diff(positions) * np.diff(trajectory.boundaries)[phases]  # exact on a late clock
    lengths = np.maximum(lengths, max(1e-20 * span, 1e-200))
    values = curves.values @ probes.values.T
    symbols = lifting(model).lifted
    known = functional_values(model, trajectory, symbols)
    lifted = np.array([known[symbol] for symbol in symbols.tolist()])
    inputs = _inputs(model, trajectory, probes, lengths, values, lifted)
    steps, varying = _nudge(model, sizes, span), len(curves.values)

    equations, stated = len(model.phases[0].equations), len(model.path_statements)
    stated += equations
    rows = np.empty((stated + len(model.integrals), *values.shape[1:]))
    nudged = np.empty((len(model.integrals), len(lengths)))
    terms = np.empty((CONTROL + 1, stated, len(lengths)))
    marks, control_terms = np.empty((2, equations, len(lengths)), bool), []
    middle = len(probes.weights) // 2
    firsts = np.searchsorted(phases, np.arange(len(model.phases) + 1))
    for k in range(len(model.phases)):
        stage: _Compiled = model.keep(("residuals", k), lambda k=k: _Compiled(model, k))  # type: ignore[misc]
        here, count = slice(firsts[k], firsts[k + 1]), firsts[k + 1] - firsts[k]
        flat = inputs[:, here].reshape(len(inputs), -1)
        rows[:, here] = stage.values(flat).reshape(len(rows), count, len(probes.places))
        if len(nudged):
            nudged[:, here] = stage.values(inputs[:, here, middle] + steps[:, None])[stated:]
        slopes = np.abs(stage.slopes(inputs[:, here, middle])) * sizes[stage.columns, None]
        slopes[~np.isfinite(slopes)] = 0.0
        cells = (stage.kinds * stated + stage.rows)[:, None] * count + np.arange(count)
        sums = np.bincount(cells.ravel(), slopes.ravel(), terms[..., here].size)
        terms[..., here] = sums.reshape(CONTROL + 1, stated, count)
        marks[:, :, here] = np.stack([stage.differential, stage.reversed])[..., None]
        chosen = (stage.kinds == CONTROL) & (stage.rows < equations)
        controls = stage.columns[chosen] - (varying - len(model.controls))
        control_terms.append((here, stage.rows[chosen], controls, slopes[chosen]))
    return Residuals(
        probes,
        lengths,
        values,
        rows[:equations],
        rows[equations:stated],
        rows[stated:],
        lifted,
        steps,
        nudged - rows[stated:, :, middle],
        marks[0],
        marks[1],
        terms,
        control_terms,
    )


def _nudge(model: Model, sizes: Floats, span: float) -> Floats:
    groups = np.cumsum([len(model.states), len(model.algebraics) + len(model.controls)])
    states, loose, parameters = np.split(NUDGE * sizes * irregular(len(sizes)), groups)
    before = np.zeros(len(model.controls) + 2)  # the controls' rates, and the time
    after = np.zeros(len(model.constants) + len(lifting(model).lifted))
    return np.concatenate([states, states / max(span, 1e-200), loose, before, parameters, after])


def _inputs(
    model: Model,
    trajectory: Trajectory,
    probes: Probes,
    lengths: Floats,
    values: Floats,
    lifted: Floats,
) -> Floats:
    """The values of `model.instant`, `model.fixed` and the lifted symbols at all probes."""
    curves, states = trajectory.curves, len(model.states)
    determined = states + len(model.algebraics)
    lower, upper = (joined(model, side)[: len(values), None, None] for side in ("lower", "upper"))
    inside = np.clip(values, lower, upper)  # a state's bound may be all that keeps a root real
    changes = curves.values - curves.values[..., :1]
    slopes = changes @ probes.slopes.T / lengths[:, None]
    places = np.stack([probes.places, np.clip(probes.places, SIDE, 1 - SIDE)])[:, None]
    fixed = np.append(trajectory.fixed, lifted)
    return np.concatenate(
        [
            inside[:states],
            slopes[:states],
            values[states:determined],
            inside[determined:],
            slopes[determined:],
            curves.mesh[:-1, None] + lengths[:, None] * places,
            np.broadcast_to(fixed[:, None, None], (len(fixed), *values.shape[1:])),
        ]
    )


@dataclass(frozen=True)
class Limits:
    """The limits that exist, numbered as in a `Regime`. Path equalities count as two limits."""

    numbers: Ints
    signs: Floats  # 1 for a lower limit, -1 for an upper
    rows: Ints  # among the curves and then the path constraints
    levels: Floats
    may_jump: Bools
    is_control_bound: Bools

    @staticmethod
    def of(model: Model) -> "Limits":
        """The model's limits."""
        return model.keep("limits", lambda: _limits(model))


def _limits(model: Model) -> Limits:
    states, graph, stated = len(model.states), model.graph, model.path_statements
    curves = states + len(model.algebraics) + len(model.controls)
    lower = np.r_[
        joined(model, "lower")[:curves], [-np.inf if s.sign == "<=" else 0 for s in stated]
    ]
    upper = np.r_[
        joined(model, "upper")[:curves], [np.inf if s.sign == ">=" else 0 for s in stated]
    ]
    sides, rows = np.nonzero(np.abs([lower, upper]) < 1e19)
    loose = [(graph.kinds(s.left) | graph.kinds(s.right)) & LOOSE > 0 for s in stated]
    return Limits(
        numbers=rows + curves * np.where(rows < curves, sides, 1),
        signs=np.where(sides, -1.0, 1.0),
        rows=rows,
        levels=np.where(sides, upper[rows], lower[rows]),
        may_jump=np.append(np.arange(curves) >= states, np.array(loose, bool))[rows],
        is_control_bound=(rows >= curves - len(model.controls)) & (rows < curves),
    )


def slacks(model: Model, found: Residuals, sizes: Floats) -> tuple[Floats, Floats]:
    """The room left at each limit, relative to the limit's size; and those sizes."""
    limits, curves = Limits.of(model), len(found.curves)
    terms = found.terms[:, len(found.equations) :].copy()
    terms[RATE] /= found.lengths.sum()
    reach = np.abs(np.nan_to_num(found.path, posinf=0, neginf=0)).max(axis=(1, 2))
    scales = np.append(sizes[:curves], np.maximum(terms.max(axis=(0, 2)), reach))[limits.rows]
    scales[scales == 0] = 1.0
    values = np.concatenate([found.curves, found.path])[limits.rows]
    room = (values - limits.levels[:, None, None]) * (limits.signs / scales)[:, None, None]
    if len(model.phases) > 1:  # a stage that lacks a constraint has all the room
        for k, (here, *_) in enumerate(found.control_terms):
            lacks = ~np.isin(limits.rows - curves, path_columns(model, k)) & (limits.rows >= curves)
            room[lacks, here] = 1.0
    return room, scales
