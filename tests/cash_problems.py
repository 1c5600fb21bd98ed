"""Second-order problems with closed forms from J. R. Cash's BVP test set, under his numbers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import airy, erf


class SecondOrder(NamedTuple):
    """y'' = curvature(x, y, y'), with y given at both ends. `exact` gives y and y'."""

    interval: tuple
    curvature: Callable
    exact: Callable

    def arguments(self):
        """For `solve_bvp`, with the straight line between the ends as the guess."""
        x = np.linspace(*self.interval, 11)
        left, right = map(float, self.exact(x[[0, -1]])[0])
        line = np.linspace(left, right, 11)
        return (
            lambda x, y: np.vstack([y[1], self.curvature(x, y[0], y[1])]),
            lambda ya, yb: np.array([ya[0] - left, yb[0] - right]),
            x,
            np.vstack([line, np.gradient(line, x)]),
        )

    def error(self, result):
        x = np.r_[np.linspace(*self.interval, 20_001), result.x]
        exact = np.array(self.exact(x))
        return np.max(abs(result.sol(x) - exact) / (1 + abs(exact)))


def boundary_layer(eps=1e-3):
    def exact(x):
        return -np.expm1((x - 1) / eps), -np.exp((x - 1) / eps) / eps

    return SecondOrder((0, 1), lambda x, y, slope: slope / eps, exact)


def shock(eps=1e-4):
    def curvature(x, y, slope):
        return -(np.pi**2) * np.cos(np.pi * x) - x * (slope + np.pi * np.sin(np.pi * x)) / eps

    def exact(x):
        spike = np.sqrt(2 / (np.pi * eps)) * np.exp(-(x**2) / (2 * eps))
        return np.cos(np.pi * x) + erf(x / np.sqrt(2 * eps)), spike - np.pi * np.sin(np.pi * x)

    return SecondOrder((-1, 1), curvature, exact)


def peak(eps=1e-3):
    return SecondOrder(
        (-1, 1),
        lambda x, y, slope: -(4 * x * slope + 2 * y) / (eps + x**2),
        lambda x: (1 / (eps + x**2), -2 * x / (eps + x**2) ** 2),
    )


def turning_point(eps=1e-3):
    rate = eps ** (-1 / 3)
    weights = np.linalg.solve(np.transpose(airy([-rate, rate])[::2]), [1, 1])

    def exact(x):
        values = np.array(airy(rate * x))
        return weights @ values[::2], rate * weights @ values[1::2]

    return SecondOrder((-1, 1), lambda x, y, slope: x * y / eps, exact)


def oscillation(eps=0.03):
    omega = np.pi / (2 * eps)
    return SecondOrder(
        (0, 1),
        lambda x, y, slope: -(omega**2) * y,
        lambda x: (np.sin(omega * x), omega * np.cos(omega * x)),
    )


def corner(eps=0.02):
    def exact(x):
        z = (x - 0.745) / eps
        return 1 + eps * (np.logaddexp(z, -z) - np.log(2)), np.tanh(z)

    return SecondOrder((0, 1), lambda x, y, slope: (1 - slope**2) / eps, exact)


def nonlinear_layer(eps=1e-3):
    width = np.sqrt(eps)
    return SecondOrder(
        (0, 1),
        lambda x, y, slope: (y + y**2 - np.exp(-2 * x / width)) / eps,
        lambda x: (np.exp(-x / width), -np.exp(-x / width) / width),
    )


PROBLEMS = {
    "T2, boundary layer": boundary_layer(),
    "T6, shock": shock(),
    "T9, peak": peak(),
    "T15, turning point": turning_point(),
    "T16, oscillation": oscillation(),
    "T20, corner": corner(),
    "T21, nonlinear layer": nonlinear_layer(),
}
