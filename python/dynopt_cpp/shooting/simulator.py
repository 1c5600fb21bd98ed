"""The integrations of a shooting program: from its unknowns to its inputs and outputs."""

from collections import Counter
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.shooting.layout import Layout, Sparse
from dynopt_cpp.shooting.outer import Outer, ranks
from dynopt_cpp.shooting.sizes import Sizes
from dynopt_cpp.shooting.trace import Trace
from dynopt_cpp.simulation.integrators import Adaptive
from dynopt_cpp.simulation.outcomes import explain

_COARSE_RTOL = 1e-5  # for derivatives whose error has a second-order effect on the objective
_MOST_STEPS = 100_000  # in one piece
_MOST_ENTRIES = 40_000_000  # of the derivatives; each takes some 100 bytes in a solve


class Rule(IntEnum):
    """How outputs are differentiated, as in cpp/shooting/plan.hpp."""

    NONE = -1
    SENSITIVITIES = 0
    FORWARD = 1
    CENTRAL = 2
    EXPONENTIAL = 3


@dataclass(frozen=True)
class Plan:
    """See cpp/shooting/plan.hpp."""

    models: list[_core.integrate.TracedModel]
    options: _core.integrate.Options
    states: int
    first_quadrature: int
    quadratures: int
    watched: Ints
    first_piece: Ints
    stages: Ints
    live: Ints
    spans: Floats
    first_sample: Ints
    shares: Floats
    first_seed: Ints
    seed_inputs: Ints
    seed_directions: Ints
    seed_values: Floats
    input_sizes: Floats
    input_centres: Floats
    adjoint: bool
    slope_coarseness: float
    curvature_coarseness: float


class Simulator:
    """Takes scaled unknowns x, whose natural values are `layout.offsets + scales * x`.

    The variables of `outer` have derivatives at `rows` and `columns`. Each of these belongs to a
    `slot`: a place in `directions`, which lists the unknowns of each segment, or the place after.
    `forward` and `backward` multiply by that matrix and by its transpose.
    """

    def __init__(
        self,
        outer: Outer,
        sizes: Sizes,
        integrator: Adaptive,
        threads: int,
        curvature: str,
        rough_slopes: bool,
    ) -> None:
        layout = self.layout = outer.layout
        self.outer, self.sizes, self.integrator = outer, sizes, integrator
        self.scales = sizes.variables[layout.kinds]
        matrix = layout.matrix
        self._matrix = Sparse(
            matrix.rows, matrix.columns, matrix.values * self.scales[matrix.columns]
        )
        self.counts = Counter[str](simulations=0, sensitivity_runs=0)
        self.failure = ""  # of the last integration
        self.guesses = np.zeros((layout.segments, layout.formulation.dynamics[0].size))
        self.plan = self._plan(curvature, rough_slopes)
        self.shooter = _core.shooting.Shooter(self.plan, threads)
        self._place_outputs()

    def inputs(self, x: Floats) -> Floats:
        """The pieces' parameters, then the segments' starting states."""
        matrix, base = self._matrix, self.layout.base
        return base + np.bincount(matrix.rows, matrix.values * x[matrix.columns], len(base))

    def split(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The parameters by piece, and all variables at the start of each segment."""
        starts = self.guesses.copy()
        starts[:, : self.plan.states] = inputs[self.layout.starts]
        return inputs[self.layout.parameters], starts

    def run(self, x: Floats, rule: Rule = Rule.NONE) -> tuple[Floats, Floats] | None:
        """The variables of `outer` and, by that rule, their derivatives; None on a failure."""
        inputs = self.inputs(x)
        if not np.isfinite(inputs).all():
            self.failure = "an initial value or an unknown is not finite"
            return None
        self.counts["simulations" if rule == Rule.NONE else "sensitivity_runs"] += 1
        failure, outputs, ends, slopes = self.shooter.sweep(*self.split(inputs), rule)
        if self._failed(failure, inputs):
            return None
        if rule != Rule.NONE:  # an accepted point, so the next are likely to be near
            self.guesses[1:] = ends.reshape(self.guesses.shape)[:-1]
            slopes = slopes[self._needed]
        return np.concatenate([inputs, outputs]), np.concatenate([self._matrix.values, slopes])

    def trace(self, x: Floats) -> Trace | None:
        """The integrator's steps; None on a failure."""
        inputs = self.inputs(x)
        if not np.isfinite(inputs).all():
            return None
        parameters, starts = self.split(inputs)
        self.counts["simulations"] += 1
        (failure, *_), counts, ends, polynomials = self.shooter.trace(parameters, starts)
        return (
            None
            if self._failed(failure, inputs)
            else Trace(self.layout, parameters, counts, ends, polynomials)
        )

    def variable_sizes(self) -> Floats:
        """The typical size of each variable that is integrated."""
        formulation, duration = self.layout.formulation, self.layout.duration
        model, sizes = formulation.model, self.sizes.variables
        of_rates = (
            sizes[[model.rates.tolist().index(rate) for rate in formulation.rates]] / duration
        )
        own = np.r_[sizes[formulation.solved], self.sizes.integrals, of_rates]
        return own if len(own) else np.ones(1)

    def parameter_sizes(self) -> Floats:
        """The typical size of each piece's parameters."""
        layout, formulation, sizes = self.layout, self.layout.formulation, self.sizes.variables
        controls, fixed = np.split(sizes[formulation.unknowns :], [len(layout.model.controls)])
        others = np.full(formulation.coefficients - len(fixed), layout.duration)
        every = np.tile(
            np.r_[fixed, others, controls.repeat(formulation.degree + 1)], (layout.pieces, 1)
        )
        every[:, formulation.length] *= layout.spans
        return every

    def outer_sizes(self) -> Floats:
        """The typical size of each variable of the outer functions."""
        layout, outer, formulation = self.layout, self.outer, self.layout.formulation
        integrated, states = self.variable_sizes(), len(layout.model.states)
        quadratures = integrated[len(formulation.solved) :][: formulation.quadratures]
        sizes = np.empty(outer.size)
        sizes[layout.parameters] = self.parameter_sizes()
        sizes[outer.samples] = integrated[outer.kernels.watched]
        sizes[layout.starts] = sizes[outer.ends[:, :states]] = integrated[:states]
        sizes[outer.ends[:, states:]] = quadratures / layout.segments
        return sizes

    def _failed(self, failure: tuple[int, _core.integrate.Outcome] | None, inputs: Floats) -> bool:
        self.failure = ""
        if failure is not None:
            (piece, outcome), formulation = failure, self.layout.formulation
            origin, start, length = inputs[
                self.layout.parameters[piece, formulation.origin : formulation.coefficients]
            ]
            names = formulation.dynamics[self.layout.stage[piece]].names
            self.failure = explain(outcome, origin + start + length * outcome.time, names)
        return failure is not None

    def _plan(self, curvature: str, rough_slopes: bool) -> Plan:
        layout, outer, formulation = self.layout, self.outer, self.layout.formulation
        states, varying = len(layout.model.states), formulation.dynamics[0].varying
        places = np.hstack([layout.starts[layout.segment], layout.parameters[:, varying]])
        entries, pieces, inputs, directions, live = self._number_directions(places)
        sizes = np.hstack(
            [
                np.tile(self.sizes.variables[:states], (layout.pieces, 1)),
                self.parameter_sizes()[:, varying],
            ]
        )
        edges, coarseness = (
            np.arange(layout.pieces + 1),
            max(1, _COARSE_RTOL / self.integrator.rtol),
        )
        return Plan(
            models=[dynamics.core for dynamics in formulation.dynamics],
            options=self.integrator._options(self.variable_sizes(), _MOST_STEPS),
            states=states,
            first_quadrature=len(formulation.solved),
            quadratures=formulation.quadratures,
            watched=outer.kernels.watched,
            first_piece=layout.first_piece,
            stages=layout.stage,
            live=live,
            spans=layout.spans,
            first_sample=np.searchsorted(outer.sample_pieces, edges),
            shares=outer.sample_shares,
            first_seed=np.searchsorted(pieces, edges),
            seed_inputs=inputs,
            seed_directions=directions,
            seed_values=self._matrix.values[entries],
            input_sizes=sizes,
            input_centres=_centres(layout)[np.r_[:states, states + varying]],
            adjoint=curvature in ("differences", "fine differences"),
            slope_coarseness=coarseness if rough_slopes else 1.0,
            curvature_coarseness=coarseness if curvature == "differences" else 1.0,
        )

    def _number_directions(self, places: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints]:
        """Number each segment's unknowns in the order of their first effect.

        `places` has the inputs of each piece. Returns the seeds, as entries of the matrix with their
        pieces, inputs and directions, and the live directions of each piece.
        """
        layout, matrix = self.layout, self._matrix
        position = np.full(len(layout.base), places.size)
        np.minimum.at(position, places.ravel(), np.arange(places.size))
        entries = np.flatnonzero(position[matrix.rows] < places.size)
        entries = entries[np.argsort(position[matrix.rows[entries]], kind="stable")]
        pieces, inputs = np.divmod(position[matrix.rows[entries]], max(places.shape[1], 1))
        keys = layout.segment[pieces] * layout.unknowns + matrix.columns[entries]
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(first)
        first = first[order]
        segments = layout.segment[pieces[first]]
        before = np.searchsorted(segments, np.arange(layout.segments))
        numbers = np.arange(len(first)) - before[segments]
        live = (
            np.searchsorted(pieces[first], np.arange(layout.pieces), "right")
            - before[layout.segment]
        )

        self.directions = np.full((layout.segments, live.max()), -1)
        self.directions[segments, numbers] = matrix.columns[entries[first]]
        directions = numbers[np.argsort(order)][which]
        self.slots = np.full(len(matrix.rows), self.directions.size)
        self.slots[entries] = layout.segment[pieces] * live.max() + directions
        return entries, pieces, inputs, directions, live

    def _place_outputs(self) -> None:
        layout, outer = self.layout, self.outer
        sampled = outer.sample_pieces.repeat(outer.samples.shape[1])
        pieces = np.append(sampled, (layout.first_piece[1:] - 1).repeat(outer.ends.shape[1]))
        widths = self.plan.live[pieces]
        entries = int(widths.sum()) + self.directions.size * self.directions.shape[1]
        if entries > _MOST_ENTRIES:
            raise ModelError(
                f"the derivatives would have {entries:.2g} entries, and the limit is {_MOST_ENTRIES:.0e}; "
                "use fewer intervals or path points, another kind of shooting, or dy.Collocation"
            )
        slots = (layout.segment[pieces] * self.directions.shape[1]).repeat(widths) + ranks(widths)
        rows = np.arange(len(layout.base), outer.size).repeat(widths)
        self._needed = np.flatnonzero(outer.is_used[rows] | (rows >= outer.size - outer.ends.size))
        slots = slots[self._needed]
        self.rows = np.append(self._matrix.rows, rows[self._needed])
        self.columns = np.append(self._matrix.columns, self.directions.ravel()[slots])
        self.slots = np.append(self.slots, slots)
        entries, shape = np.arange(len(self.rows)), (outer.size, layout.unknowns)
        self.forward = _core.qp.SparseView(*shape, self.rows, self.columns, entries)
        self.backward = _core.qp.SparseView(*shape[::-1], self.columns, self.rows, entries)


def _centres(layout: Layout) -> Floats:
    """The middle of the bounds of the states and of a piece's parameters; infinite if one is open."""
    formulation = layout.formulation
    groups = formulation.model.states, formulation.inner.parameters, formulation.model.controls
    states, parameters, controls = (
        np.minimum(g.upper, 2e300) / 2 + np.maximum(g.lower, -1e300) / 2 for g in groups
    )
    others = np.full(formulation.coefficients - len(parameters), np.inf)
    return np.r_[states, parameters, others, controls.repeat(formulation.degree + 1)]
