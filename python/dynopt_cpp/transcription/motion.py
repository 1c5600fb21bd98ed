"""Mesh points that move within a solve: with junctions that are unknowns, and with break points.

The points in between keep their proportions. A point's share of its stage is

    share + weights . junctions + (offset + slopes . fixed) / duration
"""

import numpy as np

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.transcription.horizon import Horizon, Mesh, positions_of, timing_entries

REACH = 0.45  # of the way to its neighbour, which is as far as a junction moves in one solve
SQUEEZE = 0.9  # the share of its length that a stretch between break points may lose


class Motion:
    """`data` has, by element and end, the two weights and then the offset and slopes."""

    def __init__(self, horizon: Horizon, mesh: Mesh) -> None:
        regime, drift = horizon.regime, horizon.drift
        self.horizon, self.positions = horizon, positions_of(mesh)
        self.junctions = np.zeros(0) if regime is None else regime.junctions
        self.entries = np.zeros(0, int) if drift is None else timing_entries(horizon.model)
        ends = np.stack([self.positions[:-1], self.positions[1:]], axis=1)
        self.nearest: Ints = np.zeros((len(ends), 0), int)  # the junctions that an element follows
        self.room = np.zeros((2, 0))  # for each junction, backward and forward
        parts = [np.zeros((*ends.shape, 0))]
        if len(self.junctions):
            parts.append(self._junction_weights(ends))
        if drift is not None:
            self._anchors, self._slopes = self._drift_slopes()
            slopes = np.stack([np.interp(ends, self._anchors, s) for s in self._slopes.T], axis=2)
            parts += [-slopes @ drift.fixed[self.entries, None], slopes]
        self.data = np.concatenate(parts, axis=2)

    def displacements(self, junctions: Floats, fixed: Floats) -> Floats:
        """How far each mesh point has moved, as a share of its stage."""
        moved = np.zeros(len(self.positions))
        left = self.data[:, 0]
        if len(self.junctions):
            moved[:-1] = (left[:, :2] * junctions[self.nearest]).sum(axis=1)
        if len(self.entries):
            model = self.horizon.model
            durations = np.diff(model.boundaries(fixed[: len(model.parameters)]))
            shifts = left[:, self.nearest.shape[1] :] @ np.append(1.0, fixed[self.entries])
            moved[:-1] += shifts / np.maximum(durations, 1e-300)[self.positions[:-1].astype(int)]
        return moved

    def parameter_range(self) -> tuple[Floats, Floats]:
        """Bounds on the parameters within which the break points keep their order."""
        model, drift = self.horizon.model, self.horizon.drift
        count = len(model.parameters)
        lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
        upper[model.parameters.nodes == model.phases[-1].end] = self.horizon.latest
        if drift is None:
            return lower, upper
        gaps, phase = np.diff(self._anchors), self._anchors[:-1].astype(int)
        lengths = gaps * np.diff(model.boundaries(drift.fixed[:count]))[phase]
        free = self.entries[self.entries < count]
        for slopes, entry in zip(self._slopes.T, free.tolist(), strict=False):
            ends = np.array([model.phases[0].start, *(p.end for p in model.phases)])
            stretch = np.diff(1.0 * (ends == model.parameters.nodes[entry]))[phase]
            rates = (np.diff(slopes) + gaps * stretch)[np.diff(slopes) != 0]
            rates = rates / np.maximum(lengths[np.diff(slopes) != 0], 1e-300)
            allowed = SQUEEZE / len(free)
            lower[entry] = drift.fixed[entry] - allowed / rates.max(initial=1e-300)
            rise = allowed / (-rates).max(initial=1e-300)
            upper[entry] = min(upper[entry], drift.fixed[entry] + rise)
        return lower, upper

    def _junction_weights(self, ends: Floats) -> Floats:
        horizon, junctions = self.horizon, self.junctions
        assert horizon.regime is not None
        anchors = np.union1d(horizon.anchors(), horizon.regime.edges)
        at = np.searchsorted(anchors, junctions)
        gaps = np.stack([junctions - anchors[at - 1], anchors[at + 1] - junctions])
        self.room = REACH * gaps * horizon.regime.junction_sizes
        after = np.searchsorted(junctions, ends.mean(axis=1))
        around = after[:, None] + [-1, 0]
        self.nearest = np.clip(around, 0, len(junctions) - 1)
        away = ends[:, :, None] - junctions[self.nearest][:, None]
        spans = np.where(away < 0, *gaps[:, self.nearest][:, :, None])
        hats = np.maximum(1 - np.abs(away) / spans, 0) * (around == self.nearest)[:, None]
        return hats / horizon.regime.junction_sizes[self.nearest][:, None]

    def _drift_slopes(self) -> tuple[Floats, Floats]:
        drift, pinned = self.horizon.drift, self.horizon.pinned
        assert drift is not None
        anchors = np.concatenate([pinned, drift.positions])
        slopes = np.vstack(
            [np.zeros((len(pinned), len(self.entries))), drift.slopes[:, self.entries]]
        )
        order = np.argsort(anchors)
        return anchors[order], slopes[order]
