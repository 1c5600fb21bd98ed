"""The look that all figures share: a grid of panels under a title."""

import textwrap
from functools import partial
from typing import Any

from dynopt_cpp.extras import need

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"]
GREY = "#666666"
_FAILURE = "#B2182B"


def new_figure(rows: int, columns: int, title: str, trouble: str = "") -> Any:
    """A pyplot figure with room for the panels. `trouble` is shown in red below the title."""
    pyplot = need("matplotlib.pyplot", "plot")
    width = 6.4 if columns == 1 else 4.4 * columns
    lines = [title, *textwrap.wrap(trouble, int(12 * width), max_lines=3, placeholder=" ...")]
    height = max(1.75 * rows, 2.8) + 0.4 + 0.2 * len(lines)
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    colour = _FAILURE if trouble else "black"
    # A notebook would show the figure twice: as the cell's value, and as one still open.
    figure._repr_mimebundle_ = partial(_close_when_shown, figure)
    figure.suptitle(plain("\n".join(lines)), fontsize=10, color=colour)
    return figure


def _close_when_shown(figure: Any, **options: Any) -> None:
    if "inline" in need("matplotlib", "plot").get_backend():
        need("matplotlib.pyplot", "plot").close(figure)


def dress(axes: Any, label: str) -> None:
    """Name a panel and quieten its frame."""
    axes.set_ylabel(plain(textwrap.fill(label, 22, max_lines=2, placeholder=" ...")))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#E6E6E6", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
    axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=True)
    axes.yaxis.get_offset_text().set_fontsize(8)


def legend(axes: Any, handles: list[Any], labels: list[str]) -> None:
    """A legend beside the panel, where it hides nothing."""
    axes.legend(
        handles,
        [plain(label) for label in labels],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize=8,
        handlelength=1.4,
        labelspacing=0.25,
    )


def plain(text: str) -> str:
    """Text that Matplotlib will not take for a formula."""
    return text.replace("$", r"\$")
