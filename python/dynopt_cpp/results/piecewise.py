"""Piecewise polynomials, stored as their values at the same nodes in every piece."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dynopt_cpp import _core
from dynopt_cpp.arrays import Floats, Ints


def lagrange(nodes: Floats, places: ArrayLike) -> Floats:
    """The Lagrange polynomials of `nodes` at `places`, on a new last axis. Exact at the nodes."""
    return _core.collocation.lagrange(nodes, places)


@lru_cache(maxsize=64)
def _differentiation(nodes: tuple[float, ...]) -> Floats:
    """The slopes at the nodes from the values there (Berrut and Trefethen, SIAM Review, 2004)."""
    gaps = np.subtract.outer(nodes, nodes) + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    matrix = products[:, None] / products / gaps
    return matrix - np.diag(matrix.sum(axis=1))


@dataclass(frozen=True)
class Piecewise:
    """Curves that may jump at the mesh points. `values` has the axes curve, piece and node.

    `nodes` are places in a piece, from 0 to 1. A piece may have no length.
    """

    mesh: Floats
    nodes: Floats
    values: Floats

    @property
    def resolution(self) -> float:
        """Times closer than this are one time."""
        first, last = float(self.mesh[0]), float(self.mesh[-1])
        return 1e-14 * (last - first) + 4 * math.ulp(max(abs(first), abs(last)))

    def locate(self, t: Floats, after: bool = False) -> tuple[Ints, Floats]:
        """The piece and the place in it. A mesh point belongs to the piece before, or `after`."""
        return _core.collocation.locate(self.mesh, t, self.resolution, after)

    def inside(self, piece: Ints, place: Floats) -> Floats:
        """The curves at the given places of the given pieces, with the curves on the first axis."""
        return _core.collocation.read(self.values, self.nodes, piece, place, False)

    def slopes_inside(self, piece: Ints, place: Floats) -> Floats:
        """Likewise the curves' slopes. They are zero in a piece with no length."""
        lengths = self.mesh[piece + 1] - self.mesh[piece]
        slopes = _core.collocation.read(self.values, self.nodes, piece, place, True)
        return slopes / np.where(lengths > 0, lengths, np.inf)

    def __call__(self, t: Floats, after: bool = False) -> Floats:
        """The curves at the times `t`; at a jump, just before it or just `after`."""
        return self.inside(*self.locate(t, after))

    def select(self, rows: slice | Ints) -> "Piecewise":
        """Some of the curves."""
        return Piecewise(self.mesh, self.nodes, self.values[rows])

    def shifted(self, period: float) -> "Piecewise":
        """The curves `period` later, on the same mesh. Over the second half the shift fades out."""
        mesh = self.mesh
        times = mesh[1:, None] - np.diff(mesh)[:, None] * (1 - self.nodes)
        fade = np.minimum(1, 2 * (mesh[-1] - times) / (mesh[-1] - mesh[0]))
        return Piecewise(mesh, self.nodes, self(times + period * fade))

    def derivative(self) -> "Piecewise":
        """The curves' slopes."""
        lengths = np.diff(self.mesh)[:, None]
        slopes = self.values @ _differentiation(tuple(self.nodes)).T
        return Piecewise(self.mesh, self.nodes, slopes / np.where(lengths > 0, lengths, np.inf))

    def times(self) -> Floats:
        """The mesh points and the nodes between them, each once."""
        inner = self.nodes[(self.nodes > 0) & (self.nodes < 1)]
        times = self.mesh[:-1, None] + np.diff(self.mesh)[:, None] * np.concatenate([[0], inner])
        every = np.append(times, self.mesh[-1])
        return every[np.append(True, np.diff(every) > 0)]
