"""Refusing a mesh that would not fit in memory, before any of it is taken."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

from dynopt_cpp.errors import ModelError
from dynopt_cpp.model.statement import Model

ALTERNATIVE = (
    "use fewer elements or points, dy.Collocation() to place them where they are needed, "
    "or dy.SingleShooting"
)
_BYTES = 500  # for each unknown; the sparsest problems take a little more
_ALWAYS_FITS = 5e7


def check_mesh(model: Model, elements: int, points: int) -> None:
    """Refuse a collocation program that certainly needs more memory than there is."""
    pointwise = sum(len(v.nodes) for v in model.controls.variables if v.profile is None)
    unknowns = elements * points * (len(model.states) + len(model.algebraics) + pointwise)
    needed = _BYTES * unknowns
    if needed > _ALWAYS_FITS and needed > (there := available()):
        raise ModelError(
            f"{elements:,} elements of {points} points make {unknowns:,} unknowns, which need over "
            f"{needed / 1e9:.3g} GB of memory, and {there / 1e9:.3g} GB is the limit; {ALTERNATIVE}"
        )


def available() -> float:
    """The least of the machine's memory, the process's limit and the container's, in bytes."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
