"""The whole default solve, beside CasADi's set-up and one solve on a fixed mesh."""

import casadi_programs as peers
import dynopt_cpp as dy
import numpy as np
import speed_problems
from common import best_time, geometric_mean, table

ELEMENTS = 100


def casadi(build, expand):
    """The quicker of two runs, since the first loads the solver."""
    runs = [
        peers.measure(build, peers.collocation, ELEMENTS, "ipopt", expand, seconds=0) for _ in "12"
    ]
    return min(runs, key=lambda timing: timing.setup + timing.solve)


def run():
    rows, ratios = [], []
    for build in speed_problems.PROBLEMS:
        if build is speed_problems.column:
            continue
        sol = build(dy).solve()
        own = best_time(lambda build=build: build(dy).solve())
        expanded, mapped = (casadi(build, expand) for expand in (True, False))
        assert sol.success and sol.stats["verification"]["ok"]
        assert expanded.success and np.isclose(sol.objective, expanded.objective, rtol=1e-3)
        times = [timing.setup + timing.solve for timing in (expanded, mapped)]
        ratios.append([time / own for time in times])
        meshes = ", ".join(map(str, sol.stats["meshes"]))
        error = f"{abs(expanded.objective / sol.objective - 1):.0e}"
        name = build.__name__.replace("_", " ")
        rows.append([name, meshes, 1e3 * own, *(1e3 * time for time in times), *ratios[-1], error])
    header = ["Problem", "Our meshes", "Ours, ms", "Expanded, ms", "Mapped, ms"]
    header += ["Expanded / ours", "Mapped / ours", "CasADi's objective differs by"]
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    return (
        "## The default solve\n\n"
        "Ours is `build(dy).solve()`: stating the problem, every mesh, the switches and the "
        f"verification. CasADi states it, sets up {ELEMENTS} elements of 3 Radau points, as an "
        "expanded or a mapped graph, and solves once with IPOPT. In the geometric mean ours is "
        f"{means[0]:.1f} and {means[1]:.1f} times as fast.\n\n{table(header, rows)}"
    )


if __name__ == "__main__":
    print(run())
