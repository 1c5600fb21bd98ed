"""Places on the horizon. A place is a stage and a share of it, so it moves with free times."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp.arrays import Floats, Ints
from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.expression import nodes_of
from dynopt_cpp.model.ops import Op
from dynopt_cpp.model.printing import describe
from dynopt_cpp.model.scope import Kind
from dynopt_cpp.model.statement import Model
from dynopt_cpp.model.switches import break_points
from dynopt_cpp.transcription.regime import Drift, Regime, fingerprint

Mesh = tuple[Floats, ...]  # for each stage, the element boundaries as shares from 0 to 1

SAME = 1e-11  # shares closer than this are one place
_SLIVER = 0.1  # of an even element; a required point displaces an even one this close
FEW_SAMPLES = 200  # up to this many times of point values become mesh points of an adapted mesh
_BRANCHING = [Op.LESS, Op.LESS_EQUAL, Op.SIGN, Op.FLOOR, Op.TABLE, Op.ABS, Op.MINIMUM, Op.MAXIMUM]


def positions_of(mesh: Mesh) -> Floats:
    """The mesh points as positions: a stage's index plus a share of that stage."""
    return np.concatenate([*(k + shares[:-1] for k, shares in enumerate(mesh)), [len(mesh)]])


def mesh_at(positions: Floats) -> Mesh:
    """The mesh with those positions, among which are the stages' ends."""
    cuts = np.searchsorted(positions, np.arange(positions[-1] + 1))
    return tuple(positions[a : b + 1] - k for k, (a, b) in enumerate(pairwise(cuts)))


def distances(points: Floats, others: Floats) -> Floats:
    """From each point to the nearest of the sorted others."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    after = np.searchsorted(padded, points)
    return np.minimum(points - padded[after - 1], padded[after] - points)


def movable_samples(model: Model) -> Ints:
    """The times of `dy.at` that constants set, if few. Controls jump there, as at break points."""
    times = model.points.where[model.graph.kinds_of(model.points.where) == Kind.CONSTANT]
    times = np.unique(times) if len(times) else times
    return times if len(times) <= FEW_SAMPLES else times[:0]


def timing_symbols(model: Model, phase: int) -> Ints:
    """The parameters and constants that move a stage's break points against its mesh."""

    def find() -> Ints:
        graph, stage = model.graph, model.phases[phase]
        roots = np.concatenate(
            [stage.equations.nodes, stage.path.nodes, model.integrals.expressions]
        )
        found = graph.reachable(roots[graph.kinds_of(roots) & Kind.TIME > 0])
        if len(found):
            timed = graph.kinds_of(found) & ~(Kind.PARAMETER | Kind.CONSTANT) == Kind.TIME
            found = found[timed & np.isin(graph.ops(found), _BRANCHING)]
        found = np.append(found, movable_samples(model))
        nodes = np.append(found, [stage.start, stage.end]) if len(found) else found
        return model.scope.symbols_in(nodes, Kind.PARAMETER | Kind.CONSTANT)

    return model.keep(("timing", phase), find)


def timing_entries(model: Model) -> Ints:
    """The entries of `model.fixed` that move a break point of any stage."""

    def find() -> Ints:
        symbols = np.concatenate([timing_symbols(model, k) for k in range(len(model.phases))])
        return np.flatnonzero(np.isin(model.fixed, symbols)) if len(symbols) else symbols

    return model.keep("timing entries", find)


def time_guesses(model: Model, parameters: Floats) -> Floats:
    """The parameters, with the free times in their bounds and every duration positive."""
    group, values = model.parameters, parameters.copy()
    position = {node: k for k, node in enumerate(group.nodes.tolist())}
    previous = model.graph.value(model.phases[0].start)
    for phase in model.phases:
        k = position.get(phase.end)
        if k is not None:
            values[k] = min(max(values[k], group.lower[k]), group.upper[k])
            if values[k] <= previous:
                values[k] = previous + min(1.0, (group.upper[k] - previous) / 2)
        previous = model.graph.value(phase.end) if k is None else values[k]
    return values


@dataclass(frozen=True)
class Horizon:
    """A model's stages at their guessed ("nominal") times, for one set of constants.

    With a `regime` or a `drift`, `pinned` has the positions that nothing may move.
    """

    model: Model
    constants: Floats
    parameters: Floats
    boundaries: Floats
    pinned: Floats = field(default_factory=lambda: np.zeros(0))
    regime: Regime | None = None
    drift: Drift | None = None
    latest: float = np.inf  # for a free final time, which must not take in a new break point

    @staticmethod
    def of(model: Model, constants: Floats) -> "Horizon":
        """The horizon of a model."""
        parameters = model.keep(
            "nominal parameters", lambda: time_guesses(model, np.nan_to_num(model.parameters.guess))
        )
        return Horizon(model, constants, parameters, model.boundaries(parameters))

    def is_fixed(self, phase: int) -> bool:
        """Whether both ends of a stage are numbers."""
        stage, kinds = self.model.phases[phase], self.model.graph.kinds
        return not kinds(stage.start) | kinds(stage.end)

    def place(self, times: Floats) -> tuple[Ints, Floats]:
        """The places of nominal times. A cut between stages belongs to the stage before."""
        ends, lengths = self.boundaries, np.diff(self.boundaries)
        phase = np.searchsorted(ends[1:-1] + SAME * lengths[:-1], times)
        return phase, np.clip((times - ends[phase]) / lengths[phase], 0, 1)

    def times(self, mesh: Mesh, boundaries: Floats | None = None) -> Floats:
        """The mesh points as times, nominal unless the stages' `boundaries` are given."""
        ends = self.boundaries if boundaries is None else boundaries
        parts = [ends[k] + (ends[k + 1] - ends[k]) * shares[:-1] for k, shares in enumerate(mesh)]
        return np.concatenate([*parts, ends[-1:]])

    def nominal(self, nodes: ArrayLike, what: str) -> Floats:
        """The nominal values of times, which must keep their places whatever the free times are."""
        model, nodes = self.model, np.asarray(nodes)
        times = model.evaluate_fixed(nodes, self.parameters, self.constants)
        start, end = self.boundaries[[0, -1]]
        slack = SAME * (end - start) + 4 * np.spacing(abs(end))
        faulty = ~((times >= start - slack) & (times <= end + slack))
        fault = f"is outside the horizon [{start:.12g}, {end:.12g}]"
        if not faulty.any() and len(self.parameters):
            moved = self.parameters + (end - start) * np.sqrt(
                np.arange(2, len(self.parameters) + 2) + 0.5
            )
            ends, (phase, share) = model.boundaries(moved), self.place(times)
            expected = ends[phase] + share * np.diff(ends)[phase]
            faulty = (
                np.abs(model.evaluate_fixed(nodes, moved, self.constants) - expected) > 1e3 * slack
            )
            fault = (
                "does not keep its place in the horizon as the free times change; write it as "
                "p.t0 + share * (p.tf - p.t0), or likewise with one stage's t0 and tf"
            )
        if faulty.any():
            raise ModelError(
                f"the time {describe(model.scope, int(nodes[faulty][0]))} in {what} {fault}"
            )
        return np.clip(times, start, end)

    def grids(self) -> dict[str, Floats]:
        """The nominal times at which each control with a grid takes a new value, from t0 on."""
        model, ends = self.model, self.boundaries
        moving = [
            k for k in range(1, len(ends) - 1) if not (self.is_fixed(k - 1) and self.is_fixed(k))
        ]
        grids = {}
        for v in model.controls.variables:
            if v.profile is None or v.profile.grid is None:
                continue
            if isinstance(v.profile.grid, int):
                times = np.linspace(ends[0], ends[-1], v.profile.grid + 1)
            else:
                times = self.nominal(
                    nodes_of(model.scope, list(v.profile.grid)), f"the grid of {v.name}"
                )
                if (np.diff(times) <= 0).any():
                    raise ModelError(f"the times in the grid of {v.name} must increase")
            # A piece cannot straddle a cut that moves against its ends.
            cuts = ends[moving]
            grids[v.name] = self._distinct(
                np.concatenate([ends[:1], times, cuts[cuts < times[-1]]])
            )
        return grids

    def signature(self) -> bytes:
        """All of the horizon that a program's structure depends on, beside the mesh."""
        parts = [fingerprint(self.regime), fingerprint(self.drift)]
        if any(parts):
            parts.append(self.pinned.tobytes())
        parts.append(self.latest.hex().encode())
        if len(self.constants):
            times = [self.nominal(self.model.points.where, "dy.at"), *self.grids().values()]
            parts.append(np.concatenate(times).tobytes())
        return b";".join(parts)

    def with_pins(self, samples: bool) -> "Horizon":
        """With the stage ends, grids and steady break points pinned; the `samples` too, if few."""
        model = self.model
        times = [self.boundaries, *self.grids().values()]
        times += [
            break_points(model, k, self.parameters, self.constants)
            for k in range(len(model.phases))
            if not len(timing_symbols(model, k))
        ]
        if samples and len(sampled := np.unique(model.points.where)) <= FEW_SAMPLES:
            times.append(self.nominal(np.setdiff1d(sampled, movable_samples(model)), "dy.at"))
        ends = np.arange(len(self.boundaries), dtype=float)
        inner = np.add(*self.place(self._distinct(np.concatenate(times))))
        return replace(self, pinned=np.union1d(ends, inner[distances(inner, ends) > SAME]))

    def anchors(self) -> Floats:
        """The pinned positions and those of the break points that drift."""
        return self.pinned if self.drift is None else np.union1d(self.pinned, self.drift.positions)

    def required(self) -> Floats:
        """The nominal times that every mesh must have: stage ends, grids and break points."""
        model = self.model
        breaks = [
            break_points(model, k, self.parameters, self.constants)
            for k in range(len(model.phases))
            if self.is_fixed(k)
        ]
        times = np.concatenate([self.boundaries, *self.grids().values(), *breaks])
        return times if len(times) == 2 else self._distinct(times)

    def even_mesh(self, elements: int) -> Mesh:
        """About that many equal elements, and the required points. Free stages get equal numbers."""
        ends = self.boundaries
        if all(map(self.is_fixed, range(len(ends) - 1))) or len(ends) == 2:
            return self.stretched_mesh(np.arange(elements + 1.0), _SLIVER / elements)
        shares = np.linspace(0, 1, -(-elements // (len(ends) - 1)) + 1)
        times = self.times((shares,) * (len(ends) - 1))
        return self.stretched_mesh(times, _SLIVER * np.diff(times).min() / np.ptp(ends))

    def stretched_mesh(self, points: Floats, near: float = 1e-9) -> Mesh:
        """The points stretched to the horizon, less those `near` a required one, and the required."""
        ends = self.boundaries
        span = ends[-1] - ends[0]
        wanted = (points - points[0]) / (points[-1] - points[0])
        required = (self.required() - ends[0]) / span
        if len(required) == 2:
            return (wanted,)
        after = np.clip(np.searchsorted(required, wanted), 1, len(required) - 1)
        clear = np.minimum(wanted - required[after - 1], required[after] - wanted) > near
        every, cuts = np.union1d(wanted[clear], required), (ends - ends[0]) / span
        shares = [(every - a) / (b - a) for a, b in pairwise(cuts)]
        return tuple(np.concatenate([[0], s[(s > SAME) & (s < 1 - SAME)], [1]]) for s in shares)

    def _distinct(self, times: Floats) -> Floats:
        times = np.sort(times)
        gap = SAME * (self.boundaries[-1] - self.boundaries[0]) + 4 * np.spacing(np.abs(times[1:]))
        return times[np.append(True, np.diff(times) > gap)]
