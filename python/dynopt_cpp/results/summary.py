"""The text that `print(sol)` shows."""

from __future__ import annotations

import numpy as np

from dynopt_cpp.results.arcs import bound_arcs
from dynopt_cpp.results.trajectory import VARYING, Trajectory
from dynopt_cpp.results.values import Values

_MOST_LINES = 8


def summary(solution: Values) -> str:
    """The verdict, then one line for each fact."""
    lines = [f"{solution.status}: {solution.message}"]
    return "\n".join(lines + [f"  {label:<11} {text}" for label, text in facts(solution)])


def facts(solution: Values) -> list[tuple[str, str]]:
    """What is worth knowing of a solution, as labels with their texts."""
    trajectory, stats = solution._trajectory, solution.stats
    found = [
        ("objective", f"{solution.objective:.8g}"),
        ("horizon", f"{solution.mesh[0]:.12g} to {solution.tf:.12g}"),
    ]
    if "method" in stats:
        found.append(("method", f"{stats['method']}; {solution.iterations} iterations"))
    if "error" in stats:
        found.append(("error", f"{stats['error']:.1e} (relative, estimated)"))
    if "verification" in stats:
        check = stats["verification"]
        found.append(("verified", f"{'yes' if check['ok'] else 'no'}: {check['message']}"))
    parameters = [
        f"{name} = "
        + np.array2string(
            trajectory.fixed[entry.rows].reshape(entry.shape), precision=8, threshold=8
        )
        for name, entry in trajectory.entries.items()
        if entry.kind == "parameter" and not entry.hidden
    ]
    return found + _listed("parameters", parameters) + _listed("active", _active(trajectory))


def _listed(label: str, texts: list[str]) -> list[tuple[str, str]]:
    if len(texts) > _MOST_LINES:
        texts = [*texts[: _MOST_LINES - 1], f"and {len(texts) - _MOST_LINES + 1} more"]
    return [(label if k == 0 else "", text) for k, text in enumerate(texts)]


def _active(trajectory: Trajectory) -> list[str]:
    texts = []
    for name, entry in trajectory.entries.items():
        for k in np.flatnonzero(np.isfinite(entry.lower) | np.isfinite(entry.upper)).tolist():
            label = f"{name}[{k}]" if entry.shape else name
            for side, start, end in (
                bound_arcs(trajectory, name, k) if entry.kind in VARYING else []
            ):
                limit = (entry.lower if side == "lower" else entry.upper)[k]
                when = f"from t = {start:.6g} to {end:.6g}" if end > start else f"at t = {end:.6g}"
                texts.append(f"{label} at its {side} bound {limit:g} {when}")
    return texts
