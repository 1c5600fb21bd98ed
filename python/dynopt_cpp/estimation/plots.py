"""The figure of a fit: the data against the model, and the residuals beside them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.estimation.measurements import Series
from dynopt_cpp.results.canvas import COLOURS, GREY, dress, new_figure

_MOST_COLUMNS = 10
_MANY_SAMPLES = 150


@dataclass(frozen=True)
class Comparison:
    """One series of samples, with its residuals and the fitted curve."""

    experiment: int
    series: Series
    residuals: Floats
    has_sigma: bool
    t: Floats
    curve: Floats


def plot_fit(comparisons: list[Comparison], title: str, trouble: str) -> Any:
    """A row for each observed column, and a colour for each experiment."""
    columns = list(dict.fromkeys(c.series.column for c in comparisons))
    if len(columns) > _MOST_COLUMNS:
        title += f" (the first {_MOST_COLUMNS} of {len(columns)} columns)"
    columns = columns[:_MOST_COLUMNS]
    figure = new_figure(len(columns), 2, title, trouble)
    grid = figure.subplots(len(columns), 2, sharex=True, squeeze=False, width_ratios=[3, 2])
    experiments = 1 + comparisons[-1].experiment
    handles = {}
    for (axes, beside), column in zip(grid, columns, strict=True):
        dress(axes, column)
        dress(beside, "residual / sigma" if comparisons[0].has_sigma else "residual")
        beside.axhline(0, color=GREY, linewidth=0.8)
        for comparison in comparisons:
            if comparison.series.column == column:
                colour = COLOURS[comparison.experiment % len(COLOURS)]
                points, line = _draw(axes, beside, comparison, colour, experiments == 1)
                if experiments == 1:
                    handles = {"data": points, "fit": line}
                elif experiments <= len(COLOURS):
                    handles[f"experiment {comparison.experiment + 1}"] = (points, line)
    for axes in grid[-1]:
        axes.set_xlabel("time")
    if handles:
        labels = sorted(handles)
        place = {"loc": "outside lower center", "ncols": 4, "frameon": False, "fontsize": 9}
        figure.legend([handles[label] for label in labels], labels, **place)
    figure.align_ylabels()
    return figure


def _draw(axes: Any, beside: Any, c: Comparison, colour: str, is_alone: bool) -> tuple[Any, Any]:
    series = c.series
    dots: dict[str, Any] = {"color": colour, "linestyle": "", "marker": "o", "markersize": 3.5}
    if len(series.t) > _MANY_SAMPLES:
        dots |= {
            "markersize": 1.5,
            "markeredgewidth": 0,
            "alpha": 0.4,
            "rasterized": True,
            "zorder": 1.8,
        }
    elif c.has_sigma:
        low, high = series.values - series.sigma, series.values + series.sigma
        axes.vlines(series.t, low, high, color=colour, linewidth=0.8)
    (points,) = axes.plot(series.t, series.values, **dots)
    curve = np.where(np.abs(c.curve) < 1e300, c.curve, np.nan)
    (line,) = axes.plot(c.t, curve, color=COLOURS[1] if is_alone else colour, linewidth=1.3)
    beside.plot(series.t, c.residuals / series.sigma, **dots)
    return points, line
