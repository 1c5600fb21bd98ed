"""The text that `print(sol)` shows."""

from __future__ import annotations

import numpy as np

from dynopt_cpp.model.statement import Model
from dynopt_cpp.results.arcs import bound_arcs, contacts
from dynopt_cpp.results.evaluation import evaluate_inside
from dynopt_cpp.results.trajectory import VARYING, Trajectory
from dynopt_cpp.results.values import Values

_MOST_LINES = 8
_ON_LIMIT = 1e-6  # of a constraint's largest slack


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
    elif solution.success and "unknowns" in stats:
        found.append(("verified", "not checked on a mesh that you fix; call verify()"))
    parameters = [
        f"{name} = "
        + np.array2string(
            trajectory.fixed[entry.rows].reshape(entry.shape), precision=8, threshold=8
        )
        for name, entry in trajectory.entries.items()
        if entry.kind == "parameter" and not entry.hidden
    ]
    active = _active(trajectory)
    if solution._model is not None:
        active += _active_limits(solution._model, trajectory)
    return found + _listed("parameters", parameters) + _listed("active", active)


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
                texts.append(f"{label} at its {side} bound {limit:g} {_period(start, end)}")
    return texts


def _active_limits(model: Model, trajectory: Trajectory) -> list[str]:
    """The path inequalities that hold as equalities, with their periods."""
    curves, texts = trajectory.curves, []
    places = curves.nodes[curves.nodes > 0]
    middles = (curves.mesh[:-1] + curves.mesh[1:]) / 2
    for k, phase in enumerate(model.phases):
        start, end = trajectory.boundaries[k : k + 2]
        pieces = np.flatnonzero((middles > start) & (middles < end))
        if not len(phase.path) or not len(pieces):
            continue
        at = np.repeat(pieces, len(places)), np.tile(places, len(pieces))
        values = evaluate_inside(model, trajectory, phase.path.nodes, *at)
        mesh = curves.mesh[pieces[0] : pieces[-1] + 2]
        for stated, row in zip(phase.path.statements, values, strict=True):
            if stated.sign != "==" and np.isfinite(row).all():
                slack = (row if stated.sign == ">=" else -row).reshape(len(pieces), -1)
                periods = contacts(mesh, places, slack, _ON_LIMIT * np.abs(row).max())
                texts += [f"{stated.text(model.scope)} {_period(*period)}" for period in periods]
    return texts


def _period(start: float, end: float) -> str:
    return f"from t = {start:.6g} to {end:.6g}" if end > start else f"at t = {end:.6g}"
