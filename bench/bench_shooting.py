"""Shooting: against CasADi, over the intervals, over threads, and SSQP against SQP."""

import json
import resource
import subprocess
import sys
import time
import warnings

import dynopt_cpp as dy
import numpy as np
from common import best_time, table
from dynopt_cpp.examples import catalyst_mixing, grade_change, large_column

COLUMN_SECONDS = 130


def casadi_catalyst(intervals):
    """Multiple shooting with IDAS at our tolerance, and IPOPT with exact second derivatives."""
    import casadi

    y, z, u = casadi.SX.sym("y", 2), casadi.SX.sym("z"), casadi.SX.sym("u")
    rates = casadi.vertcat(u * (10 * y[1] - y[0]), u * (y[0] - 10 * y[1]) - (1 - u) * y[1])
    model = {"x": y, "z": z, "p": u, "ode": rates, "alg": z + y[0] + y[1] - 1}
    step = casadi.integrator(
        "step", "idas", model, 0, 1 / intervals, {"reltol": 1e-8, "abstol": 1e-10}
    )
    starts, controls = casadi.MX.sym("starts", 2, intervals - 1), casadi.MX.sym("u", 1, intervals)
    ends = step.map(intervals)(x0=casadi.horzcat(casadi.DM([1, 0]), starts), p=controls)["xf"]
    program = {
        "x": casadi.veccat(starts, controls),
        "f": casadi.sum1(ends[:, -1]) - 1,
        "g": casadi.vec(ends[:, :-1] - starts),
    }
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-8}}
    free = np.full(2 * (intervals - 1), np.inf)
    found = casadi.nlpsol("solver", "ipopt", program, options)(
        x0=np.r_[np.tile([1, 0], intervals - 1), np.full(intervals, 0.5)],
        lbx=np.r_[-free, np.zeros(intervals)],
        ubx=np.r_[free, np.ones(intervals)],
        lbg=0,
        ubg=0,
    )
    return -float(found["f"])


def timed(work):
    """The best time of a call, and its result."""
    results = []
    return best_time(lambda: results.append(work()), least=1), results[-1]


def catalyst():
    def ours(method):
        seconds, sol = timed(lambda: catalyst_mixing.build().solve(method))
        return [f"`{type(method).__name__}({method.intervals})`", seconds, f"{sol.objective:.10f}"]

    methods = [
        dy.SingleShooting(100),
        *(dy.MultipleShooting(n, threads=1) for n in (100, 400, 1600)),
    ]
    rows = [ours(method) for method in methods]
    seconds, value = timed(lambda: casadi_catalyst(100))
    rows.append(["CasADi, IDAS and IPOPT, 100 intervals", seconds, f"{value:.10f}"])
    return (
        "Catalyst mixing, from stating the problem to the answer, on one thread. On 100 intervals "
        f"multiple shooting is {seconds / rows[1][1]:.0f} times as fast as CasADi's.\n\n"
        + table(["method", "seconds", "yield"], rows)
    )


def oscillators(count=6):
    """A chain of fast, lightly damped masses, which needs many steps in each interval."""
    p = dy.Problem(tf=10.0)
    x = p.state("x", count, initial=np.linspace(1, 0.2, count))
    v, u = p.state("v", count, initial=0.0), p.control("u", bounds=(-20, 20))
    springs = 100 * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))
    p.equation(dy.der(x) == v)
    p.equation(dy.der(v) == springs @ x - x**3 - 0.2 * v + u * np.eye(count)[0])
    p.minimize(dy.integral(x @ x + 0.01 * u**2))
    return p


def threads():
    p = oscillators()
    (one, first), (two, second) = (
        timed(lambda n=n: p.solve(dy.MultipleShooting(40, threads=n))) for n in (1, 2)
    )
    rows = [[1, one, 1.0, repr(first.objective)], [2, two, one / two, repr(second.objective)]]
    return "Six coupled oscillators on 40 intervals, where integration dominates.\n\n" + table(
        ["threads", "seconds", "speed-up", "objective"], rows
    )


def work_row(name, seconds, sol):
    counts = [
        sol.stats.get(key, 0) for key in ("simulations", "sensitivity_runs", "inner_evaluations")
    ]
    return [name, seconds, *counts, f"{sol.objective:.7g}", sol.status]


WORK = [
    "solver",
    "seconds",
    "simulations",
    "sensitivity runs",
    "inner evaluations",
    "objective",
    "status",
]
SOLVERS = {"SSQP": dy.SSQP(), "trust-region SQP": dy.SQP(globalization="trust-region")}


def grades():
    solvers = SOLVERS | {"SSQP, exponential": dy.SSQP(linearization="exponential")}
    rows = [
        work_row(
            name, *timed(lambda s=solver: grade_change.build().solve(dy.SingleShooting(10), s))
        )
        for name, solver in solvers.items()
    ]
    return "The illustrative grade change, by single shooting from the ramp.\n\n" + table(
        WORK, rows
    )


def column_row(name):
    """In a process of its own, so that the peak memory is this solve's."""
    warnings.simplefilter("ignore", dy.ConvergenceWarning)
    began = time.perf_counter()
    method = dy.SingleShooting(1, dy.Radau(1e-5))
    sol = large_column.build().solve(method, SOLVERS[name], tol=1e-4, time_limit=COLUMN_SECONDS)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [*work_row(name, time.perf_counter() - began, sol), megabytes]


def column():
    children = [
        subprocess.Popen([sys.executable, __file__, name], stdout=subprocess.PIPE)
        for name in SOLVERS
    ]
    rows = [json.loads(child.communicate()[0]) for child in children]
    return (
        "The economic transition of the large column, with 5 inputs of 10 parameters each, at "
        f"`rtol=1e-5` and `tol=1e-4`. The two solvers run side by side, for at most {COLUMN_SECONDS} s. "
        "The ramp scores 506.06.\n\n" + table([*WORK, "peak MB"], rows)
    )


def run():
    return "\n\n".join(["## Shooting", catalyst(), threads(), grades(), column()])


if __name__ == "__main__":
    print(json.dumps(column_row(sys.argv[1])) if len(sys.argv) > 1 else run())
