"""The temperature profile that makes polystyrene of a given chain length in the least time.

From Tanartkit and Biegler (1994), table 1. The paper's prefactor of propagation, initiator
efficiency and monomer concentration are inferred from its results. The gel effect sets in with a
jump at a conversion of 0.3, so the horizon is split there. With 0.008 mol/L of initiator the batch
takes 597.8391 minutes, and the temperature rises from 341.8 K to 355.0 K.
"""

import numpy as np

import dynopt_cpp as dy

GAS_CONSTANT = 1.987  # cal/(mol K)
EFFICIENCY = 0.6  # of the initiator
MONOMER = 8.7  # mol/L at the start
MINUTE = 60.0  # s


def build(initiator: float = 0.008, free_initiator: bool = False) -> dy.Problem:
    """The problem, in minutes, with `initiator` mol/L at the start.

    With `free_initiator` that is the least amount, and the optimizer may use up to 0.01 mol/L.
    """
    p = dy.Problem(tf=dy.Free(600.0))
    m = p.state("conversion", initial=0.0, final=0.5)
    c = p.state("initiator_used", initial=0.0, bounds=(None, 1.0), guess=(0.0, 0.8))
    chains = p.state("chains", initial=0.0, final=5e-4)  # for each mole of monomer
    kelvin = p.control("temperature", bounds=(300, 400), guess=340.0)
    if free_initiator:
        start = p.parameter("initiator", bounds=(initiator, 0.01), guess=(initiator + 0.01) / 2)
    else:
        start = p.constant("initiator", initiator)

    decay = MINUTE * 1.58e15 * np.exp(-30800 / (GAS_CONSTANT * kelvin)) * (1 - c)
    propagation = MINUTE * 1.18e10 * np.exp(-21620 / (GAS_CONSTANT * kelvin))
    growth = propagation * np.sqrt(2 * EFFICIENCY * start * (1 - c)) * (1 - m)
    p.equation(dy.der(c) == decay)
    p.equation(dy.der(chains) == EFFICIENCY * start / MONOMER * decay)

    thin, gel = p.split(dy.Free(350.0))
    thin.equation(dy.der(m) == growth)
    gel.equation(dy.der(m) == growth / (1.522 - 1.818 * m))
    p.subject_to(dy.at(m, thin.tf) == 0.3)
    p.minimize(p.tf)
    return p
