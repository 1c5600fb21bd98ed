"""What a program may assume beyond the model: limits that hold as equalities, controls of low
degree, and mesh points that move.

A position is a stage's index plus a share of that stage. All is stated by position, so it serves
any mesh that has those points.
"""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Regime:
    """The arcs between the positions `edges`.

    The limits are the curves' lower bounds, their upper bounds, and `model.path_statements`.
    An edge that is among `junctions` is an unknown. It is measured in the units of a curve that
    jumps there, whose size is given, so that the program's scaling brings it to unit size too.
    """

    edges: Floats
    held: Bools  # by arc and limit: it holds as an equality at the collocation points
    entered: Bools  # by arc and limit: at the arc's start too
    waived: Bools  # by arc and limit: a held one keeps it active, so it would only be in the way
    degrees: Ints  # by arc and control: the highest degree in each element
    entry_degrees: Ints  # the same in an arc's first element
    continuous: Bools  # by arc and control: it jumps at pinned points only
    junctions: Floats
    junction_curves: Ints
    junction_sizes: Floats

    def arcs_of(self, positions: Floats) -> Ints:
        """The arc of each element of a mesh."""
        return np.searchsorted(self.edges[1:-1], (positions[:-1] + positions[1:]) / 2)


@dataclass(frozen=True)
class Drift:
    """Break points that do not keep their positions as entries of `model.fixed` change."""

    positions: Floats
    fixed: Floats  # the values at which they have those positions
    slopes: Floats  # by break point and entry: the time by which it leaves its position


def fingerprint(given: Regime | Drift | None) -> bytes:
    """Equal for equal contents."""
    return b"" if given is None else b"|".join(a.tobytes() for a in vars(given).values())
