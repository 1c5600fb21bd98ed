"""The objective and the rows of a shooting program, as functions of its inputs and outputs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.shooting.formulation import Compiled, Kernels
from dynopt_cpp.shooting.layout import Layout
from dynopt_cpp.shooting.limits import Shape, limits_of
from dynopt_cpp.transcription.element import Kernel

_CELLS = 100  # of the rule that stands for the integrals, each with two Gauss points
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)

Block = tuple[Kernel, Ints, Ints, Ints]


def ranks(counts: Ints) -> Ints:
    """0 to count - 1, for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


@dataclass(frozen=True)
class _Visits:
    """The places at which one kernel is used, and the rows that it adds to there."""

    compiled: Compiled | None
    pieces: Ints
    shares: Floats
    rows: Ints
    weights: Floats | float = 0.0


class Outer:
    """The variables of `functions` are the layout's inputs and then the shooter's outputs.

    The rows are the formulation's terms, the gaps before segments, and the limits at `points[k]`
    places in piece k. A row's `label` counts through the terms, the states and the limits, and its
    `place` is a share of the horizon. If `with_sums`, `sums` has the integrals' part of the terms
    by a fixed rule, which shows how they bend as the outputs change.
    """

    def __init__(
        self,
        layout: Layout,
        points: Ints,
        penalty: float | None,
        with_sums: bool,
        limit_sizes: Floats,
    ) -> None:
        formulation, model = layout.formulation, layout.model
        self.layout, self._penalized = layout, penalty is not None
        with_sums = with_sums and formulation.quadratures > 0
        self.kernels = model.keep((formulation, with_sums), lambda: Kernels(formulation, with_sums))
        self.row_count = 0
        self._rows: list[list[Floats]] = []
        self._edges = np.append(0, np.cumsum(layout.spans))
        self._add_term_rows()
        self.first_limit_label = formulation.term_rows + len(model.states)
        gapped = layout.jump_segments if self._penalized else np.arange(1, layout.segments)
        labels = formulation.term_rows + np.arange(len(model.states))
        self.gap_rows = np.full((layout.segments, len(labels)), -1)
        self.gap_rows[gapped] = self._add_rows(
            labels, self._edges[layout.first_piece[gapped]], 0, 0
        )

        stated = _Visits(
            None, *layout.locate(layout.horizon.nominal(model.points.where, "dy.at")), self._terms
        )
        exact = [stated, *self._jump_visits(), *self._limit_visits(points, limit_sizes)]
        summed = self._sum_visits() if with_sums else []
        tables = self._place_samples(exact + summed, penalty or 0.0)
        self.labels, self.places, self.lower, self.upper = map(
            np.concatenate, zip(*self._rows, strict=True)
        )

        blocks = [
            _block(visits.compiled, table, visits.rows)
            for visits, table in zip(exact + summed, tables, strict=True)
            if visits.compiled is not None
        ]
        count = len(exact) - 1
        self.is_used = np.zeros(self.size, bool)
        self.functions = self._assemble(
            [*self._term_blocks(tables[0]), *self._gap_blocks(), *blocks[:count]]
        )
        self.sums = self._assemble(blocks[count:]) if summed else None

    def set_penalty(self, penalty: float) -> None:
        """Change the weight of the squared gaps."""
        self._data[-1] = penalty
        self.functions.set_data(self._data)

    def set_scaling(self, rows: Floats, objective: float) -> None:
        """Give the rows and the objective those factors. The variables keep their natural units."""
        for assembly in filter(None, (self.functions, self.sums)):
            assembly.set_scaling(np.zeros(self.size), np.ones(self.size), rows, objective)

    def _add_rows(self, labels: Ints, places: Floats, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Rows by place and label."""
        parts = np.broadcast_arrays(
            labels, places[:, None], 1.0 * np.asarray(lower), 1.0 * np.asarray(upper)
        )
        self._rows.append([part.ravel() for part in parts])
        self.row_count += parts[0].size
        return np.arange(self.row_count - parts[0].size, self.row_count).reshape(parts[0].shape)

    def _add_term_rows(self) -> None:
        formulation, conditions = self.layout.formulation, self.layout.model.conditions
        lower, upper = np.zeros((2, formulation.term_rows))
        kept = formulation.kept
        lower[: len(kept)], upper[: len(kept)] = conditions.lower[kept], conditions.upper[kept]
        if formulation.integrates_violation:
            lower[-1] = -np.inf
        self._terms = self._add_rows(np.arange(len(lower)), np.zeros(1), lower, upper)
        self.lifted_rows = len(kept) + np.arange(len(formulation.lifting.lifted))

    def _jump_visits(self) -> list[_Visits]:
        layout = self.layout
        return [
            _Visits(
                self.kernels.sampling(phase.jump),
                first - 1,
                np.ones(1),
                self.gap_rows[layout.segment[first]],
            )
            for phase, first in zip(
                layout.model.phases, layout.first_of_stage[:-1, None], strict=True
            )
            if phase.jump is not None
        ]

    def _limit_visits(self, points: Ints, sizes: Floats) -> list[_Visits]:
        layout, visits = self.layout, []
        before_link = np.zeros(layout.pieces, bool)
        before_link[layout.first_piece[layout.linked] - 1] = not self._penalized
        for stage, limits in enumerate(limits_of(layout.model)):
            own = np.flatnonzero(layout.stage == stage)
            pieces = own.repeat(points[own] + 1)
            shares = ranks(points[own] + 1) / points[pieces]
            groups = [(limits.shapes == Shape.SINGLE, shares == 1)]
            if layout.formulation.integrates_violation:
                # By the trapezoidal rule: an integrator would step over brief violations.
                weights = layout.spans[pieces] / points[pieces] / (1 + (shares % 1 == 0))
                rows = self._terms[:, -1:].repeat(len(pieces), axis=0)
                # Rounded, so that a later solve finds the same kernel.
                compiled = self.kernels.violation(limits, 2 ** np.floor(np.log2(sizes)))
                visits.append(_Visits(compiled, pieces, shares, rows, weights))
                groups += [
                    (limits.opening & (limits.shapes == Shape.SINGLE), np.arange(len(shares)) == 0)
                ]
            else:
                groups += [
                    (limits.opening, np.arange(len(shares)) == 0),
                    (
                        limits.shapes == Shape.BOUND,
                        (shares > 0) & ~((shares == 1) & before_link[pieces]),
                    ),
                    (limits.shapes == Shape.SMOOTH, shares > 0),
                    (limits.shapes == Shape.JUMPING, shares >= 0),
                ]
            for chosen, where in groups:
                if chosen.any() and where.any():
                    # A little inside, so that the two sides of a mesh point can be told apart.
                    inside = np.clip(shares[where], 1e-6, 1 - 1e-6) * layout.spans[pieces[where]]
                    rows = self._add_rows(
                        self.first_limit_label + limits.labels[chosen],
                        self._edges[pieces[where]] + inside,
                        limits.lower[chosen],
                        limits.upper[chosen],
                    )
                    compiled = self.kernels.sampling(limits.nodes[chosen])
                    visits.append(_Visits(compiled, pieces[where], shares[where], rows))
        return visits

    def _sum_visits(self) -> list[_Visits]:
        layout, visits = self.layout, []
        cells = np.ceil(0.999 * _CELLS * layout.spans).astype(int)
        for stage, compiled in enumerate(self.kernels.sums):
            own = np.flatnonzero(layout.stage == stage)
            pieces = own.repeat(len(_GAUSS) * cells[own])
            shares = (ranks(cells[own])[:, None] + _GAUSS).ravel() / cells[pieces]
            rows = self._terms.repeat(len(pieces), axis=0)
            visits.append(
                _Visits(compiled, pieces, shares, rows, 1 / (len(_GAUSS) * cells[pieces]))
            )
        return visits

    def _place_samples(self, every: list[_Visits], penalty: float) -> list[Ints]:
        """Merge the visits into samples. Returns the places of each visit's template."""
        layout, watched = self.layout, len(self.kernels.watched)
        pieces = np.concatenate([visits.pieces for visits in every])
        shares = np.concatenate([visits.shares for visits in every])
        weights = np.concatenate([visits.weights + 0 * visits.shares for visits in every])
        _, first, sample = np.unique(2 * pieces + shares, return_index=True, return_inverse=True)
        self.sample_pieces, self.sample_shares = pieces[first], shares[first]

        inputs, carried = (
            len(layout.base),
            len(layout.model.states) + layout.formulation.quadratures,
        )
        self.samples = inputs + np.arange(len(first) * watched).reshape(len(first), watched)
        self.ends = (
            inputs
            + self.samples.size
            + np.arange(layout.segments * carried).reshape(layout.segments, carried)
        )
        self.size = inputs + self.samples.size + self.ends.size
        # Data have the same places as variables, and the shares and weights come after those.
        self._data = np.r_[layout.base, np.zeros(self.size - inputs), shares, weights, penalty]
        own = self.size + np.arange(len(shares))
        table = np.column_stack(
            [layout.parameters[pieces], self.samples[sample], own, own + len(own)]
        )
        return np.split(table, np.cumsum([len(visits.pieces) for visits in every[:-1]]).astype(int))

    def _term_blocks(self, table: Ints) -> list[Block]:
        layout = self.layout
        compiled, owners, places = self.kernels.terms
        first = np.pad(layout.parameters[0], (0, table.shape[1] - layout.parameters.shape[1]))
        blocks = [_block(compiled, np.vstack([table, first])[owners, places][None], self._terms)]
        if layout.formulation.quadratures:
            quadratures = self.ends[:, len(layout.model.states) :]
            inputs = np.hstack([quadratures, layout.parameters[layout.first_piece[:-1]]])
            blocks.append(
                _block(self.kernels.integrals, inputs, self._terms.repeat(len(inputs), axis=0))
            )
        return blocks

    def _gap_blocks(self) -> list[Block]:
        """Continuity, or its penalty (equations 22 and 27 of Drąg and Styczeń), and the jumps."""
        layout = self.layout
        gap, penalty, less_start = self.kernels.links
        blocks = []
        for compiled, segments in (
            (penalty if self._penalized else gap, layout.linked),
            (less_start, layout.jump_segments),
        ):
            starts = layout.starts[segments].ravel()
            ends = self.ends[segments - 1, : layout.starts.shape[1]].ravel()
            table = np.column_stack([starts, ends, np.full(len(starts), len(self._data) - 1)])
            rows = self.gap_rows[segments].reshape(-1, 1)
            blocks.append(_block(compiled, table, rows[:, :0] if compiled is penalty else rows))
        return blocks

    def _assemble(self, blocks: list[Block]) -> _core.collocation.Assembly:
        variables, rows = np.zeros(self.size, int), np.zeros(self.row_count, int)
        labels = _core.nlp.Structure(variables, rows, variables, rows, [], [], [], [])
        assembly = _core.collocation.Assembly(
            labels, [b for b in blocks if len(b[1])], len(self._data)
        )
        assembly.set_data(self._data)
        for _, places, _, _ in blocks:
            self.is_used[places] = True
        return assembly


def _block(compiled: Compiled, table: Ints, rows: Ints) -> Block:
    return compiled.kernel, table[:, compiled.variables], table[:, compiled.data], rows
