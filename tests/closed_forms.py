"""Problems whose optimum and states are known in closed form, shared with the benchmarks."""

from collections.abc import Callable
from typing import NamedTuple

import dynopt_cpp as dy
import numpy as np
from dynopt_cpp.examples import batch_reactor, car, catalyst_mixing, polystyrene


class Exact(NamedTuple):
    build: Callable
    objective: float | None
    states: dict  # functions of time, by name


EXACT = {}


def exact(objective, **states):
    def register(build):
        EXACT[build.__name__] = Exact(build, objective, states)
        return build

    return register


def true_error(case, sol):
    """The largest relative error of the objective and of the known states, between the points too."""
    t = (sol.mesh[:-1, None] + np.diff(sol.mesh)[:, None] * np.linspace(0, 1, 12)).ravel()
    errors = [
        np.abs(sol(name, t) - f(t)).max() / np.abs(f(t)).max() for name, f in case.states.items()
    ]
    return max([*errors, abs(sol.objective / case.objective - 1) if case.objective else 0.0])


def integrator(tf, initial, final=None, limit=None, profile=None):
    """x' = u."""
    p = dy.Problem(tf)
    x = p.state("x", initial=initial, final=final)
    u = p.control("u", bounds=limit and (-limit, limit), profile=profile)
    p.equation(dy.der(x) == u)
    return p, x, u


def double_integrator(tf, start, end, limit=None, top=None):
    """x' = v, v' = u."""
    p = dy.Problem(tf)
    x = p.state("x", initial=start[0], final=end[0], bounds=(None, top))
    v = p.state("v", initial=start[1], final=end[1])
    u = p.control("u", bounds=limit and (-limit, limit))
    p.equation([dy.der(x) == v, dy.der(v) == u])
    return p, x, u


@exact(np.tanh(1), x=lambda t: np.cosh(1 - t) / np.cosh(1))
def regulator(profile=None):
    p, x, u = integrator(1.0, 1.0, profile=profile)
    p.minimize(dy.integral(x**2 + u**2))
    return p


@exact(3.25, x=lambda t: 1.5 * np.exp(-t) + np.exp(t - 1000))
def two_layers():
    p, x, u = integrator(1000.0, 1.5, final=1.0)
    p.minimize(dy.integral(x**2 + u**2))
    return p


@exact(2 + np.sqrt(5), x=lambda t: np.exp(-np.sqrt(5) * t))
def unstable_plant():
    p = dy.Problem(15.0)
    x, u = p.state("x", initial=1.0), p.control("u")
    p.equation(dy.der(x) == 2 * x + u)
    p.minimize(dy.integral(x**2 + u**2))
    return p


@exact(1 / (10 * np.pi), x=lambda t: np.cos(t) + (np.sin(t) - t * np.cos(t)) / (20 * np.pi))
def oscillator():
    """Ten periods, in which numerical damping would do the control's work for nothing."""
    p = dy.Problem(20 * np.pi)
    x, v = p.state("x", initial=1.0, final=0.0), p.state("v", initial=0.0, final=0.0)
    u = p.control("u")
    p.equation([dy.der(x) == v, dy.der(v) == u - x])
    p.minimize(dy.integral(u**2))
    return p


@exact(0.7371**3 / 3, x=lambda t: np.maximum(0.7371 - t, 0))
def singular_arc(start=0.7371):
    p, x, _ = integrator(2.0, start, limit=1.0)
    p.minimize(dy.integral(x**2))
    return p


@exact(4.0, x=lambda t: (1 - np.maximum(3 * np.abs(t - 0.5) - 0.5, 0) ** 3) / 9)
def second_order_limit():
    """Bryson, Denham and Dreyfus (1963)."""
    p, _, u = double_integrator(1.0, (0, 1), (0, -1), top=1 / 9)
    p.minimize(dy.integral(u**2 / 2))
    return p


@exact(1 / 0.77 + 1 / 1.23, x=lambda t: np.interp(t, [0, 0.77, 2], [0, 1, 0]))
def waypoint():
    p, x, u = integrator(2.0, 0.0, final=0.0)
    p.subject_to(dy.at(x, 0.77) == 1)
    p.minimize(dy.integral(u**2))
    return p


@exact(4 * np.log(2) - 2)
def filling_tank():
    """The root's slope is infinite at the start."""
    p = dy.Problem(dy.Free(1.0))
    h, u = p.state("h", initial=0.0, final=1.0), p.control("u", bounds=(0, 2))
    p.equation(dy.der(h) == u - np.sqrt(h))
    p.minimize(p.tf)
    return p


@exact(100 * -np.expm1(-0.01) * np.exp(-4.99))
def square_pulse():
    return pulsed(lambda t: dy.where((t >= 5) & (t <= 5.01), 100.0, 0.0))


@exact(np.sqrt(np.pi) * np.exp(-4.87 + 0.01**2 / 4))
def smooth_pulse():
    return pulsed(lambda t: 100 * np.exp(-(((t - 5.13) / 0.01) ** 2)))


def pulsed(feed):
    p = dy.Problem(10.0)
    x = p.state("x", initial=0.0)
    p.equation(dy.der(x) == feed(p.t) - x)
    p.minimize(dy.final(x))
    return p


@exact(None, x=lambda t: 1 / (1 + (1e7 - 1) * np.exp(-t)))
def growth_from_a_seed():
    p = dy.Problem(30.0)
    x = p.state("x", initial=1e-7)
    p.equation(dy.der(x) == x * (1 - x))
    return p


@exact(None, x=lambda t: -np.expm1(-1e5 * t))
def boundary_layer():
    p = dy.Problem(1.0)
    x = p.state("x", initial=0.0, final=1.0)
    p.equation(1e-5 * dy.der(x, 2) + dy.der(x) == 0)
    return p


@exact(None, x=lambda t: np.sin(np.pi * t), v=lambda t: np.pi * np.cos(np.pi * t))
def unstable_modes(from_the_start=False):
    """Bock (1983). With both conditions at the start, errors grow by e^60."""
    p = dy.Problem(1.0)
    x = p.state("x", initial=0.0, final=None if from_the_start else 0.0)
    v = p.state("v", initial=np.pi if from_the_start else None)
    forcing = (3600 + np.pi**2) * np.sin(np.pi * p.t)
    p.equation([dy.der(x) == v, dy.der(v) == 3600 * x - forcing])
    return p


@exact(np.cos(2), x=np.sin)
def index_two():
    p = dy.Problem(2.0)
    x, z = p.state("x", initial=0.0), p.algebraic("z")
    p.equation([dy.der(x) == z, x == np.sin(p.t)])
    p.minimize(dy.final(z))
    return p


@exact(None, x=lambda t: np.cos(t**2), vx=lambda t: -2 * t * np.sin(t**2))
def index_three():
    """A bead on a circle, pushed along it."""
    p = dy.Problem(2.0)
    x = p.state("x", initial=1.0, guess=lambda t: np.cos(t**2))
    y = p.state("y", initial=0.0, guess=lambda t: np.sin(t**2))
    vx, vy, pull = p.state("vx", initial=0.0), p.state("vy", initial=0.0), p.algebraic("pull")
    p.equation([dy.der(x) == vx, dy.der(y) == vy, x**2 + y**2 == 1])
    p.equation([dy.der(vx) == -pull * x - 2 * y, dy.der(vy) == -pull * y + 2 * x])
    return p


EXACT |= {
    "car": Exact(
        car.build, 37.5, {"speed": lambda t: np.interp(t, [0, 10, 32.5, 37.5], [0, 10, 10, 0])}
    ),
    "catalyst_mixing": Exact(catalyst_mixing.build, 0.0480556858609, {}),
    "batch_reactor": Exact(batch_reactor.build, 0.573545057539, {}),
    "polystyrene": Exact(polystyrene.build, 597.839097, {}),
}
