"""Nonlinear programs that meet the solver interface directly, for the tests of the SQP methods."""

import numpy as np
from dynopt_cpp import _core


class SmallProgram:
    """`function(x)` lists the objective and then the rows. Complex steps differentiate it."""

    def __init__(self, function, start, rows=(), bounds=(-np.inf, np.inf)):
        self.function, self.start = function, np.array(start, dtype=float)
        size, count = len(start), len(rows)
        self.lower, self.upper = (np.full(size, side, dtype=float) for side in bounds)
        self.row_lower, self.row_upper = np.array(rows, dtype=float).reshape(count, 2).T
        flags = np.zeros(size), np.zeros(count)
        pattern = np.indices((count, size)).reshape(2, -1)
        self.structure = _core.nlp.Structure(*flags, *flags, *pattern, *np.tril_indices(size))
        self.visited = []

    def values(self, x):
        self.visited.append(tuple(x))
        with np.errstate(all="ignore"):
            objective, *rows = self.function(x)
        return float(objective), np.array(rows, dtype=float)

    def slopes(self, x):
        return np.array([self.function(z) for z in x + 1e-30j * np.eye(len(x))]).imag.T / 1e-30

    def derivatives(self, x):
        slopes = self.slopes(x)
        return slopes[0], slopes[1:].ravel()

    def hessian(self, x, multipliers, weight):
        steps = 1e-5 * np.eye(len(x))
        rows = [
            np.r_[weight, multipliers] @ (self.slopes(x + h) - self.slopes(x - h)) for h in steps
        ]
        return np.array(rows)[np.tril_indices(len(x))] / 2e-5


class NoisyShooting:
    """Catalyst mixing by multiple shooting, with random errors as large as an integrator's.

    The variables are (y1, y2, u) for each interval, and then the final (y1, y2).
    """

    def __init__(self, intervals, noise):
        self.intervals, self.noise, self.rng = intervals, noise, np.random.default_rng(0)
        size = 3 * intervals + 2
        self.start = np.resize([1.0, 0.0, 0.5], size)
        self.lower, self.upper = np.resize([-np.inf, -np.inf, 0], size), np.full(size, np.inf)
        self.upper[2::3] = 1
        self.lower[:2] = self.upper[:2] = 1, 0
        self.row_lower = self.row_upper = np.zeros(2 * intervals)
        interval, state, entry = np.indices((intervals, 2, 4)).reshape(3, -1)
        place = np.arange(size)
        self.structure = _core.nlp.Structure(
            (place + 1) // 3,
            1 + np.arange(2 * intervals) // 2,
            (place > 2) & (place % 3 < 2),
            np.ones(2 * intervals),
            2 * interval + state,
            3 * interval + entry + state * (entry == 3),
            [],
            [],
        )
        self.simulations = 0

    def ends(self, unknowns):
        """The states at the end of each interval, by the series of the matrix exponential."""
        total, u = unknowns[:, :2], unknowns[:, 2]
        term = total
        for order in range(1, 25):
            rate = u * (10 * term[:, 1] - term[:, 0])
            term = np.column_stack((rate, -rate - (1 - u) * term[:, 1])) / (order * self.intervals)
            total = total + term
        return total

    def blurred(self, values):
        return values * (1 + self.noise * self.rng.uniform(-1, 1, np.shape(values)))

    def values(self, x):
        self.simulations += 1
        gaps = (
            self.blurred(self.ends(x[:-2].reshape(-1, 3))) - np.r_[x[3:], 0].reshape(-1, 3)[:, :2]
        )
        return 20 * self.intervals * (x[-2] + x[-1] - 1), gaps.ravel()

    def derivatives(self, x):
        slopes = [
            self.ends(x[:-2].reshape(-1, 3) + step).imag / 1e-30 for step in 1e-30j * np.eye(3)
        ]
        jacobian = np.stack([*self.blurred(np.array(slopes)), -np.ones_like(slopes[0])], axis=-1)
        return np.r_[np.zeros(len(x) - 2), np.full(2, 20.0 * self.intervals)], jacobian.ravel()
