"""One solve on the way to an accurate one, and what it says of its own errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.mesh import estimate
from dynopt_cpp.mesh.affine import affine_controls
from dynopt_cpp.mesh.breaks import Placed
from dynopt_cpp.mesh.functionals import totals
from dynopt_cpp.mesh.junctions import Plan, Survey, regrets
from dynopt_cpp.mesh.residuals import (
    OWN_STATE,
    RATE,
    Limits,
    Residuals,
    depends_on_time,
    probes_of,
    residuals,
    slacks,
)
from dynopt_cpp.mesh.sizes import curve_sizes
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.variables import PiecewiseLinear, Profile
from dynopt_cpp.results.arcs import ON_LIMIT, contacts, means, snapped
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.solution import Solution
from dynopt_cpp.transcription.element import Basis
from dynopt_cpp.transcription.horizon import SAME, distances

_SCANNED = 400  # panels over the horizon, at least, where a pulse in time could hide between probes
_STIFF = 30.0  # time constants in an element
_VANISHING = 1e-3  # of its response to a nudge: an objective below that is taken for a zero
_MOST_KINKS = 200


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution, and the plan of arcs that it was solved with. Errors are by element."""

    model: Model
    basis: Basis
    placed: Placed
    planned: Plan | None

    @property
    def solution(self) -> Solution:
        """What the solve returned."""
        return self.placed.solution

    @property
    def positions(self) -> Floats:
        """Those of the mesh points."""
        return self.placed.positions

    @cached_property
    def plan(self) -> Plan | None:
        """The plan, with its junctions where the solve put them."""
        return self.planned and self.planned.moved(self.placed.laid_out, self.positions)

    @cached_property
    def kept(self) -> Floats:
        """The positions that the next mesh must have too."""
        return np.union1d(self.placed.anchors(), self.plan.cuts() if self.plan else [])

    @cached_property
    def sizes(self) -> Floats:
        """Of the curves and parameters."""
        return curve_sizes(self.model, self.solution._trajectory)

    @cached_property
    def objective_size(self) -> float:
        """The objective's magnitude, or its response to a nudge if that is more."""
        if self.model.objective is None:
            return 1.0
        return totals(self.model, self.solution._trajectory, self._residuals).objective_size

    @cached_property
    def errors(self) -> Floats:
        """Of the states, the limits, the integrals and the objective, whichever is largest."""
        errors = np.max([self.state_errors, self.limit_errors, self.objective_errors], axis=0)
        return np.nan_to_num(errors, nan=1.0, posinf=1.0)

    @cached_property
    def objective_errors(self) -> Floats:
        """Of the objective and the integrals; the largest is that of the whole."""
        errors = estimate.quadrature_errors(self._residuals, self.basis)
        if self.model.objective is None:
            return errors
        weighted = estimate.objective_errors(self._residuals, self.solution._duals.get("equations"))
        size = abs(self.solution.objective)
        size = size if size > _VANISHING * self.objective_size else self.objective_size
        return np.maximum(errors, estimate.as_whole(weighted) / size)

    @cached_property
    def limit_errors(self) -> Floats:
        """The excess over limits between the collocation points."""
        return estimate.limit_errors(self.model, self._residuals, self._slacks[0])

    def layers(self, accuracy: float) -> Floats:
        """Points that close in on a kept one, beside which something happens much too fast to see.

        That is the transient of a stiff state, or a ramp that stands in for a jump.
        """
        terms, positions = self._residuals.terms, self.positions
        rates = terms[OWN_STATE] / np.where(terms[RATE] > 0, terms[RATE], np.inf)
        stiffness = rates.max(axis=0, initial=0.0) * self._residuals.lengths
        stiffness *= (stiffness > _STIFF) & (self.state_errors > 1e3 * accuracy)
        first = len(self.model.states) + len(self.model.algebraics)
        for row, profile in enumerate(self._profiles, first):
            if isinstance(profile, PiecewiseLinear) and profile.grid is None:
                rises = np.ptp(self._residuals.curves[row], axis=1) / self.sizes[row]
                steep = (rises > 0.1) & (rises * np.diff(positions) > accuracy)
                stiffness[1:-1] = np.maximum(stiffness, steep * _STIFF)[1:-1]
        is_kept, points = distances(positions, self.kept) <= SAME, [np.zeros(0)]
        for k in np.flatnonzero(stiffness).tolist():
            shares = 0.5 ** np.arange(4, min(np.log2(stiffness[k]) + 3, 40))
            for near, far in ((k, k + 1), (k + 1, k)):
                if is_kept[near]:
                    steps = (positions[far] - positions[near]) * shares
                    points.append(positions[near] + steps[np.abs(steps) > 1e-9 * positions[near]])
        return np.concatenate(points)

    @cached_property
    def state_errors(self) -> Floats:
        """Of the states, under the controls as they are."""
        return estimate.state_errors(self.model, self._residuals, self._weights, self.sizes)

    @cached_property
    def roughness(self) -> Floats:
        """Of the states, for want of better controls."""
        model, curves = self.model, self.solution._trajectory.curves
        degrees = self._degrees()
        chosen = np.flatnonzero(degrees[:, 0] >= 0)
        if not len(chosen) or model.objective is None:
            return np.zeros(len(self.positions) - 1)
        rows = chosen + len(model.states) + len(model.algebraics)
        controls = Piecewise(
            curves.mesh, curves.nodes, curves.values[rows] / self.sizes[rows, None, None]
        )
        kinks = [snapped(self.positions, kink) for kink in self.kinks.tolist()]
        inner, weights = self.positions[1:-1], self._weights.controls[chosen]
        loose, kinked = distances(inner, self.kept) > SAME, np.isin(inner, kinks)
        lengths = self._residuals.lengths
        ramps = np.array([isinstance(self._profiles[k], PiecewiseLinear) for k in chosen.tolist()])
        smooth = (loose & ~kinked) | ramps[:, None]  # a ramp cannot jump even where it should
        errors = estimate.roughness(controls, lengths, degrees[chosen], weights, smooth)
        if not (loose & kinked).any():
            return errors
        ends = self._residuals.curves[rows, :, -2:] / self.sizes[rows, None, None]
        return np.maximum(errors, estimate.jump_errors(ends, weights, loose & kinked))

    @cached_property
    def regrets(self) -> Floats:
        """Of the objective, by control, for holding a limit that it would gain by leaving."""
        if self.plan is None or self.model.objective is None:
            return np.zeros((1, len(self.positions) - 1))
        lengths, scales = self._residuals.lengths, self._slacks[1]
        gains = regrets(
            self.model, self.plan, self.positions, self.solution._duals, lengths, scales
        )
        return estimate.as_whole(gains) / self.objective_size

    @cached_property
    def kinks(self) -> Floats:
        """The positions at which controls meet or leave limits, other than between planned arcs."""
        limits, room = Limits.of(self.model), self._room
        active = room <= ON_LIMIT
        chosen = limits.may_jump & active.any(axis=(1, 2)) & ~active.all(axis=(1, 2))
        first = len(self.model.states) + len(self.model.algebraics)
        chosen[np.isin(limits.rows, first + np.flatnonzero(self._degrees()[:, 0] < 0))] = False
        for affine in affine_controls(self.model) if self.plan else ():
            chosen[affine.direct] = False
        periods = [contacts(self.positions, self.basis.nodes[1:], own) for own in room[chosen]]
        found = np.unique([edge for own in periods for period in own for edge in period])
        found = found[np.diff(found, prepend=-1.0) > 1e-7]
        return found if len(found) <= _MOST_KINKS else found[:0]

    def survey(self) -> Survey:
        """What the arcs are read from."""
        curves = self.solution._trajectory.curves
        rows = slice(len(curves.values) - len(self.model.controls), len(curves.values))
        levels = means(curves.select(rows))
        anchors = self.placed.anchors()
        return Survey(
            self.model, curves.mesh, self.positions, anchors, self._room, levels, self.sizes[rows]
        )

    def with_levels(self, levels: Floats) -> Solution:
        """The solution as a guess, with the controls at those levels where they are not NaN."""
        trajectory = self.solution._trajectory
        values = trajectory.curves.values.copy()
        given = ~np.isnan(levels)
        values[len(values) - len(levels) :][given] = levels[given, None]
        curves = replace(trajectory.curves, values=values)
        return replace(self.solution, _trajectory=replace(trajectory, curves=curves))

    def distance(self, other: "Trial") -> tuple[float, float]:
        """How much the states differ from those of another trial, and how much the objective."""
        states = slice(len(self.model.states))
        ours, theirs = (
            Piecewise(
                trial.positions, trial.basis.nodes, trial.solution._trajectory.curves.values[states]
            )
            for trial in (self, other)
        )
        places = self.positions[:-1] + np.diff(self.positions) * self.basis.nodes[1]
        gaps = np.abs(ours.values[..., 1] - theirs(places)) / self.sizes[states, None]
        change = abs(self.solution.objective - other.solution.objective)
        return float(gaps.max(initial=0.0)), change / self.objective_size

    @property
    def _profiles(self) -> list[Profile | None]:
        return [v.profile for v in self.model.controls.variables for _ in v.nodes]

    def _degrees(self) -> Ints:
        """By control and element; negative for a control that has a grid of its own."""

        def degree(profile: Profile | None) -> int:
            if profile is None:
                return self.basis.points - 1
            return int(isinstance(profile, PiecewiseLinear)) if profile.grid is None else -1

        own = list(map(degree, self._profiles))
        degrees = np.repeat(np.array(own, int)[:, None], len(self.positions) - 1, axis=1)
        if (regime := self.placed.horizon.regime) is not None:
            lowered = regime.degrees[regime.arcs_of(self.placed.laid_out)].T
            degrees = np.where(
                lowered < self.basis.points - 1, np.minimum(degrees, lowered), degrees
            )
        return degrees

    @cached_property
    def _residuals(self) -> Residuals:
        model = self.model
        longest = np.diff(self.positions).max() if depends_on_time(model) else 0.0
        affordable = 2e6 / max(self.solution._trajectory.curves.values.size, 1)
        panels = int(np.clip(min(_SCANNED * longest, affordable), 1, _SCANNED // 10))
        probes = probes_of(self.basis, panels)
        return residuals(model, self.solution._trajectory, probes, self.positions, self.sizes)

    @cached_property
    def _weights(self) -> estimate.Weights:
        model = self.model
        sampled = (model.graph.kinds_of(model.points.expressions) & Kind.ALGEBRAIC).any()
        on_points = (
            self.basis.radau
            and len(self.placed.horizon.pinned) >= len(set(model.points.where.tolist()))
            if sampled
            else True
        )
        return estimate.weights_of(model, self._residuals, not on_points)

    @cached_property
    def _slacks(self) -> tuple[Floats, Floats]:
        return slacks(self.model, self._residuals, self.sizes)

    @property
    def _room(self) -> Floats:
        return self._slacks[0][..., self._residuals.probes.at_points]
