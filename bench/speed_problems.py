"""The six problems that speed is measured on. Each takes the library, or `casadi_model`."""

import common  # noqa: F401 (puts the tests on the path)
import numpy as np
from published import rates


def batch_reactor(dy, profile=None):
    """Biegler (1983)."""
    p = dy.Problem(1.0)
    feed, product = p.state("feed", initial=1.0), p.state("product", initial=0.0)
    k = p.control("k", bounds=(0, 5), guess=1.0, profile=profile)
    rates(dy, p, (feed, -feed * (k + 0.5 * k**2)), (product, k * feed))
    p.maximize(dy.final(product))
    return p


def van_der_pol(dy, profile=None):
    """With the state limit of Tanartkit and Biegler (1994)."""
    p = dy.Problem(5.0)
    speed, x = p.state("speed", initial=0.0, bounds=(-0.4, None)), p.state("x", initial=1.0)
    u = p.control("u", bounds=(-0.3, 1.0), profile=profile)
    rates(dy, p, (speed, u - x + speed * (1 - x**2)), (x, speed))
    p.minimize(dy.integral(x**2 + speed**2 + u**2))
    return p


def catalyst_mixing(dy, profile=None):
    """As a DAE, after Drąg and Styczeń."""
    p = dy.Problem(1.0)
    a, b, c = p.state("a", initial=1.0), p.state("b", initial=0.0), p.algebraic("c")
    blend = p.control("blend", bounds=(0, 1), profile=profile)
    forward = blend * (a - 10 * b)
    rates(dy, p, (a, -forward), (b, forward - b * (1 - blend)))
    p.equation(c == 1 - a - b)
    p.maximize(dy.final(c))
    return p


def car(dy, profile=None):
    """The least time over 300 m under a speed limit."""
    p = dy.Problem(dy.Free(50.0, (1, 200)))
    speed = p.state("speed", initial=0.0, final=0.0, bounds=(None, 10))
    distance = p.state("distance", initial=0.0, final=300.0)
    rates(
        dy,
        p,
        (speed, p.control("push", bounds=(-2, 1), guess=0.5, profile=profile)),
        (distance, speed),
    )
    p.minimize(p.tf)
    return p


def cart_pole(dy, profile=None):
    """Swinging up a 0.3 kg bob on a 0.5 m pole, on a 1 kg cart."""
    p = dy.Problem(2.0)
    place, angle = (
        p.state("place", initial=0.0, final=1.0, bounds=(-2, 2)),
        p.state("angle", initial=0.0, final=np.pi),
    )
    speed, spin = (p.state(name, initial=0.0, final=0.0) for name in ("speed", "spin"))
    force = p.control("force", bounds=(-20, 20), profile=profile)
    sin, cos = np.sin(angle), np.cos(angle)
    push = (force + 0.3 * sin * (0.5 * spin**2 + 9.81 * cos)) / (1 + 0.3 * sin**2)
    rates(
        dy, p, (place, speed), (angle, spin), (speed, push), (spin, -2 * (push * cos + 9.81 * sin))
    )
    p.minimize(dy.integral(force**2))
    return p


def column(dy):
    """A binary column of 32 trays at constant relative volatility."""
    p = dy.Problem(50.0)
    x = [
        p.state(f"x{k}", initial=v, bounds=(0, 1))
        for k, v in enumerate(np.linspace(0.9, 0.1, 32).tolist())
    ]
    y = [p.algebraic(f"y{k}", guess=0.5) for k in range(32)]
    reflux = p.control("reflux", bounds=(1, 5), guess=3.0)
    liquid, vapour = 0.2 * reflux, 0.2 * reflux + 0.2
    down = [(liquid + 0.4 * (k >= 16)) * x[k] - vapour * y[k + 1] for k in range(31)]
    down = [-0.2 * x[0], *down, 0.2 * x[-1]]
    for k, holdup in enumerate([0.5, *[0.25] * 30, 1.0]):
        p.equation(holdup * dy.der(x[k]) == down[k] - down[k + 1] + 0.2 * (k == 16))
        p.equation(y[k] * (1 + 0.6 * x[k]) == 1.6 * x[k])
    p.minimize(dy.integral(1000 * (x[0] - 0.895) ** 2 + (reflux - 2) ** 2))
    return p


PROBLEMS = [batch_reactor, van_der_pol, catalyst_mixing, car, cart_pole, column]
