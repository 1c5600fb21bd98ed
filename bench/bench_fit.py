"""The cost of a fit against the number of samples."""

import dynopt_cpp as dy
import numpy as np
from common import best_time, table
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

SIGMA = 0.01


def samples(count):
    """Noisy A and B of A -> B -> C at random times, with k = (2, 0.5)."""
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(0, 4, count // 2))
    exact = np.array([np.exp(-2 * t), 4 / 3 * (np.exp(-0.5 * t) - np.exp(-2 * t))])
    return t, exact + SIGMA * random.standard_normal(exact.shape)


def ours(t, seen):
    p = dy.Problem(tf=4.0)
    a, b = p.state("a", initial=1.0), p.state("b", initial=0.0)
    k = p.parameter("k", 2, guess=1.0)
    p.equation([dy.der(a) == -k[0] * a, dy.der(b) == k[0] * a - k[1] * b])
    fit = dy.fit(p, {"t": t, "a": seen[0], "b": seen[1]}, sigma=SIGMA)
    assert fit.success, fit.message
    return fit.parameters["k"], fit.standard_errors["k"]


def scipys(t, seen):
    def residuals(k):
        def rates(_, y):
            return [-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]

        y = solve_ivp(rates, (0, 4), [1, 0], t_eval=t, rtol=1e-8, atol=1e-10).y
        return (y - seen).ravel() / SIGMA

    found = least_squares(residuals, [1.0, 1.0])
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal())


def run():
    rows = []
    for count in (1_000, 10_000, 100_000, 1_000_000):
        data = samples(count)
        gap = np.abs(np.array(ours(*data)) / scipys(*data) - 1).max(axis=1)
        mine, peer = (best_time(lambda f=f, d=data: f(*d), least=2) for f in (ours, scipys))
        rows.append([f"{count:,}", 1e3 * mine, 1e6 * mine / count, 1e3 * peer, *map(float, gap)])
    header = ["samples", "dy.fit (ms)", "a sample (us)", "SciPy (ms)", "estimates", "errors"]
    return (
        "## Parameter estimation\n\n"
        "Two rate constants of A -> B -> C from noisy samples of A and B at random times. The time "
        "runs from stating the model to the standard errors, with default options. The peer is "
        "`least_squares` around `solve_ivp` (RK45, rtol 1e-8). The last two columns are the "
        "largest relative differences between the two.\n\n" + table(header, rows)
    )


if __name__ == "__main__":
    print(run())
