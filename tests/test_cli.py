"""The `dynopt` command, and the papers' tables."""

import math
import os
import subprocess
import sys
from pathlib import Path

import dynopt_cpp as dy
import pytest
from dynopt_cpp.cli import main
from dynopt_cpp.examples.catalogue import SETTINGS, catalogue
from dynopt_cpp.papers import biegler
from dynopt_cpp.papers.tables import Row, Table

MODEL = """import dynopt_cpp as dy
p = dy.Problem(tf=1.0)
x, u = p.state("x", initial=0.0, final=p.constant("goal", 1.0)), p.control("u", bounds=(0, 3))
p.equation(dy.der(x) == u)
p.minimize(dy.integral(u**2))
"""


@pytest.fixture
def dynopt(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty directory, and gives its status, its output and its errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(command, model=MODEL):
        Path("model.py").write_text(model)
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_the_module_runs_and_passes_on_its_status():
    command = [sys.executable, "-m", "dynopt_cpp", "run", "car", "--max-iter", "1"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (1, "")
    assert result.stdout.startswith("iteration_limit")


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "dynopt_cpp", "list"]
    result = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_list(dynopt):
    status, output, _ = dynopt("list")
    names = [line.split()[0] for line in output.splitlines()]
    assert status == 0 and {"batch-reactor", "kinetics-fit"} <= set(names)
    assert "column-model" not in names


@pytest.mark.parametrize("name", sorted(catalogue().keys() - {"large-column"}))
def test_the_examples_solve(dynopt, name):
    status, output, errors = dynopt(f"run {name}")
    assert (status, errors) == (0, "") and output.startswith("optimal")


def test_an_examples_own_method_yields_to_the_users(dynopt, monkeypatch):
    monkeypatch.setitem(SETTINGS, "batch-reactor", {"method": dy.SingleShooting(4)})
    assert "shooting on 4 intervals" in dynopt("run batch-reactor --tol 1e-6")[1]
    assert "5 elements" in dynopt("run batch-reactor --elements 5")[1]
    assert SETTINGS.keys() <= catalogue().keys()


def test_the_demo_saves_its_plot_and_its_solution(dynopt):
    status, output, _ = dynopt("run batch-reactor --plot a.png --output a.dynopt")
    assert status == 0 and "0.573545" in output
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert dy.load("a.dynopt").objective == pytest.approx(0.573545057, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--elements 4 --points 2 --scheme legendre --solver sqp", "4 elements of 2 Legendre"),
        ("--method multiple-shooting --intervals 3", "shooting on 3 intervals"),
        ("--solver ssqp", "SSQP"),
        ("--verbose --accuracy 1e-4 --tol 1e-9", "optimality"),
    ],
)
def test_options_reach_the_solve(dynopt, options, words):
    status, output, _ = dynopt(f"run model.py --set goal=2 --output a {options}")
    assert status == 0 and words in output
    assert dy.load("a").objective == pytest.approx(4)


def test_a_file_may_build_its_problem_and_import_its_neighbours(dynopt):
    Path("neighbour.py").write_text(MODEL)
    model = "from neighbour import p\ndef build(): return p\nassert __name__ != '__main__'"
    assert dynopt("run model.py --output a.csv", model)[0] == 0
    assert Path("a.csv").read_text().startswith("t,x,u")


def test_a_failure_is_saved_and_has_status_one(dynopt):
    status, output, _ = dynopt("run model.py --set goal=4 --output a")
    assert status == 1 and output.startswith("infeasible") and not dy.load("a").success


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("", "required"),
        ("run batch-reacter", "did you mean batch-reactor?"),
        ("run absent.py", "no file absent.py"),
        ("run car --elements 0", "elements"),
        ("run car --intervals 5", "--intervals does not go with --method collocation"),
        ("run car --method collocation --solver ssqp", "SingleShooting"),
        ("run car --plot nowhere/a.png", "no directory nowhere"),
        ("run car --plot a.txt", ".png"),
        ("run car --output .", "is a directory"),
        ("run model.py --set goal", "NAME=1.5"),
        ("run model.py --set aim=1", "aim"),
        ("run kinetics-fit --elements 5", "is a fit"),
        ("papers newton", "choose from biegler"),
    ],
)
def test_faulty_commands(dynopt, command, words):
    status, output, errors = dynopt(command)
    assert (status, output) == (2, "") and words in errors


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("", "has no problem"),
        ("def build(): pass", "has no problem"),
        (MODEL + "q = dy.Problem(2.0)", "several problems (p, q)"),
        (MODEL + "max(x, u)", "model.py, line 6: ModelError"),
        ("x = (", "SyntaxError"),
        ("def build():\n    return 1 / 0", "model.py, line 2: ZeroDivisionError"),
    ],
)
def test_faulty_files(dynopt, model, words):
    status, _, errors = dynopt("run model.py", model)
    assert status == 2 and words in errors and "Traceback" not in errors


def test_ctrl_c(dynopt):
    assert dynopt("run model.py", "raise KeyboardInterrupt")[0] == 130


def test_the_papers_agree_with_their_references_and_with_their_page(dynopt):
    status, output, _ = dynopt("papers --output papers.md")
    assert status == 0, output
    written = Path("papers.md").read_text(encoding="utf-8")
    assert written.strip() == output.strip() and written.count("\n## ") == 5

    def stated(text):  # all but the computed figures, whose last digits depend on the machine
        rows = [line.split("|")[:4] for line in text.splitlines() if not line.startswith("| -")]
        return [[cell.strip() for cell in row] for row in rows]

    page = Path(__file__).parents[1] / "docs/papers.md"
    assert stated(written) == stated(page.read_text(encoding="utf-8"))


def test_a_wrong_or_failed_figure_is_reported(dynopt, monkeypatch):
    rows = [
        Row("good", "1.2", "1.234", 1.2341),
        Row("misprint", "1.5", "1.234", 1.234),
        Row("wrong", "1.2", "1.234", 1.236),
        Row("failed", "", "", math.nan),
    ]
    verdicts = [row.cells()[-1] for row in rows]
    assert verdicts == ["reproduced", "differs by 0.27", "MISSES THE REFERENCE", "FAILED"]
    monkeypatch.setattr(biegler, "TABLES", [lambda: Table("T", "", rows)])
    status, output, _ = dynopt("papers biegler")
    assert status == 1 and "T, wrong; T, failed" in output
