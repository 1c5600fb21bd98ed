"""When a variable rests on its bounds, and when it jumps."""

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.results.piecewise import Piecewise
from dynopt_cpp.results.trajectory import Trajectory

_ON_BOUND = 1e-4  # of the variable's range
_JUMP = 0.05


def bound_arcs(trajectory: Trajectory, name: str, component: int) -> list[tuple[str, float, float]]:
    """The periods on a bound, as ("lower" or "upper", start, end), in order of time."""
    entry = trajectory.entries[name]
    limits = {"lower": entry.lower[component], "upper": entry.upper[component]}
    t = trajectory.curves.times()
    values = trajectory.values(name, t)[component]
    near = _ON_BOUND * (np.ptp(values) or np.abs(values).max() or 1.0)
    arcs = []
    for side, limit in limits.items():
        edges = np.diff(np.abs(values - limit) <= near, prepend=False, append=False).nonzero()[0]
        arcs += [(side, float(t[a]), float(t[b - 1])) for a, b in edges.reshape(-1, 2)]
    return sorted(arcs, key=lambda arc: arc[1])


def switch_times(
    trajectory: Trajectory, name: str, part: slice, multipliers: Piecewise | None
) -> Floats:
    """The interior times at which the components jump, or meet or leave a bound."""
    mesh = trajectory.curves.mesh
    before, after = (trajectory.values(name, mesh[1:-1], side)[part] for side in (False, True))
    spread = np.ptp(trajectory.values(name, trajectory.curves.times())[part], axis=1, keepdims=True)
    times = set(mesh[1:-1][(np.abs(after - before) > _JUMP * spread).any(axis=0)])
    for component in range(len(trajectory.entries[name].lower))[part]:
        times |= {t for _, *ends in bound_arcs(trajectory, name, component) for t in ends}
    return np.array(sorted(t for t in times if mesh[0] < t < mesh[-1]))
