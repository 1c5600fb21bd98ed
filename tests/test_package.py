"""What importing the package costs, and what it says of itself."""

import re
import subprocess
import sys
from pathlib import Path

import dynopt_cpp as dy


def test_neither_importing_nor_a_first_problem_loads_scipy_or_the_extras():
    code = "import sys, dynopt_cpp as dy; dy.Problem(1.0).state('x'); print(*sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    loaded = {name.partition(".")[0] for name in output.stdout.split()}
    assert "dynopt_cpp" in loaded
    assert not loaded & {"scipy", "matplotlib", "pandas", "openpyxl", "dask", "distributed", "tqdm"}


def test_the_version_is_the_projects():
    project = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    assert re.findall(r'^version = "(.*)"', project, re.MULTILINE) == [dy.__version__]


def test_every_exported_name_is_typed_and_documented():
    stub = Path(dy.__file__).with_suffix(".pyi").read_text(encoding="utf-8")
    for name in dy.__all__:
        assert f"{name} as {name}" in stub and getattr(dy, name).__doc__, name
