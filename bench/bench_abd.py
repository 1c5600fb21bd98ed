"""The almost block diagonal factorization beside SuperLU."""

import ctypes

import numpy as np
from common import best_time, table
from scipy.sparse.linalg import splu
from staged_systems import Staged

CASES = [(2, 100), (2, 1000), (2, 10_000), (2, 100_000), (4, 1000), (8, 1000), (16, 200), (32, 50)]


def heap_bytes():
    """What the C library has handed out, where it can tell."""

    class Info(ctypes.Structure):
        _fields_ = [("counts", ctypes.c_size_t * 10)]

    if not hasattr(library := ctypes.CDLL(None), "mallinfo2"):
        return np.nan
    library.mallinfo2.restype = Info
    counts = library.mallinfo2().counts
    return counts[4] + counts[7]  # mapped, and in use in the arenas


def measure(states, elements):
    rng = np.random.default_rng(0)
    system = Staged(rng.normal(size=(states, states)), elements, rng.normal(size=(states, 1)))
    system.fix(np.r_[system.x[0, ::2], system.x[-1, 1::2]])
    values, b = system.matrix.data, rng.normal(size=system.matrix.shape[0])
    analysis = best_time(system.analysed, 0.1, 1)
    before = heap_bytes()
    abd = system.factored()
    kilobytes = (heap_bytes() - before) / 1e3 / elements
    picking = best_time(lambda: abd.factor(values), 0.1, 1)
    ours = best_time(lambda: abd.factor(values, keep_basis=True) and abd.solve(b))

    basic = np.setdiff1d(np.arange(system.matrix.shape[1]), abd.independent)
    by_stage = np.argsort(system.constraint_stage, kind="stable")
    basis, ordered = system.matrix.tocsr()[by_stage][:, basic].tocsc(), b[by_stage]
    peer = min(
        best_time(lambda order=order: splu(basis, order).solve(ordered), least=2)
        for order in ("COLAMD", "NATURAL")
    )
    x = splu(basis).solve(ordered)
    assert abs(abd.solve(b)[basic] - x).max() <= 1e-7 * abs(x).max()
    times = [1e6 * time / elements for time in (analysis, picking, ours, peer)]
    return [states, elements, kilobytes, *times, peer / ours]


def run():
    header = [
        "states",
        "elements",
        "kB",
        "analysis",
        "pick a basis",
        "factor, solve",
        "splu",
        "ratio",
    ]
    return (
        "## Almost block diagonal LU\n\n"
        "A dense random linear system with one control, three Radau points, and half of the "
        "conditions at each end. Memory (kB) and times (us) are for each element. The analysis is done "
        "once for a pattern, and a basis is picked again only when it has gone bad. "
        "`scipy.sparse.linalg.splu` factors and solves the same basis, given in CSC form, with "
        "the faster of its COLAMD and natural orders; it cannot reuse an analysis.\n\n"
        + table(header, [measure(*case) for case in CASES])
    )


if __name__ == "__main__":
    print(run())
