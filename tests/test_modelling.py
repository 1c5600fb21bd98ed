"""Each way of stating a problem, solved and compared with its closed form."""

import copy
import math
import pickle

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp import der
from pytest import approx

MESH = dy.Collocation(elements=20)


def solved(p, method=MESH, **options):
    sol = p.solve(method, **options)
    assert sol.success, sol.message
    return sol


def integrator(tf=1.0, initial=0.0, final=None, **control):
    p = dy.Problem(tf)
    x, u = p.state("x", initial=initial, final=final), p.control("u", **control)
    p.equation(der(x) == u)
    return p, x, u


def decay(rate=1.0):
    p = dy.Problem(1.0)
    x = p.state("x", initial=1.0)
    p.equation(der(x) == -rate * x)
    return p, x


A = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]])
W = np.array([0.3, -0.2, 0.9])
FORMS = {
    "matrix on the left": lambda v: A @ v,
    "matrix on the right": lambda v: v @ A.T,
    "inner": lambda v: v @ v + np.dot(W, v) + v.dot(W) + np.inner(v, v) + np.vdot(v, v),
    "list operand": lambda v: [1, 2, 3] * v - (4, 5, 6) / v,
    "numpy scalars": lambda v: (
        np.float32(2) * v[0] ** np.int64(3) - np.float64(1) / v[1] + np.True_
    ),
    "broadcast": lambda v: (v[:, None] * W + A[0]).sum(axis=0) + (v[None] - A).mean(axis=0),
    "slices": lambda v: v[::-1][1:] * v[[0, 2]] + v[np.array([True, False, True])] + v[-1],
    "joins": lambda v: np.concatenate([v, [1.0], np.hstack([v[0], 2.0]), np.append(v[1:], v[0])]),
    "stacks": lambda v: (
        np.vstack([v, W]).T @ np.stack([v[0], v[1]]) + np.column_stack([v, W])[:, 0]
    ),
    "object arrays": lambda v: A @ np.array([v[1], -v[0], 2.0]) + np.exp(np.array([v[0], v[2]])),
    "differences": lambda v: np.diff(v) + np.cumsum(v)[1:] + np.roll(v, 1)[:2] + np.cumprod(v)[:2],
    "products": lambda v: (
        np.cross(v, W) + np.outer(v, v) @ W + np.diag(v) @ v + np.trace(np.outer(v, W))
    ),
    "einsum": lambda v: np.einsum("ij,j->i", A, v) + np.kron(v[:1], v[1:]),
    "reductions": lambda v: (
        sum(v) + np.prod(v) + v.max() - np.min(v) + np.std(v) + np.add.reduce(v)
    ),
    "kept axes": lambda v: (
        np.sum(v[None] * A, keepdims=True) + np.max(v * A, axis=1, keepdims=True)
    ),
    "norms": lambda v: [np.linalg.norm(v - W, order) for order in (None, 1, 2, 3, np.inf)],
    "polynomial": lambda v: np.polyval([1.0, -2.0, 3.0], v) + 2**v + v**v + v**-2 + v**2.5,
    "trigonometry": lambda v: (
        np.arctan2(v, W) + np.hypot(v, W) + np.tan(v) + np.arcsin(v / 3) + np.sinc(v)
    ),
    "logarithms": lambda v: (
        np.log10(v) + np.log1p(v) + np.logaddexp(v, W) + np.cbrt(-v) + np.exp2(v)
    ),
    "steps": lambda v: (
        np.floor(3 * v) + np.ceil(v) + v % 0.3 + v // 0.3 + np.sign(v - 1) + np.heaviside(v - 1, 0)
    ),
    "rounding": lambda v: np.rint(3 * v) + np.trunc(-3 * v) + np.copysign(v, W) + np.fmod(-v, 0.3),
    "clipping": lambda v: np.clip(v, 0.6, None) + v.clip(0, W + 1) + np.maximum(W, v) + abs(W - v),
    "conditions": lambda v: np.where((v > 0.6) & ~(v > 1.2) | (v == 9), v, -v) + 2 * (v != W),
    "select": lambda v: np.select([v < 0.6, v < 1.2], [v, 2 * v], 7.0),
    "shapes": lambda v: (
        np.tile(v, 2).reshape(3, 2).T.ravel() + np.repeat(v, 2) + np.full_like(np.tile(v, 2), 2)
    ),
    "solve": lambda v: np.linalg.solve(A[:, :2], v[:2]) + np.linalg.solve([[2, 1], [1, 3]], v[1:]),
}


@pytest.mark.parametrize("form", FORMS)
def test_numpy_forms_give_what_they_give_on_numbers(form):
    values = np.array([0.5, 1.1, 1.4])
    p = dy.Problem(1.0)
    v = p.state("v", 3, initial=values)
    p.equation(der(v) == 0)
    sol = solved(p, dy.Collocation(elements=1, points=1))
    assert sol(FORMS[form](v), 1.0) == approx(np.array(FORMS[form](values)), rel=1e-12)


def test_vector_system_with_a_free_component():
    p = dy.Problem(math.pi / 2)
    x = p.state("x", 2, initial=[0.0, None], final=np.array([1.0, None]))
    p.equation(np.array([[0.0, 1.0], [-1.0, 0.0]]) @ x == der(x))
    sol = solved(p)
    assert sol[x] == approx(np.array([np.sin(sol.t), np.cos(sol.t)]), abs=1e-6)
    assert sol["x[1]"] == approx(sol[x[1]])


def test_derivatives_stand_anywhere():
    p = dy.Problem(1.0)
    x, y = p.state("x", initial=0.0), p.state("y", initial=1.0, guess=1.0)
    p.subject_to(dy.initial(der(x)) == 1)
    p.equation(0 == x + der(x, 2))
    p.equation(der(y**2) == 2 * der(x))
    sol = solved(p)
    assert sol(der(x), 1.0) == approx(math.cos(1))
    assert sol(y, 1.0) == approx(math.sqrt(1 + 2 * math.sin(1)))


def test_fourth_order_beam():
    p = dy.Problem(1.0)
    w = p.state("w", initial=0, final=0)
    p.equation(der(w, 4) == 24)
    p.subject_to([dy.initial(der(w)) == 0, dy.final(der(w)) == 0])
    assert solved(p)(w, 0.5) == approx(1 / 16)


def test_second_derivative_in_the_objective():
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0, final=1), p.control("u")
    p.equation(der(x, 2) == u)
    p.subject_to([dy.initial(der(x)) == 0, dy.final(der(x)) == 0])
    p.minimize(dy.integral(der(x, 2) ** 2))
    assert solved(p).objective == approx(12)


def test_end_values_as_expressions():
    p = dy.Problem(1.0)
    k, c = p.parameter("k"), p.constant("c", [2.0, 3.0])
    x = p.state("x", 2, initial=[k, c[0] * k], final=[None, c[1]])
    p.equation(der(x) == -x)
    assert solved(p)[k] == approx(1.5 * math.e)
    assert solved(p, constants={c: [1.0, 1.0]})[k] == approx(math.e)


@pytest.mark.parametrize(
    ("profile", "cost"),
    [
        (dy.PiecewiseConstant(4), 1 / 192),
        (dy.PiecewiseConstant(), 1 / 4800),
        (dy.PiecewiseConstant([0.0, 0.33]), (0.33**3 + 0.67**3) / 12),
        (dy.PiecewiseConstant(np.array([0.33])), (0.33**3 + 0.67**3) / 12),
        (dy.PiecewiseLinear(3), 0.0),
        (dy.PiecewiseLinear(), 0.0),
    ],
)
def test_profiles_fit_a_ramp(profile, cost):
    p, _, u = integrator(profile=profile)
    p.minimize(dy.integral((u - p.t) ** 2))
    assert solved(p).objective == approx(cost, abs=1e-10)


def test_rate_limit():
    p, x, u = integrator(bounds=(None, 1), profile=dy.PiecewiseLinear(10))
    p.subject_to([dy.initial(u) == 0, abs(der(u)) <= 2])
    p.maximize(dy.final(x))
    assert solved(p).objective == approx(0.75)


def test_free_time_with_a_moving_grid_and_sample():
    p = dy.Problem(dy.Free(1.0), t0=0.0)
    x, v = p.state("x", initial=0, final=1), p.state("v", initial=0, final=0)
    u = p.control("u", bounds=(-1, 1), profile=dy.PiecewiseConstant([0, 0.5 * p.tf]))
    p.equation([der(x) == v, der(v) == u])
    p.subject_to(dy.at(v, 0.5 * p.tf) <= 0.5)
    p.minimize(p.tf)
    assert solved(p).tf == approx(4)


def test_tables_and_pulses_become_mesh_points():
    p = dy.Problem(10.0)
    x = p.state("x", 4, initial=0)
    pulse = dy.where((p.t >= 5) & (p.t < 5.01), 100, 0)
    held = dy.interp(p.t, [0, 5, 5.01], [0, 100, 0], "previous")
    ramp, cubic = (
        dy.interp(p.t, [1, 2.3], [0, 1]),
        dy.interp(p.t, range(11), np.arange(11) ** 3, "cubic"),
    )
    p.equation(der(x) == [pulse - x[0], held - x[1], ramp, cubic])
    assert solved(p)(x, 10.0) == approx([0.00677175, 0.00677175, 8.35, 2500], rel=3e-5)


def test_table_of_a_state():
    p = dy.Problem(1.0)
    x = p.state("x", initial=1)
    p.equation(der(x) == -dy.interp(x, [0, 2], [0, 4]))
    assert solved(p)(x, 1.0) == approx(math.exp(-2))
    assert dy.interp([-np.inf, 0.5, np.inf], [0, 2], [1, 5]) == approx([1, 2, 5])


def test_the_branch_not_taken_leaks_no_nan():
    p, x, u = integrator(initial=-2.0)
    p.minimize(dy.integral(u**2 + dy.where(x > 0, np.sqrt(x) * np.log(x), 0)) - dy.final(x))
    assert solved(p).objective == approx(1.75)


def test_stages_with_a_jump_and_a_free_time():
    p = dy.Problem(2.0)
    x, dose = p.state("x", initial=0, final=1), p.parameter("dose", bounds=(0, 0.5))
    rise, fall = p.split(dy.Free(1.0))
    rise.equation(der(x) == 1)
    fall.equation(der(x) == -1)
    fall.jump(x, x + dose)
    p.minimize(dy.integral(1, rise))
    sol = solved(p)
    assert (sol.objective, sol[dose], sol[dy.at(x, rise.tf)]) == approx((1.25, 0.5, 1.25))


def test_stage_constraints_and_integrals():
    p, x, u = integrator(2.0, bounds=(-1, 2))
    first, second = p.split(1.0)
    first.subject_to(u <= 0.5)
    p.subject_to(dy.integral(u, second) <= 0.25)
    p.maximize(dy.final(x))
    assert solved(p).objective == approx(0.75)


def _black_box(x, u):
    return u - math.sinh(math.asinh(x)), x * x + u * u


@pytest.mark.parametrize("jacobian", [None, lambda x, u: [[-1, 1], [2 * x, 2 * u]]])
def test_external_function(jacobian):
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=1), p.control("u")
    rate, cost = dy.external(_black_box, 2, jacobian)(x, u)
    p.equation(der(x) == rate + x)
    p.minimize(dy.integral(cost))
    assert solved(p, dy.Collocation(elements=6)).objective == approx(math.tanh(1))


def test_functionals_inside_integrals_and_path_constraints():
    p, x, u = integrator(final=1.0)
    p.minimize(dy.integral((x - dy.integral(x)) ** 2 + 1e-2 * u**2))
    assert solved(p).objective == approx(0.05 / math.tanh(5), rel=1e-5)
    p, x, u = integrator(bounds=(0, 5))
    p.subject_to(u <= 1 + 0.5 * dy.final(x))
    p.maximize(dy.at(x * dy.integral(u), 0.5))
    assert solved(p).objective == approx(2)


def test_nonlinear_function_of_integrals():
    p = dy.Problem(math.pi)
    x, u = p.state("x", initial=0, final=0, guess=lambda t: t * (math.pi - t)), p.control("u")
    p.equation(der(x) == u)
    p.subject_to(dy.at(x, math.pi / 2) == 1)
    p.minimize(dy.integral(u**2) / dy.integral(x**2))
    assert solved(p).objective == approx(1)


@pytest.mark.parametrize(
    "cost", [np.linalg.norm, lambda r: np.log(r @ r), lambda r: np.var(r) + np.mean(r) ** 2]
)
def test_nonlinear_function_of_thousands_of_point_values(cost):
    t = np.linspace(0, 1, 2000)
    data = 2 * t + 0.1 * np.cos(40 * t)
    p = dy.Problem(1.0)
    x, k = p.state("x", initial=0), p.parameter("k", guess=1)
    p.equation(der(x) == k)
    p.minimize(cost(dy.at(x, t) - data))
    sol = solved(p)
    assert sol[k] == approx(t @ data / (t @ t))
    assert sol.objective == approx(cost(sol[k] * t - data))
    assert len(p._model.graph) < 1000 * len(t)  # a dense Hessian would take 10,000 for each


def test_periodicity():
    p = dy.Problem(2 * math.pi)
    x = p.state("x")
    p.equation(der(x) == np.sin(p.t) - x)
    p.subject_to(dy.final(x) == dy.initial(x))
    assert solved(p)(x, 0.0) == approx(-0.5, rel=1e-5)


def test_a_sum_of_a_hundred_thousand_terms():
    p = dy.Problem(1.0)
    x = p.state("x", initial=1)
    weights = np.linspace(0, 2e-5, 100_000).tolist()
    p.equation(der(x) == -sum(w * x for w in weights))
    assert solved(p, dy.Collocation(elements=4))(x, 1.0) == approx(math.exp(-1))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_a_copy_takes_the_originals_expressions(duplicate):
    p, x, u = integrator(initial=1.0)
    p.minimize(dy.integral(abs(u) + dy.interp(x, [0, 2], [0, 1])))
    before = solved(p)
    twin = duplicate(p)
    twin.control("spare", bounds=(0, 0))
    twin.subject_to(3 * dy.final(x) >= 4.5)
    twin.subject_to(u <= 1)
    assert solved(twin).objective == approx(0.5 + 0.5 + 0.0625)
    assert solved(p).objective == before.objective == approx(0.5)
    assert duplicate(before)(2 * x, 1.0) == approx(2)


def test_variables_are_keys_and_any_name_will_do():
    p = dy.Problem(1.0)
    t, c = p.state("t", initial=5.0), p.constant("θ [K]", 1.0)
    p.equation(der(t) == c)
    assert {t: 1, c: 2}[c] == 2
    sol = solved(p, constants={"θ [K]": 2.0})
    assert (sol(t, 0.5), sol(p.t, 0.5)) == approx((6.0, 0.5))


def test_a_member_of_a_relation_is_a_relation():
    p = dy.Problem(1.0)
    k = p.parameter("k", 2, bounds=(0, [3, 4]))
    p.subject_to((k <= 1)[0])
    p.maximize(np.sum(k))
    assert solved(p).objective == approx(5)


class Parts:
    def __init__(self):
        self.p = p = dy.Problem(1.0)
        self.x, self.v = p.state("x", initial=0), p.state("v", 3)
        self.z, self.u, self.k = p.algebraic("z"), p.control("u"), p.parameter("k")
        self.free = dy.Problem(dy.Free(1.0))
        self.other = self.free.state("other")


BAD = [
    ("tf", lambda m: dy.Problem(0)),
    ("tf", lambda m: dy.Problem(np.inf)),
    ("tf", lambda m: dy.Problem("1")),
    ("tf", lambda m: dy.Problem(None)),
    ("tf", lambda m: dy.Problem((0, 1))),
    ("tf", lambda m: dy.Problem(10**400)),
    ("t0", lambda m: dy.Problem(1, t0=np.nan)),
    ("t0", lambda m: dy.Problem(1, t0=dy.Free(0))),
    ("dy.Free", lambda m: dy.Free(np.nan)),
    ("dy.Free", lambda m: dy.Free(1, bounds=(2, 1))),
    ("tf", lambda m: dy.Problem(dy.Free(1, bounds=(-2, -1)))),
    ("name", lambda m: m.p.state(3)),
    ("name", lambda m: m.p.constant(["c"], 1)),
    ("'x'", lambda m: m.p.control("x")),
    ("'v[0]'", lambda m: m.p.control("v[0]")),
    ("size of w", lambda m: m.p.state("w", 0)),
    ("size of w", lambda m: m.p.state("w", 2.5)),
    ("size of w", lambda m: m.p.state("w", 10**9)),
    ("initial value of w", lambda m: m.p.state("w", initial=np.nan)),
    ("initial value of w", lambda m: m.p.state("w", initial="a")),
    ("initial value of w", lambda m: m.p.state("w", 2, initial=[1, 2, 3])),
    ("initial value of w", lambda m: m.p.state("w", 2, initial=np.eye(2))),
    ("initial value of w", lambda m: m.p.state("w", initial=m.u)),
    ("initial value of w", lambda m: m.p.state("w", initial=lambda t: 1)),
    ("final value of w", lambda m: m.p.state("w", final=1j)),
    ("bounds of w", lambda m: m.p.state("w", bounds=(1, 0))),
    ("bounds of w", lambda m: m.p.state("w", bounds=1)),
    ("bounds of w", lambda m: m.p.state("w", bounds=np.array(1.0))),
    ("bounds of w", lambda m: m.p.state("w", 3, bounds=[(0, 1)] * 3)),
    ("subject_to", lambda m: m.p.state("w", bounds=(0, m.k))),
    ("upper bound of w", lambda m: m.p.state("w", bounds=(0, np.nan))),
    ("lower bound of w", lambda m: m.p.state("w", 2, bounds=([0, [1]], None))),
    ("guess of w", lambda m: m.p.state("w", guess=[1, 2])),
    ("guess of w", lambda m: m.p.state("w", 3, guess=(1, 2, 3))),
    ("guess of w", lambda m: m.p.state("w", guess=m.x)),
    ("guess of w", lambda m: m.p.state("w", guess=np.inf)),
    ("guess of w", lambda m: m.p.state("w", 2, guess=["1", "2"])),
    ("w does not vary", lambda m: m.p.parameter("w", guess=lambda t: 1)),
    ("scale of w", lambda m: m.p.state("w", scale=0)),
    ("value of c", lambda m: m.p.constant("c", None)),
    ("value of c", lambda m: m.p.constant("c", np.eye(2))),
    ("value of c", lambda m: m.p.constant("c", m.k)),
    ("size of c", lambda m: m.p.constant("c", [])),
    ("profile of w", lambda m: m.p.control("w", profile="constant")),
    ("profile of w", lambda m: m.p.control("w", profile=dy.PiecewiseLinear)),
    ("grid", lambda m: dy.PiecewiseConstant(0)),
    ("grid", lambda m: dy.PiecewiseConstant(2.5)),
    ("grid", lambda m: dy.PiecewiseConstant([])),
    ("grid of w", lambda m: m.p.control("w", profile=dy.PiecewiseConstant([0.5, 0.2]))),
    ("grid of w", lambda m: m.p.control("w", profile=dy.PiecewiseConstant([0, 2]))),
    ("grid of w", lambda m: m.p.control("w", profile=dy.PiecewiseConstant([0, np.nan]))),
    ("p.tf", lambda m: m.free.control("w", profile=dy.PiecewiseConstant([0, 0.5]))),
    ("equation", lambda m: m.p.equation(der(m.x) - m.u)),
    ("equation", lambda m: m.p.equation(1 == 1)),
    ("equation", lambda m: m.p.equation(None)),
    ("inequality", lambda m: m.p.equation(der(m.x) <= 1)),
    ("subject_to", lambda m: m.p.equation(m.k == 1)),
    ("subject_to", lambda m: m.p.subject_to(m.x != 1)),
    ("subject_to", lambda m: m.p.subject_to((m.x > 0) & (m.x < 1))),
    ("never", lambda m: m.p.subject_to(m.x >= np.inf)),
    ("v of shape (3,)", lambda m: m.v == [1, 2]),
    ("v of shape (3,)", lambda m: np.eye(2) @ m.v),
    ("v of shape (3,)", lambda m: m.v[3]),
    ("v", lambda m: m.v.reshape(2, 2)),
    ("v", lambda m: np.sum(m.v, axis=1)),
    ("v is a variable", lambda m: m.v.__setitem__(0, 1)),
    ("not finite", lambda m: m.x * np.nan),
    ("not finite", lambda m: m.x + np.inf),
    ("real number", lambda m: m.x * 1j),
    ("real number", lambda m: m.x * 10**400),
    ("another problem", lambda m: m.x + m.other),
    ("another problem", lambda m: m.p.equation(der(m.other) == 1)),
    ("another problem", lambda m: m.p.minimize(dy.final(m.other))),
    ("another problem", lambda m: m.p.state("w", initial=m.free.tf)),
    ("dy.where", lambda m: 1 if m.x < 1 else 2),
    ("np.maximum", lambda m: max(m.x, 0)),
    ("two separate", lambda m: 0 <= m.x <= 1),
    ("np.exp", lambda m: math.exp(m.x)),
    ("np.exp", lambda m: np.zeros(2).__setitem__(0, m.x)),
    ("dy.interp", lambda m: np.interp(m.x, [0, 1], [0, 1])),
    ("dy.external", lambda m: np.linalg.eigvals(np.outer(m.v, m.v))),
    ("dy.external", lambda m: np.nextafter(m.x, 1)),
    ("z is algebraic", lambda m: der(m.z)),
    ("PiecewiseLinear", lambda m: der(m.u)),
    ("k does not vary", lambda m: der(m.k)),
    ("order", lambda m: der(m.x, 0)),
    ("dy.der", lambda m: der(1.0)),
    ("outside the horizon", lambda m: dy.at(m.x, 1.5)),
    ("dy.at", lambda m: dy.at(m.x, m.p.t)),
    ("dy.at", lambda m: dy.at(m.x, np.nan)),
    ("dy.at", lambda m: dy.at(m.x, None)),
    ("p.tf", lambda m: dy.at(m.other, 0.5)),
    ("stage", lambda m: dy.integral(m.x, 1)),
    ("varies with time", lambda m: m.p.minimize(m.x)),
    ("objective", lambda m: m.p.minimize(dy.final(m.v))),
    ("objective", lambda m: m.p.minimize(None)),
    ("objective", lambda m: m.p.minimize(dy.final(m.x) <= 1)),
    ("comparison", lambda m: dy.where(m.x, 1, 2)),
    ("dy.where", lambda m: dy.where(m.v > 0, [1, 2], 0)),
    ("xs", lambda m: dy.interp(m.x, [0, 0], [1, 2])),
    ("ys", lambda m: dy.interp(m.x, [0, 1], [1])),
    ("ys[1]", lambda m: dy.interp(m.x, [0, 1], [1, np.nan])),
    ("kind", lambda m: dy.interp(m.x, [0, 1], [1, 2], "nearest")),
    ("x in dy.interp", lambda m: dy.interp("a", [0, 1], [1, 2])),
    ("outputs", lambda m: dy.external(math.sin, 0)),
    ("callable", lambda m: dy.external(1, 1)),
    ("sin takes one scalar", lambda m: dy.external(math.sin, 1)(m.v)),
    ("p.split", lambda m: m.p.split()),
    ("p.split", lambda m: m.p.split(0.6, 0.4)),
    ("p.split", lambda m: m.p.split(2)),
    ("p.split", lambda m: m.p.split([0.2, 0.4])),
    ("p.split", lambda m: (m.p.split(0.5), m.p.split(0.7))),
    ("first stage", lambda m: m.p.split(0.5)[0].jump(m.x, 1)),
    ("u is not", lambda m: m.p.split(0.5)[1].jump(m.u, 1)),
    ("jump of v", lambda m: m.p.split(0.5)[1].jump(m.v, [1, 2])),
    ("no variables", lambda m: dy.Problem(1).solve()),
]


@pytest.mark.parametrize(("named", "action"), BAD)
def test_bad_input_is_refused_by_name(named, action):
    with pytest.raises(dy.ModelError) as error:
        action(Parts())
    assert named in str(error.value)


def test_a_refused_call_leaves_the_problem_as_it_was():
    p, x = decay()
    for action in (
        lambda: p.state("w", initial=1, guess="a"),
        lambda: p.equation([der(x) == 1, der(x) <= 2]),
        lambda: p.split(dy.Free(0.3), dy.Free(0.6, bounds=(2, 3))),
    ):
        with pytest.raises(dy.ModelError):
            action()
    assert solved(p)(x, 1.0) == approx(math.exp(-1))
    assert len(p.split(dy.Free(0.5))) == 2


def test_an_external_function_is_checked_when_it_is_called():
    p = dy.Problem(1.0)
    x = p.state("x", initial=1)
    p.equation(der(x) == dy.external(lambda value: (value, value), 1)(x))
    with pytest.raises(dy.ModelError, match="must return 1 floats"):
        p.solve(MESH)


@pytest.mark.parametrize("scheme", ["radau", "legendre"])
@pytest.mark.parametrize("through_an_equation", [False, True])
def test_a_sampled_control_keeps_its_bounds(scheme, through_an_equation):
    """Beyond its collocation points a control's polynomial could overshoot them."""
    p = dy.Problem(1.0)
    x, u, z = p.state("x", initial=0), p.control("u", bounds=(1, 5)), p.algebraic("z")
    p.equation(dy.der(x) == z)
    p.equation(z == 2 * u)
    seen = z / 2 if through_an_equation else u
    p.maximize(dy.final(seen) + dy.at(seen, 0.52) - dy.initial(seen))
    assert p.solve(dy.Collocation(10, scheme=scheme)).objective == pytest.approx(9, rel=1e-7)
