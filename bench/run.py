"""Runs the benchmarks and writes docs/benchmarks.md. Run it with nothing else on the machine.

`python bench/run.py qp abd` measures only those sections anew, and keeps the others as they are.
"""

import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

from common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
FIRST = ["collocation", "growth", "default_solve", "shooting", "sqp", "ivp", "ivp_column"]
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")


def introduction():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "casadi", "daqp"))
    return f"""# Benchmarks

`make bench` measures everything on this page and writes it. Each peer is timed in the same run as
dynopt-cpp. A time is the best of several, and a ratio is the peer's time over ours, so that below 1
we lose. On a shared machine, times and the gains from threads can vary by half from run to run.
For acados, set `ACADOS_PYTHON` to the interpreter of a separate environment with
`comma-deps-acados` and `casadi==3.6.7`.

Machine: {processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, {platform.system()}.
Python {platform.python_version()}, {packages}.
"""


def measure(name):
    """One section, in a process of its own so that none disturbs another."""
    began, folder = time.perf_counter(), Path(__file__).parent
    target = ROOT / "build" / "section.md"
    target.parent.mkdir(exist_ok=True)
    program = (
        f"import pathlib, sys, bench_{name} as b; pathlib.Path(sys.argv[1]).write_text(b.run())"
    )
    script = [sys.executable, "-c", program, target]
    subprocess.run(script, cwd=folder, env=os.environ | ONE_THREAD, check=True)
    print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    return target.read_text()


def main(chosen):
    found = sorted(
        path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py")
    )
    order = FIRST + [name for name in found if name not in FIRST]
    if unknown := set(chosen) - set(order):
        sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(order)}")
    parts = re.split(r"<!-- (\w+) -->\n", PAGE.read_text()) if PAGE.exists() else []
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for name in chosen or order:
        sections[name] = measure(name)
        texts = [f"<!-- {n} -->\n{sections[n].strip()}\n" for n in order if n in sections]
        PAGE.write_text("\n".join([introduction(), *texts]))


if __name__ == "__main__":
    main(sys.argv[1:])
