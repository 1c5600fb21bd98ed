"""The best yield of a batch reactor with two parallel reactions.

From Biegler (1983), "Solution of dynamic optimization problems by successive quadratic programming
and orthogonal collocation". A reacts to the product B at rate u, and to waste at rate u^2 / 2,
where u stands for the temperature. The best yield is 0.573545.
"""

import dynopt_cpp as dy


def build(guess: float = 1.0) -> dy.Problem:
    """The problem, starting from the constant rate `guess`; the paper tries 1 and 5."""
    p = dy.Problem(tf=1.0)
    a = p.state("a", initial=1.0)
    b = p.state("b", initial=0.0)
    u = p.control("u", bounds=(0, 5), guess=guess)
    p.equation(dy.der(a) == -(u + u**2 / 2) * a)
    p.equation(dy.der(b) == u * a)
    p.maximize(dy.final(b))
    return p
