"""How collocation scales: with the mesh, with warm starts, with the model's size and with threads."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi_programs as peers
import dynopt_cpp as dy
import speed_problems
from common import best_time, table
from dynopt_cpp.examples import column, large_column


def alone(function, *arguments):
    """Runs in a new process, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes():
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def cart_pole_row(elements):
    p = speed_problems.cart_pole(dy)
    rough = p.solve(dy.Collocation(3))
    before, stamps = peak_bytes(), []
    began = time.perf_counter()
    sol = p.solve(
        dy.Collocation(elements), guess=rough, callback=lambda _: stamps.append(time.perf_counter())
    )
    assert sol.success
    each = (stamps[-1] - stamps[0]) / (len(stamps) - 1) / elements
    return [
        f"{elements:,}",
        (stamps[0] - began) * 1e3,
        each * 1e6,
        (peak_bytes() - before) / elements / 1e3,
    ]


def receding_horizon():
    p, method = column.build(), dy.Collocation(50)
    plans = column.receding_horizon(steps=21)
    times, iterations = [0.0, 0.0], [0, 0]
    for plan in plans[:-1]:
        start = {"start": plan("x", 1.0)}
        for k, guess in enumerate((lambda: None, lambda plan=plan: plan.shifted(1.0))):

            def solve(guess=guess, start=start):
                p.solve(method, guess=plans[0], max_iter=0)  # a new measurement finds nothing kept
                began = time.perf_counter()
                sol = p.solve(method, constants=start, guess=guess())
                return time.perf_counter() - began, sol.iterations

            seconds, count = min(solve() for _ in range(3))
            times[k] += seconds / 20
            iterations[k] += count / 20
    rows = [
        [name, iterations[k], times[k] * 1e3, times[0] / times[k]]
        for k, name in enumerate(("cold", "warm"))
    ]
    return table(["Start", "Iterations", "Solve (ms)", "Ratio"], rows)


def large_problem(library):
    return large_column.build_with(library, 20, library.PiecewiseConstant(10))


def large_ours(threads):
    began = time.perf_counter()
    p, method, solver = large_problem(dy), dy.Collocation(20), dy.InteriorPoint(threads)
    p.solve(method, solver, max_iter=0)
    ready = time.perf_counter()
    sol = p.solve(method, solver)
    return peers.Timing(
        sol.success, sol.objective, sol.iterations, ready - began, time.perf_counter() - ready
    ), peak_bytes()


def large_ipopt():
    return peers.measure(
        large_problem, peers.collocation, 20, "ipopt", False, seconds=0, limit=90
    ), peak_bytes()


def large_model():
    one, two = zip(
        *[[alone(large_ours, threads) for threads in (1, 2)] for _ in range(2)], strict=True
    )
    runs = {
        "ours": min(one, key=lambda run: run[0].solve),
        "ours, 2 threads": min(two, key=lambda run: run[0].solve),
        "IPOPT": alone(large_ipopt),
    }
    rows = [
        [
            name,
            f"{t.objective:.7g}" if t.success else "not reached",
            t.iterations,
            t.setup,
            t.solve,
            t.solve / t.iterations,
            peak / 1e6,
        ]
        for name, (t, peak) in runs.items()
    ]
    return table(
        [
            "Solver",
            "Objective",
            "Iterations",
            "Set-up (s)",
            "Solve (s)",
            "Each iteration (s)",
            "Peak (MB)",
        ],
        rows,
    )


def threads():
    p, method = speed_problems.column(dy), dy.Collocation(400)
    one, two = (best_time(lambda n=n: p.solve(method, dy.InteriorPoint(n))) for n in (1, 2))
    problems = [speed_problems.column(dy) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        together = best_time(lambda: list(pool.map(lambda q: q.solve(method), problems)))
    rows = [
        ["one solve, `InteriorPoint(threads=2)`", one * 1e3, two * 1e3, one / two],
        ["two solves, a Python thread each", 2e3 * one, together * 1e3, 2 * one / together],
    ]
    return table(["Column of 32 trays, 400 elements", "One thread (ms)", "Two (ms)", "Ratio"], rows)


def run():
    meshes = [alone(cart_pole_row, elements) for elements in (100, 1000, 10_000, 100_000)]
    header = [
        "Elements",
        "Until the first iteration (ms)",
        "An iteration, per element (us)",
        "Memory per element (kB)",
    ]
    return f"""## Growth with the mesh and the model

The cart-pole, started from its solution on 3 elements so that every iteration is on the full mesh.
Memory is the rise in the process's peak resident size.

{table(header, meshes)}

### Receding horizon

The means over 20 steps of `examples.column.receding_horizon`, on 50 elements.

{receding_horizon()}

### The column of 3,700 variables

`examples.large_column` with each input constant on 10 intervals, on 20 elements of 3 Radau points.
IPOPT has the mapped graph, and is stopped after 90 s.

{large_model()}

### A second thread

{threads()}
"""


warnings.simplefilter("ignore", dy.ConvergenceWarning)
if __name__ == "__main__":
    print(run())
