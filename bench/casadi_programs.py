"""The peers' programs: Radau collocation for IPOPT and Fatrop, and RK4 shooting for Fatrop."""

import contextlib
import os
import tempfile
import time
from typing import NamedTuple

import casadi as ca
import casadi_model
import numpy as np
from common import best_time
from scipy.interpolate import BarycentricInterpolator

POINTS = np.array(ca.collocation_points(3, "radau"))
NODES = np.r_[0, POINTS]
SLOPES, _, WEIGHTS = ca.collocation_coeff(list(POINTS))


class Timing(NamedTuple):
    success: bool
    objective: float
    iterations: int
    setup: float
    solve: float


class Unknowns:
    """Matrices of unknowns, with their guesses and bounds."""

    def __init__(self, problem):
        self.problem, self.parts, self.numbers = problem, [], []

    def add(self, variables, shares, bounded=True):
        """A row for each variable, and a column for each share. Either may come in a list of blocks."""
        blocks = variables if isinstance(variables, tuple) else (variables,)
        shares, flags = np.atleast_2d(shares), np.broadcast_to(bounded, len(blocks))
        rows = [
            [v.first_guess(own, self.problem.duration), *(np.full(len(own), b) for b in limits)]
            for block, own, flag in zip(blocks, shares, flags, strict=True)
            for v in block
            for limits in [(v.low, v.high) if flag else (-np.inf, np.inf)]
        ]
        self.numbers.append(
            np.reshape(rows, (-1, 3, shares.shape[1])).transpose(1, 2, 0).reshape(3, -1)
        )
        self.parts.append(ca.MX.sym("w", len(rows), shares.shape[1]))
        return self.parts[-1]

    def program(self, cost, rows, lower=None):
        g = ca.veccat(*rows)
        data = dict(zip(("x0", "lbx", "ubx"), np.hstack(self.numbers), strict=True))
        low = np.zeros(g.numel()) if lower is None else lower
        return {"x": ca.veccat(*self.parts), "f": cost, "g": g}, data | {"lbg": low, "ubg": 0}


def end_conditions(p, x, end):
    known = [k for k, v in enumerate(p.states) if v.ends[end] is not None]
    return x[known] - ca.DM([p.states[k].ends[end] for k in known]) if known else ca.MX(0, 1)


def element(p, elements):
    """The rows and the integrals' shares, from the start, the points, the parameters and the index."""
    x, z, u, q, _ = p.symbols()
    index, dae, h = ca.SX.sym("index"), p.dynamics(), p.tf / elements
    inner = ca.SX.sym("inner", x.numel() + z.numel() + u.numel(), 3)
    xs, zs, us = ca.vertsplit(inner, np.cumsum([0, x.numel(), z.numel(), u.numel()]).tolist())
    residuals, integrands = dae.map(3)(
        ca.horzcat(x, xs) @ SLOPES / h, xs, zs, us, q, h * (index + ca.DM(POINTS).T)
    )
    scale = h if isinstance(h, ca.SX) else 1
    outputs = [ca.vec(residuals) * scale, h * integrands @ WEIGHTS if p.integrals else ca.SX(0, 1)]
    return ca.Function("element", [x, ca.vec(inner), q, index], outputs, {"cse": True})


def point_shares(elements):
    return (np.arange(elements) + POINTS[:, None]) / elements


def collocation(p, elements):
    """The compact form, for IPOPT."""
    unknowns, n = Unknowns(p), len(p.states)
    held = [v for v in p.controls if v.profile]
    assert len(held) in (0, len(p.controls))
    start, q = unknowns.add(p.states, [0.0]), unknowns.add(p.parameters, [0.0])
    inner = unknowns.add(
        (p.states + p.algebraics + ([] if held else p.controls),) * 3, point_shares(elements)
    )
    points = ca.vertsplit_n(inner, 3)
    if held:
        pieces = held[0].profile.grid or elements
        values = unknowns.add(held, (np.arange(pieces) + 0.5) / pieces)
        points = [
            ca.vertcat(point, values[:, np.arange(elements) * pieces // elements])
            for point in points
        ]
    starts = ca.horzcat(start, points[2][:n, :-1])
    residuals, shares = element(p, elements).map(elements)(
        starts, ca.vertcat(*points), q, ca.DM(range(elements)).T
    )

    samples = []
    for _, expression, share in p.samples:
        e = min(max(int(np.ceil(share * elements - 1e-9)) - 1, 0), elements - 1)
        weights = BarycentricInterpolator(NODES, np.eye(4))(share * elements - e).round(15)
        x = ca.horzcat(starts[:, e], *(point[:n, e] for point in points)) @ ca.sparsify(
            ca.DM(weights)
        )
        rest = ca.vertsplit(points[2][n:, e], [0, len(p.algebraics), points[2].size1() - n])
        samples.append(ca.Function("sample", p.symbols(), [expression])(x, *rest, q, 0))
    cost, conditions = p.totals()(q, ca.vertcat(*samples), ca.sum2(shares))
    rows = [
        end_conditions(p, start, 0),
        residuals,
        end_conditions(p, points[2][:n, -1], 1),
        conditions,
    ]
    at_a_point = [0.0] * len(p.residuals) + [low for _, low in p.limits]
    ends = [np.zeros(rows[k].numel()) for k in (0, 2)]
    lower = np.r_[ends[0], at_a_point * 3 * elements, ends[1], [low for _, low in p.conditions]]
    return unknowns.program(cost, rows, lower)


def in_stages(p, unknowns, stages, last, step):
    """Fatrop's form: `step` maps a stage's unknowns to the next state, its rows and integrals."""
    carried, count = len(p.states) + len(p.parameters), stages.size2()
    reached, residuals, shares, rest = step.map(count)(stages, ca.DM(range(count)).T)
    rows = ca.vertcat(ca.horzcat(stages[:carried, 1:], last) - reached, residuals)
    x, q = last[: len(p.states)], last[len(p.states) :, :]
    ends = ca.Function("ends", p.symbols(), [casadi_model.column(e for _, e, _ in p.samples)])
    cost, _ = p.totals()(q, ends(x, rest[:, -1], 0, q, 0), ca.sum2(shares))
    first = end_conditions(p, stages[:, 0], 0)
    return unknowns.program(cost, [rows[:, 0], first, rows[:, 1:], end_conditions(p, x, 1)])


def staged_collocation(p, elements):
    unknowns, carried = Unknowns(p), p.states + p.parameters
    own = (p.states + p.algebraics + p.controls,) * 3
    shares = np.vstack([np.arange(elements) / elements, point_shares(elements)])
    stages = unknowns.add((carried, *own), shares, [False, True, True, True])
    last = unknowns.add(p.states, [1.0], False), unknowns.add(p.parameters, [1.0])
    w, index, n = ca.SX.sym("w", stages.size1()), ca.SX.sym("index"), len(p.states)
    q, end = w[n : len(carried), :], w[-len(own[0]) :]
    outputs = element(p, elements)(w[:n], w[len(carried) :], q, index)
    step = ca.Function(
        "step", [w, index], [ca.vertcat(end[:n], q), *outputs, end[n : n + len(p.algebraics), :]]
    )
    return in_stages(p, unknowns, stages, ca.vertcat(*last), step)


def explicit_form(p):
    """The rates, integrands and algebraic variables from (x, u, q), by one linear solve."""
    x, z, u, q, t = p.symbols()
    solved = ca.vertcat(*p.rates.values(), z)
    residuals, integrands = p.dynamics()(solved[: x.numel()], x, z, u, q, t)
    found = -ca.solve(ca.jacobian(residuals, solved), ca.substitute(residuals, solved, 0 * solved))
    outputs = [found[: x.numel()], ca.substitute(integrands, solved, found), found[x.numel() :, :]]
    return ca.Function("ode", [x, u, q], outputs, {"cse": True})


def rk4_shooting(p, intervals):
    unknowns, carried, ode = Unknowns(p), p.states + p.parameters, explicit_form(p)
    stages = unknowns.add(carried + p.controls, np.arange(intervals) / intervals)
    last = unknowns.add(carried, [1.0])
    x, _, u, q, _ = p.symbols()
    h, rate, change, gain = p.tf / intervals, 0, 0, 0
    for place, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
        rate, integrand, _ = ode(x + place * h * rate, u, q)
        change, gain = change + weight * h / 6 * rate, gain + weight * h / 6 * integrand
    outputs = [ca.vertcat(x + change, q), ca.SX(0, 1), gain, ode(x + change, u, q)[2]]
    step = ca.Function("step", [ca.vertcat(x, q, u), ca.SX.sym("index")], outputs, {"cse": True})
    return in_stages(p, unknowns, stages, last, step)


@contextlib.contextmanager
def working_in(folder):
    """CasADi writes the C code that it compiles to the working directory."""
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def measure(build, form, size, solver, expand=True, compiled=False, seconds=0.3, limit=1e6):
    """States, sets up and solves one problem."""
    began = time.perf_counter()
    p = build(casadi_model)
    program, data = form(p, size)
    settings = {"print_level": 0, "tol": 1e-8, "max_iter": 1000}
    options = {"print_time": False, "show_eval_warnings": False, "expand": expand}
    if solver == "fatrop":
        options |= {
            "fatrop": settings,
            "structure_detection": "auto",
            "equality": [True] * len(data["lbg"]),
        }
    else:
        options["ipopt"] = settings | {"sb": "yes", "max_wall_time": limit}
    if compiled:
        options |= {
            "jit": True,
            "compiler": "shell",
            "jit_cleanup": False,
            "jit_options": {"flags": ["-O2", "-march=native"], "cleanup": False},
        }
    with tempfile.TemporaryDirectory() as folder, working_in(folder):
        engine = ca.nlpsol("peer", solver, program, options)
    data = {name: ca.DM(value) for name, value in data.items()}
    setup, results = time.perf_counter() - began, []
    solve = best_time(lambda: results.append(engine(**data)), seconds, least=1)
    stats = engine.stats()
    iterations = stats["fatrop"]["iterations_count"] if solver == "fatrop" else stats["iter_count"]
    return Timing(stats["success"], p.sign * float(results[0]["f"]), iterations, setup, solve)
