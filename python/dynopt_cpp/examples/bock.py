"""Bock's unstable system, as a boundary value problem and as an estimation.

From Tanartkit and Biegler (1994), table 4, after Bock (1983). For p = pi the solution is
y1 = sin(pi t), but one mode grows by exp(60) over the horizon, so forward integration fails.
"""

from typing import Literal

import numpy as np

import dynopt_cpp as dy

TIMES = np.linspace(0, 1, 11)
# Made-up errors of y1 and y2 at those times: the paper does not list its own.
ERRORS = 0.01 * np.array(
    [[0, -4, 6, 2, -7, 3, 5, -1, -6, 4, 1], [3, -5, 1, 7, -2, -6, 4, 2, -3, 5, -4]]
)


def build(
    estimate: bool = True,
    form: Literal["boundary", "initial"] = "boundary",
    noisy: bool = False,
    tau: float = 60.0,
) -> dy.Problem:
    """The least-squares estimation of p from p = 2, or without `estimate` the system at p = pi.

    Besides y1(0) = 0, the "boundary" form has y1(1) = 0 and the "initial" form y2(0) = pi. `noisy`
    adds errors to the samples, and `tau` is the growth rate of the unstable mode.
    """
    if form not in ("boundary", "initial"):
        raise dy.ModelError(f"form must be 'boundary' or 'initial', not {form!r}")
    problem = dy.Problem(tf=1.0)
    y1 = problem.state("y1", initial=0.0, final=0.0 if form == "boundary" else None, guess=1.0)
    y2 = problem.state("y2", initial=np.pi if form == "initial" else None, guess=1.0)
    p = problem.parameter("p", guess=2.0) if estimate else problem.constant("p", np.pi)
    problem.equation(dy.der(y1) == y2)
    problem.equation(dy.der(y2) == tau**2 * y1 - (tau**2 + p**2) * np.sin(p * problem.t))
    if estimate:
        samples = np.array([np.sin(np.pi * TIMES), np.pi * np.cos(np.pi * TIMES)]) + noisy * ERRORS
        problem.minimize(
            sum(
                (dy.at(y1, t) - first) ** 2 + (dy.at(y2, t) - second) ** 2
                for t, first, second in zip(TIMES, *samples, strict=True)
            )
        )
    return problem
