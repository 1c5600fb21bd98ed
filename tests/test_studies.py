import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dynopt_cpp as dy
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

MESH = dy.Collocation(elements=8)
STARTS = np.linspace(1, 2, 12)
CASES = [{"start": start} for start in STARTS]
OPTIMA = np.tanh(1) * STARTS**2


def regulator(inspect=float):
    """Its least cost is tanh(1) start**2. The start passes through a function of the user's."""
    p = dy.Problem(tf=1.0)
    start = dy.external(inspect, 1)(p.constant("start", 1.0))
    x, u = p.state("x", initial=start, guess=lambda t: 1 - t / 2), p.control("u")
    p.equation(dy.der(x) == u)
    p.minimize(dy.integral(x**2 + u**2))
    return p, x


def objectives(solutions):
    return [sol.objective for sol in solutions]


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def test_threads_keep_the_order_and_repeat_a_plain_solve():
    p, _ = regulator()
    solutions = dy.sweep(p, CASES * 12, method=MESH)
    assert_allclose(objectives(solutions), np.tile(OPTIMA, 12), rtol=1e-7)
    assert solutions[5].objective == p.solve(MESH, constants=CASES[5]).objective
    assert dy.sweep(p, []) == []


def test_failed_cases_cost_no_other_and_warn_once():
    def inspect(start):
        if start == 7:
            raise RuntimeError("outside the property table")
        return start

    p, x = regulator(inspect)
    p.subject_to(dy.initial(x) <= 5)
    cases = [{"start": start} for start in (1, 7, 6, np.nan, 2)]
    with pytest.warns(dy.ConvergenceWarning, match="3 of 5 cases.*index 1.*table") as caught:
        solutions = dy.sweep(p, cases, ThreadPoolExecutor(2), method=MESH)
    assert len(caught) == 1
    assert [sol.success for sol in solutions] == [True, False, False, False, True]
    assert solutions[2].status == "infeasible"
    assert np.isnan(solutions[1][x]).all()
    assert "RuntimeError" in str(solutions[1])


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([{"begin": 1}], {}, "'begin'"),
        ({"start": [1, 2]}, {}, "list of mappings"),
        ([1.0], {}, "must map"),
        (CASES, {"tol": -1}, "tol"),
        (CASES, {"method": "fast"}, "method"),
        (CASES, {"executor": 4}, "executor"),
    ],
)
def test_faulty_arguments_raise(cases, options, message):
    with pytest.raises(dy.ModelError, match=message):
        dy.sweep(regulator()[0], cases, **options)


def test_ctrl_c_returns_what_is_finished():
    def inspect(start):
        if start == STARTS[3] and not sent:
            sent.append(True)
            time.sleep(0.2)
            signal.pthread_kill(main, signal.SIGINT)
            time.sleep(0.2)
        return start

    sent, main = [], threading.get_ident()
    with ThreadPoolExecutor(1) as executor, pytest.warns(dy.ConvergenceWarning):
        solutions = dy.sweep(regulator(inspect)[0], CASES, executor, method=MESH)
    assert [sol.status for sol in solutions] == ["optimal"] * 3 + ["interrupted"] * 9


def test_processes_get_lambdas_once_and_return_whole_solutions(tmp_path):
    class Counted:
        """Leaves a line in a file each time a copy of it arrives somewhere."""

        def __init__(self):
            self.log = tmp_path / "arrivals"

        def __setstate__(self, state):
            vars(self).update(state)
            with self.log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, start):
            return start

    p, x = regulator(Counted())
    with processes() as executor:
        solutions = dy.sweep(p, CASES, executor, method=MESH)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2
    assert_allclose(objectives(solutions), OPTIMA, rtol=1e-7)
    assert solutions[-1](x**2, 1.0) == pytest.approx(4 / np.cosh(1) ** 2)
    assert solutions[-1].sensitivity("start") == pytest.approx(4 * np.tanh(1))


def test_a_case_that_ends_its_process_is_the_only_one_lost():
    p, _ = regulator(lambda start, fatal=STARTS[3]: os._exit(1) if start == fatal else start)
    with processes() as executor, pytest.warns(dy.ConvergenceWarning, match="1 of 12.*lost"):
        solutions = dy.sweep(p, CASES, executor, method=MESH)
    assert_allclose(objectives(solutions), np.where(np.arange(12) == 3, np.nan, OPTIMA), rtol=1e-7)


def test_without_cloudpickle_a_lambda_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with processes() as executor, pytest.raises(dy.ModelError, match="install cloudpickle"):
        dy.sweep(regulator()[0], CASES, executor)


def test_a_dask_cluster_loses_a_worker_in_mid_sweep(tmp_path):
    ended = tmp_path / "ended"

    def inspect(start, fatal=STARTS[5]):
        if start == fatal and not ended.exists():
            ended.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return start

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=tmp_path,
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = client.run(os.getpid).values()
        solutions = dy.sweep(regulator(inspect)[0], CASES, client.get_executor(), method=MESH)
    assert int(ended.read_text()) in workers
    assert_allclose(objectives(solutions), OPTIMA, rtol=1e-7)


def stirred_tank():
    """From Luus and Cormack (1972), with a guess near the worse of its two optima."""
    p = dy.Problem(tf=0.78)
    heat, conc = (
        p.state("heat", initial=0.09, guess=0.25),
        p.state("conc", initial=0.09, guess=-0.45),
    )
    u = p.control("u", guess=0.0)
    rate = (conc + 0.5) * np.exp(25 * heat / (heat + 2))
    p.equation(dy.der(heat) == rate - (2 + u) * (heat + 0.25))
    p.equation(dy.der(conc) == 0.5 - conc - rate)
    p.minimize(dy.integral(heat**2 + conc**2 + 0.1 * u**2))
    return p


def test_multistart_leaves_the_worse_optimum():
    p = stirred_tank()
    assert p.solve().objective == pytest.approx(0.2444, abs=1e-4)
    solutions = dy.multistart(p)
    found = objectives(sol for sol in solutions if sol.success)
    assert len(solutions) == 20
    assert found == sorted(found) == objectives(solutions[: len(found)])
    assert found[0] == pytest.approx(0.13310, abs=1e-5)


def test_multistart_finds_both_solutions_of_bratus_problem():
    p = dy.Problem(tf=1.0)
    y = p.state("y", initial=0.0, final=0.0)
    p.equation(dy.der(y, 2) == -np.exp(y))
    solutions = dy.multistart(p, method=dy.Collocation(elements=20))
    assert {round(sol(y, 0.5), 3) for sol in solutions if sol.success} == {0.141, 4.091}


def test_multistart_maximizes_and_repeats_with_its_seed():
    p = dy.Problem(tf=1.0)
    x, k = p.state("x", initial=0.0), p.parameter("k", bounds=(0, 10), guess=1.0)
    p.equation(dy.der(x) == k)
    p.maximize(dy.final(x * np.sin(x)))
    first, again = (objectives(dy.multistart(p, 8, seed=3, method=MESH)) for _ in range(2))
    assert first == again
    assert first[0] == pytest.approx(7.916727)
    assert first[-1] < 2
