"""New meshes from old ones. A mesh is an array of positions here."""

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.transcription.horizon import SAME, distances

MOST_PARTS = 8  # that one element is split into at once
_MERGED = 0.5  # neighbours that need no more than this share of an element each are merged
_SLIVER = 0.3  # of an element: a new point displaces an old one this close


def with_points(positions: Floats, points: Floats, kept: Floats, near: float = _SLIVER) -> Floats:
    """The mesh with the sorted `points`, less its own that are `near` one and not `kept`."""
    points = points[distances(points, kept) > SAME]
    if not len(points):
        return positions
    lengths = np.diff(positions)
    reach = near * np.minimum(np.append(lengths, np.inf), np.append(np.inf, lengths))
    clear = distances(positions, points) > np.maximum(reach, SAME)
    return np.union1d(positions[clear | (distances(positions, kept) <= SAME)], points)


def respaced(positions: Floats, parts: Floats, kept: Floats) -> Floats:
    """The mesh in which each element becomes about `parts` elements; fewer than one merges.

    Runs of elements that are split or merged share their new points evenly (de Boor's
    equidistribution). All other points stay, so that what is accurate enough remains so.
    """
    change = np.where(parts > 1, 1, np.where(parts <= _MERGED, -1, 0))
    parts = np.where(change == 0, 1.0, np.maximum(parts, _MERGED))
    stays: Bools = distances(positions, kept) <= SAME
    stays[1:-1] |= (change[:-1] != change[1:]) | (change[1:] == 0)
    total = np.append(0.0, np.cumsum(parts))
    marks = total[stays]
    counts = np.ceil(np.diff(marks) - 1e-6).astype(int)
    run = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts, counts)
    inner = (marks[run] + np.diff(marks)[run] * rank / counts[run])[rank > 0]
    return np.union1d(positions[stays], np.interp(inner, total, positions))


def subdivided(positions: Floats, parts: int) -> Floats:
    """The mesh with each element split evenly."""
    inner = positions[:-1, None] + np.diff(positions)[:, None] * np.arange(parts) / parts
    return np.unique(np.append(inner, positions[-1]))


def positions_at(times: Floats, boundaries: Floats) -> Floats:
    """The positions of times, on a horizon whose stages have those boundaries."""
    return np.interp(times, boundaries, np.arange(len(boundaries)))
