"""A grade change by successive SQP, after Tousain et al. (1998)."""

import dynopt_cpp as dy
from dynopt_cpp.examples import grade_change
from dynopt_cpp.papers.tables import Row, Table, checked

TITLE = "Tousain et al. (1998): large scale dynamic-economic optimization"


def _grade_change() -> Table:
    method = dy.SingleShooting(1)
    ssqp, sqp = (grade_change.build().solve(method, solver) for solver in (dy.SSQP(), dy.SQP()))
    adaptive = grade_change.build().solve()
    rows = [
        Row(f"Added value, {name}", "", "188.5457", checked(solution), 2e-4)
        for name, solution in (("SSQP", ssqp), ("SQP", sqp), ("collocation", adaptive))
    ]
    for name, solution, count, printed in (
        ("SSQP, sensitivity runs", ssqp, "sensitivity_runs", "7"),
        ("SSQP, simulations", ssqp, "simulations", "16"),
        ("SSQP, inner evaluations", ssqp, "inner_evaluations", "585"),
        ("SQP, sensitivity runs", sqp, "sensitivity_runs", ""),
        ("SQP, simulations", sqp, "simulations", ""),
    ):
        rows.append(Row(name, printed, "", checked(solution, solution.stats.get(count, 0))))
    note = """This paper cannot be reproduced: it publishes neither its model nor its optimum. The
    model here is a stand-in of our own, with the paper's prices and layout in time, and describes no
    real plant. The printed counts are for the paper's model of 3,800 variables, so they compare with
    ours only loosely."""
    return Table("Polyethylene grade change", note, rows)


TABLES = (_grade_change,)
