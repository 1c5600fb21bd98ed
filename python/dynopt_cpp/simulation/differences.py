"""Jacobians of Python functions by forward differences."""

from collections.abc import Callable

import numpy as np

from dynopt_cpp.arrays import Floats, Ints

EPSILON = float(np.finfo(float).eps)


class Differences:
    """The entries `(rows, columns)` of a Jacobian.

    Columns with no row in common share one call (Curtis, Powell and Reid, 1974).
    """

    def __init__(self, rows: Ints, columns: Ints) -> None:
        self._rows, self._columns = rows, columns
        order = np.argsort(columns, kind="stable")
        groups: list[list[Ints]] = []
        taken = [0] * (int(rows.max(initial=0)) + 1)  # the groups in each row, as bits
        for entries in np.split(order, np.flatnonzero(np.diff(columns[order])) + 1):
            touched = rows[entries].tolist()
            busy = 0
            for row in touched:
                busy |= taken[row]
            free = ~busy & (busy + 1)
            for row in touched:
                taken[row] |= free
            if free.bit_length() > len(groups):
                groups.append([])
            groups[free.bit_length() - 1].append(entries)
        self._groups = [np.concatenate(group) for group in groups]

    def __call__(
        self, function: Callable[[Floats], Floats], x: Floats, least: Floats, coarse: Floats
    ) -> Floats:
        """Steps follow the size of `x`, but are at least `least`.

        An entry whose difference drowns in the rounding of its row is taken with a `coarse` step.
        """
        value = function(x)

        def quotients(steps: Floats, entries: Ints) -> Floats:
            rows, columns = self._rows[entries], self._columns[entries]
            moved = x.copy()
            moved[columns] += steps[columns]
            result: Floats = (function(moved) - value)[rows] / (moved - x)[columns]
            return result

        fine = np.maximum(EPSILON**0.5 * np.abs(x), least)
        jacobian = np.empty(len(self._rows))
        for entries in self._groups:
            jacobian[entries] = quotients(fine, entries)
        terms = np.abs(value) + np.bincount(
            self._rows, np.abs(jacobian * x[self._columns]), len(value)
        )
        drowned = np.abs(jacobian) * fine[self._columns] <= 1e4 * EPSILON * terms[self._rows]
        drowned &= (coarse > 1e3 * fine)[self._columns]
        for entries in self._groups:
            if len(again := entries[drowned[entries]]):
                jacobian[again] = quotients(coarse, again)
        return jacobian
