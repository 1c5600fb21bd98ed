"""Clock times, dates and durations into elapsed seconds."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from dynopt_cpp.arrays import Floats
from dynopt_cpp.data.cells import Column, Kind, kind, tidy

HOUR, DAY = 3600.0, 86400.0
_SECONDS = {
    name: seconds
    for seconds, names in {
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        HOUR: "h hr hrs hour hours",
        DAY: "d day days",
    }.items()
    for name in names.split()
}
_STAMP = re.compile(
    r"(?P<date>.*?)(?:(?:^|T|,? )(?P<hour>\d{1,9}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)? ?(?P<half>[AP]M)? ?"
    r"(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?)?"
)
_YEAR_FIRST = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"]
_NAMED = [
    form.format(month, year)
    for form in ("%d {} {}", "%d-{}-{}", "{} %d, {}", "{} %d {}")
    for month in ("%b", "%B")
    for year in ("%Y", "%y")
]
_DAY_FIRST = [f"%d{s}%m{s}{year}" for s in "/-." for year in ("%Y", "%y")]
_MONTH_FIRST = [f"%m{s}%d{s}{year}" for s in "/-" for year in ("%Y", "%y")]
_SHORT_YEAR_FIRST = ["%y-%m-%d", "%y/%m/%d"]


def seconds_per(unit: str) -> float | None:
    """The length of a unit of time such as `min` or `[h]`; None for anything else."""
    unit = unit.strip(" []()")
    return _SECONDS.get(unit if len(unit) == 1 else unit.lower())


@dataclass(frozen=True)
class _Stamp:
    """One cell: its date as written, and the seconds since that date's midnight."""

    date: str
    seconds: float
    has_zone: bool = False
    is_duration: bool = False


def elapsed_seconds(
    column: Column, dates: Column | None, day_first: bool | None, start: Any
) -> Floats:
    """Seconds since `start`, or since the earliest cell. `dates` go with bare clock times."""
    rows = [row for row, cell in enumerate(column.cells) if kind(cell) is not Kind.MISSING]
    stamps = [_stamp(column, row) for row in rows]
    if dates is not None and not any(stamp.date or stamp.is_duration for stamp in stamps):
        stamps = [replace(s, date=_stamp(dates, r).date) for r, s in zip(rows, stamps, strict=True)]
    first = stamps[0]
    for row, stamp in zip(rows, stamps, strict=True):
        if (bool(stamp.date), stamp.has_zone) != (bool(first.date), first.has_zone):
            raise column.error(row, "differs from the first row in having a date or a time zone")
    zero = None if start is None else _start(column, start, first)
    seconds = np.array([stamp.seconds for stamp in stamps])
    if first.date:
        days = _days(column, rows, [stamp.date for stamp in stamps], day_first)
        seconds += DAY * (days - days.min())
        if zero is not None:
            seconds += DAY * (days.min() - _day_numbers([zero.date], _YEAR_FIRST[0])[zero.date])
    elif any(stamp.is_duration for stamp in stamps):
        zero = zero or _Stamp("", 0.0)
    else:
        seconds = _across_midnight(column, rows, seconds)
        if zero is None and 0 < seconds.min() < HOUR:
            raise column.error(
                rows[int(seconds.argmin())],
                "could be a clock time or a stopwatch reading; say when time is zero, as in "
                "dy.read_table(path, time_unit=..., start='00:00:00')",
            )
    elapsed = np.full(len(column.cells), np.nan)
    elapsed[rows] = seconds - (seconds.min() if zero is None else zero.seconds)
    return elapsed


def _start(column: Column, start: Any, first: _Stamp) -> _Stamp:
    given = Column("start", [start], replace(column.origin, lines=[0], word="argument"))
    zero = _stamp(given, 0)
    is_iso = not zero.date or _day_numbers([zero.date], _YEAR_FIRST[0])
    if not is_iso or (bool(zero.date), zero.has_zone) != (bool(first.date), first.has_zone):
        raise column.error(
            0,
            f"does not go with start={start!r}, which needs a date (year-month-day) and a time "
            "zone if and only if the column has them",
        )
    return zero


def _stamp(column: Column, row: int) -> _Stamp:
    cell = column.cells[row]
    if hasattr(cell, "total_seconds"):
        return _Stamp("", cell.total_seconds(), is_duration=True)
    text = " ".join(tidy(str(cell)).upper().split())
    parts = _STAMP.fullmatch(text) if kind(cell) is Kind.MOMENT else None
    if parts is None:
        raise column.error(row, "is not a clock time or a date, as the rest of the column is")
    if parts["hour"] is None:
        return _Stamp(parts["date"], 0.0)
    hour, minute = int(parts["hour"]), int(parts["minute"])
    fraction = float((parts["fraction"] or "0").replace(",", "."))
    if not parts["date"] and parts["second"] is None:
        if parts["fraction"]:
            return _Stamp("", 60 * hour + minute + fraction, is_duration=True)
        if hour > 24:
            raise column.error(row, "could be hours or minutes; write it as hours:minutes:seconds")
    if hour > (12 if parts["half"] else 24 if parts["date"] else hour):
        raise column.error(row, "is not a time of day")
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "PM")
    seconds = HOUR * hour + 60 * minute + int(parts["second"] or 0) + fraction
    if parts["sign"]:
        offset = HOUR * int(parts["zone_hour"]) + 60 * int(parts["zone_minute"] or 0)
        seconds -= offset if parts["sign"] == "+" else -offset
    return _Stamp(parts["date"], seconds, has_zone=bool(parts["zone"]))


def _day_numbers(dates: list[str], form: str) -> dict[str, int]:
    """The ordinal of each date, as far as the first that is not of this form."""
    numbers = {}
    for date in dates:
        try:
            numbers[date] = datetime.strptime(date, form).toordinal()
        except ValueError:
            break
    return numbers


def _days(column: Column, rows: list[int], dates: list[str], day_first: bool | None) -> Floats:
    """Day numbers under the one form that fits every date, or forms that agree."""
    forms = _YEAR_FIRST + _NAMED
    forms += _DAY_FIRST if day_first is not False else []
    forms += _MONTH_FIRST if not day_first else []
    forms += _SHORT_YEAR_FIRST if day_first is None else []
    distinct = list(dict.fromkeys(dates))
    attempts = {form: _day_numbers(distinct, form) for form in forms}
    readings = {
        form: np.array([numbers[date] for date in dates], dtype=float)
        for form, numbers in attempts.items()
        if len(numbers) == len(distinct)
    }
    if not readings:
        culprit = distinct[max(map(len, attempts.values()))]
        raise column.error(rows[dates.index(culprit)], "is not a date in the form of this column")
    days, *_ = readings.values()
    for form, other in readings.items():
        differs = other - other[0] != days - days[0]
        # 13/03/24, 14/03/24 are a day apart, and not a year.
        if differs.any() and not (form in _SHORT_YEAR_FIRST and np.ptp(other) > np.ptp(days)):
            raise column.error(
                rows[int(differs.argmax())],
                "is a date that can be read in two orders; write it as year-month-day, or use "
                "dy.read_table(path, time_unit=..., day_first=True) or day_first=False",
            )
    return days


def _across_midnight(column: Column, rows: list[int], seconds: Floats) -> Floats:
    """Tell a clock that passes midnight from rows that are out of order."""
    steps = np.diff(seconds)
    back = steps < 0
    if not back.any() or np.ptp(seconds) <= 6 * HOUR or seconds.max() > DAY:
        return seconds
    if (steps[back] + DAY).max() <= min(8 * HOUR, max(HOUR, 4 * steps.max())):
        return seconds + DAY * np.concatenate([[0], np.cumsum(back)])
    raise column.error(
        rows[int(back.argmax()) + 1],
        "is earlier than the row above, and could be out of order or on the next day; "
        "add the dates or sort the rows",
    )
