"""Receding-horizon control of a binary distillation column.

A column at constant relative volatility, with the reflux ratio as its input. Times are in minutes.
"""

from typing import Any

import numpy as np

from dynopt_cpp.methods import Collocation
from dynopt_cpp.model.functions import der, integral
from dynopt_cpp.problem import Problem
from dynopt_cpp.results.solution import Solution

VOLATILITY, FEED, FEED_FRACTION, DISTILLATE = 1.6, 0.4, 0.5, 0.2


def build(trays: int = 32, purity: float = 0.895) -> Problem:
    """Bring the top to `purity` with little use of the reflux, from the constant `start`."""
    p = Problem(tf=50.0)
    start = p.constant("start", np.linspace(0.9, 0.1, trays))
    x = p.state("x", trays, initial=start, bounds=(0, 1))
    y = p.algebraic("y", trays, guess=0.5)
    reflux = p.control("reflux", bounds=(1, 5), guess=3.0)

    fed = np.arange(trays) == trays // 2
    vapour = (reflux + 1) * DISTILLATE
    liquid = reflux * DISTILLATE + FEED * np.cumsum(fed)[:-1]
    # The net flow of the light component down through each gap, with the products at the ends.
    down = np.concatenate(
        [[-DISTILLATE * x[0]], liquid * x[:-1] - vapour * y[1:], [(FEED - DISTILLATE) * x[-1]]]
    )
    holdup = np.r_[0.5, np.full(trays - 2, 0.25), 1.0]
    p.equation(holdup * der(x) == FEED * FEED_FRACTION * fed - np.diff(down))
    p.equation(y * (1 + (VOLATILITY - 1) * x) == VOLATILITY * x)
    p.minimize(integral(1000 * (x[0] - purity) ** 2 + (reflux - 2) ** 2))
    return p


def receding_horizon(
    steps: int = 20, period: float = 1.0, elements: int = 50, **column: Any
) -> list[Solution]:
    """Solve, apply the reflux for one period, and solve again from where the column then is."""
    p, method = build(**column), Collocation(elements=elements)
    plans = [p.solve(method)]
    for _ in range(steps - 1):
        measured = plans[-1]("x", period)  # a plant's measurement would stand here
        plans.append(
            p.solve(method, constants={"start": measured}, guess=plans[-1].shifted(period))
        )
    return plans
