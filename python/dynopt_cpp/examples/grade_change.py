"""A change of polyethylene grade, with an economic objective that has sharp edges.

The model is illustrative, and describes no real plant. The grades' prices and the layout in time
are those of Tousain et al. (1998), section 6, who do not publish their model; every other constant
is made up. The best added value is 188.5457, against 76.4265 for the ramp that is the guess.
"""

from itertools import pairwise
from typing import Any

import numpy as np

import dynopt_cpp as dy

GRADE_A, GRADE_B = (0.2, 0.02), (0.4, 0.06)  # the ratios of hydrogen and comonomer to ethylene
NODES = 1.2 * np.arange(11)  # hours; the set-points are held after the last
PRODUCTION, RESIDENCE_TIME = 20.0, 3.5  # tonnes an hour, and hours


def build(margins: tuple[float, float] = (0.35, 0.45), horizon: float = 25.0) -> dy.Problem:
    """The problem. `margins` are what grades A and B fetch above off-specification product."""
    p = dy.Problem(tf=horizon)
    ratios, moves = [], 0.0
    for name, bounds, first, last, lag in zip(
        ("hydrogen", "comonomer"),
        ((0.05, 0.7), (0.005, 0.12)),
        GRADE_A,
        GRADE_B,
        (2, 1),
        strict=True,
    ):
        profile = dy.PiecewiseLinear(NODES.tolist())
        target = p.control(
            f"{name}_target", bounds=bounds, guess=_ramp(first, last), profile=profile
        )
        p.subject_to(dy.at(target, NODES[-1]) == last)
        levels = [dy.at(target, t) for t in NODES]
        moves += sum(((b - a) / (last - first)) ** 2 for a, b in pairwise(levels))
        ratio = p.state(name, initial=first)
        p.equation(lag * dy.der(ratio) == target - ratio)
        ratios.append(ratio)

    bed = []
    for name, start, fresh in zip(
        ("viscosity", "volume"), _fresh(*GRADE_A), _fresh(*ratios), strict=True
    ):
        bed.append(p.state(name, initial=start))
        p.equation(RESIDENCE_TIME * dy.der(bed[-1]) == fresh - bed[-1])
    margin = sum(
        price * _on_specification(_quality(*bed), _quality(*_fresh(*grade)))
        for price, grade in zip(margins, (GRADE_A, GRADE_B), strict=True)
    )
    p.maximize(dy.integral(PRODUCTION * margin) - 0.1 * moves)
    return p


def _ramp(first: float, last: float) -> Any:
    return lambda t: np.interp(t, NODES[[0, -1]], [first, last])


def _fresh(hydrogen: Any, comonomer: Any) -> tuple[Any, Any]:
    """What blends by mass in fresh polymer: melt index to the power -1/3.5, and specific volume."""
    root = 0.4 + 2 * hydrogen + comonomer
    return 1 / root, 1000 / (965 + 8.75 * np.log(root) - 80 * np.sqrt(comonomer))


def _quality(viscosity: Any, volume: Any) -> tuple[Any, Any]:
    """The logarithm of the melt index, and the density."""
    return -3.5 * np.log(viscosity), 1000 / volume


def _on_specification(quality: tuple[Any, Any], grade: tuple[float, float]) -> Any:
    """Near 1 inside a grade's window, and near 0 outside."""
    return 1 / (1 + ((quality[0] - grade[0]) / 0.1) ** 4 + (quality[1] - grade[1]) ** 4)
