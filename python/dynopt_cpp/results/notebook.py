"""The compact view that a notebook shows. It needs no plotting library."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.results.export import component_names
from dynopt_cpp.results.summary import facts
from dynopt_cpp.results.trajectory import VARYING
from dynopt_cpp.results.values import Values

_MOST_ROWS = 10
_WIDTH, _HEIGHT = 120, 22
_CELL = 'style="text-align:left;padding:1px 10px"'


def to_html(solution: Values) -> str:
    """The verdict, the facts of the summary, and a small curve of each variable."""
    trajectory = solution._trajectory
    t = np.linspace(solution.mesh[0], solution.tf, _WIDTH)
    varying = [(n, e) for n, e in trajectory.entries.items() if e.kind in VARYING and not e.hidden]
    # Controls are what one looks for first, so many states must not crowd them out.
    components = [
        (label, name, k)
        for name, entry in sorted(varying, key=lambda item: item[1].kind != "control")
        for k, label in enumerate(component_names(name, entry.shape))
    ]
    rows = []
    for label, name, k in components[:_MOST_ROWS]:
        values = trajectory.values(name, t)[k]
        ends = [f"{values[0]:.6g}", f"{values[-1]:.6g}"]
        rows.append([escape(label), trajectory.entries[name].kind, *ends, _sparkline(values)])
    if len(components) > _MOST_ROWS:
        rows.append([f"and {len(components) - _MOST_ROWS} more"])
    return (
        f"<div>{verdict(solution.success, solution.status, solution.message)}"
        f"{html_table([], ([escape(label), escape(text)] for label, text in facts(solution)))}"
        f"{html_table(['variable', 'kind', 'start', 'end', ''], rows)}</div>"
    )


def verdict(success: bool, status: str, message: str) -> str:
    """The status in colour, then the message."""
    colour = "#1a8a4a" if success else "#d0402b"
    return f'<p><b style="color:{colour}">{escape(status)}</b>: {escape(message)}</p>'


def html_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of cells that are already escaped."""
    lines = ["".join(f"<th {_CELL}>{cell}</th>" for cell in header)] if header else []
    lines += ["".join(f"<td {_CELL}>{cell}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _sparkline(values: Floats) -> str:
    if not (np.abs(values) < 1e300).all():
        return ""
    spread = np.ptp(values)
    is_flat = spread <= 1e-9 * np.abs(values).max()
    heights = np.full(len(values), 0.5) if is_flat else (values - values.min()) / spread
    points = " ".join(f"{x},{1 + (_HEIGHT - 2) * (1 - y):.1f}" for x, y in enumerate(heights))
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT}"><polyline points="{points}" fill="none" '
        'stroke="#2a7ab9" stroke-width="1.5"/></svg>'
    )
