"""The Gauss-Newton covariance of a constrained fit, and what the data leave undetermined."""

from dataclasses import dataclass

import numpy as np

from dynopt_cpp.arrays import Bools, Floats
from dynopt_cpp.estimation.linearization import Linearization

_COLLINEAR = 1e-6  # a singular value of the slopes, whose columns have unit length
_NO_EFFECT = 1e-9  # of the data's size, for a step of the unknowns' own size
_INVOLVED = 1e-4  # the share of an unknown that lies in the undetermined directions


@dataclass(frozen=True)
class Uncertainty:
    """For the unknowns of a linearization, with the limits `held` as equalities and unit sigma."""

    covariance: Floats  # of a pseudo-inverse, so it holds only for what is determined
    undetermined: Bools
    combinations: Floats  # of the undetermined unknowns that are determined, as rows
    rank: int
    held: list[int]
    # For each held limit, the sum of squares rises by `force * d + (d / spread)**2` at slack d.
    forces: list[float]
    spreads: list[float]


@dataclass(frozen=True)
class _Reduced:
    """The least-squares problem in the directions that keep some limits fixed."""

    directions: Floats  # each moves the outputs by one unit, or not at all
    inverse_root: Floats  # the covariance of z is this times its transpose
    null: Floats  # orthonormal, in the coordinates of `directions`
    step: Floats


def _reduce(slopes: Floats, residuals: Floats, fixed: Floats, size: float) -> _Reduced:
    directions = _kernel(fixed)
    lengths = np.linalg.norm(slopes @ directions, axis=0)
    felt = lengths > _NO_EFFECT * size
    directions = directions / np.where(felt, lengths, size)
    left, singular, right = np.linalg.svd((slopes @ directions) * felt)
    rank = int((singular > _COLLINEAR).sum())
    root = directions @ right[:rank].T / singular[:rank]
    return _Reduced(directions, root, right[rank:].T, root @ (left[:, :rank].T @ residuals))


def _echelon(matrix: Floats, negligible: float) -> tuple[Floats, list[int]]:
    """The reduced row echelon form without its zero rows, and the pivots' columns."""
    rows = matrix.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        done = len(pivots)
        sizes = np.abs(rows[done:, column])
        if sizes.max(initial=0) > max(negligible, 1e-3 * np.abs(rows[done:]).max(initial=0)):
            best = done + int(sizes.argmax())
            pivot = rows[best] / rows[best, column]
            rows[best] = rows[done]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    return rows[: len(pivots)], pivots


def _kernel(matrix: Floats, negligible: float = 1e-9) -> Floats:
    """A null space by elimination, which unlike a rotation keeps unrelated columns apart."""
    sizes = np.abs(matrix).max(axis=1, initial=1e-300, keepdims=True)
    rows, pivots = _echelon(matrix / sizes, negligible)
    basis = np.eye(matrix.shape[1])
    basis[pivots] -= rows
    return np.delete(basis, pivots, axis=1)


def uncertainty(linear: Linearization) -> Uncertainty:
    """Find the limits that the fit presses against, and the covariance along the rest."""
    # One orthogonal reduction makes all that follows independent of the number of samples.
    triangle = np.asarray(
        np.linalg.qr(np.column_stack([linear.output_slopes, linear.residuals]), "r")
    )
    slopes, misses, size = triangle[:, :-1], triangle[:, -1], linear.size

    def holding(limits: list[int]) -> _Reduced:
        return _reduce(slopes, misses, linear.limit_slopes[limits], size)

    pinned = (linear.lower == linear.upper).nonzero()[0]
    held = [int(np.argmax(linear.limit_owners == owner)) for owner in pinned]
    while (limit := _blocking(linear, held, (reduced := holding(held)).step, slopes, size)) >= 0:
        held.append(limit)

    forces, spreads = [], []
    for limit in held:
        released, slope = holding([k for k in held if k != limit]), linear.limit_slopes[limit]
        spread = float(np.linalg.norm(slope @ released.inverse_root))
        spreads.append(spread)
        forces.append(max(0.0, -2 * float(slope @ released.step)) / max(spread**2, 1e-300))

    moves = linear.slopes @ reduced.directions
    moves[[owner for owner in linear.limit_owners[held] if owner >= 0]] = 0
    lengths = np.linalg.norm(moves, axis=1)
    drift = moves @ reduced.null / np.where(lengths > 0, lengths, 1)[:, None]
    undetermined = np.linalg.norm(drift, axis=1) > _INVOLVED
    root = linear.slopes @ reduced.inverse_root
    combinations = _combinations(drift, undetermined, lengths)
    return Uncertainty(
        root @ root.T, undetermined, combinations, root.shape[1], held, forces, spreads
    )


def _blocking(
    linear: Linearization, held: list[int], step: Floats, slopes: Floats, size: float
) -> int:
    """The limit that stops a Gauss-Newton step at once, or -1. No tolerance on a slack is needed."""
    approach = -linear.limit_slopes @ step
    approach[held] = 0
    closing = np.flatnonzero(approach > 0)
    if not closing.size:
        return -1
    shares = linear.slack[closing] / approach[closing]
    # A barrier method stays off a bound that nothing presses on; the whole short step leads to it.
    is_short = np.linalg.norm(slopes @ step) < 1e-3 * size
    return int(closing[shares.argmin()]) if shares.min() < (1.5 if is_short else 0.01) else -1


def _combinations(drift: Floats, undetermined: Bools, lengths: Floats) -> Floats:
    """Sums of undetermined unknowns that no undetermined direction changes."""
    if not undetermined.any():
        return np.zeros((0, len(lengths)))
    left, singular, _ = np.linalg.svd(drift[undetermined])
    rows, _ = _echelon(left[:, (singular > _INVOLVED).sum() :].T, _INVOLVED)
    combinations = np.zeros((len(rows), len(lengths)))
    combinations[:, undetermined] = (
        np.where(np.abs(rows) > _INVOLVED, rows, 0) / lengths[undetermined]
    )
    return combinations
