"""The arcs of controls that enter linearly: finding them, imposing them, and testing them.

With a value at each collocation point, such a control rings on a singular arc and cheats at a
switch. So the arcs are first read from a solve with one value in each element. Then the limit that
is active on each arc holds as an equality, a singular arc gets a control of lower degree, and the
junctions become unknowns. The multipliers' signs show whether the arcs were the right ones.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints
from dynopt_cpp.mesh.affine import Affine
from dynopt_cpp.mesh.residuals import Limits
from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.arcs import ON_LIMIT, step_time
from dynopt_cpp.results.piecewise import lagrange
from dynopt_cpp.transcription.horizon import SAME, distances
from dynopt_cpp.transcription.motion import REACH
from dynopt_cpp.transcription.regime import Regime

SINGULAR = -1  # in place of a limit
_PASSAGE = 2  # this many elements off all limits may be just the passage from one to another
_NEAR_LIMIT = 1e-3  # an element's constant value this near a limit is on it
_ALTERNATION = 0.21  # the weight of its neighbour that cancels the alternation in a level
_STRAY = 1e-2  # the furthest that constant controls let a state stray from a limit that holds
_JOINED = 1e-3  # of a stage: junctions that stop each other this close are taken for one
_TOGETHER = 1e-6  # junctions of two controls that are this close are one


@dataclass(frozen=True)
class Arcs:
    """One control's limit on each arc, and the positions between the arcs."""

    affine: Affine
    size: float
    limits: Ints
    cuts: Floats
    implied: Bools  # by arc and each of the control's limits: the arc's own limit keeps it active

    def limits_at(self, positions: Floats) -> Ints:
        """The limit that holds at each position."""
        return self.limits[np.searchsorted(self.cuts, positions)]

    def loosened(self, chosen: Bools) -> "Arcs":
        """With the chosen arcs on no limit."""
        limits = np.where(chosen, SINGULAR, self.limits)
        stays = np.diff(limits, prepend=SINGULAR - 1) != 0
        implied = (self.implied & ~chosen[:, None])[stays]
        return replace(self, limits=limits[stays], cuts=self.cuts[stays[1:]], implied=implied)


@dataclass(frozen=True)
class Plan:
    """The arcs of all controls that enter linearly, and the degree of those on no limit."""

    arcs: tuple[Arcs, ...]
    degree: int
    continuous: bool = False  # whether those are, on each arc
    settled: bool = False  # the ends of singular arcs stay where they are

    @staticmethod
    def without_arcs(controls: list[Affine], degree: int) -> "Plan":
        """The plan that only lowers the controls' degree."""
        one = np.array([SINGULAR])
        arcs = (
            Arcs(a, 1.0, one, np.zeros(0), np.zeros((1, len(a.limits)), bool)) for a in controls
        )
        return Plan(tuple(arcs), degree)

    def cuts(self) -> Floats:
        """All the positions between arcs."""
        return np.unique(np.concatenate([arcs.cuts for arcs in self.arcs]))

    def regime(self, model: Model, points: int, anchors: Floats) -> Regime:
        """The plan for a program. Cuts that lie on anchors stay there."""
        cuts, numbers = self.cuts(), Limits.of(model).numbers
        edges = np.concatenate([[0.0], cuts, anchors[-1:]])
        first = len(model.states) + len(model.algebraics)
        count = 2 * (first + len(model.controls)) + len(model.path_statements)
        held, entered, waived = np.zeros((3, len(edges) - 1, count), bool)
        degrees = np.full((len(held), len(model.controls)), points - 1)
        entry_degrees = degrees.copy()
        curves, sizes = np.zeros(len(cuts), int), np.ones(len(cuts))
        moves = distances(cuts, anchors) > SAME
        for arcs in self.arcs if self.settled else ():
            beside = (arcs.limits[:-1] == SINGULAR) | (arcs.limits[1:] == SINGULAR)
            moves[np.searchsorted(cuts, arcs.cuts[beside])] = False
        for arcs in self.arcs:
            holders = np.searchsorted(arcs.cuts, edges[:-1], "right")
            limits = arcs.limits[holders]
            waived[:, numbers[arcs.affine.limits]] |= arcs.implied[holders]
            on = np.flatnonzero(limits != SINGULAR)
            held[on, numbers[limits[on]]] = True
            degrees[limits == SINGULAR, arcs.affine.control] = self.degree
            own = np.searchsorted(cuts, arcs.cuts)
            curves[own], sizes[own] = first + arcs.affine.control, arcs.size
            # A junction is where a state reaches its limit, or the polynomial would overshoot it.
            # It must arrive along a tangent for each order above one, which a lower degree ensures.
            orders = arcs.affine.orders_of(arcs.limits[1:]) * moves[own]
            entered[own[orders > 0] + 1, numbers[arcs.limits[1:][orders > 0]]] = True
            entry_degrees[own[orders > 1] + 1, arcs.affine.control] = points - orders[orders > 1]
        entry_degrees = np.clip(entry_degrees, 0, degrees)
        junctions = cuts[moves], curves[moves], sizes[moves]
        continuous = (degrees < points - 1) & self.continuous
        return Regime(
            edges, held, entered, waived & ~held, degrees, entry_degrees, continuous, *junctions
        )

    def moved(self, old: Floats, new: Floats) -> "Plan":
        """The plan after the mesh points `old`, its cuts among them, have moved to `new`."""
        arcs = tuple(replace(a, cuts=np.interp(a.cuts, old, new)) for a in self.arcs)
        return replace(self, arcs=arcs)

    def has_strayed(self, read: "Plan", positions: Floats, rough: Bools) -> bool:
        """Whether the plan `read` from this one's solution has more on limits, beside `rough` elements.

        A singular arc can imitate its neighbour at almost no cost, so its junctions may stray.
        """
        beside = np.convolve(rough, np.ones(3))[1:-1] > 0
        places = (positions[:-1, None] + np.diff(positions)[:, None] * [0.2, 0.8])[beside].ravel()
        return any(
            ((ours.limits_at(places) == SINGULAR) & (theirs.limits_at(places) != SINGULAR)).any()
            for ours, theirs in zip(self.arcs, read.arcs, strict=True)
        )

    def keeping(self, earlier: "Plan", chosen: Bools) -> "Plan":
        """The plan with the earlier arcs of the chosen controls."""
        both = zip(self.arcs, earlier.arcs, chosen, strict=True)
        return replace(self, arcs=tuple(old if kept else new for new, old, kept in both))

    def without_regretted(self, positions: Floats, regrets: Floats) -> tuple["Plan", Bools]:
        """The plan without the limits that are regretted most, and the elements that this frees.

        `regrets` is by control and element.
        """
        middles = (positions[:-1] + positions[1:]) / 2
        freed, loose = np.zeros(len(middles), bool), []
        for arcs, own in zip(self.arcs, regrets, strict=True):
            holders = np.searchsorted(arcs.cuts, middles)
            wrong = np.bincount(holders, own > 0.1 * regrets.max(), len(arcs.limits)) > 0
            freed |= wrong[holders]
            loose.append(arcs.loosened(wrong))
        return replace(self, arcs=tuple(loose)), freed

    def without_vanishing(self, before: "Plan", end: float) -> "Plan":
        """The plan without the limits on arcs that have shrunk as far as they could since `before`."""
        loose = []
        for now, then in zip(self.arcs, before.arcs, strict=True):
            lengths = [np.diff(np.r_[0.0, arcs.cuts, end]) for arcs in (now, then)]
            loose.append(now.loosened(lengths[0] < (1.01 - REACH) * lengths[1]))
        return replace(self, arcs=tuple(loose))

    def released(self, before: "Plan", anchors: Floats) -> "Plan | None":
        """If junctions went as far from `before` as they could, the plan from which to go on.

        A junction passes what stopped it or, if that is very near, joins it; unless that is the
        other end of its own arc.
        """
        marks = np.union1d(anchors, before.cuts())
        reached, stops = marks.copy(), []
        for now, then in zip(self.arcs, before.arcs, strict=True):
            own, steps = np.searchsorted(marks, then.cuts), now.cuts - then.cuts
            reached[own] = now.cuts
            ahead = own + np.where(steps > 0, 1, -1)
            stopped = np.abs(steps) > 0.999 * REACH * np.abs(marks[ahead] - then.cuts)
            ends = np.r_[0, own, len(marks) - 1]
            stops += [(a, b, b in ends) for a, b in zip(own[stopped], ahead[stopped], strict=True)]
        if not stops:
            return None
        for one, other, is_own in stops:
            gap = marks[other] - marks[one]
            if not is_own:
                reached[one] = reached[other] if abs(gap) < _JOINED else marks[other] + 0.1 * gap
        released = []
        for now, then in zip(self.arcs, before.arcs, strict=True):
            cuts = reached[np.searchsorted(marks, then.cuts)]
            in_order = (np.diff(np.r_[0.0, cuts, marks[-1]]) > 0).all()
            released.append(replace(now, cuts=cuts) if in_order else now)
        return replace(self, arcs=tuple(released))


class _Run(NamedTuple):
    """Elements in a row that are on one limit."""

    limit: int
    first: int
    end: int


class Reading(NamedTuple):
    """What a solution shows of the arcs."""

    plan: Plan
    unclear: Bools  # the elements that are too long to tell what happens in them
    levels: Floats  # by control and element: a better start beside a junction, or else NaN


@dataclass(frozen=True)
class Survey:
    """A solution to read arcs from: `room` by limit, element and point; `levels` by control and element."""

    model: Model
    times: Floats
    positions: Floats
    anchors: Floats
    room: Floats
    levels: Floats
    sizes: Floats

    def read(self, controls: list[Affine], degree: int, exact: bool = False) -> Reading:
        """The arcs. If `exact`, their junctions are on mesh points already."""
        starts = np.full(self.levels.shape, np.nan)
        unclear = np.zeros(len(self.times) - 1, bool)
        taken = np.zeros(self.room.shape[:2], bool)  # a limit determines one control at most
        drafts: dict[Affine, tuple[Ints, Floats]] = {}
        for affine in sorted(controls, key=lambda affine: len(affine.direct)):
            runs = self._runs(affine, exact, taken)
            if exact:
                cuts = self.positions[[first for _, first, _ in runs[1:]]]
            else:
                runs = _without_passages(runs, affine, unclear)
                own = starts[affine.control]
                cuts = np.array([self._junction(affine, *pair, own) for pair in pairwise(runs)])
            for other, (_, theirs) in drafts.items():
                shared = bool(np.isin(affine.direct, other.direct).any())
                self._align(cuts, theirs, shared and not exact)
            drafts[affine] = np.array([limit for limit, _, _ in runs]), cuts
        found = []
        for affine in controls:
            limits, cuts = _in_order(*drafts[affine], self.anchors[-1])
            implied = self._implied(affine, limits, cuts)
            found.append(Arcs(affine, self.sizes[affine.control], limits, cuts, implied))
        return Reading(Plan(tuple(found), degree, continuous=degree > 0), unclear, starts)

    def _align(self, cuts: Floats, others: Floats, coupled: bool) -> None:
        """Make one of junctions that meet. Under a shared limit, those in one element do."""
        count = np.arange(len(self.positions))
        for k, cut in enumerate(others.tolist()):
            cuts[np.abs(cuts - cut) < _TOGETHER] = cut
            if coupled and len(cuts):
                apart = np.abs(
                    np.interp([cut], self.positions, count) - np.interp(cuts, self.positions, count)
                )
                if apart.min() < _PASSAGE:
                    others[k] = cuts[apart.argmin()]

    def _runs(self, affine: Affine, exact: bool, taken: Bools) -> list[_Run]:
        """The elements by the limit that they are on. A direct one counts before an indirect."""
        labels = np.full(len(self.times) - 1, SINGULAR)
        for limit in affine.indirect.tolist():
            room = self.room[limit].max(axis=1) if exact else self.room[limit].min(axis=1)
            touches = np.flatnonzero(room <= ON_LIMIT / (1000 if exact else 10))
            labels[touches] = limit
            # A constant control cannot keep to a curved limit, and misses it in some elements.
            strays = self.room[limit].max(axis=1)
            for k in np.flatnonzero(np.diff(touches) > 1).tolist() if not exact else ():
                gap = slice(touches[k] + 1, touches[k + 1])
                if strays[gap].max() <= min(3 * np.median(strays[touches]), _STRAY):
                    labels[gap] = limit
        own = Limits.of(self.model).is_control_bound
        for limit in affine.direct[::-1].tolist():
            room = (
                self.room[limit].max(axis=1)
                if exact or own[limit]
                else self.room[limit].min(axis=1)
            )
            labels[(room <= (ON_LIMIT / 1000 if exact else _NEAR_LIMIT)) & ~taken[limit]] = limit
        on = np.flatnonzero(labels != SINGULAR)
        taken[labels[on], on] = True
        alone = (np.diff(labels, prepend=SINGULAR) != 0) & (np.diff(labels, append=SINGULAR) != 0)
        labels[alone & np.isin(labels, affine.indirect) & (not exact)] = SINGULAR  # it only touches
        firsts = np.flatnonzero(np.diff(labels, prepend=SINGULAR - 1)).tolist()
        return [_Run(int(labels[a]), a, b) for a, b in pairwise([*firsts, len(labels)])]

    def _implied(self, affine: Affine, limits: Ints, cuts: Floats) -> Bools:
        """Which other limits are active all along each arc on which a direct limit is."""
        implied = np.zeros((len(limits), len(affine.limits)), bool)
        edges = np.concatenate([[0.0], cuts, self.anchors[-1:]])
        for k, limit in enumerate(limits.tolist()):
            first, end = np.searchsorted(self.positions, edges[k : k + 2])
            room = self.room[affine.limits, first : end - (end - first > 1)]
            if limit in affine.direct and room.size:
                implied[k] = (room.max(axis=(1, 2)) <= ON_LIMIT / 10) & (affine.limits != limit)
        return implied

    def _junction(self, affine: Affine, before: _Run, after: _Run, starts: Floats) -> float:
        """The position of the step that has the control's integral around the end of a run.

        The level on the side that is off the direct limits goes into `starts`.
        """
        margins = [
            0 if run.limit in affine.direct else min((run.end - run.first - 1) // 2, _PASSAGE + 1)
            for run in (before, after)
        ]
        first, end = before.end - margins[0], after.first + margins[1]
        if first == end:
            return float(self.positions[first])
        levels, times = self.levels[affine.control], self.times
        # Off the limits, constant values alternate around the truth, less with each element.
        left = levels[first - 1] + _ALTERNATION * (margins[0] > 1) * (
            levels[first] - levels[first - 1]
        )
        right = levels[end] + _ALTERNATION * (margins[1] > 1) * (levels[end - 1] - levels[end])
        if bool(margins[0]) != bool(margins[1]):
            starts[first - bool(margins[1]) : end + bool(margins[0])] = (
                left if margins[0] else right
            )
        time = (times[before.end] + times[after.first]) / 2
        if abs(left - right) > _NEAR_LIMIT * self.sizes[affine.control]:
            time = step_time(times[first : end + 1], levels[first:end], left, right)
        earliest = self.positions[before.end - 1 : before.end + 1].mean()
        latest = self.positions[after.first : after.first + 2].mean()
        bounds = (min(earliest, self.positions[first]), max(latest, self.positions[end]))
        position = float(np.clip(np.interp(time, times, self.positions), *bounds))
        nearest = self.anchors[1:-1][np.argsort(np.abs(self.anchors[1:-1] - position))[:1]]
        doubt = (0.3 if any(margins) else 1e-3) * np.diff(self.positions)[after.first]
        return float(nearest[0] if (np.abs(nearest - position) <= doubt).any() else position)


def _without_passages(runs: list[_Run], affine: Affine, unclear: Bools) -> list[_Run]:
    """The runs that are arcs. Short ones that may be arcs too are marked `unclear`."""
    kept = []
    for k, (limit, first, end) in enumerate(runs):
        around = {runs[j][0] for j in (k - 1, k + 1) if 0 <= j < len(runs)}
        if end - first <= _PASSAGE and limit == SINGULAR and len(around) == 2:
            continue
        ringing = around == {SINGULAR} and end - first == 1
        if ringing or (end - first <= _PASSAGE and limit not in affine.direct):
            unclear[max(first - 1, 0) : end + 1] = True
        kept.append(runs[k])
    return kept


def _in_order(limits: Ints, cuts: Floats, end: float) -> tuple[Ints, Floats]:
    """The arcs that have a length, with equal neighbours joined."""
    edges = np.maximum.accumulate(np.concatenate([[0.0], cuts, [end]]))
    lasting = np.diff(edges) > 1e3 * SAME
    limits, starts = limits[lasting], edges[:-1][lasting]
    differs = np.diff(limits, prepend=SINGULAR - 1) != 0
    return limits[differs], starts[differs][1:]


def regrets(
    model: Model,
    plan: Plan,
    positions: Floats,
    duals: Mapping[str, Any],
    lengths: Floats,
    scales: Floats,
) -> Floats:
    """By control and element, what the objective might gain by leaving the limits that the plan holds.

    A state limit's multiplier has impulses, so only its integral over an element counts. Of a
    higher order it has their derivatives too, at an arc's ends, so those elements do not count.
    """
    limits, bounds, path = Limits.of(model), duals["bounds"], duals["path"]
    densities = np.concatenate([bounds.values, path.values])
    spread = lagrange(bounds.nodes, (np.arange(16) + 0.5) / 16)
    weights = np.linalg.solve(
        np.vander(bounds.nodes, increasing=True).T, 1 / np.arange(1.0, len(bounds.nodes) + 1)
    )
    gains = np.zeros((len(plan.arcs), len(lengths)))
    for own, arcs in zip(gains, plan.arcs, strict=True):
        held = arcs.limits_at((positions[:-1] + positions[1:]) / 2)
        at_end = (np.diff(held, prepend=SINGULAR) != 0) | (np.diff(held, append=SINGULAR) != 0)
        on = np.flatnonzero((held != SINGULAR) & ~(at_end & (arcs.affine.orders_of(held) > 1)))
        held = held[on]
        pull = densities[limits.rows[held], on] * (limits.signs * scales)[held, None]
        pointwise = np.maximum(pull @ spread.T, 0).mean(axis=1)
        overall = np.maximum(pull @ weights, 0)
        own[on] = np.where(limits.may_jump[held], pointwise, overall) * lengths[on]
    return np.nan_to_num(gains)
