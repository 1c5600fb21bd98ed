"""The cheapest way to damp a Van der Pol oscillator.

From Tanartkit and Biegler (1994), tables 2 and 3. The least cost is 2.867261, or 2.953878 with the
limit on the velocity, which is then active from about t = 0.63 to 1.47.
"""

import dynopt_cpp as dy


def build(constrained: bool = False) -> dy.Problem:
    """The problem; if `constrained`, the velocity y1 may not fall below -0.4."""
    p = dy.Problem(tf=5.0)
    y1 = p.state("y1", initial=0.0, bounds=(-0.4 if constrained else None, None))
    y2 = p.state("y2", initial=1.0)
    cost = p.state("cost", initial=0.0)
    u = p.control("u", bounds=(-0.3, 1.0), guess=0.7)
    p.equation(dy.der(y1) == (1 - y2**2) * y1 - y2 + u)
    p.equation(dy.der(y2) == y1)
    p.equation(dy.der(cost) == y1**2 + y2**2 + u**2)
    p.minimize(dy.final(cost))
    return p
