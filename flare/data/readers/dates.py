"""Columns of dates and of times of day."""

from typing import Any, NamedTuple

import numpy as np

from flare.data.readers.cells import holds, matches
from flare.data.readers.counting import unwrapped
from flare.data.readers.header import MISSING, is_value
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table
from flare.data.readers.units import DAY
from flare.errors import FlareError

_STAMP = (
    r"(?i)^(?P<date>.*?)(?:,?[ t_]*(?P<a>\d{1,2}):(?P<b>\d\d)(?::(?P<c>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s?(?P<half>[ap]m)?\s?(?:z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?$"
)
_SUMMER_ENDS_BEFORE = 4 * 3600  # Clocks are put back in the small hours.
_ORDERS = {"day/month/year": "%d/%m/{year}", "month/day/year": "%m/%d/{year}", "year/month/day": "{year}/%m/%d"}


class Clock(NamedTuple):
    """The time of each row in seconds, the seconds that were taken off to keep its digits, and where it is from."""

    t: np.ndarray
    epoch: float
    source: str


def is_dated(column: Column) -> bool:
    """Whether a column holds dates or times of day."""
    if not column.is_text:
        return column.values.dtype.kind in "Mm"
    cells = [cell for cell in column.values[:20].to_pylist() if cell]
    return 2 * sum(map(is_value, cells)) > len(cells) and holds(Column("", column.values[:20])) == "text"


def from_calendar(parts: list[np.ndarray]) -> Clock:
    """The time from the year, the month, the day and, if given, the hour, the minute and the second."""
    import pandas as pd

    year, month, day, *clock = parts
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)  # As POSIX reads two digits.
    days = _day_numbers(pd.to_datetime({"year": year, "month": month, "day": day}, errors="coerce", utc=True))
    t = DAY * days + sum(seconds * part for seconds, part in zip((3600, 60, 1), clock, strict=False))
    first = t[np.isfinite(t).argmax()]
    return Clock(t - first, first, "")


def elapsed(table: Table, columns: list[Column], options: Options) -> Clock:
    """Seconds since the first stamp, from a column of stamps, or from one of dates and one of times of day."""
    column = columns[0]
    source = f"the stamps in {' and '.join(repr(one.name) for one in columns)}"
    if not column.is_text:
        first, second = column.values[np.argmax(~np.isnat(column.values))], np.timedelta64(1, "s")
        return Clock((column.values - first) / second, (first - np.zeros_like(first)) / second, source)
    import pandas as pd
    import pyarrow.compute as pc

    cells = column.values
    if len(columns) == 2:
        dates = pc.replace_substring_regex(cells, "[ T]00:00:00$", "")
        cells = pc.binary_join_element_wise(dates, columns[1].values, " ")
    present = np.flatnonzero(matches(columns[-1].values, r".*\d.*") & ~matches(columns[-1].values, MISSING))
    if not len(present):
        return Clock(np.full(len(cells), np.nan), 0.0, source)
    parts = pc.extract_regex(cells.take(present), _STAMP)

    def text(field: str) -> Any:
        return pc.struct_field(parts, field)

    def number(field: str, prefix: str = "0") -> np.ndarray:
        return np.asarray(pc.binary_join_element_wise(prefix, text(field), "").cast("float64"))

    hours = np.where(matches(text("half"), ""), number("a"), number("a") % 12 + 12 * matches(text("half"), "(?i)pm"))
    clock = 3600 * hours + 60 * number("b") + number("c")
    stopwatch = matches(text("c"), "") & matches(text("date"), "") & (~matches(text("fraction"), "")).any()
    clock[stopwatch] /= 60  # 12:34.5 is minutes and seconds.
    clock -= np.where(matches(text("sign"), "-"), -1, 1) * (3600 * number("hours") + 60 * number("minutes"))
    codes, dates = pd.factorize(np.asarray(text("date")))
    if list(dates) == [""]:
        turn = 3600 if stopwatch.all() else DAY
        readings = {"": clock + turn * np.append(0, np.cumsum(np.diff(clock) < -0.9 * turn))}
    else:
        readings = {order: DAY * days[codes] + clock for order, days in _days(pd.Series(dates), options).items()}
    order = _likeliest(table, column, cells, present, readings)
    t = np.full(len(cells), np.nan)
    fraction = number("fraction", "0.")
    t[present] = (readings[order] - readings[order][0]) + (fraction - fraction[0])
    at_night = (t + readings[order][0]) % DAY < _SUMMER_ENDS_BEFORE
    if list(dates) != [""] and (steady := unwrapped(t, 3600, at_night[1:])) is not None:
        table.notes.append(f"{table.origin}: the stamps go back an hour, which was taken as the end of summer time.")
        t = steady
    return Clock(t, readings[order][0] + fraction[0], f"{source}, as {order}" if order else source)


def _likeliest(table: Table, column: Column, cells: Any, rows: np.ndarray, readings: dict[str, np.ndarray]) -> str:
    """The order of day, month and year that reads every stamp, and leaves no jump where the others do."""
    best = min(readings.values(), key=lambda t: np.isnan(t).sum())
    if np.isnan(best).any():
        row = rows[np.isnan(best).argmax()]
        raise FlareError(
            f"{table.cell(row, column)}: {cells[row].as_py()[:40]!r} is not a date or time that FLARE can read. "
            "Write it as 2024-03-31 14:05:00.25."
        )
    jumps = {order: np.abs(np.diff(t)).max(initial=0) for order, t in readings.items() if not np.isnan(t).any()}
    first, *others = sorted(jumps, key=jumps.__getitem__)
    rivals = [order for order in others if np.ptp(readings[order] - readings[first]) > 0]
    # Few files have the year first in two digits, so that order raises a doubt only where it reads more smoothly.
    if jumps[first] > DAY and set(rivals) - {"year/month/day"}:
        raise FlareError(
            f"{table.cell(rows[0], column)}: {cells[rows[0]].as_py()!r} may be {' or '.join([first, *rivals])}. Say "
            "which, with --day-first, --no-day-first or --year-first (in Python, day_first or year_first)."
        )
    return first


def _days(dates: Any, options: Options) -> dict[str, np.ndarray]:
    """Day numbers, under each order of day, month and year that is possible."""
    import pandas as pd

    if dates.str.fullmatch(r"\d+ days?").all():
        return {"": dates.str.split().str[0].to_numpy(float)}
    formats = {"": "mixed"}
    if dates.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d+").any():
        dates = dates.str.replace(r"[-.]", "/", regex=True)
        year = "%Y" if dates.str.fullmatch(r".*\d{4}").any() else "%y"
        day, month, by_year = _ORDERS
        orders = {None: [day, month], True: [day], False: [month]}[options.day_first]
        if year == "%y" and options.year_first:
            orders = [by_year]
        elif year == "%y" and options.year_first is None and options.day_first is None:
            orders.append(by_year)
        formats = {order: _ORDERS[order].format(year=year) for order in orders}
    return {
        order: _day_numbers(pd.to_datetime(dates, format=one, errors="coerce", utc=True))
        for order, one in formats.items()
    }


def _day_numbers(dates: Any) -> np.ndarray:
    return (dates.dt.tz_localize(None).to_numpy("M8[us]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
