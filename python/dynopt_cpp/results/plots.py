"""Figures of a solution: its variables, and how the solve went."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.errors import ModelError
from dynopt_cpp.results.canvas import COLOURS, GREY, dress, legend, new_figure
from dynopt_cpp.results.export import component_names
from dynopt_cpp.results.trajectory import VARYING
from dynopt_cpp.results.values import Values

_MOST_PANELS = 12
_MOST_CURVES = 200  # in one panel
_MOST_SWITCHES = 20
_SAMPLES = 1200
_COLOUR_OF = {"state": COLOURS[0], "control": COLOURS[1], "algebraic": COLOURS[2]}


@dataclass(frozen=True)
class _Panel:
    """Curves that share a pair of axes."""

    label: str
    kind: str
    names: list[str]
    values: Floats
    bounds: Floats


def plot_solution(
    solution: Values,
    *variables: Any,
    diagnostics: bool = False,
    path: str | os.PathLike[str] | None = None,
) -> Any:
    """Draw variables or expressions against time, and save the figure to `path` if one is given.

    `diagnostics` adds the mesh with its error estimates, and the solver's convergence.
    """
    t = sample_times(solution)
    panels = [_panel(solution, key, t) for key in variables] or _all_panels(solution, t)
    columns = 1 if len(panels) <= 4 else 2 if len(panels) <= 10 else 3
    rows = max(-(-len(panels) // columns), 1)
    title = solution.status
    if solution.objective != 0 and np.isfinite(solution.objective):
        title += f", objective {solution.objective:.7g}"
    elif solution.success:
        title = solution.message[:70]
    trouble = "" if solution.success else solution.message
    if diagnostics:
        figure = new_figure(max(rows, 3), columns + 1, title, trouble)
        main, side = figure.subfigures(1, 2, width_ratios=[columns, 1.1])
        _draw_diagnostics(side, solution)
    else:
        main = figure = new_figure(rows, columns, title, trouble)
    grid, first = main.add_gridspec(rows, columns), None
    for k, panel in enumerate(panels):
        column, row = divmod(k, rows)
        row += max(0, (column + 1) * rows - len(panels))  # every column ends at the time axis
        axes = main.add_subplot(grid[row, column], sharex=first)
        first = first or axes
        _draw_panel(axes, solution, panel, t)
        axes.set_xlabel("time" if row == rows - 1 else "")
        axes.tick_params(labelbottom=row == rows - 1)
        axes.margins(x=0.01)
    main.align_ylabels()
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure


def sample_times(solution: Values) -> Floats:
    """Times that show every piece's shape, and both sides of every jump."""
    curves = solution._trajectory.curves
    mesh, lengths = curves.mesh, np.diff(curves.mesh)
    places = np.linspace(0, 1, int(np.clip(_SAMPLES // len(lengths), 3, 200)))
    t = mesh[:-1, None] + lengths[:, None] * places
    t[:, 0] += np.minimum(np.maximum(1e-9 * lengths, 4 * curves.resolution), lengths / 4)
    t[:, -1] = mesh[1:]
    return np.append(mesh[0], t)


def _panel(solution: Values, key: Any, t: Floats) -> _Panel:
    found = solution._find(key)
    if found is None and not hasattr(key, "nodes"):
        raise ModelError(f"plot takes variables, their names or expressions, not {key!r}")
    label = key if isinstance(key, str) else key.name
    values = solution(key, t)
    rows = values.reshape(-1, len(t))
    names = component_names(label if found else "", (len(rows),) if values.ndim > 1 else ())
    if found is None:
        return _Panel(label, "state", names, rows, np.zeros(0))
    _, entry, part = found
    return _Panel(label, entry.kind, names, rows, np.r_[entry.lower[part], entry.upper[part]])


def _all_panels(solution: Values, t: Floats) -> list[_Panel]:
    """A panel for each variable; if they are too many, the largest kinds get one panel each."""
    kinds: dict[str, list[_Panel]] = {kind: [] for kind in VARYING}
    for name, entry in solution._trajectory.entries.items():
        if entry.kind in VARYING and not entry.hidden:
            kinds[entry.kind].append(_panel(solution, name, t))
    for kind in sorted(kinds, key=lambda kind: -len(kinds[kind])):
        if sum(map(len, kinds.values())) > _MOST_PANELS:
            kinds[kind] = [_merged(kind, kinds[kind])]
    return [panel for panels in kinds.values() for panel in panels]


def _merged(kind: str, panels: list[_Panel]) -> _Panel:
    names = [name for panel in panels for name in panel.names]
    values = np.vstack([panel.values for panel in panels])
    label = f"{len(names)} {kind}s"
    sizes = np.abs(np.nan_to_num(values)).max(axis=1, keepdims=True)
    if sizes.max() / 100 > np.median(sizes):  # a few large ones would flatten the rest
        values, label = values / np.where(sizes > 0, sizes, 1), f"{label}, each over its peak"
    return _Panel(label, kind, names, values, np.zeros(0))


def _draw_panel(axes: Any, solution: Values, panel: _Panel, t: Floats) -> None:
    dress(axes, panel.label)
    count = len(panel.values)
    values = np.where(np.abs(panel.values) < 1e300, panel.values, np.nan)
    if count == 1:
        axes.plot(t, values[0], color=_COLOUR_OF.get(panel.kind, GREY), label=panel.label)
    elif count <= len(COLOURS):
        axes.set_prop_cycle(color=COLOURS)
        legend(axes, axes.plot(t, values.T), panel.names)
    else:
        _draw_family(axes, t, values, panel.names)
    if np.isnan(values).all():
        _draw_nothing(axes)
        return
    low, high = np.nanmin(values), np.nanmax(values)
    size = max(abs(low), abs(high))
    if high - low < 1e-6 * size:  # do not magnify rounding errors
        low, high = low - 0.05 * size, high + 0.05 * size
        axes.update_datalim([(t[0], low), (t[0], high)])
    # A distant bound would flatten the curve.
    reach = (high - low or 1.0) * (4 if panel.kind == "control" else 0.5)
    bounds = np.unique(panel.bounds[(panel.bounds > low - reach) & (panel.bounds < high + reach)])
    for bound in bounds if len(bounds) <= len(COLOURS) else ():
        axes.plot(t[[0, -1]], [bound] * 2, color=GREY, linestyle="--", linewidth=0.8, zorder=1.5)
    for cut in solution._trajectory.boundaries[1:-1]:
        axes.axvline(cut, color="#BBBBBB", linewidth=0.8, zorder=1)
    if panel.kind == "control" and solution.success and count <= len(COLOURS):
        switches = np.unique(np.concatenate([solution.switches(name) for name in panel.names]))
        for switch in switches if len(switches) <= _MOST_SWITCHES else ():
            axes.axvline(switch, color=GREY, linestyle=":", linewidth=0.9, zorder=1.5)


def _draw_family(axes: Any, t: Floats, values: Floats, names: list[str]) -> None:
    """Many curves, shaded by their order, with a few of them named."""
    from matplotlib import colormaps

    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_CURVES).round().astype(int))
    axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.92, len(shown))))
    lines = axes.plot(t, values[shown].T, linewidth=0.8)
    named = np.linspace(0, len(shown) - 1, 5).round().astype(int)
    legend(axes, [lines[k] for k in named], [names[shown[k]] for k in named])


def _draw_diagnostics(figure: Any, solution: Values) -> None:
    """The length of each element, its error estimate if there is one, and the solver's log."""
    mesh = solution.mesh
    steps = {"element length": np.diff(mesh)}
    errors = solution.stats.get("element_errors")
    if errors is not None and len(errors) == len(mesh) - 1:
        steps["relative error"] = np.asarray(errors)
    *above, below = figure.subplots(len(steps) + 1)
    for axes, (label, values) in zip(above, steps.items(), strict=True):
        dress(axes, label)
        _draw_decades(axes, mesh, {label: np.append(values, values[-1])}, "steps-post")
        axes.set_xlabel("time")
    if len(mesh) <= 300:
        edge = above[0].get_xaxis_transform()
        above[0].plot(mesh, 0 * mesh, marker=2, linestyle="", color=GREY, transform=edge)
    _draw_convergence(below, solution)
    figure.align_ylabels()


def _draw_convergence(axes: Any, solution: Values) -> None:
    log = np.array([line[1:3] for line in solution.stats.get("log", ())], float).reshape(-1, 2)
    dress(axes, "convergence")
    series = {"violation": log[:, 0], "optimality": log[:, 1]}
    _draw_decades(axes, np.arange(len(log)), series, "default")
    axes.set_xlabel("iteration")
    axes.xaxis.get_major_locator().set_params(integer=True)


def _draw_decades(axes: Any, x: Any, series: dict[str, Floats], style: str) -> None:
    shown = np.array(list(series.values()))
    shown[~((shown > 0) & (shown < 1e100))] = np.nan
    if np.isnan(shown).all():
        _draw_nothing(axes)
        return
    decades = np.log10([np.nanmin(shown) / 1.5, np.nanmax(shown) * 1.5])
    axes.set(yscale="log", ylim=(10 ** np.floor(decades[0]), 10 ** np.ceil(decades[1])))
    axes.minorticks_off()
    axes.set_prop_cycle(color=COLOURS)
    axes.plot(x, shown.T, drawstyle=style, label=list(series))
    if len(series) > 1:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)


def _draw_nothing(axes: Any) -> None:
    axes.text(0.5, 0.5, "no values", color=GREY, ha="center", transform=axes.transAxes)
    axes.set_yticks([])
