"""The distribution of zeolite in a catalyst slab that gives the best selectivity.

Reconstructed from Tanartkit and Biegler (1994), tables 5 and 8; the paper omits the thickness, so
that is fitted to its results. A reacts to B and to C, and B decays to C. "Time" is the distance in
cm from the mid-plane to the surface, and amounts are in mol, cm and s. The best selectivities of
the four cases are 0.650765, 0.662869, 0.669147 and 0.647067.
"""

from typing import Any

import dynopt_cpp as dy

HALF_THICKNESS = 2.04e-3
SURFACE_CONCENTRATION = 1.6e-5
# A -> B and B -> C in zeolite, A -> C in the matrix, and the matrix's diffusivity over zeolite's.
CASES = (
    (10000.0, 800.0, 800.0, 10**3.0),
    (8200.0, 660.0, 700.0, 10**2.4),
    (6400.0, 520.0, 600.0, 10**1.8),
    (4600.0, 380.0, 500.0, 10**1.2),
)


def build(case: int = 0) -> dy.Problem:
    """The paper's base case (0), or its case 1, 2 or 3, each with 5% of zeolite on average."""
    if case not in range(len(CASES)):
        raise dy.ModelError(f"case must be 0, 1, 2 or 3, not {case!r}")
    ka_zeolite, kb_zeolite, kc_matrix, ratio = CASES[case]
    p = dy.Problem(tf=HALF_THICKNESS)
    a = p.state("a", final=SURFACE_CONCENTRATION)
    b = p.state("b", final=0.0)
    # The inward fluxes stay continuous where the zeolite fraction jumps; the slopes do not.
    # The selectivity divides by one of them, so that one needs a guess other than zero.
    uptake = 1e3 * SURFACE_CONCENTRATION**2 * HALF_THICKNESS
    flux_a = p.state("flux_a", initial=0.0, guess=(0.0, uptake))
    flux_b = p.state("flux_b", initial=0.0)
    u = p.control("u", bounds=(0, 1), guess=0.05)

    def mixed(zeolite: float, matrix: float) -> Any:
        return u * zeolite + (1 - u) * matrix

    ka, kb, kc = mixed(ka_zeolite, 1e3), mixed(kb_zeolite, 100.0), mixed(300.0, kc_matrix)
    p.equation(dy.der(a) == flux_a / (1e-5 * mixed(1.0, ratio)))
    p.equation(dy.der(b) == flux_b / (1e-4 * mixed(1.0, ratio)))
    p.equation(dy.der(flux_a) == (ka + kc) * a**2)
    p.equation(dy.der(flux_b) == kb * b - ka * a**2)
    p.subject_to(dy.integral(u) / HALF_THICKNESS == 0.05)
    p.maximize(-dy.final(flux_b) / dy.final(flux_a))
    return p
