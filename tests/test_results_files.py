import csv
import io
import json
import os
import zipfile
from pathlib import Path

import dynopt_cpp as dy
import numpy as np
import pytest
from dynopt_cpp.examples import batch_reactor
from numpy.testing import assert_allclose, assert_array_equal

MESH = dy.Collocation(elements=8)


@pytest.fixture(scope="module")
def solved():
    """A vector, a parameter, a constant, a free time and awkward names."""
    p = dy.Problem(tf=dy.Free(2.0))
    x = p.state("x", 2, initial=[0, 0], final=[1, 0])
    u = p.control("=1+1", bounds=(-1, 1))
    drag = p.parameter("µ, drag", bounds=(0, 1))
    p.equation([dy.der(x[0]) == x[1], dy.der(x[1]) == u - drag * x[1]])
    p.minimize(p.tf + p.constant("price", 0.5) * dy.integral(u**2) + (drag - 0.3) ** 2)
    return p, x, p.solve(MESH)


@pytest.fixture
def saved(solved, tmp_path):
    solved[2].save(tmp_path / "run.dynopt")
    return tmp_path / "run.dynopt"


def edited(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["solution.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"solution.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return path


def test_a_loaded_solution_is_the_saved_one(solved, saved):
    p, x, sol = solved
    loaded, t = dy.load(saved), np.linspace(0, sol.tf, 37)
    assert (str(loaded), loaded.objective) == (str(sol), sol.objective)
    for key in (x, x[1], "x", "x[0]", "=1+1", "µ, drag", "price"):
        assert_array_equal(loaded(key, t), sol(key, t))
        assert_array_equal(loaded[key], sol[key])
    assert_array_equal(loaded.costate(x, t), sol.costate(x, t))
    assert_array_equal(loaded.switches("=1+1"), sol.switches("=1+1"))
    assert p.solve(MESH, guess=loaded).iterations <= 4 < sol.iterations
    with pytest.raises(dy.ModelError, match="loaded solution"):
        loaded(x[0] + 1, 0.5)


def test_shooting_and_simulation_keep_their_mesh_and_times(tmp_path):
    p = batch_reactor.build()
    for sol in (p.solve(dy.MultipleShooting(3)), p.simulate({"u": 1.0}, t_eval=[0, 0.3])):
        sol.save(tmp_path / "run")
        loaded = dy.load(tmp_path / "run")
        assert_array_equal(loaded.mesh, sol.mesh)
        assert_array_equal([loaded.t, loaded["b"]], [sol.t, sol["b"]])


def test_any_statistics_are_carried(saved):
    sol = dy.load(saved)
    sol.objective = np.nan
    sol.stats = {"n": np.int32(3), "deep": [{"$array": np.inf}, None], "sizes": np.arange(3)}
    sol.save(saved)
    loaded = dy.load(saved)
    assert np.isnan(loaded.objective)
    assert_array_equal(loaded.stats.pop("sizes"), [0, 1, 2])
    assert loaded.stats == {"n": 3, "deep": [{"$array": np.inf}, None]}


def test_later_additions_are_skipped(solved, saved):
    def add(document, _):
        document["novelty"] = document["parts"]["novelty"] = {"$future": 1}

    assert dy.load(edited(saved, add)).objective == solved[2].objective


def test_the_version_1_file_still_loads():
    loaded = dy.load(Path(__file__).parent / "data" / "batch_reactor_v1.dynopt")
    assert loaded.objective == pytest.approx(0.573545, abs=1e-6)
    assert loaded("b", 1.0) == pytest.approx(loaded.objective)
    assert loaded("u", 0.5) == pytest.approx(1.15341, abs=1e-3)
    p = batch_reactor.build()
    method = dy.Collocation(mesh=loaded.mesh)
    assert p.solve(method, guess=loaded).iterations < p.solve(method).iterations


def test_every_truncation_is_reported_and_no_damage_passes_unseen(solved, saved):
    content = saved.read_bytes()
    for place in range(0, len(content), len(content) // 60):
        saved.write_bytes(content[:place])
        with pytest.raises(dy.DataError, match=r"run\.dynopt is truncated"):
            dy.load(saved)
        saved.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert_array_equal(dy.load(saved)["x"], solved[2]["x"])
        except dy.DataError as error:
            assert "run.dynopt" in str(error)


def with_pickle(_, members):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], object))
    members["arrays/0.npy"] = stream.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, _: d.update(version=2), "newer format, version 2.*upgrade"),
        (lambda d, _: d.update(format="other"), "not a solution"),
        (lambda d, _: d.pop("status"), "damaged"),
        (lambda d, _: d["variables"][0].update(first=99), "damaged.*variable x"),
        (lambda d, _: d["curves"]["$curves"].reverse(), "damaged"),
        (with_pickle, "damaged.*allow_pickle"),
    ],
)
def test_newer_and_inconsistent_files_are_refused(saved, change, message):
    with pytest.raises(dy.DataError, match=message):
        dy.load(edited(saved, change))


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=[1.0])
    (tmp_path / "table.csv").write_text("t,x\n0,1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(dy.DataError, match="not a solution"):
            dy.load(path)


@pytest.mark.parametrize("write", ["save", "to_csv"])
def test_a_failed_write_leaves_the_old_file(solved, saved, monkeypatch, write):
    def full_disk(_):
        raise OSError("no space left")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        getattr(solved[2], write)(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_tables_have_every_digit_and_no_formula(solved, tmp_path):
    _, x, sol = solved
    frame = sol.to_dataframe()
    assert list(frame) == ["t", "x[0]", "x[1]", "=1+1", "µ, drag"]
    assert_array_equal(frame[["t", "x[0]", "x[1]"]].T, [sol.t, *sol[x]])
    sol.to_csv(tmp_path / "run.csv")
    with open(tmp_path / "run.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["t", "x[0]", "x[1]", "'=1+1", "µ, drag"]
    assert_array_equal(np.array(rows, float), frame)
    assert_allclose(dy.read_table(tmp_path / "run.csv")["x[1]"], sol[x][1], rtol=0)
