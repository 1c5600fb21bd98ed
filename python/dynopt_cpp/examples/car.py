"""The shortest time in which a car covers 300 m from rest to rest.

From Tanartkit and Biegler (1994), tables 6 and 7. The car accelerates until t = 10 s, cruises at
the speed limit until 32.5 s, and stops at 37.5 s. With no limit it brakes at 20 s and needs 30 s.
"""

import dynopt_cpp as dy


def build(speed_limit: float | None = 10.0, piecewise_constant: bool = False) -> dy.Problem:
    """The problem, with `speed_limit` in m/s.

    `piecewise_constant` holds the acceleration over each element. Use it when element lengths are
    free, or the optimizer gains time by breaking the bounds between the collocation points.
    """
    p = dy.Problem(tf=dy.Free(40.0))
    speed = p.state("speed", initial=0.0, final=0.0, bounds=(None, speed_limit))
    distance = p.state("distance", initial=0.0, final=300.0)
    profile = dy.PiecewiseConstant() if piecewise_constant else None
    u = p.control("u", bounds=(-2, 1), guess=0.5, profile=profile)
    p.equation(dy.der(speed) == u)
    p.equation(dy.der(distance) == speed)
    p.minimize(p.tf)
    return p
