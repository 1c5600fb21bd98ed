"""A sweep of 1,000 cases on each kind of executor."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi
import dynopt_cpp as dy
import numpy as np
from common import table
from distributed import Client, LocalCluster

CASES = [{"waste": waste} for waste in np.linspace(0.2, 1.0, 1000).tolist()]
ELEMENTS = 50
METHOD = dy.Collocation(elements=ELEMENTS)
PEER_STRIDE = 10


def reactor():
    """The batch reactor of Biegler (1983), with the rate of its side reaction as a constant."""
    p = dy.Problem(tf=1.0)
    a, b = p.state("a", initial=1.0), p.state("b", initial=0.0)
    u = p.control("u", bounds=(0, 5), guess=1.0)
    p.equation([dy.der(a) == -(u + p.constant("waste", 0.5) * u**2) * a, dy.der(b) == u * a])
    p.maximize(dy.final(b))
    return p


def peer():
    """The same program in CasADi, built once, as a function from the constant to the optimum."""
    slopes = casadi.collocation_coeff(casadi.collocation_points(3, "radau"))[0]
    x, u = casadi.SX.sym("x", 2, 3 * ELEMENTS), casadi.SX.sym("u", 1, 3 * ELEMENTS)
    waste = casadi.SX.sym("waste")
    rates = casadi.vertcat(-(u + waste * u**2) * x[0, :], u * x[0, :])
    nodes = casadi.horzcat(casadi.DM([1, 0]), x)
    rows = [
        casadi.vec(nodes[:, k : k + 4] @ slopes - rates[:, k : k + 3] / ELEMENTS)
        for k in range(0, 3 * ELEMENTS, 3)
    ]
    unknowns = casadi.vec(casadi.vertcat(x, u))
    nlp = {"x": unknowns, "p": waste, "f": -x[1, -1], "g": casadi.vertcat(*rows)}
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("reactor", "ipopt", nlp, quiet)
    points = {"x0": [1, 0, 1], "lbx": [-np.inf, -np.inf, 0], "ubx": [np.inf, np.inf, 5]}
    given = {name: np.tile(values, 3 * ELEMENTS) for name, values in points.items()}
    return lambda case: -float(solver(p=case["waste"], lbg=0, ubg=0, **given)["f"])


def timed(work):
    start = time.perf_counter()
    return np.array(work()), time.perf_counter() - start


def sweep_on(executor):
    dy.sweep(reactor(), CASES[:50], executor, method=METHOD)  # the workers start and import
    return timed(lambda: [s.objective for s in dy.sweep(reactor(), CASES, executor, method=METHOD)])


def run():
    workers, p, ipopt = min(os.cpu_count(), 4), reactor(), peer()
    results = {
        "a loop of `p.solve`": timed(
            lambda: [p.solve(METHOD, constants=c).objective for c in CASES]
        ),
        "`dy.sweep`, threads": sweep_on(None),
    }
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        results[f"`dy.sweep`, {workers} processes"] = sweep_on(pool)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        results[f"`dy.sweep`, {workers} Dask workers"] = sweep_on(client.get_executor())
    results["a loop of CasADi and IPOPT"] = timed(lambda: list(map(ipopt, CASES[::PEER_STRIDE])))
    loop, rows = results["a loop of `p.solve`"][0], []
    for name, (found, seconds) in results.items():
        gap = np.abs(found - loop[:: len(loop) // len(found)]).max()
        rows.append([name, f"{len(found):,}", seconds, 1e3 * seconds / len(found), float(gap)])
    return (
        "## Sweeps\n\n"
        f"The batch reactor on {ELEMENTS} elements of 3 Radau points, for 1,000 values of one "
        "constant, each from a cold start. Times are by the wall clock, with the workers already "
        f"running. CasADi builds its program once, untimed, and solves every {PEER_STRIDE}th case. "
        "The last column is the largest difference in the objective from the first row.\n\n"
        + table(["how", "cases", "seconds", "a case (ms)", "difference"], rows)
    )


if __name__ == "__main__":
    print(run())
