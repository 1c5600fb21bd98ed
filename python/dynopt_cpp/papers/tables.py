"""A paper's figures beside the reference values and our own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any


@dataclass(frozen=True)
class Row:
    """One figure. `printed` and `reference` are text, which keeps their digits, and may be empty.

    The computed value must be within `tolerance` of the reference: by default, within a unit of
    the reference's last digit or 1e-7 of its size, whichever is more.
    """

    label: str
    printed: str
    reference: str
    computed: float
    tolerance: float | None = None

    @property
    def agrees(self) -> bool:
        """Whether the figure was computed, and agrees with the reference if there is one."""
        if not self.reference:
            return math.isfinite(self.computed)
        value = float(self.reference)
        tolerance = self.tolerance or max(_last_unit(self.reference), 1e-7 * abs(value))
        return abs(self.computed - value) <= tolerance

    def cells(self) -> list[str]:
        """The row's text, with the computed value to as many digits as the reference has."""
        digits = len(Decimal(self.reference).as_tuple().digits) if self.reference else 0
        computed = f"{self.computed:#.{digits}g}" if digits else f"{self.computed:.6g}"
        return [self.label, self.printed, self.reference, computed, self._verdict()]

    def _verdict(self) -> str:
        if not self.agrees:
            return "MISSES THE REFERENCE" if math.isfinite(self.computed) else "FAILED"
        if not self.printed or not self.reference:
            return ""
        gap = abs(self.computed - float(self.printed))
        return "reproduced" if gap <= _last_unit(self.printed) else f"differs by {gap:.2g}"


@dataclass(frozen=True)
class Table:
    """Rows, with a note on how they were computed and on what cannot be reproduced."""

    title: str
    note: str
    rows: Sequence[Row]

    def markdown(self) -> str:
        """The table with its columns aligned, so that it also reads well in a terminal."""
        lines = [["", "Printed", "Reference", "Computed", "Printed figure"]]
        lines += [row.cells() for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def checked(solution: Any, value: float | None = None) -> float:
    """A solution's objective, or `value` read from it; NaN if the solve failed."""
    if not solution.success:
        return math.nan
    return float(solution.objective if value is None else value)


def _last_unit(number: str) -> float:
    return 10.0 ** int(Decimal(number).as_tuple().exponent)
