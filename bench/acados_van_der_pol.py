"""The constrained Van der Pol problem on acados. Prints its figures as JSON.

It needs an environment of its own, with `comma-deps-acados` and CasADi 3.6.7.
"""

import contextlib
import ctypes
import io
import json
import os
import sys
import tempfile
import time

import acados
import casadi as ca
import numpy as np

os.environ |= {
    "ACADOS_SOURCE_DIR": acados.DIR,
    "ACADOS_PYTHON_INTERFACE_PATH": acados.TEMPLATE_DIR,
    "TERA_PATH": acados.TERA_PATH,
}
INTERVALS, HORIZON, START = 100, 5.0, np.array([0.0, 1.0, 0.0])


def problem():
    """The running cost is a third state, so that RK4 integrates it as accurately as the others."""
    from acados.acados_template import AcadosOcp

    ocp = AcadosOcp()
    x, u, rates = ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("rates", 3)
    model = ocp.model
    model.name, model.x, model.u, model.xdot = "oscillator", x, u, rates
    model.f_expl_expr = ca.vertcat(u - x[1] + x[0] * (1 - x[1] ** 2), x[0], ca.sumsqr(x[:2]) + u**2)
    model.f_impl_expr = rates - model.f_expl_expr
    ocp.dims.N = INTERVALS
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_e = 0 * u, x[2]
    limits = ocp.constraints
    limits.x0 = START
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-0.3]), np.array([1.0])
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-0.4]), np.array([1e3])
    options = ocp.solver_options
    options.tf, options.tol, options.nlp_solver_type = HORIZON, 1e-8, "SQP"
    options.integrator_type, options.qp_solver = "ERK", "PARTIAL_CONDENSING_HPIPM"
    options.hessian_approx, options.qp_solver_cond_N = "EXACT", 20
    return ocp


def measure():
    from acados.acados_template import AcadosOcpSolver

    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(os.path.join(acados.LIB_DIR, f"lib{name}.so"), ctypes.RTLD_GLOBAL)
    began = time.perf_counter()
    solver = AcadosOcpSolver(problem())
    setup, times = time.perf_counter() - began, []
    for _ in range(20):
        solver.reset()
        for k in range(INTERVALS + 1):
            solver.set(k, "x", START)
            if k < INTERVALS:
                solver.set(k, "u", np.array([0.35]))
                # With no costate for the cost, the first Hessian would be zero.
                solver.set(k, "pi", np.array([0.0, 0.0, 1.0]))
        began = time.perf_counter()
        status = solver.solve()
        times.append(time.perf_counter() - began)
    iterations = int(np.ravel(solver.get_stats("sqp_iter"))[0])
    return [status == 0, solver.get(INTERVALS, "x")[2], iterations, setup, min(times)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)
        figures = measure()
    json.dump(figures, sys.stdout)
