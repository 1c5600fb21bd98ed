"""Timing and tables for the benchmarks.

Each module named `bench_*.py` has a function `run()` that measures and returns a Markdown section.
"""

import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))  # the benchmarks share the tests' problems


def figure_path(name):
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    return ROOT / "docs" / "images" / name


def best_time(work, seconds=0.3, least=3):
    """The shortest of at least `least` calls, repeated for about `seconds`."""
    times = []
    deadline = time.perf_counter() + seconds
    while len(times) < least or time.perf_counter() < deadline:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header, rows):
    """A Markdown table, with floats to three significant digits."""

    def cell(value):
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *([*map(cell, r)] for r in rows)]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
