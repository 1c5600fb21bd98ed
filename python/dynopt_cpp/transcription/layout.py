"""Where each unknown, datum and row of a collocation program lies, on one mesh."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.variables import PiecewiseLinear
from dynopt_cpp.transcription.element import Element
from dynopt_cpp.transcription.horizon import SAME, Horizon, Mesh
from dynopt_cpp.transcription.motion import Motion

BORDER = -1


@dataclass(frozen=True)
class Knots:
    """The values of one control that has a profile: an unknown for each knot and component."""

    rows: Ints  # the components, among the curves
    unknowns: Ints  # by knot and component
    times: Floats  # nominal times at which to read a guess
    spans: Floats  # the share of the horizon that each knot governs


class Layout:
    """`table` has the places of each element's inputs in the vector of unknowns and then data.

    The data are the constants, the mesh's shares (stage after stage), the ramps' coefficients
    and the motion's.
    Each unknown has a `kind`: its row among the curves, or after those its place in the border.
    """

    def __init__(
        self, element: Element, horizon: Horizon, mesh: Mesh, grids: dict[str, Floats]
    ) -> None:
        model, columns = element.model, element.columns
        self.element, self.mesh = element, mesh
        self.sizes = [len(shares) - 1 for shares in mesh]
        self.firsts = np.cumsum([0, *self.sizes])  # each stage's first element
        count = int(self.firsts[-1])
        self.phase = np.repeat(np.arange(len(mesh)), self.sizes)
        jumps = np.cumsum([phase.jump is not None for phase in model.phases])
        self.stage = 1 + np.arange(count) + jumps[self.phase]  # a jump is a stage of its own
        self.nominal = horizon.times(mesh)
        self.table = np.empty((count, columns.width), np.int32)
        self.unknowns = 0
        self._labels: list[tuple[Ints, Ints, Ints]] = []
        self.knots: list[Knots] = []

        self._place_states()
        ramps = self._place_held_controls(horizon, grids)
        self.motion = Motion(horizon, mesh)
        self.junctions = self._place_junctions(horizon)
        curves = len(model.states) + len(model.algebraics) + len(model.controls)
        self.border = self._add(curves + np.arange(len(columns.border)), BORDER, False)
        self.table[:, columns.border] = self.border
        self.kinds, self.stages, self.dependent = (
            np.concatenate(part) for part in zip(*self._labels, strict=True)
        )
        del self._labels

        constants, shares = len(columns.constants), np.concatenate(mesh)
        self.table[:, columns.constants] = self.unknowns + np.arange(constants)
        self.table[:, columns.shares] = (self.unknowns + constants + np.arange(count) + self.phase)[
            :, None
        ] + [0, 1]
        first_ramp = self.unknowns + constants + len(shares)
        self.table[:, columns.ramps] = first_ramp + np.arange(ramps.size).reshape(ramps.shape)
        motion = self.motion.data
        self.table[:, columns.motion] = (
            first_ramp + ramps.size + np.arange(motion.size).reshape(motion.shape)
        )
        self.mesh_data = np.concatenate([shares, ramps.ravel(), motion.ravel()])

    def elements_of(self, phase: int) -> slice:
        """The elements of one stage."""
        return slice(self.firsts[phase], self.firsts[phase + 1])

    def holders(self, phases: Ints, shares: Floats) -> Ints:
        """The element that holds each place; at a mesh point, the one before."""
        elements = np.empty(len(phases), int)
        for k, points in enumerate(self.mesh):
            here = phases == k
            elements[here] = self.firsts[k] + np.searchsorted(points[1:-1] + SAME, shares[here])
        return elements

    def _add(self, kinds: Ints, stages: Ints | int, dependent: Ints | bool) -> Ints:
        labels = np.empty((3, *np.broadcast_shapes(kinds.shape, np.shape(stages))), np.int32)
        labels[0], labels[1], labels[2] = kinds, stages, dependent
        self._labels.append(
            (labels[0].ravel(), labels[1].ravel(), labels[2].ravel().astype(np.int8))
        )
        self.unknowns += labels[0].size
        return np.arange(self.unknowns - labels[0].size, self.unknowns).reshape(labels[0].shape)

    def _place_states(self) -> None:
        model, columns, table = self.element.model, self.element.columns, self.table
        states, determined = np.arange(len(model.states)), columns.at_points.shape[1]
        kinds = np.zeros(columns.own.stop, int)
        kinds[columns.at_points], kinds[columns.end] = np.arange(determined), states
        kinds[columns.controls] = determined + columns.pointwise
        kinds = kinds[columns.own]
        for k, phase in enumerate(model.phases):
            here, first = self.elements_of(k), self.firsts[k]
            if k == 0 or phase.jump is not None:
                table[first, columns.start] = self._add(states, self.stage[first] - 1, k > 0)
            else:
                table[first, columns.start] = table[first - 1, columns.end]
            table[here, columns.own] = self._add(kinds, self.stage[here, None], kinds < determined)
            table[here][1:, columns.start] = table[here][:-1, columns.end]

    def _place_junctions(self, horizon: Horizon) -> Ints:
        if horizon.regime is None or not len(horizon.regime.junctions):
            return np.zeros(0, int)
        nearest = self.motion.nearest
        first_use = np.searchsorted(nearest[:, 1], np.arange(len(horizon.regime.junctions)))
        unknowns = self._add(horizon.regime.junction_curves, self.stage[first_use], False)
        self.table[:, self.element.columns.junctions] = unknowns[nearest]
        return unknowns

    def _place_held_controls(self, horizon: Horizon, grids: dict[str, Floats]) -> Floats:
        model, columns, times = self.element.model, self.element.columns, self.nominal
        ramps = np.zeros((len(self.table), *columns.ramps.shape))
        ramp_of = np.cumsum(columns.linear) - 1
        for v in model.controls.variables:
            if v.profile is None:
                continue
            components = np.arange(len(model.controls))[model.controls.slices[v.name]]
            held, knots = np.searchsorted(columns.held, components), grids.get(v.name, times)
            piece = np.maximum(np.searchsorted(knots, (times[:-1] + times[1:]) / 2) - 1, 0)
            edges = np.append(knots, times[-1])
            linear = isinstance(v.profile, PiecewiseLinear)
            count = len(knots) if linear else piece[-1] + 1
            # A ramp's end value is first used by the piece before its knot.
            first_use = np.searchsorted(piece, np.arange(count) - linear)
            rows = columns.at_points.shape[1] + components
            unknowns = self._add(
                rows, self.stage[np.minimum(first_use, len(piece) - 1), None], False
            )
            self.table[:, columns.first_knot[held]] = unknowns[piece]
            middles = (edges[:-1] + edges[1:]) / 2
            spans = (
                np.diff(np.r_[times[0], middles[:-1], times[-1]])
                if linear
                else np.diff(edges)[:count]
            )
            self.knots.append(
                Knots(rows, unknowns, knots if linear else middles[:count], spans / np.ptp(times))
            )
            if linear:
                following = np.minimum(piece + 1, count - 1)
                self.table[:, columns.second_knot[ramp_of[held]]] = unknowns[following]
                gaps = np.where(following > piece, knots[following] - knots[piece], np.inf)
                starts, lengths = (
                    horizon.boundaries[self.phase],
                    np.diff(horizon.boundaries)[self.phase],
                )
                ramps[:, 0, ramp_of[held]] = ((starts - knots[piece]) / gaps)[:, None]
                ramps[:, 1, ramp_of[held]] = (lengths / gaps)[:, None]
        return ramps
