"""The large column with 50 sensitivities, against IDAS through CasADi."""

import json
import resource
import subprocess
import sys
import time
import warnings
from types import SimpleNamespace

import dynopt_cpp as dy
import numpy as np
from common import table
from dynopt_cpp.examples import large_column as column

GRID = np.linspace(0, column.CONTROL_HORIZON, 10)
KNOTS = np.linspace(column.GRADE_A, column.GRADE_B, len(GRID)).T.ravel()
SAMPLE = [3, 13, 23]  # IDAS takes minutes for all 50 sensitivities, so it gets only these


def ours(integrator):
    """The seconds to set up, to simulate and to differentiate, and some of the gradient."""
    began = time.process_time()
    p = column.build()
    knots = p.constant("knots", KNOTS)
    hats = np.stack([dy.interp(p.t, GRID, row) for row in np.eye(len(GRID))])
    values = dict(zip(column.Inputs._fields, knots.reshape(5, -1) @ hats, strict=True))
    stated = time.process_time()
    solution = p.simulate(values, integrator)
    simulated = time.process_time()
    gradient = solution.sensitivity(knots)
    seconds = np.diff([began, stated, simulated, time.process_time()])
    return seconds.tolist(), len(gradient), gradient[SAMPLE].tolist()


def casadi_column():
    """The same equations in CasADi's symbols, with the objective's terms."""
    import casadi

    warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")
    parts = {key: [] for key in ("x", "x0", "z", "z0", "u", "ode", "alg", "quad", "objective")}
    rate, total = casadi.SX.sym("rate"), casadi.SX.sym("total")

    def declare(key, name, value=None):
        parts[key].append(casadi.SX.sym(name))
        parts.get(f"{key}0", []).append(value)
        return parts[key][-1]

    def equation(relation):
        sides = relation.dep(0), relation.dep(1)
        others = [side for side in sides if not casadi.is_equal(side, rate)]
        parts["ode" if len(others) == 1 else "alg"].append(
            others[0] if len(others) == 1 else sides[0] - sides[1]
        )

    problem = SimpleNamespace(
        state=lambda name, initial: declare("x", name, initial),
        algebraic=lambda name, guess, bounds=None: declare("z", name, guess),
        control=lambda name, **_: declare("u", name),
        equation=equation,
        subject_to=lambda _: None,
        maximize=parts["objective"].append,
    )
    library = SimpleNamespace(
        Problem=lambda tf: problem,
        der=lambda _: rate,
        final=lambda e: e,
        integral=lambda e: parts["quad"].append(e) or total,
    )
    column.build_with(library, 20, None)
    return {key: casadi.vertcat(*members) for key, members in parts.items()}, total


def idas(rtol):
    """The inputs are the same hat functions of time, and IDAS puts out the result at their corners."""
    import casadi

    began = time.process_time()
    parts, total = casadi_column()
    t, knots = casadi.SX.sym("t"), casadi.SX.sym("knots", len(KNOTS))
    place = casadi.fmin(t, GRID[-1])
    inputs = casadi.reshape(knots, len(GRID), 5).T @ casadi.fmax(
        0, 1 - casadi.fabs(place - GRID) / GRID[1]
    )
    system = {
        key: casadi.substitute(parts[key], parts["u"], inputs) for key in ("ode", "alg", "quad")
    }
    system |= {"t": t, "x": parts["x"], "z": parts["z"], "p": knots}
    options = {
        "reltol": rtol,
        "abstol": 1e-3 * rtol,
        "max_num_steps": 10**5,
        "second_order_correction": False,
    }
    integrator = casadi.integrator("f", "idas", system, 0, [*GRID[1:], column.HORIZON], options)
    objective = casadi.Function("objective", [parts["z"], total], [parts["objective"]])
    given = casadi.MX.sym("knots", len(KNOTS))
    end = integrator(x0=parts["x0"], z0=parts["z0"], p=given)
    value = objective(end["zf"][:, -1], end["qf"][:, -1])
    directions = casadi.DM(np.eye(len(KNOTS))[:, SAMPLE])
    gradient = casadi.Function("gradient", [given], [casadi.jtimes(value, given, directions)])
    ready = time.process_time()
    integrator(x0=parts["x0"], z0=parts["z0"], p=KNOTS)
    simulated = time.process_time()
    result = gradient(KNOTS).full().ravel()
    seconds = np.diff([began, ready, simulated, time.process_time()])
    return seconds.tolist(), len(result), result.tolist()


CASES = {
    "Radau, default": lambda: ours(dy.Radau()),
    "Radau, rtol 1e-4": lambda: ours(dy.Radau(1e-4)),
    "BDF, rtol 1e-5": lambda: ours(dy.BDF(1e-5)),
    "IDAS, rtol 1e-5": lambda: idas(1e-5),
}


def measure(name):
    """In a process of its own, so that its peak memory can be read."""
    output = subprocess.run([sys.executable, __file__, name], check=True, capture_output=True)
    return json.loads(output.stdout.splitlines()[-1])


def run():
    results = {name: measure(name) for name in CASES}
    reference = np.array(results["Radau, default"][2])
    rows = [
        [name, *seconds, count, float(np.abs(gradient / reference - 1).max()), memory]
        for name, (seconds, count, gradient, memory) in results.items()
    ]
    header = ["Integrator", "Set-up, s", "Simulation, s", "Sensitivities, s", "Their number"]
    return f"""## Sensitivities of the large column

Derivatives of the objective of `examples.large_column` (100 states, over 3,700 variables) with
respect to the 50 knots of its inputs, by forward sensitivities. IDAS, through CasADi, is asked for
only {len(SAMPLE)} of them. Our set-up states the problem, and our other times include differentiating it;
IDAS's set-up holds both. The error is relative to the first row, and the memory is the process's peak.

{table([*header, "Error", "Memory, MB"], rows)}"""


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measured = CASES[sys.argv[1]]()
        print(json.dumps([*measured, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))
    else:
        print(run())
