"""Collocation with the interior-point solver, beside IPOPT, Fatrop and acados."""

import json
import os
import subprocess
from functools import partial
from pathlib import Path

import casadi_programs as peers
import dynopt_cpp as dy
import numpy as np
import speed_problems
from casadi_programs import Timing
from common import best_time, figure_path, geometric_mean, table
from published import CASES


def ours(build, method):
    whole = best_time(lambda: build(dy).solve(method), 0.1, least=2)
    p = build(dy)
    sol = p.solve(method)
    solve = best_time(lambda: p.solve(method), 0.2, least=2)
    return Timing(sol.success, sol.objective, sol.iterations, whole - solve, solve)


def beside(build, method, measure_peers):
    """Our timing and the peers'. Theirs takes long, so ours is taken both before and after it."""
    first, others, second = ours(build, method), measure_peers(), ours(build, method)
    solve, total = min(first.solve, second.solve), min(whole(first), whole(second))
    return first._replace(setup=total - solve, solve=solve), others


def whole(timing):
    return timing.setup + timing.solve


def collocation_peers(build, elements):
    """Each solver on each graph. Fatrop is dense in an element, and far behind on the column."""
    forms = {"IPOPT": peers.collocation, "Fatrop": peers.staged_collocation}
    if build is speed_problems.column and elements > 50:
        del forms["Fatrop"]
    return {
        f"{name}, {graph}": peers.measure(build, form, elements, name.lower(), graph == "expanded")
        for name, form in forms.items()
        for graph in ("expanded", "mapped")
    }


def six_problems(elements):
    rows, ratios = [], {}
    for build in speed_problems.PROBLEMS:
        count = elements // 2 if build is speed_problems.column else elements
        own, others = beside(build, dy.Collocation(count), partial(collocation_peers, build, count))
        others = {name: t for name, t in others.items() if t.success}
        name, best = min(others.items(), key=lambda item: item[1].solve)
        assert own.success and np.isclose(own.objective, best.objective, rtol=2e-4), (own, best)
        quickest = min(map(whole, others.values()))
        ratios[build.__name__] = (best.solve / own.solve, quickest / whole(own))
        rows.append(
            [
                build.__name__,
                own.iterations,
                own.solve * 1e3,
                name,
                best.iterations,
                best.solve * 1e3,
                ratios[build.__name__][0],
                whole(own) * 1e3,
                quickest * 1e3,
                ratios[build.__name__][1],
            ]
        )
    means = [geometric_mean(column) for column in zip(*ratios.values(), strict=True)]
    rows.append(["**geometric mean**", *[""] * 5, means[0], "", "", means[1]])
    header = [
        "Problem",
        "Iterations",
        "Solve (ms)",
        "Fastest peer",
        "Its iterations",
        "Its solve (ms)",
        "Ratio",
    ]
    return table([*header, "With set-up (ms)", "Peer with set-up (ms)", "Ratio"], rows), ratios


def plot(ratios):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for column, (axis, title) in enumerate(zip(axes, ("Solve", "Set-up and solve"), strict=True)):
        for shift, (elements, found) in zip((-0.2, 0.2), ratios.items(), strict=True):
            places = np.arange(len(found)) + shift
            bars = axis.barh(
                places, [r[column] for r in found.values()], 0.4, label=f"{elements:,} elements"
            )
            axis.bar_label(bars, fmt="%.0f", padding=2, fontsize=8)
        axis.set(title=title, xlabel="times faster than the fastest peer")
        axis.set_yticks(range(len(found)), [name.replace("_", " ") for name in found])
        axis.margins(x=0.1)
    axes[0].invert_yaxis()
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(figure_path("speed.png"), dpi=110)


def published_problems():
    rows, pairs = [], []
    for name, case in CASES.items():
        own = ours(case.build, dy.Collocation(case.elements))
        peer = peers.measure(case.build, peers.collocation, case.elements, "ipopt", seconds=0.2)
        errors = [
            f"{t.objective / case.optimum - 1:.0e}" if t.success else "failed" for t in (own, peer)
        ]
        pairs += [(own, peer)] * peer.success
        rows.append(
            [
                name,
                case.elements,
                errors[0],
                own.iterations,
                own.solve * 1e3,
                errors[1],
                peer.iterations,
                peer.solve * 1e3,
                peer.solve / own.solve if peer.success else "",
            ]
        )
    totals = [sum(pair[side].iterations for pair in pairs) for side in (0, 1)]
    mean = geometric_mean(peer.solve / own.solve for own, peer in pairs)
    rows.append(["**where both succeed**", "", "", totals[0], "", "", totals[1], "", mean])
    header = ["Problem", "Elements", "Error", "Iterations", "Solve (ms)"]
    return table([*header, "IPOPT's error", "Its iterations", "Its solve (ms)", "Ratio"], rows)


def acados():
    python = os.environ.get("ACADOS_PYTHON")
    if python is None:
        return None
    script = Path(__file__).with_name("acados_van_der_pol.py")
    output = subprocess.run([python, script], capture_output=True, text=True, check=True).stdout
    return Timing(*json.loads(output[output.rindex("[") :]))


def compiled_peers(problem):
    fatrop = peers.measure(problem, peers.rk4_shooting, 100, "fatrop", False, compiled=True)
    timing = acados() if problem is speed_problems.van_der_pol else None
    return {"Fatrop": fatrop} | ({"acados": timing} if timing else {})


def constant_controls():
    rows = []
    for problem in speed_problems.PROBLEMS[:5]:
        build = partial(problem, profile=dy.PiecewiseConstant())
        method = dy.Collocation(100, points=2, scheme="legendre")
        own, others = beside(build, method, partial(compiled_peers, problem))
        rows += [
            [
                problem.__name__,
                f"{own.objective:.7g}",
                own.solve * 1e3,
                name,
                f"{peer.objective:.7g}" if peer.success else "failed",
                peer.solve * 1e3,
                peer.solve / own.solve,
                whole(peer) / whole(own),
            ]
            for name, peer in others.items()
        ]
    header = ["Problem", "Objective", "Solve (ms)", "Peer", "Its objective", "Its solve (ms)"]
    return table([*header, "Ratio", "Ratio with set-up"], rows)


def run():
    tables, ratios = {}, {}
    for elements in (100, 1000):
        tables[elements], ratios[elements] = six_problems(elements)
    plot(ratios)
    return f"""## Collocation against IPOPT and Fatrop

Three Radau points on equal elements, a cold start, tolerance 1e-8 and one thread; the column has
half as many elements. Both sides solve the same program, and their objectives are checked to
agree. The peers run through CasADi on an expanded and on a mapped graph, and the quickest counts,
separately for each ratio. "With set-up" runs from stating the problem to the answer. From 480
elements on, our iterations include those on a coarser mesh, from which the solve starts.

![Ratios on the six problems](images/speed.png)

### 100 elements

{tables[100]}

### 1,000 elements

{tables[1000]}

### Published problems

The problems of `tests/published.py` from plain guesses, against IPOPT on the expanded graph. The
error is relative to the best known optimum of the continuous problem. The photochemical reactor
and the penicillin batch have several local optima.

{published_problems()}

### A constant control on each of 100 intervals

Here the peers can use their quickest form: one RK4 step an interval, compiled to C with `-O2
-march=native` for Fatrop, and by acados itself (SQP with the exact Hessian, partial condensing and
HPIPM). Ours has two Legendre points, which have the same order. The column is too stiff for RK4.

{constant_controls()}
"""


if __name__ == "__main__":
    print(run())
