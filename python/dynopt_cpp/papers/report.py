"""The report of `dynopt papers`, in Markdown."""

import textwrap
from collections.abc import Iterator, Sequence

from dynopt_cpp.errors import ModelError
from dynopt_cpp.papers import biegler, inexact_newton, parallel_shooting, tanartkit, tousain

PAPERS = {
    "biegler": biegler,
    "tanartkit": tanartkit,
    "parallel-shooting": parallel_shooting,
    "inexact-newton": inexact_newton,
    "tousain": tousain,
}
_INTRODUCTION = """
`dynopt papers` computes these tables, and `--output docs/papers.md` writes them as a page. Printed
is the paper's figure, read from a scan that is damaged in places. Reference is a closed form, or
the result of IPOPT or SciPy on the same discretization. Computed is this library's result. A
printed figure counts as reproduced if the computed one is within a unit of its last digit. K×N means
K collocation points on each of N equal elements; they are Radau points unless the text says
otherwise.
"""


class Report:
    """The tables of the named papers, or of all. `misses` lists the figures that went wrong."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        if unknown := [name for name in names if name not in PAPERS]:
            raise ModelError(f"there is no paper {unknown[0]!r}; choose from {', '.join(PAPERS)}")
        self.papers = [PAPERS[name] for name in names or PAPERS]
        self.misses: list[str] = []

    def parts(self) -> Iterator[str]:
        """The headings, paragraphs and tables, each as soon as it is computed."""
        yield "# The papers' results"
        yield _paragraph(_INTRODUCTION)
        compared = 0
        for paper in self.papers:
            yield f"## {paper.TITLE}"
            for compute in paper.TABLES:
                table = compute()
                compared += sum(bool(row.reference) for row in table.rows)
                self.misses += [f"{table.title}, {r.label}" for r in table.rows if not r.agrees]
                yield from (f"### {table.title}", _paragraph(table.note), table.markdown())
        if self.misses:
            yield _paragraph(f"These failed or miss their references: {'; '.join(self.misses)}.")
        else:
            yield f"All {compared} computed figures that have a reference agree with it."


def _paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)
