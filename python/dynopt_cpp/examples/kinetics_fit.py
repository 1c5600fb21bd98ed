"""The rate constants of A -> B -> C, and an unknown charge of A, fitted to a laboratory's file.

The data are synthetic: the exact solution for k1 = 0.08 and k2 = 0.03 per minute from 1.2 mol/L of
A, with normal errors of 0.015 mol/L. The file has a title, a row of units, semicolons, decimal
commas, clock times and gaps, none of which needs an option.
"""

from pathlib import Path

import dynopt_cpp as dy

DATA = Path(__file__).with_suffix(".csv")


def model() -> dy.Problem:
    """The reactions over 90 minutes. A has no initial value, so a fit estimates it."""
    p = dy.Problem(tf=90.0)
    a = p.state("A")
    b = p.state("B", initial=0.0)
    k1 = p.parameter("k1", bounds=(0, None), guess=0.1)
    k2 = p.parameter("k2", bounds=(0, None), guess=0.1)
    p.equation(dy.der(a) == -k1 * a)
    p.equation(dy.der(b) == k1 * a - k2 * b)
    return p


def fit() -> dy.Fit:
    """The estimates, with sigma taken from the residuals."""
    return dy.fit(model(), DATA, observe={"A": "A", "B": "B"}, time="clock", time_unit="min")


if __name__ == "__main__":
    print(fit())
