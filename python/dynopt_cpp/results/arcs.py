"""When a variable rests on its bounds, and when it jumps."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.results.piecewise import Piecewise, lagrange
from dynopt_cpp.results.trajectory import Trajectory

ON_LIMIT = 1e-4  # of the size of what is limited
_ON_STATE_BOUND = 1e-6  # a state meets its bound along a tangent, so it is near it for long
_STEP = 1e-3  # of a control's range: a smaller change between constant pieces is no jump
_JUMP = 1e-2  # the same between polynomials
_BLURRED = 1e-3  # of the horizon: events this close may be one switch

Arc = tuple[str, float, float]


def contacts(
    mesh: Floats, places: Floats, room: Floats, near: float = ON_LIMIT
) -> list[tuple[float, float]]:
    """The periods in which `room`, given by piece and at `places` in each, is used up."""
    t = (mesh[1:, None] - np.diff(mesh)[:, None] * (1 - places)).ravel()
    room = room.ravel()

    def edge(on: int, step: int) -> float:
        """Where the free side's values, continued, reach the limit."""
        off = on + step
        if not 0 <= off < len(t):
            return float(mesh[-(step > 0)])
        free = [k for k in range(off, off + 3 * step, step) if 0 <= k < len(t) and room[k] > near]
        share = _root((t[free] - t[on]).tolist(), room[free].tolist())
        if share <= -1 and on // len(places) != off // len(places):  # it jumps
            return float(mesh[max(on, off) // len(places)])
        return float(t[on] + max(share, 0.0) * (t[off] - t[on]))

    runs = np.diff(room <= near, prepend=False, append=False).nonzero()[0].reshape(-1, 2)
    return [(edge(first, -1), edge(last - 1, 1)) for first, last in runs.tolist()]


def _root(t: list[float], values: list[float]) -> float:
    """The zero of the parabola through up to three points, as a share of the first time; or -1."""
    if len(set(t)) < max(len(t), 2) or t[0] == 0:
        return -1.0
    slope = (values[1] - values[0]) / (t[1] - t[0])
    bend = ((values[2] - values[1]) / (t[2] - t[1]) - slope) / (t[2] - t[0]) if len(t) > 2 else 0.0
    slope += bend * (t[0] - t[1])
    if slope * t[0] <= 0:
        return -1.0
    root = max(1 - 4 * bend * values[0] / slope / slope, 0.0) ** 0.5
    return float(1 - 2 * values[0] / (slope * (1 + root)) / t[0])


def snapped(mesh: Floats, time: float) -> float:
    """The time, or the mesh point that it cannot be told from."""
    after = min(max(int(np.searchsorted(mesh, time)), 1), len(mesh) - 1)
    start, end = mesh[after - 1], mesh[after]
    nearest = start if time - start < end - time else end
    radius = np.clip(1e-4 * (mesh[-1] - mesh[0]), 0.05 * (end - start), 0.3 * (end - start))
    return float(nearest if abs(time - nearest) <= radius else time)


def means(curves: Piecewise) -> Floats:
    """The mean of each curve over each piece."""
    moments = 1 / np.arange(1.0, len(curves.nodes) + 1)
    return curves.values @ np.linalg.solve(np.vander(curves.nodes, increasing=True).T, moments)


def step_time(mesh: Floats, levels: Floats, before: float, after: float) -> float:
    """When a step from `before` to `after` has the integral that the pieces' `levels` have."""
    return float(mesh[0] + np.diff(mesh) @ (levels - after) / (before - after))


def bound_arcs(trajectory: Trajectory, name: str, component: int) -> list[Arc]:
    """The periods on a bound, as ("lower" or "upper", start, end), in order of time."""
    entry = trajectory.entries[name]
    curve = trajectory.curves.select(np.array([entry.rows.start + component]))
    places = curve.nodes[curve.nodes > 0] if len(curve.nodes) > 1 else np.ones(1)
    values = curve.values[0] @ lagrange(curve.nodes, places).T
    if not np.isfinite(values).all():
        return []
    limits = {"lower": entry.lower[component], "upper": entry.upper[component]}
    size = _size(values, limits["upper"] - limits["lower"])
    near = (_ON_STATE_BOUND if entry.kind == "state" else ON_LIMIT) * size
    arcs = [
        (side, snapped(curve.mesh, start), snapped(curve.mesh, end))
        for side, sign in (("lower", 1), ("upper", -1))
        if np.isfinite(limits[side])
        for start, end in contacts(curve.mesh, places, sign * (values - limits[side]), near)
    ]
    arcs.sort(key=lambda arc: arc[1])
    return arcs if _is_stepwise(curve.values[0]) else _with_sharp_flips(arcs, curve, limits)


def _is_stepwise(values: Floats) -> bool:
    return bool(np.ptp(values, axis=1).max() <= 1e-9 * np.ptp(values))


def _with_sharp_flips(arcs: list[Arc], curve: Piecewise, limits: dict[str, float]) -> list[Arc]:
    """A passage from one bound to the other within about a piece is one switch."""
    mesh, levels = curve.mesh, means(curve)[0]
    for k in range(1, len(arcs)):
        (left, start, leaves), (right, meets, end) = arcs[k - 1 : k + 1]
        first = max(int(np.searchsorted(mesh, leaves, "right")) - 1, 0)
        last = int(np.searchsorted(mesh, meets))
        if limits[left] != limits[right] and 0 < last - first <= 2:
            time = step_time(
                mesh[first : last + 1], levels[first:last], limits[left], limits[right]
            )
            time = min(max(snapped(mesh, time), start), end)
            arcs[k - 1 : k + 1] = (left, start, time), (right, time, end)
    return arcs


def switch_times(trajectory: Trajectory, name: str, part: slice) -> Floats:
    """The interior times at which the components jump, or meet or leave a bound, each once."""
    entry, mesh = trajectory.entries[name], trajectory.curves.mesh
    found = [_switches(trajectory, name, component) for component in range(len(entry.lower))[part]]
    times = np.unique(np.concatenate(found))
    gap = 1e-7 * (mesh[-1] - mesh[0])
    times = times[(times > mesh[0] + gap) & (times < mesh[-1] - gap)]
    return times[np.diff(times, prepend=-np.inf) > gap]


def _switches(trajectory: Trajectory, name: str, component: int) -> Floats:
    entry, curves = trajectory.entries[name], trajectory.curves
    lasts = np.diff(curves.mesh) > 1e-12 * np.ptp(curves.mesh)
    if not lasts.any():
        return np.zeros(0)
    mesh = np.append(curves.mesh[0], curves.mesh[1:][lasts])
    curve = Piecewise(mesh, curves.nodes, curves.values[None, entry.rows.start + component, lasts])
    lower, upper = entry.lower[component], entry.upper[component]
    values = np.clip(curve.values[0] @ lagrange(curve.nodes, [0.0, 0.5, 1.0]).T, lower, upper)
    stepwise, size = _is_stepwise(curve.values[0]), _size(values, upper - lower)
    steps, changes = np.abs(values[1:, 0] - values[:-1, -1]), np.ptp(values, axis=1)
    sudden = (steps > (_STEP if stepwise else _JUMP) * size) & (
        2 * steps > changes[:-1] + changes[1:]
    )
    jumps = np.flatnonzero(sudden)
    edges = np.array([t for _, *period in bound_arcs(trajectory, name, component) for t in period])
    edges = edges[(edges > mesh[0]) & (edges < mesh[-1])]
    if not stepwise:  # an edge inside a piece accounts for the steps at both its ends
        holders = np.searchsorted(mesh, edges[~np.isin(edges, mesh)]) - 1
        jumps = np.setdiff1d(jumps, np.append(holders, holders - 1))
    steep = (np.diff(mesh) < _BLURRED / 30 * np.ptp(mesh)) & (changes > 10 * _JUMP * size)
    steep &= np.minimum(mesh[1:] - mesh[0], mesh[-1] - mesh[1:]) > _BLURRED * np.ptp(mesh)
    return _sharpened(np.unique(np.r_[edges, mesh[jumps + 1], mesh[1:][steep]]), curve)


def _sharpened(times: Floats, curve: Piecewise) -> Floats:
    """One time for each switch that is blurred over several short pieces."""
    mesh, levels, found = curve.mesh, means(curve)[0], []
    width = _BLURRED * np.ptp(mesh)
    for group in np.split(times, np.flatnonzero(np.diff(times) > width) + 1):
        if len(group) < 2 or np.ptp(group) > 5 * width:
            found += group.tolist()
            continue
        first = max(int(np.searchsorted(mesh, group[0], "right")) - 1, 1)
        end = min(int(np.searchsorted(mesh, group[-1])), len(levels) - 1)
        before, after, spread = levels[first - 1], levels[end], np.ptp(levels[first - 1 : end + 1])
        if spread < 5 * _JUMP * np.ptp(levels):  # a kink
            found.append(group[len(group) // 2])
        elif abs(after - before) < 0.3 * spread or end - first < 2:  # a pulse, or a short arc
            found += [group[0], group[-1]]
        else:
            time = step_time(mesh[first : end + 1], levels[first:end], before, after)
            found.append(snapped(mesh, min(max(time, group[0]), group[-1])))
    return np.array(found)


def _size(values: Floats, width: float) -> float:
    """The range of a curve or, if it hardly moves, a small share of its level or of its bounds."""
    allowed = min(width, 1.0) if np.isfinite(width) else 0.0
    return float(max(np.ptp(values), 1e-2 * np.abs(values).max(), 1e-2 * allowed)) or 1.0
