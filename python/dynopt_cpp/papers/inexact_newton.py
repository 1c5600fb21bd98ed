"""A DAE solved over its whole horizon by inexact Newton, after Drąg and Styczeń (2013)."""

import dynopt_cpp as dy
from dynopt_cpp.examples import catalyst_mixing
from dynopt_cpp.papers.tables import Row, Table, checked

TITLE = "Drąg and Styczeń (2013): the inexact Newton backtracking method for DAEs"
_RULES = "dembo-steihaug", "eisenstat-walker-1", "eisenstat-walker-2", "an-mo-liu"


def _backward_euler() -> Table:
    problem, ramp = catalyst_mixing.build(), {"u": lambda t: t}
    runs = {rule: problem.simulate(ramp, dy.BackwardEuler(1000, rule)) for rule in _RULES}
    first = runs[_RULES[0]]
    rows = [
        Row("Residual at the guess", "0.0258", "0.02583925", first.stats["history"][0].residual),
        Row("y1(1)", "", "0.89384036", checked(first, first("y1", 1.0))),
        Row("y2(1)", "", "0.08803036", checked(first, first("y2", 1.0))),
        *(Row(f"z(1), {rule}", "", "0.01812928", checked(run)) for rule, run in runs.items()),
        Row("z(1), integrated accurately", "", "0.01811746", checked(problem.simulate(ramp))),
    ]
    for rule, run in runs.items():
        steps = checked(run, len(run.stats["history"]) - 1)
        rows.append(Row(f"Newton steps, {rule}", "6" if run is first else "", "", steps))
    note = """Catalyst mixing with u = t, as 1,000 backward Euler steps that are solved all at once
    with each forcing rule. The paper's iteration counts cannot be reproduced: its tables are missing
    from the scan, and our GMRES is preconditioned. With u fixed the system is linear, so one exact
    Newton step solves it, and nothing backtracks."""
    return Table("Whole-horizon backward Euler", note, rows)


TABLES = (_backward_euler,)
