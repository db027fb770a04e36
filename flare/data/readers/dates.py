"""Time columns: numbers in some unit, dates, and times of day."""

from typing import Any

import numpy as np

from flare.data.readers.cells import holds, matches
from flare.data.readers.header import MISSING, is_value
from flare.data.readers.table import TIME, Column, Table, without_unit
from flare.errors import FlareError

DAY = 86_400
_PER_SECOND = {"ns": 1e9, "us": 1e6, "µs": 1e6, "μs": 1e6, "micros": 1e6, "ms": 1e3, "msec": 1e3, "millis": 1e3}
_PER_SECOND |= {"milliseconds": 1e3, "min": 1 / 60, "minutes": 1 / 60, "h": 1 / 3600, "hours": 1 / 3600}
_STAMP = (
    r"(?i)^(?P<date>.*?)(?:,?[ t_]*(?P<a>\d{1,2}):(?P<b>\d\d)(?::(?P<c>\d\d))?(?:[.,:](?P<fraction>\d+))?"
    r"\s?(?P<half>[ap]m)?\s?(?:z|utc|gmt|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?$"
)


def is_dated(column: Column) -> bool:
    """Whether a column holds dates or times of day."""
    if not column.is_text:
        return column.values.dtype.kind in "Mm"
    cells = [cell for cell in column.values[:20].to_pylist() if cell]
    return 2 * sum(map(is_value, cells)) > len(cells) and holds(Column("", column.values[:20])) == "text"


def in_seconds(table: Table, column: Column, t: np.ndarray) -> np.ndarray:
    """Numeric times in seconds, if the name or the row of units gives another unit."""
    name, unit = without_unit(column.name)
    match = TIME.fullmatch(name)
    unit = (unit or column.unit or (match and match["unit"]) or name).lower()
    first = t[np.isfinite(t)][:1]
    if unit not in _PER_SECOND and len(first):  # Unix time, which cannot be seconds if it is this large.
        epochs = (key for key in ("ms", "us", "ns") if 1e9 < first[0] / _PER_SECOND[key] < 4e9)
        unit = next(epochs, unit)
    if unit not in _PER_SECOND and len(first) and 30_000 < first[0] < 60_000:  # Days since 1900, in a spreadsheet.
        if "dat" in name.lower():
            table.notes.append(f"{table.origin}: {column.name!r} was read as a spreadsheet's dates, in days.")
            return np.round((t - first[0]) * DAY, 3)
        table.notes.append(f"{table.origin}: {column.name!r} was read as seconds. If it holds days, name it 'date'.")
    if unit in _PER_SECOND:
        table.notes.append(f"{table.origin}: {column.name!r} is in {unit}, and was converted to seconds.")
    per_second = _PER_SECOND.get(unit, 1.0)
    if len(first) and first[0] / per_second > 1e9:
        t = np.round(t - first[0], 6)  # No more digits than this survive beside a Unix time.
    return t.astype(float) / per_second


def elapsed(table: Table, columns: list[Column], day_first: bool | None) -> np.ndarray:
    """Seconds since the first stamp, from a column of stamps, or from one of dates and one of times of day."""
    import pandas as pd
    import pyarrow.compute as pc

    column = columns[0]
    if not column.is_text:
        stamps = column.values
        return (stamps - stamps[np.argmax(~np.isnat(stamps))]) / np.timedelta64(1, "s")
    cells = column.values
    if len(columns) == 2:
        dates = pc.replace_substring_regex(cells, "[ T]00:00:00$", "")
        cells = pc.binary_join_element_wise(dates, columns[1].values, " ")
    present = np.flatnonzero(matches(columns[-1].values, r".*\d.*") & ~matches(columns[-1].values, MISSING))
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
        readings = [clock + turn * np.append(0, np.cumsum(np.diff(clock) < -0.9 * turn))]
    else:
        readings = [DAY * days[codes] + clock for days in _days(pd.Series(dates), day_first)]
    fewest = min(np.isnan(reading).sum() for reading in readings)
    readings = [reading for reading in readings if np.isnan(reading).sum() == fewest]
    if fewest:
        row = present[np.isnan(readings[0]).argmax()]
        raise FlareError(
            f"{table.cell(row, column)}: {cells[row].as_py()[:40]!r} is not a date or time that FLARE can read. "
            "Write it as 2024-03-31 14:05:00.25."
        )
    readings = sorted((reading - reading[0] for reading in readings), key=lambda t: np.abs(np.diff(t)).max(initial=0))
    if not np.array_equal(readings[0], readings[-1]) and np.abs(np.diff(readings[0])).max() > DAY:
        raise FlareError(
            f"{table.cell(present[0], column)}: {cells[present[0]].as_py()!r} may have the day or the month first. "
            "Say which, with --day_first true or --day_first false."
        )
    t = np.full(len(cells), np.nan)
    fraction = number("fraction", "0.")
    t[present] = readings[0] + (fraction - fraction[0])
    return t


def _days(dates: Any, day_first: bool | None) -> list[np.ndarray]:
    """Day numbers, under each order of day and month that is possible."""
    import pandas as pd

    if dates.str.fullmatch(r"\d+ days?").all():
        return [dates.str.split().str[0].to_numpy(float)]
    formats = ["mixed"]
    if dates.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d+").any():
        dates = dates.str.replace(r"[-.]", "/", regex=True)
        year = "%Y" if dates.str.fullmatch(r".*\d{4}").any() else "%y"
        formats = [
            f"{order}/{year}" for order, first in (("%d/%m", True), ("%m/%d", False)) if day_first in (None, first)
        ]
    parsed = (pd.to_datetime(dates, format=one, errors="coerce", utc=True) for one in formats)
    return [((days - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float) for days in parsed]
