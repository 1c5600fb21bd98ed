"""The unknowns of a shooting program, and how the inputs of its integrations follow from them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.model.variables import PiecewiseLinear
from dynopt_cpp.shooting.formulation import Formulation
from dynopt_cpp.shooting.limits import known_at_start
from dynopt_cpp.transcription.guess import Guess, joined
from dynopt_cpp.transcription.horizon import SAME, Horizon, Mesh
from dynopt_cpp.transcription.layout import BORDER
from dynopt_cpp.transcription.scaling import is_free_time


@dataclass(frozen=True)
class Sparse:
    """A matrix as triplets."""

    rows: Ints
    columns: Ints
    values: Floats


def totals(places: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values at each of `count` places."""
    return np.asarray(np.bincount(places, values, count), float)


class Layout:
    """The inputs are each piece's parameters and then each segment's starting states.

    They are `base + matrix @ (unknowns - offsets)`. A piece is an interval of the mesh. A segment
    starts at t0, at each jump and, if `multiple`, at each piece. An unknown's `kind` is its row
    among the curves, the parameters and then the lifted symbols.
    """

    def __init__(
        self, formulation: Formulation, horizon: Horizon, mesh: Mesh, multiple: bool
    ) -> None:
        model = self.model = formulation.model
        self.formulation, self.horizon, self.mesh = formulation, horizon, mesh
        counts = [len(shares) - 1 for shares in mesh]
        self.first_of_stage = np.cumsum([0, *counts])
        self.stage = np.repeat(np.arange(len(mesh)), counts)
        self.nominal = horizon.times(mesh)
        self.spans = np.diff(horizon.boundaries)[self.stage] * np.concatenate(
            [np.diff(s) for s in mesh]
        )
        self.duration = float(np.ptp(horizon.boundaries))
        self.spans /= self.duration
        self.pieces, states = len(self.stage), len(model.states)

        self.jumps = [k for k, phase in enumerate(model.phases) if phase.jump is not None]
        opens = np.full(self.pieces, multiple)
        opens[self.first_of_stage[[0, *self.jumps]]] = True
        self.first_piece = np.append(np.flatnonzero(opens), self.pieces)
        self.segment, self.segments = np.cumsum(opens) - 1, int(opens.sum())
        self.jump_segments = self.segment[self.first_of_stage[self.jumps]]
        self.linked = np.setdiff1d(np.arange(1, self.segments), self.jump_segments)

        width = len(formulation.is_moving)
        self.parameters = np.arange(self.pieces * width).reshape(self.pieces, width)
        self.starts = self.parameters.size + np.arange(self.segments * states).reshape(
            self.segments, states
        )
        self.base = np.zeros(self.parameters.size + self.starts.size)
        self.unknowns = 0
        self._labels: list[list[Floats]] = []
        self._entries: list[list[Floats]] = []
        self._place_parameters()
        self._place_starts()
        self._place_controls()
        kinds, stages, self.times = map(np.concatenate, zip(*self._labels, strict=True))
        self.kinds, self.stages = kinds.astype(int), stages.astype(int)
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        self.matrix = Sparse(rows[values != 0], columns[values != 0], values[values != 0])

        lifted = np.full(len(formulation.lifting.lifted), np.inf)
        self.lower = np.append(joined(model, "lower"), -lifted)[self.kinds]
        self.upper = np.append(joined(model, "upper"), lifted)[self.kinds]
        self.offsets = np.zeros(self.unknowns)
        self.offsets[: len(model.parameters)] = self._origins

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """The piece that holds each nominal time, the earlier at a mesh point, and the share of it."""
        stages, shares = self.horizon.place(times)
        pieces, inside = np.zeros(len(times), int), np.zeros(len(times))
        for k, points in enumerate(self.mesh):
            here = stages == k
            own = np.searchsorted(points[1:-1] + SAME, shares[here])
            pieces[here] = self.first_of_stage[k] + own
            near_end = shares[here] > points[own + 1] - SAME
            inside[here] = np.where(
                near_end, 1.0, (shares[here] - points[own]) / np.diff(points)[own]
            )
        return pieces, inside

    def encode(self, guess: Guess) -> Floats:
        """The unknowns in natural units. Lifted symbols get 1."""
        unknowns, given = np.ones(self.unknowns), len(self.border)
        unknowns[: len(guess.parameters)] = guess.parameters
        times, column = np.unique(self.times[given:], return_inverse=True)
        if len(times):
            unknowns[given:] = guess.at(times, self.horizon.boundaries)[self.kinds[given:], column]
        return unknowns

    def _add(self, kinds: ArrayLike, stages: ArrayLike, times: ArrayLike) -> Ints:
        """New unknowns, with the times at which to read their guesses."""
        labels = np.broadcast_arrays(kinds, stages, times)
        self._labels.append([label.ravel() for label in labels])
        self.unknowns += labels[0].size
        return np.arange(self.unknowns - labels[0].size, self.unknowns).reshape(labels[0].shape)

    def _link(self, inputs: ArrayLike, unknowns: ArrayLike, factors: ArrayLike = 1.0) -> None:
        self._entries.append(
            [part.ravel() for part in np.broadcast_arrays(inputs, unknowns, factors)]
        )

    def _place_parameters(self) -> None:
        """The model's parameters and constants, and the clock of each piece."""
        model, formulation, ends = self.model, self.formulation, self.horizon.boundaries
        curves, count = (
            formulation.unknowns + len(model.controls),
            len(formulation.inner.parameters),
        )
        self.border = self._add(curves + np.arange(count), BORDER, 0.0)
        self._link(self.parameters[:, :count], self.border)
        self._origins = is_free_time(model)[curves:] * ends[0]
        self.base[self.parameters[:, : len(model.parameters)]] = self._origins
        self.base[self.parameters[:, count : formulation.start]] = np.append(
            self.horizon.constants, ends[0]
        )

        free = {node: k for k, node in enumerate(model.parameters.nodes.tolist())}
        for k, (phase, shares) in enumerate(zip(model.phases, self.mesh, strict=True)):
            clock = self.parameters[self.stage == k, formulation.start : formulation.coefficients]
            of_end = np.column_stack([shares[:-1], np.diff(shares)])
            for node, time, factors in (
                (phase.start, ends[k], [1, 0] - of_end),
                (phase.end, ends[k + 1], of_end),
            ):
                if node in free:
                    self._link(clock, free[node], factors)
                else:
                    self.base[clock] += (time - ends[0]) * factors

    def _place_starts(self) -> None:
        model, horizon, known = self.model, self.horizon, known_at_start(self.model)
        self.base[self.starts[0, known]] = model.evaluate_fixed(
            model.initial[known], horizon.parameters, horizon.constants
        )
        self._link(self.starts[0, ~known], self._add(np.flatnonzero(~known), 0, self.nominal[0]))
        firsts = self.first_piece[1:-1, None]
        times = self.nominal[firsts]
        just_after = times + 1e-12 * self.duration + 4e-14 * np.abs(times)
        self.nodes = self._add(
            np.arange(len(known)), np.arange(1, self.segments)[:, None], just_after
        )
        self._link(self.starts[1:], self.nodes)

    def _place_controls(self) -> None:
        model, formulation, times, grids = (
            self.model,
            self.formulation,
            self.nominal,
            self.horizon.grids(),
        )
        powers = formulation.degree + 1
        for v in model.controls.variables:
            components = np.arange(len(model.controls))[model.controls.slices[v.name]]
            levels = self.parameters[:, formulation.coefficients + powers * components]
            knots, linear = grids.get(v.name, times), isinstance(v.profile, PiecewiseLinear)
            last = np.maximum(np.searchsorted(knots, (times[:-1] + times[1:]) / 2) - 1, 0)
            edges = np.append(knots, times[-1])
            read_at = knots if linear else ((edges[:-1] + edges[1:]) / 2)[: last[-1] + 1]
            first_use = np.minimum(
                np.searchsorted(last, np.arange(len(read_at)) - linear), self.pieces - 1
            )
            values = self._add(
                formulation.unknowns + components,
                1 + self.segment[first_use, None],
                read_at[:, None],
            )
            if not linear:
                self._link(levels, values[last])
                continue
            following = np.minimum(last + 1, len(knots) - 1)
            gaps = np.where(following > last, knots[following] - knots[last], np.inf)
            passed = np.round((times[:-1] - knots[last]) / gaps, 13)[:, None]
            rise = (np.diff(times) / gaps)[:, None]
            self._link(levels, values[last], 1 - passed)
            self._link(levels, values[following], passed)
            self._link(levels + 1, values[last], -rise)
            self._link(levels + 1, values[following], rise)
