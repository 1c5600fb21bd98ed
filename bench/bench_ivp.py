"""Work against precision on stiff problems: our integrators, SUNDIALS through CasADi, and SciPy."""

from functools import partial

import casadi
import dynopt_cpp as dy
import numpy as np
import scipy.integrate
from common import best_time, table
from stiff_problems import PROBLEMS

DIGITS = (5, 7)


def ours(method, problem, rtol):
    options = {"method": method, "rtol": rtol, "atol": rtol * problem.atol_share}
    solve = dy.solve_dae if problem.algebraic else dy.solve_ivp
    function = problem.residual if problem.algebraic else problem.function
    return lambda: solve(function, (0, problem.end), problem.y0, **options).y[:, -1]


def sundials(plugin, problem, rtol):
    y, states = casadi.SX.sym("y", len(problem.y0)), len(problem.y0) - problem.algebraic
    values = casadi.vertcat(*problem.function(0, casadi.vertsplit(y)))
    system, start = {"x": y[:states], "ode": values[:states]}, {"x0": problem.y0[:states]}
    if problem.algebraic:
        system |= {"z": y[states:], "alg": values[states:]}
        start["z0"] = problem.y0[states:]
    options = {"reltol": rtol, "abstol": rtol * problem.atol_share, "max_num_steps": 10**6}
    # Consistent slopes spare IDAS its search for them, which fails on a long horizon.
    if plugin == "idas":
        options |= {"calc_ic": False, "init_xdot": problem.function(0, problem.y0)[:states]}
    integrator = casadi.integrator("f", plugin, system, 0, problem.end, options)

    def solve():
        result = integrator(**start)
        return np.r_[result["xf"].full().ravel(), result["zf"].full().ravel()]

    return solve


def from_scipy(method, problem, rtol):
    options = {"method": method, "rtol": rtol, "atol": rtol * problem.atol_share}
    solve = partial(scipy.integrate.solve_ivp, problem.function, (0, problem.end), problem.y0)
    return lambda: solve(**options).y[:, -1]


def times_at_equal_error(prepare, problem, targets, timer):
    """Tighten rtol until each number of digits is reached, and interpolate the time."""
    digits, seconds = [], []
    for rtol in 10.0 ** -np.arange(2, 14, 1.5):
        solve, ends = prepare(problem, rtol), []
        try:
            seconds.append(timer(lambda solve=solve, ends=ends: ends.append(solve())))
        except RuntimeError:  # SUNDIALS gave up at this tolerance
            continue
        digits.append(max([problem.digits(ends[0]), *digits]))
        if digits[-1] >= max(targets):
            break
    return np.exp(np.interp(targets, digits, np.log(seconds), right=np.nan))


def run():
    quick, once = partial(best_time, seconds=0.02), partial(best_time, seconds=0, least=1)
    rows = []
    for name, problem in PROBLEMS.items():
        radau, bdf = (
            times_at_equal_error(partial(ours, method), problem, DIGITS, quick)
            for method in ("Radau", "BDF")
        )
        plugins = ("idas",) if problem.algebraic else ("cvodes", "idas")
        peers = [
            times_at_equal_error(partial(sundials, p), problem, DIGITS, quick) for p in plugins
        ]
        slow = [
            times_at_equal_error(partial(from_scipy, method), problem, DIGITS, once)
            for method in ("Radau", "BDF") * (not problem.algebraic)
        ]
        for k, digits in enumerate(DIGITS):
            own, best_peer = np.array([radau[k], bdf[k]]), np.fmin.reduce(peers)[k]
            row = [name, digits, *(1e3 * own), 1e3 * best_peer, *(best_peer / own)]
            rows.append(
                row + ([t[k] / mine for t, mine in zip(slow, own, strict=False)] or ["-"] * 2)
            )
    header = ["Problem", "Digits", "Radau, ms", "BDF, ms", "SUNDIALS, ms"]
    header += ["SUNDIALS / Radau", "SUNDIALS / BDF", "SciPy / ours, Radau", "SciPy / ours, BDF"]
    return f"""## Stiff integration

Problems of the Bari test set. Each solver's tolerance is tightened until the end values have the
stated number of correct digits, and its time is interpolated to that error. Our time is the whole
call of `dy.solve_ivp` or `dy.solve_dae`, with tracing and differentiation. SUNDIALS is the faster of
CVODES and IDAS through CasADi, with exact Jacobians and without its set-up. SciPy has no DAE solver.

{table(header, rows)}"""


if __name__ == "__main__":
    print(run())
