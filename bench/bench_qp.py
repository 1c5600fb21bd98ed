"""`dy.solve_qp` against DAQP."""

import daqp
import dynopt_cpp as dy
import numpy as np
from common import best_time, geometric_mean, table

SIZES = (20, 50, 100, 200, 500)
# For each variable: rows, active rows and active bounds.
SHAPES = {"few active": (5, 0.1, 0.05), "half active": (2, 0.35, 0.15), "bounds only": (0, 0, 0.5)}


def constructed(size, shape, rng):
    """A problem built around its solution, with a Hessian of condition 1,000."""
    count, active_rows, active_bounds = (round(share * size) for share in shape)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    H = (basis * np.logspace(0, 3, size)) @ basis.T
    H = (H + H.T) / 2
    A, x = rng.normal(size=(count, size)), rng.normal(size=size)
    normals = np.vstack([np.eye(size), A])
    active = np.r_[
        rng.permutation(size)[:active_bounds], size + rng.permutation(count)[:active_rows]
    ]
    multipliers = np.zeros(size + count)
    multipliers[active] = rng.choice([-10, 10], len(active)) * rng.uniform(0.1, 1, len(active))
    low = normals @ x - rng.uniform(0.1, 1, size + count) * (multipliers >= 0)
    high = normals @ x + rng.uniform(0.1, 1, size + count) * (multipliers <= 0)
    return H, -H @ x - normals.T @ multipliers, A, low, high


def compare(size, shape):
    """Our time and DAQP's, cold and then warm."""
    rng = np.random.default_rng(size)
    H, g, A, low, high = constructed(size, shape, rng)
    bounds = low[size:], high[size:], low[:size], high[:size]
    nearby = g + 0.1 * rng.normal(size=size)
    guess = dy.solve_qp(H, nearby, A, *bounds)
    duals = daqp.solve(H, nearby, A, high, low)[3]["lam"]
    solves = (
        lambda: dy.solve_qp(H, g, A, *bounds).x,
        lambda: daqp.solve(H, g, A, high, low)[0],
        lambda: dy.solve_qp(H, g, A, *bounds, guess=guess).x,
        lambda: daqp.solve(H, g, A, high, low, dual_start=duals)[0],
    )
    answers = [solve() for solve in solves]
    assert np.ptp(answers, axis=0).max() < 1e-6
    return [1e3 * best_time(solve, seconds=0.05) for solve in solves]


def run():
    rows = []
    for name, shape in SHAPES.items():
        for size in SIZES:
            cold, peer_cold, warm, peer_warm = compare(size, shape)
            times = [cold, peer_cold, peer_cold / cold, warm, peer_warm, peer_warm / warm]
            rows.append([name, size, shape[0] * size, *times])
    header = ["Problem", "Variables", "Rows", "Cold, ms", "DAQP, ms", "Ratio"]
    header += ["Warm, ms", "DAQP, ms", "Ratio"]
    cold, warm = (geometric_mean(row[column] for row in rows) for column in (5, 8))
    return f"""## Dense quadratic programs

Random strictly convex problems with two-sided rows and bounds. Each time is one call from Python,
with the input checks and the factorization. A warm solve starts from the active set of a problem
with a nearby gradient. The answers agree to 1e-6.

{table(header, rows)}

The geometric mean of DAQP's time over ours is {cold:.2g} cold and {warm:.2g} warm.
"""


if __name__ == "__main__":
    print(run())
