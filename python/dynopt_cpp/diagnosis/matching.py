"""Pairings of equations with unknowns, and the parts that cannot be paired.

Dulmage and Mendelsohn, "Coverings of bipartite graphs", Canad. J. Math. 10 (1958).
"""

from collections.abc import Callable, Iterable


class Matching:
    """Grows along augmenting paths. `columns_of(row)` gives a row's columns, the preferred first."""

    def __init__(self, columns_of: Callable[[int], Iterable[int]]) -> None:
        self.columns_of = columns_of
        self.row_of: dict[int, int] = {}
        self.column_of: dict[int, int] = {}

    def augment(self, start: int) -> tuple[list[int], list[int]] | None:
        """Pair one more row. If that fails: the rows that compete, and their too few columns."""
        rows = [start]
        reached_from: dict[int, int] = {}
        for row in rows:
            for column in self.columns_of(row):
                if column in reached_from:
                    continue
                reached_from[column] = row
                if column not in self.row_of:
                    self._flip(column, reached_from)
                    return None
                rows.append(self.row_of[column])
        return rows, list(reached_from)

    def undetermined(self, columns: Iterable[int]) -> list[int]:
        """The columns that some maximum matching leaves out, those that this one does first."""
        users: dict[int, list[int]] = {}
        for row in self.column_of:
            for column in self.columns_of(row):
                users.setdefault(column, []).append(row)
        found = [column for column in columns if column not in self.row_of]
        seen = set(found)
        for column in found:
            fresh = [c for row in users.get(column, ()) if (c := self.column_of[row]) not in seen]
            seen.update(fresh)
            found += fresh
        return found

    def _flip(self, column: int, reached_from: dict[int, int]) -> None:
        while column >= 0:
            row = self.row_of[column] = reached_from[column]
            self.column_of[row], column = column, self.column_of.get(row, -1)
