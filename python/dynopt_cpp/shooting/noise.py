"""When to stop a solver whose functions carry the errors of an integration."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.shooting.program import Design, formulate
from dynopt_cpp.simulation.integrators import Radau
from dynopt_cpp.solvers.interface import Iteration, Limits, Nlp, Outcome, Solver, Start

_WINDOW = 5  # iterations
_PATIENCE = 15
_SMALL = 1e-2  # objective, below which its changes count as they are


def least_tolerance(design: Design) -> float:
    """The tolerance that the derivatives are good enough for. Radau errs well below its rtol."""
    if not formulate(design.horizon).is_regular:  # each further index costs digits
        return 100 * design.integrator.rtol
    exact = isinstance(design.integrator, Radau) and design.method.gradient == "sensitivities"
    return design.integrator.rtol * (1 if exact else 10)


def minimize_to_noise(solver: Solver, nlp: Nlp, start: Start, limits: Limits) -> Outcome:
    """Run a solver, and count it as converged once only noise keeps it from its tolerance.

    Near an optimum the objective's error is of the order of the gradient's square. So a feasible
    iterate will do if its gradient is below the root of the tolerance and the objective stays put.
    """
    recent: deque[Iteration] = deque(maxlen=_WINDOW)
    verdict, idle, latest = "", 0, start.x

    def is_near(line: Iteration) -> bool:
        return line.violation <= 100 * limits.tol and line.optimality <= math.sqrt(limits.tol)

    def monitor(count: int, line: Iteration, x: Floats) -> bool:
        nonlocal verdict, idle, latest
        if limits.monitor is not None and limits.monitor(count, line, x):
            return True
        recent.append(line)
        latest = x.copy()
        objectives = [earlier.objective for earlier in recent]
        still = max(objectives) - min(objectives) <= 10 * limits.tol * max(
            _SMALL, abs(line.objective)
        )
        stuck = len(recent) == _WINDOW and line.optimality > 0.5 * recent[0].optimality
        idle = idle + (still and stuck) if still and line.violation <= 100 * limits.tol else 0
        if still and stuck and is_near(line) and (line.violation <= limits.tol or idle > _WINDOW):
            verdict = "optimal"
        elif idle > _PATIENCE:
            verdict = "stalled"
        return bool(verdict)

    outcome = solver._minimize(nlp, start, replace(limits, monitor=monitor))
    if outcome.status == "stalled" and recent and is_near(recent[-1]):
        verdict = "optimal"
    if not verdict or outcome.status == "optimal":
        return outcome
    # A solver's best point may owe its objective to a violation, so the latest is the answer.
    return replace(outcome, status=verdict, x=np.clip(latest, nlp.lower, nlp.upper), reason="")
