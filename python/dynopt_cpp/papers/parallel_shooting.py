"""Catalyst mixing by multiple shooting, after Drąg and Styczeń."""

import dynopt_cpp as dy
from dynopt_cpp.examples import catalyst_mixing
from dynopt_cpp.papers.tables import Row, Table, checked

TITLE = "Drąg and Styczeń: parallel simultaneous approach for optimal control of DAE systems"


def _penalty() -> Table:
    problem, rows = catalyst_mixing.build(), []
    for intervals, printed, references in (
        (1, ("0.8883", "0.0725", ""), ("0.888285", "0.072552", "0.039164")),
        (5, ("0.8997", "0.0524", ""), ("0.899710", "0.052331", "0.047958")),
        (25, ("0.8984", "0.0517", ""), ("0.898427", "0.051604", "0.049969")),
        (50, ("0.8966", "0.0514", ""), ("0.896718", "0.051298", "0.051984")),
        (100, ("0.8934", "0.0505", ""), ("0.893365", "0.050621", "0.056014")),
    ):
        solution = problem.solve(dy.MultipleShooting(intervals, penalty=1e4))
        for name, *figures in zip(("y1", "y2", "z"), printed, references, strict=True):
            end = checked(solution, solution(name, 1.0))
            rows.append(Row(f"N = {intervals}, {name}(1)", figures[0], figures[1], end, 3e-6))
    note = """The final mole fractions on N intervals, with the gaps between the intervals penalized
    by 1e4, as in the paper. The printed figures are matched to about 1e-4, but they are artefacts of
    the penalty: each gap counts as product, so from N = 25 on the yield z exceeds the true optimum,
    by 17% at N = 100."""
    return Table("Catalyst mixing with a penalty (table II)", note, rows)


def _continuous() -> Table:
    problem = catalyst_mixing.build()
    rows = [
        Row(f"N = {n}", "", best, checked(problem.solve(dy.MultipleShooting(n))), 5e-8)
        for n, best in (
            (1, "0.03916382"),
            (5, "0.04765165"),
            (25, "0.04805273"),
            (50, "0.04805549"),
            (100, "0.04805563"),
        )
    ]
    adaptive = catalyst_mixing.build().solve()
    rows.append(Row("Adaptive collocation", "", "0.04805569", checked(adaptive), 5e-8))
    note = "The best yield with the gaps closed. The last reference is the closed form."
    return Table("Catalyst mixing with exact continuity", note, rows)


TABLES = (_penalty, _continuous)
