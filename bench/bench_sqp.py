"""`dy.ReducedSQP` against SciPy's SLSQP, on the same collocation programs."""

import dynopt_cpp as dy
import numpy as np
from common import best_time, geometric_mean, table
from dynopt_cpp.examples import batch_reactor, bock, car, catalyst_mixing, van_der_pol, zeolite
from dynopt_cpp.solvers.interface import Limits, Solver
from scipy.optimize import Bounds, minimize

CASES = {
    "Batch reactor, 5×1": (batch_reactor.build, dict(elements=1, points=5, scheme="legendre")),
    "Batch reactor, 3×20": (batch_reactor.build, dict(elements=20)),
    "Van der Pol, 3×10": (van_der_pol.build, dict(elements=10)),
    "Van der Pol with its limit, 4×8": (
        lambda: van_der_pol.build(True),
        dict(elements=8, points=4),
    ),
    "Bock's estimation, 4×10": (lambda: bock.build(noisy=True), dict(elements=10, points=4)),
    "Zeolite, 3×6": (zeolite.build, dict(elements=6)),
    "Car, 4×10": (car.build, dict(elements=10, points=4)),
    "Catalyst mixing, 3×10": (catalyst_mixing.build, dict(elements=10)),
}
ACCURACY = 1e-6


def slsqp(nlp, start, tol):
    """SLSQP's answer. It evaluates the values and the derivatives once at each point."""
    structure = nlp.structure
    shape = structure.constraints, structure.variables
    places = np.ravel_multi_index((structure.jacobian_rows, structure.jacobian_columns), shape)
    targets = nlp.row_lower
    assert np.array_equal(targets, nlp.row_upper)

    def remembered(function):
        last = [None, None]

        def call(x):
            if last[0] != x.tobytes():
                last[:] = x.tobytes(), function(x)
            return last[1]

        return call

    values, derivatives = remembered(nlp.values), remembered(nlp.derivatives)
    equalities = dict(
        type="eq",
        fun=lambda x: values(x)[1] - targets,
        jac=lambda x: np.bincount(places, derivatives(x)[1], shape[0] * shape[1]).reshape(shape),
    )
    result = minimize(
        lambda x: values(x)[0],
        start.x,
        jac=lambda x: derivatives(x)[0],
        method="SLSQP",
        bounds=Bounds(nlp.lower, nlp.upper),
        constraints=equalities,
        options=dict(ftol=tol, maxiter=300),
    )
    return result.x, result.nit


def reduced(hessian):
    def solve(nlp, start, tol):
        outcome = dy.ReducedSQP(hessian=hessian)._minimize(nlp, start, Limits(tol))
        return outcome.x, outcome.iterations

    return solve


def measure(solve, nlp, start, best):
    """Milliseconds and iterations, at the loosest tolerance that is accurate enough."""
    for tol in np.logspace(-4, -14, 11):
        x, iterations = solve(nlp, start, tol)
        objective, rows = nlp.values(x)
        if max(abs(objective / best - 1), np.abs(rows - nlp.row_lower).max()) <= ACCURACY:
            return 1e3 * best_time(lambda tol=tol: solve(nlp, start, tol), seconds=0.2), iterations
    raise RuntimeError("a solver did not reach the optimum")


class Contest(Solver):
    """Stands in for a solver, so that every rival gets the same scaled program and start."""

    def _minimize(self, nlp, start, limits):
        outcome = dy.ReducedSQP(hessian="exact")._minimize(nlp, start, Limits(1e-10))
        best = nlp.values(outcome.x)[0]
        self.variables = len(start.x)
        rivals = slsqp, reduced("bfgs"), reduced("exact")
        self.results = [measure(solve, nlp, start, best) for solve in rivals]
        return outcome


def run():
    rows = []
    for name, (build, mesh) in CASES.items():
        contest = Contest()
        build().solve(dy.Collocation(**mesh), contest)
        peer, bfgs, exact = contest.results
        ratios = peer[0] / bfgs[0], peer[0] / exact[0]
        rows.append([name, contest.variables, *peer, *bfgs, *exact, *ratios])
    header = ["Problem, points × elements", "Variables"]
    for solver in ("SLSQP", "BFGS", "Exact"):
        header += [f"{solver}, ms", "Iterations"]
    bfgs, exact = (geometric_mean(row[column] for row in rows) for column in (-2, -1))
    return f"""## Reduced SQP

`dy.ReducedSQP`, with each of its Hessians, and SciPy's SLSQP solve the same scaled program from the
same start, with the same exact first derivatives. Each runs at the loosest tolerance that gives
the objective and the constraints to {ACCURACY:g}. The times leave out the transcription.

{table([*header, "Ratio, BFGS", "Ratio, exact"], rows)}

The geometric mean of SLSQP's time over ours is {bfgs:.1f} with BFGS and {exact:.1f} with the exact
Hessian.
"""


if __name__ == "__main__":
    print(run())
