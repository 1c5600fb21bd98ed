"""The nonlinear program of a model on one mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp import _core
from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory
from dynopt_cpp.transcription.element import Basis, Element, Kernel
from dynopt_cpp.transcription.guess import Guess, joined
from dynopt_cpp.transcription.horizon import Horizon, Mesh, mesh_at
from dynopt_cpp.transcription.layout import BORDER, Layout
from dynopt_cpp.transcription.lifting import lifting
from dynopt_cpp.transcription.restrictions import Ties, hold_bounds, hold_path, tie_kernel, ties
from dynopt_cpp.transcription.samples import Samples, sample_kernel

_AUTOMATIC_STAGE = -2
_MOST_ENTRIES = 400_000_000  # of the derivatives; each takes some 50 bytes in a solve


@dataclass(frozen=True)
class PhaseRows:
    """The rows of one stage. `equations` and `path` have the axes element, point and statement."""

    equations: Ints
    ends: Ints  # by element and state; none under Radau
    path: Ints


class _Block(NamedTuple):
    """A kernel's uses. Each has a row of `places`, with the `unknowns` first and then the data."""

    kernel: Kernel
    places: Ints
    unknowns: int
    rows: Ints


class Collocated:
    """The program `nlp`, with the maps between it and the model. One solve uses it at a time.

    Its rows are the elements', the ties of a regime, the conditions, those that define lifted
    symbols, the jumps, the path constraints at the stages' starts, and sampled controls' bounds. If
    `extended`, the constants and the mesh's data follow the unknowns as variables, so that the
    derivatives cover them too.
    """

    def __init__(self, horizon: Horizon, basis: Basis, mesh: Mesh, extended: bool = False) -> None:
        model = self.model = horizon.model
        self.horizon, self.basis, self.mesh, self.extended = horizon, basis, mesh, extended
        regime = horizon.regime
        moves = (regime is not None and len(regime.junctions) > 0, horizon.drift is not None)
        element = self.element = model.keep(
            ("element", basis, moves), lambda: Element(model, basis, *moves)
        )
        kernels = model.keep(
            ("kernels", element, extended),
            lambda: [element.kernel(k, extended) for k in range(len(mesh))],
        )
        _refuse_excess(
            sum(
                (k.entries + element.columns.width) * len(s)
                for (k, _), s in zip(kernels, mesh, strict=True)
            )
        )
        layout = self.layout = Layout(element, horizon, mesh, horizon.grids())
        phases, shares = horizon.place(horizon.nominal(model.points.where, "dy.at"))
        samples = model.keep(
            ("samples", element, extended, phases.tobytes()),
            lambda: sample_kernel(element, phases, extended),
        )
        self._labels: list[tuple[Ints, Bools, Floats, Floats]] = []
        self.row_count = 0
        self.constants, self.lower = horizon.constants, np.zeros(0)
        self.cold_start: Any = None  # the guess and scaling for these constants, once found
        self.phase_rows, element_rows = zip(
            *map(self._add_element_rows, range(len(mesh))), strict=True
        )
        tied = ties(layout, horizon)
        zero = np.zeros(1)
        tie_rows = [self._add_rows(layout.stage[t.elements], False, zero, zero) for t in tied]
        self._add_point_rows(samples)

        self.data = np.concatenate([layout.mesh_data, *(t.factors.ravel() for t in tied), shares])
        self.nlp = self._assembled(
            [
                *map(self._element_block, range(len(mesh)), kernels, element_rows),
                *self._tie_blocks(tied, tie_rows),
                self._sample_block(samples, phases, shares),
            ]
        )

    def _element_block(self, phase: int, made: tuple[Kernel, Ints], rows: Ints) -> _Block:
        (kernel, border_rows), table = made, self.layout.table[self.layout.elements_of(phase)]
        rows = np.hstack([rows, np.tile(self.first_point_row + border_rows, (len(table), 1))])
        return _Block(kernel, table, self.element.columns.unknowns, rows)

    def _tie_blocks(self, tied: list[Ties], rows: list[Ints]) -> Iterator[_Block]:
        first = self.layout.unknowns + len(self.constants) + len(self.layout.mesh_data)
        for (unknowns, factors, _), own in zip(tied, rows, strict=True):
            places = np.hstack([unknowns, first + np.arange(factors.size).reshape(factors.shape)])
            count, first = unknowns.shape[1], first + factors.size
            yield _Block(tie_kernel(self.model, count, self.extended), places, count, own)

    def _sample_block(self, samples: Samples, phases: Ints, shares: Floats) -> _Block:
        layout = self.layout
        stage_ends = np.stack([layout.firsts[:-1], layout.firsts[1:] - 1], axis=1).ravel()
        holders = np.concatenate([layout.holders(phases, shares), stage_ends])[samples.owners]
        is_share = samples.columns == self.element.columns.width
        places = layout.table[holders, np.where(is_share, 0, samples.columns)]
        first_share = layout.unknowns + len(self.constants) + len(self.data) - len(shares)
        places[is_share] = first_share + samples.owners[is_share]
        rows = np.arange(self.first_point_row, self.row_count)[None]
        return _Block(samples.kernel, places[None], samples.unknowns, rows)

    def _assembled(self, blocks: list[_Block]) -> _core.collocation.Assembly:
        layout, given = self.layout, len(self.constants) + len(self.data)
        row_stages, defining, row_lower, row_upper = (
            np.concatenate(p) for p in zip(*self._labels, strict=True)
        )
        del self._labels
        if (regime := self.horizon.regime) is not None:
            for k, own in enumerate(self.phase_rows):
                hold_path(layout, regime, k, own.path, row_lower, row_upper)
        more = np.zeros(given if self.extended else 0, int)
        stages, dependent = (
            np.append(layout.stages, more + BORDER),
            np.append(layout.dependent, more),
        )
        labels = _core.nlp.Structure(stages, row_stages, dependent, defining, [], [], [], [])
        shift, uses = 0 if self.extended else layout.unknowns, []
        for kernel, places, unknowns, rows in blocks:
            split = places.shape[1] if self.extended else unknowns
            uses.append((kernel, places[:, :split], places[:, split:] - shift, rows))
        nlp = _core.collocation.Assembly(labels, uses, given + layout.unknowns - shift)
        nlp.row_lower, nlp.row_upper = row_lower, row_upper  # zeros and infinities
        return nlp

    @property
    def final_time(self) -> int | None:
        """The place of a free final time among the unknowns."""
        parameters, end = self.model.parameters.nodes.tolist(), self.model.phases[-1].end
        return int(self.layout.border[parameters.index(end)]) if end in parameters else None

    def set_constants(self, constants: Floats) -> None:
        """Give the constants their values, and find the unknowns' bounds in natural units."""
        model, layout, columns = self.model, self.layout, self.element.columns
        if self.constants.tobytes() == constants.tobytes() and len(self.lower):
            return
        self.constants, self.cold_start = constants, None
        self.nlp.set_data(
            np.concatenate([np.zeros(layout.unknowns * self.extended), constants, self.data])
        )
        lifted = np.full(len(lifting(model).lifted), np.inf)
        self.lower = np.append(joined(model, "lower"), -lifted)[layout.kinds]
        self.upper = np.append(joined(model, "upper"), lifted)[layout.kinds]
        # A bound on a value that a condition fixes has been checked, and may leave no interior.
        for stated, places in (
            (model.initial, layout.table[0, columns.start]),
            (model.final, layout.table[-1, columns.end]),
        ):
            known = (stated >= 0) & (
                model.graph.kinds_of(np.maximum(stated, 0)) & Kind.PARAMETER == 0
            )
            self.lower[places[known]], self.upper[places[known]] = -np.inf, np.inf
        if self.horizon.regime is not None:
            hold_bounds(layout, self.horizon.regime, self.lower, self.upper)
        backward, forward = layout.motion.room
        self.lower[layout.junctions], self.upper[layout.junctions] = -backward, forward
        if self.horizon.drift is not None or self.horizon.latest < np.inf:
            places = layout.border[: len(model.parameters)]
            lower, upper = layout.motion.parameter_range()
            self.lower[places] = np.maximum(self.lower[places], lower)
            self.upper[places] = np.minimum(self.upper[places], upper)

    def encode(self, guess: Guess) -> Floats:
        """The unknowns in natural units. Lifted symbols get 1 for now."""
        layout, columns, model = self.layout, self.element.columns, self.model
        times, boundaries, table = layout.nominal, self.horizon.boundaries, layout.table
        places = np.append(self.basis.nodes[1:], [] if self.basis.radau else [1.0])
        inner = times[1:, None] - np.diff(times)[:, None] * (1 - places)
        jumps = [k for k, phase in enumerate(model.phases) if k == 0 or phase.jump is not None]
        starts = times[layout.firsts[jumps]] + 1e-9 * np.diff(times)[
            layout.firsts[jumps]
        ] * np.sign(jumps)
        values = guess.at(
            np.concatenate([inner.ravel(), starts, *(knots.times for knots in layout.knots)]),
            boundaries,
        )

        x = np.ones(layout.unknowns)
        states, determined = len(model.states), columns.at_points.shape[1]
        at_points = values[:, : inner.size].T.reshape(*inner.shape, -1)
        x[table[:, columns.end]] = at_points[:, -1, :states]
        x[table[:, columns.at_points]] = at_points[:, : self.basis.points, :determined]
        x[table[:, columns.controls]] = at_points[
            :, : self.basis.points, determined + columns.pointwise
        ]
        first = inner.size + len(jumps)
        x[table[layout.firsts[jumps]][:, columns.start]] = values[:states, inner.size : first].T
        for knots in layout.knots:
            x[knots.unknowns] = values[knots.rows, first : first + len(knots.times)].T
            first += len(knots.times)
        x[layout.border[: len(model.parameters)]] = guess.parameters
        x[layout.junctions] = 0.0
        return x

    def displacements(self, x: Floats, constants: Floats) -> Floats:
        """How far each mesh point has moved, from the unknowns in natural units."""
        parameters = x[self.layout.border[: len(self.model.parameters)]]
        return self.layout.motion.displacements(
            x[self.layout.junctions], np.concatenate([parameters, constants])
        )

    def curves(self, x: Floats, moved: Floats | None = None) -> Floats:
        """The values by curve, element and node, from the unknowns in natural units."""
        model, columns, basis = self.model, self.element.columns, self.basis
        inputs = np.concatenate([x, self.constants, self.data]).take(self.layout.table)
        states, determined = len(model.states), columns.at_points.shape[1]
        values = np.empty((determined + len(model.controls), len(inputs), basis.points + 1))
        values[:states] = inputs.take(columns.states, axis=1).transpose(2, 0, 1)
        if len(columns.loose_curves):
            loose = inputs.take(columns.loose, axis=1).transpose(2, 0, 1)
            values[columns.loose_curves] = loose @ basis.widen.T
        if len(columns.held):
            values[determined + columns.held] = inputs[:, columns.first_knot].T[..., None]
        if columns.linear.any():
            left, right = inputs[:, columns.shares].T[..., None]
            if moved is not None:
                gridded = ~columns.follows[:, None, None]
                left, right = left + gridded * moved[:-1, None], right + gridded * moved[1:, None]
            offset, slope = inputs[:, columns.ramps].transpose(1, 2, 0)[..., None]
            rise = (
                inputs[:, columns.second_knot] - inputs[:, columns.first_knot[columns.linear]]
            ).T
            values[determined + columns.held[columns.linear]] += rise[..., None] * (
                offset + slope * (left + (right - left) * basis.nodes)
            )
        return values

    def decode(self, x: Floats) -> Trajectory:
        """The trajectory, from the unknowns in natural units."""
        parameters = x[self.layout.border[: len(self.model.parameters)]]
        boundaries = np.maximum.accumulate(self.model.boundaries(parameters))
        mesh, moved = self.mesh, None
        if self.layout.motion.data.size:
            moved = np.nan_to_num(self.displacements(x, self.constants))
            nominal = self.layout.motion.positions
            inside = np.clip(
                nominal + moved, np.floor(nominal), np.nextafter(np.floor(nominal) + 1, 0)
            )
            mesh = mesh_at(np.maximum.accumulate(inside))
        curves = Piecewise(
            self.horizon.times(mesh, boundaries), self.basis.nodes, self.curves(x, moved)
        )
        return Trajectory.of(self.model, curves, parameters, self.constants)

    def _add_rows(self, stages: Ints, defining: Bools | bool, lower: Floats, upper: Floats) -> Ints:
        """Rows for each of the stages, with one column for each pair of bounds."""
        shape = (len(stages), len(lower))
        flags = np.empty(shape, bool)
        flags[:] = defining
        limits = np.empty((2, *shape))
        limits[0], limits[1] = lower, upper
        self._labels.append(
            (stages.repeat(shape[1]), flags.ravel(), limits[0].ravel(), limits[1].ravel())
        )
        self.row_count += flags.size
        return np.arange(self.row_count - flags.size, self.row_count, dtype=np.int32).reshape(shape)

    def _add_element_rows(self, k: int) -> tuple[PhaseRows, Ints]:
        phase, points = self.model.phases[k], self.basis.points
        equations = points * len(phase.equations)
        defining = np.zeros(equations + (0 if self.basis.radau else len(self.model.states)))
        lower, upper = (
            np.append(defining, np.tile(side, points))
            for side in (phase.path.lower, phase.path.upper)
        )
        stages = self.layout.stage[self.layout.elements_of(k)]
        rows = self._add_rows(stages, np.arange(len(lower)) < len(defining), lower, upper)
        by_point = (
            rows[:, :equations].reshape(len(rows), points, -1),
            rows[:, len(defining) :].reshape(len(rows), points, -1),
        )
        return PhaseRows(by_point[0], rows[:, equations : len(defining)], by_point[1]), rows

    def _add_point_rows(self, samples: Samples) -> None:
        model, layout, automatic = self.model, self.layout, np.array([_AUTOMATIC_STAGE])
        self.first_point_row = self.row_count
        lifted, states = np.zeros(len(lifting(model).lifted)), np.zeros(len(model.states))
        self.condition_rows = self._add_rows(
            automatic, False, model.conditions.lower, model.conditions.upper
        )[0]
        self.lifted_rows = self._add_rows(automatic, False, lifted, lifted)[0]
        jumps = [k for k, phase in enumerate(model.phases) if phase.jump is not None]
        self.jump_rows = self._add_rows(
            layout.stage[layout.firsts[jumps]] - 1, True, states, states
        )
        lower = np.array([model.phases[k].path.lower[row] for k, row in samples.openings])
        upper = np.array([model.phases[k].path.upper[row] for k, row in samples.openings])
        self._add_rows(automatic, False, lower, upper)
        self._add_rows(automatic, False, np.zeros(samples.rooms), np.full(samples.rooms, np.inf))


def _refuse_excess(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise ModelError(
            f"on this mesh the derivatives have {entries:.2g} entries, and the limit is "
            f"{_MOST_ENTRIES:.0e}; use fewer elements or points, dy.Collocation() to place them "
            "where needed, or dy.SingleShooting"
        )
