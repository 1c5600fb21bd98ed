"""The methods that Biegler (1983) compares on the batch reactor of `batch_reactor`.

    maximize y2(1),   y1' = -(u + u^2 / 2) y1,   y2' = u y1,   y(0) = (1, 0),   0 <= u <= 5

Control vector iteration reaches 0.5735, and the best feedback law of second degree 0.56910. Five
collocation points with a clipped control promise 0.57344. The true optimum is 0.573545.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import dynopt_cpp as dy
from dynopt_cpp.arrays import Floats

HIGHEST_RATE = 5.0


class Baseline(NamedTuple):
    """The yield that a method reaches, its unknowns there, and how often it ran the model."""

    objective: float
    unknowns: Floats
    evaluations: int


def _rates(u: Any, y: Any) -> list[Any]:
    return [-(u + u**2 / 2) * y[0], u * y[0]]


def control_vector_iteration(
    guess: float = 1.0, cells: int = 100, iterations: int = 40
) -> Baseline:
    """Conjugate gradients on the control's values, with the gradient dH/du from the adjoint.

    The method is that of Lasdon, Mitter and Waren (1967). Where the control is on a bound and the
    gradient points outward it is left out of the inner products, after Pagurek and Woodside (1968).
    """
    from scipy.optimize import minimize_scalar

    t, runs = np.linspace(0, 1, cells + 1), 0
    p = dy.Problem(tf=1.0)
    y = [p.state("y1", initial=1.0), p.state("y2", initial=0.0)]
    for state, rate in zip(y, _rates(p.control("u"), y), strict=True):
        p.equation(dy.der(state) == rate)

    # The costate of y2 is 1, and that of y1 runs backward, in the time s = 1 - t.
    backward = dy.Problem(tf=1.0)
    u_back = backward.control("u")
    costate = backward.state("costate", initial=0.0)
    backward.equation(dy.der(costate) == u_back - (u_back + u_back**2 / 2) * costate)

    def simulate(u: Floats) -> Any:
        nonlocal runs
        runs += 1
        return p.simulate({"u": dy.interp(p.t, t, u)}, dy.RK45())

    def gradient(u: Floats) -> Floats:
        worth = backward.simulate({"u": dy.interp(backward.t, t, u[::-1])})(costate, 1 - t)
        slope = simulate(u)(y[0], t) * (1 - worth * (1 + u))
        return np.where(((u >= HIGHEST_RATE) & (slope > 0)) | ((u <= 0) & (slope < 0)), 0.0, slope)

    def loss(length: float) -> float:
        return -float(simulate(np.clip(u + length * direction, 0, HIGHEST_RATE))(y[1], 1.0))

    u, best = np.full(cells + 1, guess), 0.0
    direction = slope = gradient(u)
    for _ in range(iterations):
        reach = HIGHEST_RATE / np.abs(direction).max()
        found = minimize_scalar(
            loss, bounds=(0, reach), method="bounded", options={"xatol": 3e-3 * reach}
        )
        if -found.fun < best + 1e-7:
            break
        u, best = np.clip(u + found.x * direction, 0, HIGHEST_RATE), -found.fun
        earlier, slope = slope, gradient(u)
        carried = max(0.0, float(slope @ (slope - earlier) / (earlier @ earlier)))
        direction = slope + carried * direction * (slope != 0)
    return Baseline(best, u, runs)


def feedback_by_complex_search(seed: int = 0) -> Baseline:
    """The best b in u = b0 + b1 y1 + b2 y1^2, within bounds on b found by trial."""
    p = dy.Problem(tf=1.0)
    b = p.parameter("b", 3)
    y = [p.state("y1", initial=1.0), p.state("y2", initial=0.0)]
    u = np.clip(b[0] + b[1] * y[0] + b[2] * y[0] ** 2, 0, HIGHEST_RATE)
    for state, rate in zip(y, _rates(u, y), strict=True):
        p.equation(dy.der(state) == rate)

    def final_yield(values: Floats) -> float:
        return float(p.simulate({b: values}, dy.RK45())(y[1], 1.0))

    return complex_search(final_yield, np.array([2.0, -10, 2]), np.array([5.0, -4, 7]), seed)


def complex_search(
    merit: Callable[[Floats], float], lower: Floats, upper: Floats, seed: int = 0
) -> Baseline:
    """Maximize by the Complex method of Box (1965): reflect the worst of 2n points in the others."""
    points = np.random.default_rng(seed).uniform(lower, upper, (2 * len(lower), len(lower)))
    values, runs = np.array([merit(point) for point in points]), len(points)
    while np.ptp(values) > 1e-8 and runs < 5000:
        worst, second = np.argsort(values)[:2]
        centre = np.delete(points, worst, axis=0).mean(axis=0)
        trial = np.clip(centre + 1.3 * (centre - points[worst]), lower, upper)
        for retreat in range(30):
            values[worst], runs = merit(trial), runs + 1
            if values[worst] > values[second]:
                break
            trial = (trial + (centre if retreat < 3 else points[values.argmax()])) / 2
        points[worst] = trial
    return Baseline(float(values.max()), points[values.argmax()], runs)


def clipped_collocation(guess: float = 1.0) -> Baseline:
    """Five Legendre points, with u held at its bound from where its polynomial crosses it.

    From there on the equations are linear, and are solved exactly (the paper's equation 13). The
    unknowns are the control at the points. The yield has a kink where the polynomial just reaches
    the bound at t = 1, so the search keeps to the clipped side, and starts from plain collocation.
    """
    from scipy.optimize import brentq, minimize

    from dynopt_cpp.examples import batch_reactor

    points = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2
    powers = np.arange(1, 6)
    at_points, slopes = points[:, None] ** powers, powers * points[:, None] ** (powers - 1)
    fastest = HIGHEST_RATE + HIGHEST_RATE**2 / 2

    def clipped_yield(u: Floats) -> float:
        decay = u + u**2 / 2
        first = np.linalg.solve(slopes + decay[:, None] * at_points, -decay)
        second = np.linalg.solve(slopes, u * (1 + at_points @ first))
        excess = np.polynomial.Polynomial.fit(points, u - HIGHEST_RATE, 4)
        crossing = 1.0
        if excess(1.0) > 0:
            crossing = (
                points[-1]
                if excess(points[-1]) >= 0
                else brentq(excess, points[-1], 1.0, xtol=1e-14)
            )
        y1, y2 = 1 + first @ crossing**powers, second @ crossing**powers
        return float(y2 - HIGHEST_RATE / fastest * y1 * np.expm1(-fastest * (1 - crossing)))

    plain = batch_reactor.build(guess).solve(
        dy.Collocation(elements=1, points=5, scheme="legendre")
    )
    found = minimize(
        lambda u: -clipped_yield(u),
        plain("u", points),
        method="SLSQP",
        jac="3-point",
        bounds=[(0, HIGHEST_RATE)] * 5,
        options={"ftol": 1e-14, "maxiter": 200},
    )
    return Baseline(-found.fun, found.x, found.nfev)
