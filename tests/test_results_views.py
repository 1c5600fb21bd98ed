import io
import re
import sys
from xml.etree import ElementTree

import dynopt_cpp as dy
import matplotlib
import numpy as np
import pytest
from dynopt_cpp import progress
from dynopt_cpp.examples import batch_reactor
from matplotlib import pyplot
from numpy.testing import assert_allclose

matplotlib.use("Agg")
MESH = dy.Collocation(elements=8)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def bang_bang(name="u"):
    p = dy.Problem(tf=dy.Free(3.0))
    s, v = p.state("s", initial=0, final=1), p.state("v", initial=0, final=0)
    u = p.control(name, bounds=(-1, 1), profile=dy.PiecewiseConstant(2))
    p.equation([dy.der(s) == v, dy.der(v) == u])
    p.minimize(p.tf)
    return p.solve(MESH), s, v


def test_a_control_is_drawn_with_its_jump_bounds_and_switch():
    sol = bang_bang()[0]
    figure = sol.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["s", "v", "u"]
    curve, *marks = figure.axes[2].lines
    t, u = curve.get_data()
    assert_allclose(np.abs(u), 1, atol=1e-6)
    assert_allclose(t[np.argmin(np.diff(u)) + np.arange(2)], 1, atol=1e-6)
    assert {line.get_ydata()[0] for line in marks if line.get_linestyle() == "--"} == {-1, 1}
    dotted = [line.get_xdata()[0] for line in marks if line.get_linestyle() == ":"]
    assert_allclose(dotted, sol.switches("u"))
    assert dotted[0] == pytest.approx(1)


def test_chosen_expressions_diagnostics_and_a_file(tmp_path):
    sol, s, v = bang_bang(r"$\nonsense$")
    figure = sol.plot(s + v, r"$\nonsense$", diagnostics=True, path=tmp_path / "figure.png")
    mesh, *_, convergence, total, _ = figure.axes
    t, drawn = total.lines[0].get_data()
    assert_allclose(drawn, sol(s, t) + sol(v, t))
    assert_allclose(mesh.lines[0].get_ydata(), 2 / 8)
    assert len(convergence.lines[0].get_xdata()) > sol.iterations
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(dy.ModelError, match="no variable 'w'"):
        sol.plot("w")


def test_the_error_of_each_element_is_drawn():
    sol = batch_reactor.build().solve()
    errors = sol.plot("u", diagnostics=True).axes[1]
    assert errors.get_ylabel() == "relative error"
    assert_allclose(errors.lines[0].get_ydata()[:-1], sol.stats["element_errors"])


def test_many_states_share_a_panel_also_after_loading(tmp_path):
    p = dy.Problem(tf=1.0)
    u = p.control("u", bounds=(0, 1))
    states = [p.state(f"x{k}", initial=0.0) for k in range(100)]
    p.equation([dy.der(x) == u - k * x / 10 for k, x in enumerate(states)])
    p.maximize(dy.final(states[0]))
    p.solve(dy.Collocation(elements=3)).save(tmp_path / "many")
    loaded = dy.load(tmp_path / "many")
    figure = loaded.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["100 states", "u"]
    assert len(figure.axes[0].lines) == 100
    assert "and 91 more" in loaded._repr_html_()


def test_a_failed_solve_says_so():
    with pytest.warns(dy.ConvergenceWarning):
        sol = batch_reactor.build().solve(MESH, max_iter=1)
    title = " ".join(sol.plot().get_suptitle().split())
    assert "iteration_limit" in title
    assert sol.message[:30] in title


def test_the_notebook_view_is_well_formed_and_escaped():
    page = ElementTree.fromstring(bang_bang("<b>&")[0]._repr_html_())
    assert {"optimal", "<b>&"} <= set(page.itertext())
    assert len(page.findall(".//svg")) == 3


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"dynopt-cpp\[plot\]"):
        bang_bang()[0].plot()


@pytest.mark.parametrize(("terminal", "delay"), [(True, 0), (True, 1e9), (False, 0)])
def test_progress_shows_only_for_long_work_in_a_terminal(monkeypatch, terminal, delay):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", delay)
    dy.sweep(batch_reactor.build(), [{}] * 3, method=MESH)
    assert "/3" in stream.getvalue() if terminal and not delay else not stream.getvalue()


def test_the_summary_says_when_a_path_constraint_is_active():
    """The control falls from 1 along 1 - t, which is above the limit until t = 0.4."""
    p = dy.Problem(1.0)
    x, u = p.state("x", initial=0), p.control("u")
    p.equation(dy.der(x) == u)
    p.subject_to(5 * u <= 3)
    p.maximize(dy.integral(x - u**2 / 2))
    text = str(p.solve(dy.Collocation(10)))
    junction = re.search(r"5\*u <= 3 from t = 0 to ([\d.]+)", text)
    assert float(junction[1]) == pytest.approx(0.4, abs=1e-3)  # interpolated between points
    assert "not checked" in text
