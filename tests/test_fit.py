import pickle

import dynopt_cpp as dy
import numpy as np
import pandas as pd
import pytest
from dynopt_cpp.examples import bock, kinetics_fit
from numpy.testing import assert_allclose
from pytest import approx
from scipy.integrate import quad
from scipy.optimize import least_squares
from scipy.stats import t as student

RAGGED = {
    "t": [0.13, 0.29, 0.37, 0.61, 0.82],
    "A": [0.771052, None, 0.477114, None, 0.193980],
    "B": [None, 0.440102, None, 0.704770, None],
}
T = np.array([0.5, 1, 1.5, 2])
DECAY = {"t": T, "A": np.exp(-T)}
BRANCHES = DECAY | {"B": 0.3 * (1 - np.exp(-T))}


def reaction(tf=1.0, initial=1.0, t0=0.0):
    p = dy.Problem(tf=tf, t0=t0)
    a, b = p.state("A", initial=initial), p.state("B", initial=0.0)
    k = p.parameter("k", guess=1.0)
    p.equation([dy.der(a) == -k * a, dy.der(b) == k * a])
    return p


def branches(first=None, second=None):
    p = dy.Problem(tf=2.0)
    a, b = p.state("A", initial=1.0), p.state("B", initial=0.0)
    k1, k2 = p.parameter("k1", guess=0.1, bounds=first), p.parameter("k2", guess=0.4, bounds=second)
    p.equation([dy.der(a) == -(k1 + k2) * a, dy.der(b) == k1 * a])
    return p, k1, k2


def reference(residuals, guess):
    """SciPy's estimate from a closed form, and its covariance at unit sigma."""
    found = least_squares(residuals, guess, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return found.x, np.linalg.inv(found.jac.T @ found.jac), 2 * found.cost


def noise(count, seed=0):
    return 0.01 * np.random.default_rng(seed).standard_normal(count)


@pytest.mark.parametrize(
    "method",
    [None, dy.Collocation(elements=17), dy.Collocation(elements=6, points=5, scheme="legendre")],
)
def test_ragged_samples_off_the_mesh(method):
    fit = dy.fit(reaction(), RAGGED, sigma=0.01, method=method)
    assert fit.success
    assert fit.parameters == approx({"k": 2}, abs=1e-5)
    assert fit.standard_errors["k"] == approx(0.028249, abs=1e-6)
    assert fit.intervals()["k"] == approx((2 - 0.05537, 2 + 0.05537), abs=2e-5)
    assert (fit.degrees_of_freedom, fit.unidentifiable) == (4, [])
    assert_allclose(fit.residuals[0]["B"], [np.nan, 0, np.nan, 0, np.nan], atol=2e-6)


def test_only_a_sum_is_determined():
    fit = dy.fit(branches()[0], DECAY, sigma=0.01)
    assert fit.unidentifiable == ["k1", "k2"]
    assert fit.standard_errors == {"k1": np.inf, "k2": np.inf}
    assert fit.message == (
        "only k1 + k2 = 1 (standard error 0.015568) is determined; k1 and k2 cannot be told apart"
    )


def test_a_second_output_separates_the_rates():
    fit = dy.fit(branches()[0], BRANCHES, sigma=0.01)
    assert fit.parameters == approx({"k1": 0.3, "k2": 0.7}, abs=1e-6)
    assert fit.standard_errors == approx({"k1": 0.007692, "k2": 0.014811}, abs=1e-6)
    assert_allclose(fit.correlation, [[1, -0.1673], [-0.1673, 1]], atol=1e-4)


def test_a_parameter_on_its_bound_has_a_one_sided_interval():
    fit = dy.fit(branches(first=(0, 0.2))[0], BRANCHES, sigma=0.01)

    def profile(k1):
        def misses(k):
            a = np.exp(-(k1 + k[0]) * T)
            return 100 * np.r_[a - BRANCHES["A"], k1 / (k1 + k[0]) * (1 - a) - BRANCHES["B"]]

        return reference(misses, [0.7])

    (k2,), covariance, least = profile(0.2)
    low, high = fit.intervals()["k1"]
    assert "k1 is on its upper bound 0.2" in fit.message
    assert fit.parameters == approx({"k1": 0.2, "k2": k2}, abs=1e-6)
    assert np.isnan(fit.standard_errors["k1"])
    assert fit.standard_errors["k2"] == approx(covariance[0, 0] ** 0.5, rel=1e-5)
    assert high == 0.2
    assert profile(low)[2] - least == approx(1.96**2, rel=0.01)


def test_a_bound_that_nothing_presses_on_and_one_that_is_far():
    fit = dy.fit(branches((0, 5), (0, 5))[0], DECAY | {"B": 0 * T}, sigma=0.01)
    assert "k1 is on its lower bound 0" in fit.message
    assert "k2" not in fit.message
    assert 0 == fit.intervals()["k1"][0] < fit.intervals()["k1"][1] < 0.03


@pytest.mark.parametrize("sign", ["==", "<="])
def test_a_constraint_between_parameters_counts_in_the_covariance(sign):
    p, k1, k2 = branches()
    p.subject_to(k2 == 2 * k1 if sign == "==" else k2 <= 2 * k1)
    fit = dy.fit(p, BRANCHES, sigma=0.01)

    def misses(k):
        a = np.exp(-3 * k[0] * T)
        return 100 * np.r_[a - BRANCHES["A"], (1 - a) / 3 - BRANCHES["B"]]

    error = reference(misses, [0.3])[1][0, 0] ** 0.5
    assert fit.standard_errors == approx({"k1": error, "k2": 2 * error}, rel=1e-5)
    assert fit.correlation[0, 1] == approx(1)


def test_a_product_and_an_idle_parameter_are_named_whatever_their_units():
    p = dy.Problem(tf=2.0)
    a, hidden = p.state("A", initial=1.0), p.state("C", initial=1.0)
    k, area = p.parameter("k", guess=3e-6), p.parameter("area", guess=2e5)
    p.equation([dy.der(a) == -k * area * a, dy.der(hidden) == -p.parameter("idle", guess=1) * a])
    fit = dy.fit(p, DECAY, sigma=0.01)
    assert fit.unidentifiable == ["k", "area", "idle"]
    assert "only k * area = 1 (standard error 0.015568)" in fit.message
    assert "the data do not determine idle" in fit.message


def test_bocks_unstable_boundary_value_problem():
    t = bock.TIMES
    y1, y2 = np.array([np.sin(np.pi * t), np.pi * np.cos(np.pi * t)]) + bock.ERRORS

    def misses(x):
        p, layer = x[0], np.sin(x[0]) / np.sinh(60)
        first = np.sin(p * t) - layer * np.sinh(60 * t)
        return np.r_[first - y1, p * np.cos(p * t) - 60 * layer * np.cosh(60 * t) - y2]

    fit = dy.fit(bock.build(), {"t": t, "y1": y1, "y2": y2}, sigma=1.0)
    assert fit.parameters["p"] == approx(3.1409038, abs=1e-7)
    assert fit.sum_of_squares == approx(0.037036491, abs=1e-7)
    assert fit.standard_errors["p"] == approx(reference(misses, [3.1])[1][0, 0] ** 0.5, rel=1e-4)


def test_unsorted_repeated_times_an_unknown_start_and_an_estimated_sigma():
    t = np.array([0.9, 0.1, 0.5, 0.1, 1.0, 0.0, 0.5, 0.5])
    a = 3 * np.exp(-2 * t) + noise(8)
    (k, start), covariance, least = reference(lambda x: x[1] * np.exp(-x[0] * t) - a, [1, 1])
    errors = np.sqrt(covariance.diagonal() * least / 6)
    fit = dy.fit(reaction(initial=None), pd.DataFrame({"time": t, "T": 300.0, "A": a}))
    assert fit.sigma == approx(np.sqrt(least / 6), rel=1e-4)
    assert fit.initial_states["A"] == approx((start, errors[1]), rel=1e-4)
    reach = student.ppf(0.95, 6) * errors[0]
    assert fit.intervals(0.9)["k"] == approx((k - reach, k + reach), rel=1e-5)


def test_sigmas_by_column_and_by_row_with_an_expression_and_a_vector():
    p = dy.Problem(tf=2.0)
    x, k = p.state("x", 2, initial=[1, 1]), p.parameter("k", 2, guess=[0.5, 3])
    p.equation(dy.der(x) == -k * x)
    total, logged = np.exp(-T) + np.exp(-2 * T) + noise(4), -T + noise(4, 1)
    data = {"t": T, "total": total, "log": logged, "spread": 0.01 * T}

    def misses(k):
        both = np.exp(-k[0] * T) + np.exp(-k[1] * T)
        return np.r_[(both - total) / 0.02, (-k[0] * T - logged) / (0.01 * T)]

    best, covariance, _ = reference(misses, [1, 2])
    observe = {"total": x.sum(), "log": np.log(x[0])}
    fit = dy.fit(p, data, observe, sigma={"total": 0.02, "log": "spread"})
    assert_allclose(fit.parameters["k"], best, rtol=1e-5)
    assert_allclose(fit.standard_errors["k"], np.sqrt(covariance.diagonal()), rtol=1e-4)


def tank():
    p = dy.Problem(tf=4.0)
    x, u = p.state("x"), p.control("u", bounds=(0, 1), profile=dy.PiecewiseConstant())
    k, gain = p.parameter("k", guess=0.5), p.parameter("gain", guess=1.0)
    p.equation(dy.der(x) == gain * u - k * p.constant("heat", 1.0) * x)
    p.minimize(dy.integral(u**2))
    return p, x, u


def response(t, rate, gain, start, step, size):
    rise = 1 - np.exp(-rate * np.maximum(t - step, 0))
    return start * np.exp(-rate * t) + gain * size / rate * rise


def test_experiments_share_parameters_and_keep_their_own_conditions():
    p, x, u = tank()
    settings = [
        (4.0, 1.0, 0.0, 1.0),
        (1.5, 2.0, 0.7, 3.0),
        (6.0, 0.5, 2.4, 1.0),
        (4.0, 1.0, 1.3, 1.0),
    ]
    times = [np.linspace(0, tf, 11) for tf, *_ in settings]

    def outputs(x):
        runs = zip(times, settings, x[2:], strict=True)
        return [response(t, x[0] * heat, x[1], x0, *step) for t, (_, heat, *step), x0 in runs]

    seen = [y + noise(11, k) for k, y in enumerate(outputs([0.8, 1.5, 1, 2, 0.5, -1]))]
    tables = [{"t": t, "x": y} for t, y in zip(times, seen, strict=True)]
    valve = {"valve": 1.0 * (np.arange(11) >= 4)}
    experiments = [
        dy.Experiment(tables[0], inputs={u: 1.0}),
        dy.Experiment(tables[1], {"heat": 2.0}, {u: lambda t: 3.0 if t > 0.7 else 0.0}, tf=1.5),
        dy.Experiment(tables[2] | valve, {"heat": 0.5}, {"u": "valve"}, tf=6.0),
        dy.Experiment(tables[3], inputs={u: dy.where(p.t > 1.3, 1.0, 0.0)}),
    ]
    best, covariance, _ = reference(
        lambda x: 100 * np.ravel(np.subtract(outputs(x), seen)), [1] * 6
    )
    fit = dy.fit(p, experiments, sigma=0.01)
    starts, errors = zip(*fit.initial_states.values(), strict=True)
    assert_allclose([*fit.parameters.values(), *starts], best, rtol=1e-5)
    assert_allclose([*fit.standard_errors.values(), *errors], covariance.diagonal() ** 0.5, 1e-4)
    for solution, t, expected in zip(fit.solutions, times, outputs(best), strict=True):
        assert solution.tf == t[-1]
        assert_allclose(solution(x, t), expected, atol=1e-5)
    assert_allclose(fit.solutions[1](2 * u, [0.69, 0.71]), [0, 6])
    assert sum(s.objective for s in fit.solutions) == approx(fit.sum_of_squares)
    again = dy.fit(p, experiments, sigma=0.01, guess=fit.solutions[0])
    assert again.parameters == approx(fit.parameters, rel=1e-5)


def test_end_conditions_integrals_and_second_derivatives_follow_an_experiments_length():
    p = dy.Problem(tf=1.0)
    y, load = p.state("y", initial=0.0, final=0.0), p.parameter("load", guess=1.0)
    p.equation(dy.der(y, 2) == -load * p.t)
    runs = []
    for length in (2.0, 0.5):
        t = length * np.array([0.3, 0.6])
        area = [length**4 / 8, None]
        runs.append(
            dy.Experiment({"t": t, "y": t * (length**2 - t**2) / 2, "area": area}, tf=length)
        )
    fit = dy.fit(p, runs, {"y": y, "area": dy.integral(y)}, sigma=0.01)
    assert fit.parameters["load"] == approx(3)
    assert fit.sum_of_squares == approx(0, abs=1e-8)
    assert fit.solutions[1](dy.der(y), 0.0) == approx(0.125)


def test_a_dose_between_stages_in_experiments_of_two_lengths():
    p = dy.Problem(tf=3.0)
    x, k, dose = p.state("x", initial=1.0), p.parameter("k", guess=0.5), p.parameter("dose")
    p.equation(dy.der(x) == -k * x)
    p.split(1.0)[1].jump(x, x + dose)
    times = [np.linspace(0.2, tf, 6) for tf in (3.0, 2.0)]
    runs = [
        dy.Experiment({"t": t, "x": np.exp(-t) + 2 * (t > 1) * np.exp(1 - t)}, tf=t[-1])
        for t in times
    ]
    assert dy.fit(p, runs, sigma=0.01).parameters == approx({"k": 1, "dose": 2}, rel=1e-5)


@pytest.mark.parametrize("step", [0.0, 1.2345])
def test_many_samples_give_the_estimate_of_the_full_sum(step):
    p, _, u = tank()
    random = np.random.default_rng(1)
    clusters = np.repeat([3.5, 3.6, 3.9], 200) + 1e-9 * random.random(600)
    t = np.r_[3 * random.random(20_000) ** 2, clusters]
    sigma = 0.01 + 0.01 * t
    x = response(t, 0.8, 1.5, 1, step, 1) + sigma * random.standard_normal(len(t))
    best, covariance, least = reference(lambda k: (response(t, *k, step, 1) - x) / sigma, [1] * 3)
    run = dy.Experiment({"t": t, "x": x, "sigma": sigma}, inputs={u: dy.where(p.t >= step, 1, 0)})
    seen = []
    fit = dy.fit(p, run, sigma="sigma", callback=lambda progress: seen.append(progress.objective))
    assert_allclose([*fit.parameters.values()], best[:2], rtol=2e-6)
    assert_allclose([*fit.standard_errors.values()], covariance.diagonal()[:2] ** 0.5, rtol=1e-4)
    assert (fit.sum_of_squares, seen[-1]) == approx((least, least), rel=1e-6)


def test_the_problem_is_left_as_it_was():
    p, _, u = tank()
    p.solve(dy.Collocation(elements=3), max_iter=100)
    before = (p._model, p._record.version, p._record.objective, list(p._record.variables), p.tf)
    data = {"t": T, "x": response(T, 0.8, 1.5, 1, 0, 1)}
    dy.fit(p, [dy.Experiment(data, inputs={u: 1.0}, tf=2.0)] * 2, sigma=0.01)
    assert before == (
        p._model,
        p._record.version,
        p._record.objective,
        list(p._record.variables),
        p.tf,
    )


def test_times_are_put_on_the_models_clock():
    seconds = {"t [s]": 3600 * np.array(RAGGED["t"]), "A": RAGGED["A"]}
    assert dy.fit(reaction(), seconds, time_unit="h").parameters["k"] == approx(2, abs=1e-5)
    clock = {"t": ["08:00", "08:30", "09:00"], "A": np.exp([0, -1, -2])}
    assert dy.fit(reaction(6.0, t0=5.0), clock, time_unit="h").parameters["k"] == approx(2)


def test_the_example_recovers_its_constants():
    fit = pickle.loads(pickle.dumps(kinetics_fit.fit()))
    for name, true in {"k1": 0.08, "k2": 0.03}.items():
        assert fit.intervals(0.99)[name][0] < true < fit.intervals(0.99)[name][1]
    assert "initial A" in str(fit)
    assert "k1" in fit._repr_html_()
    axes = fit.plot().axes
    assert [a.get_ylabel() for a in axes] == ["A", "residual", "B", "residual"]
    assert_allclose(
        axes[0].lines[0].get_ydata(), dy.read_table(kinetics_fit.DATA)["A"][np.r_[1:7, 8:12]]
    )


def test_a_failed_fit_warns_and_claims_no_errors():
    with pytest.warns(dy.ConvergenceWarning):
        fit = dy.fit(reaction(), RAGGED, max_iter=1)
    assert not fit.success
    assert np.isnan([fit.standard_errors["k"], *fit.intervals()["k"]]).all()
    assert "unknown" in str(fit)


def test_a_column_may_be_empty_or_absent_in_some_experiments():
    empty, absent = RAGGED | {"B": [None] * 5}, {"t": RAGGED["t"], "B": RAGGED["B"]}
    fit = dy.fit(reaction(), [empty, absent], {"A": "A", "B": "B"}, sigma=0.01)
    assert fit.standard_errors["k"] == approx(0.028249, abs=1e-6)
    assert [list(residuals) for residuals in fit.residuals] == [["A", "B"], ["B"]]


def test_one_sample_leaves_nothing_for_sigma():
    fit = dy.fit(reaction(), {"t": [0.5], "A": [np.exp(-1)]})
    assert fit.parameters["k"] == approx(2)
    assert np.isnan(fit.standard_errors["k"])
    assert "give sigma=" in fit.message


@pytest.mark.parametrize(
    ("data", "options", "error", "message"),
    [
        ({"t": [0.5, 1.5], "A": [1, 1]}, {}, dy.DataError, "index 1.*outside the horizon"),
        ({"t": [0.5, None], "A": [1, 1]}, {}, dy.DataError, "index 1.*no time"),
        ({"t": [0.5], "A": [None]}, {}, dy.DataError, "no values"),
        ({"t": ["08:00"], "A": [1]}, {}, dy.DataError, "time_unit="),
        ({"T": [0.5]}, {"observe": {"T": "A"}}, dy.DataError, "both 'T' and the time"),
        (RAGGED, {"observe": {"A": "A", "C": "B"}}, dy.DataError, "no column 'C'"),
        (RAGGED, {"time": "hour"}, dy.DataError, "no column 'hour'"),
        (RAGGED, {"observe": {"A": "z"}}, dy.ModelError, "'z' in observe"),
        (RAGGED, {"observe": {"A": 1.0}}, dy.ModelError, "one scalar expression"),
        (RAGGED, {"observe": {"A": tank()[1]}}, dy.ModelError, "another problem"),
        (RAGGED, {"sigma": 0}, dy.ModelError, "positive"),
        (RAGGED, {"sigma": {"A": 1}}, dy.ModelError, "must cover"),
        ([], {}, dy.ModelError, "empty"),
        (dy.Experiment(RAGGED, tf=-1), {}, dy.ModelError, "later than 0"),
        (dy.Experiment(RAGGED, inputs={"k": 1}), {}, dy.ModelError, "k is not a control"),
        (dy.Experiment(RAGGED, constants={"k": 1}), {}, dy.ModelError, "k is not a constant"),
    ],
)
def test_faulty_arguments(data, options, error, message):
    with pytest.raises(error, match=message):
        dy.fit(reaction(), data, **options)


def test_unknown_controls_and_free_times_are_refused():
    with pytest.raises(dy.ModelError, match="does not know the control u"):
        dy.fit(tank()[0], {"t": T, "x": T})
    with pytest.raises(dy.ModelError, match=r"no dy\.Free"):
        dy.fit(reaction(dy.Free(1.0)), RAGGED)


def test_a_control_with_a_grid_is_estimated():
    p = dy.Problem(tf=2.0)
    x, u = p.state("x", initial=0.0), p.control("u", profile=dy.PiecewiseConstant([0, 1]))
    p.equation(dy.der(x) == u)
    fit = dy.fit(p, {"t": T, "x": [1, 2, 1.5, 1]}, sigma=0.01)
    assert_allclose(fit.solutions[0](u, [0.5, 1.5]), [2, -1], atol=1e-7)
    assert fit.degrees_of_freedom == 2


@pytest.mark.parametrize("guess", [(1e3, 8e4), (1e7, 3e4), (1e12, 8e4), (1e12, 3e4)])
def test_arrhenius_parameters_from_a_guess_at_which_the_model_is_flat(guess):
    """At these guesses nothing reacts, or all of it does before the first sample."""

    def rate(t, factor, energy):
        return factor * np.exp(-energy / (8.314 * (320 + 6 * t)))

    t = np.linspace(0.5, 10, 20)
    left = np.exp([-quad(rate, 0, end, (2e8, 6e4))[0] for end in t])
    p = dy.Problem(10.0)
    unknowns = [p.parameter(n, guess=g, bounds=(0, None)) for n, g in zip("AE", guess, strict=True)]
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == -rate(p.t, *unknowns) * x)
    found = dy.fit(p, {"t": t, "x": left}).parameters
    assert (found["A"], found["E"]) == pytest.approx((2e8, 6e4), rel=1e-3)


def test_an_unknown_argument_is_refused():
    p = dy.Problem(1.0)
    x = p.state("x", initial=1.0)
    p.equation(dy.der(x) == -p.parameter("k") * x)
    with pytest.raises(TypeError, match="tolerance"):
        dy.fit(p, {"t": [0.5, 1], "x": [0.6, 0.4]}, tolerance=1e-6)
