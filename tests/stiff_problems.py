"""Stiff problems with published end values.

The equations and the values are from F. Mazzia, C. Magherini and F. Iavernaro, "Test Set for
Initial Value Problem Solvers", University of Bari.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Stiff(NamedTuple):
    """`function(t, y)` gives the slopes, and then the residuals of `algebraic` more variables."""

    function: Callable
    end: float
    y0: list[float]
    reference: list[float]
    atol_share: float  # of rtol
    algebraic: int = 0

    def residual(self, t, y, yp):
        values = self.function(t, y)
        states = len(values) - self.algebraic
        return [yp[k] - values[k] for k in range(states)] + values[states:]

    def digits(self, y):
        return float(-np.log10(np.abs(np.ravel(y) / self.reference - 1).max() + 1e-16))


def hires(t, y):
    a, b, c, d, e, f, g, h = y
    bound = 280 * f * h
    return [
        -1.71 * a + 0.43 * b + 8.32 * c + 0.0007,
        1.71 * a - 8.75 * b,
        -10.03 * c + 0.43 * d + 0.035 * e,
        8.32 * b + 1.71 * c - 1.12 * d,
        -1.745 * e + 0.43 * f + 0.43 * g,
        -bound + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g,
        bound - 1.81 * g,
        1.81 * g - bound,
    ]


def robertson(t, y):
    decay, pairing = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-decay, decay - pairing, pairing]


def van_der_pol(t, y):
    return [y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / 1e-6]


def akzo_nobel(t, y):
    root = (y[1] ** 2) ** 0.25  # the square root, also of a slightly negative trial value
    r1, r2, r3 = 18.7 * y[0] ** 4 * root, 0.58 * y[2] * y[3], 0.58 / 34.4 * y[0] * y[4]
    r4, r5 = 0.09 * y[0] * y[3] ** 2, 0.42 * y[5] ** 2 * root
    return [
        -2 * r1 + r2 - r3 - r4,
        -r1 / 2 - r4 - r5 / 2 + 3.3 * (0.9 / 737 - y[1]),
        r1 - r2 + r3,
        -r2 + r3 - 2 * r4,
        r2 - r3 + r5,
        115.83 * y[0] * y[3] - y[5],
    ]


# fmt: off
PROBLEMS = {
    "HIRES": Stiff(
        hires, 321.8122, [1, 0, 0, 0, 0, 0, 0, 0.0057],
        [7.371312573325668e-4, 1.442485726316185e-4, 5.888729740967575e-5, 1.175651343283149e-3,
         2.386356198831331e-3, 6.238968252742796e-3, 2.849998395185769e-3, 2.850001604814231e-3],
        1e-4,
    ),
    "Robertson": Stiff(
        robertson, 1e11, [1, 0, 0],
        [2.083340149701255e-8, 8.333360770334713e-14, 0.999999979166505], 1e-10,
    ),
    "Van der Pol": Stiff(van_der_pol, 2.0, [2, 0], [1.706167732170483, -0.8928097010247975], 1.0),
    "Akzo Nobel": Stiff(
        akzo_nobel, 180.0, [0.444, 0.00123, 0, 0.007, 0, 115.83 * 0.444 * 0.007],
        [0.1150794920661702, 1.203831471567715e-3, 0.1611562887407974, 3.656156421249283e-4,
         1.708010885264404e-2, 4.873531310307455e-3],
        1e-3, algebraic=1,
    ),
}
# fmt: on
