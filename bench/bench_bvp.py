"""`solve_bvp` beside SciPy's, at equal error."""

import common
import dynopt_cpp as dy
import numpy as np
from cash_problems import PROBLEMS
from scipy.integrate import solve_bvp


def measure(name, problem):
    def run_with(solver, tol, **options):
        return solver(*problem.arguments(), tol=tol, max_nodes=100_000, **options)

    peer = run_with(solve_bvp, 1e-6)
    wanted = problem.error(peer)
    tol = next(
        t
        for t in 10 ** -np.arange(3, 11, 0.5)
        if problem.error(run_with(dy.solve_bvp, t)) <= wanted
    )
    ours = run_with(dy.solve_bvp, tol)
    assert peer.success and ours.success
    theirs = 1e3 * common.best_time(lambda: run_with(solve_bvp, 1e-6))
    traced = 1e3 * common.best_time(lambda: run_with(dy.solve_bvp, tol))
    called = 1e3 * common.best_time(lambda: run_with(dy.solve_bvp, tol, trace=False))
    errors = f"{wanted:.0e} / {problem.error(ours):.0e}"
    return [name, errors, f"{len(peer.x)} / {len(ours.x)}", theirs, traced, called, theirs / traced]


def run():
    rows = [measure(name, problem) for name, problem in PROBLEMS.items()]
    header = ["problem", "error", "nodes", "SciPy (ms)", "ours (ms)", "untraced (ms)", "ratio"]
    return (
        "## Boundary value problems\n\n"
        "Problems with closed forms from J. R. Cash's test set, started on 11 nodes. SciPy runs at "
        "`tol=1e-6`, and we run at the loosest tolerance, in half decades, whose error is no "
        "larger. The error is the largest of `|dy| / (1 + |y|)` at 20,001 points. Errors and "
        "nodes read SciPy / ours. Our time includes tracing and the error estimate.\n\n"
        + common.table(header, rows)
        + f"\n\nThe geometric mean of the ratios is {common.geometric_mean(r[-1] for r in rows):.1f}."
    )


if __name__ == "__main__":
    print(run())
