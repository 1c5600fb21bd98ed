"""The best blend of two catalysts along a tubular reactor, as a DAE.

From Drąg and Styczeń's paper on parallel multiple shooting, table II. The share u of the first
catalyst drives A <-> B, and the rest drives B -> C. The best yield of C is 0.0480557, with u = 1
until 0.136299, the singular value 0.227142 until 0.725230, and then 0.
"""

import dynopt_cpp as dy


def build() -> dy.Problem:
    """The problem, in the mole fractions y1, y2 and z of A, B and C."""
    p = dy.Problem(tf=1.0)
    y1 = p.state("y1", initial=1.0)
    y2 = p.state("y2", initial=0.0)
    z = p.algebraic("z")
    u = p.control("u", bounds=(0, 1), guess=0.5)
    p.equation(dy.der(y1) == u * (10 * y2 - y1))
    p.equation(dy.der(y2) == u * (y1 - 10 * y2) - (1 - u) * y2)
    p.equation(z + y1 + y2 == 1)
    p.maximize(dy.final(z))
    return p
