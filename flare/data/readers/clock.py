"""The time base of a table: which column holds the time, in which unit, and how that is known."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flare.data.readers.bookkeeping import counts_rows, first_values, is_a_clock, is_the_time, ticks
from flare.data.readers.cells import matches, numbers
from flare.data.readers.dates import Clock, elapsed, from_calendar, is_dated
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, without_unit
from flare.data.readers.units import DAY, SECONDS, time_unit, words
from flare.data.reading import listed
from flare.data.storage import padded
from flare.errors import FlareError

_CALENDAR = (
    ("year", "yyyy", "yy", "yr"),
    ("month", "mo", "MM"),
    ("day", "dd", "dy"),
    ("hour", "hh", "hr"),
    ("minute", "min", "mn", "mm"),
    ("second", "sec", "ss"),
)
_UNIX = 1e9, 4e9  # Seconds from 1970 to the years 2001 and 2096.
_SPREADSHEET = 30_000, 60_000  # Days from 1900 to the years 1982 and 2064.
_MICRODAY = "millionths of a day"  # What WinCC's Time_ms counts.
_SECONDS = SECONDS | {_MICRODAY: DAY / 1e6}
_SAMPLE = 2000  # The rows from which the unit is judged.
_AGREES = 0.03  # Far closer than any two units, and wider than a clock's drift or rounding.
_JITTER = 0.3  # Steps within this share of the usual one are not gaps.
# Loggers that count in whole seconds take these intervals, or multiples of the last.
_MINUTES = (60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600)


def find_clock(table: Table, free: list[Column], options: Options) -> list[Column]:
    """The columns among `free` that hold the time: one; a date and a time of day; or the parts of a date."""
    if parts := _calendar(free):
        return parts
    dated = [column for column in free if is_dated(column)]
    numeric = [column for column in free if column not in dated]
    if named := sorted(filter(is_the_time, numeric), key=counts_rows):
        return named[:1]
    if len(dated) > 1:
        days, hours = sorted(dated[:2], key=_has_clock)
        return [days, hours] if days.is_text and _has_clock(hours) > _has_clock(days) else dated[:1]
    if dated:
        return dated
    if others := [column for column in numeric if is_a_clock(column) and (_unit(column) or not counts_rows(column))]:
        return [min(others, key=lambda column: (np.diff(first_values(column, len(column.values))) <= 0).sum())]
    first = next((column for column in free[:2] if _unit(column) or not counts_rows(column)), None)
    if first is None or len(table.columns) < 2 - (table.frames is not None) or not ticks(first):
        return []
    if options.time:  # It is `none`, so the column is only to be left out.
        return [first]
    if {"hz", "khz", "mhz", "freq", "frequency"} & set(words(f"{first.name} {first.unit}")):
        raise FlareError(
            f"{table.origin} runs over {first.name!r}, so it seems to hold a spectrum, and FLARE needs signals over "
            "time. Export those; or, if the rows are samples in time, give --time none and --rate."
        )
    table.notes.append(f"{first.name!r} rises steadily and was taken as the time. If not, give --time.")
    return [first]


def read_clock(
    table: Table, columns: list[Column], options: Options, dt: float | None, others: Sequence[Column] = ()
) -> Clock:
    """The time of each row in seconds, NaN where it has none.

    Args:
        table: The table.
        columns: What `find_clock` gave.
        options: The user's options.
        dt: The interval that is expected, which settles a unit that is in doubt.
        others: Columns that may show which sign is the decimal mark.
    """
    column = columns[0]
    if len(columns) > 2:
        parts = numbers(table, [(one, slice(None)) for one in columns], options.decimal)
        return from_calendar(parts)._replace(source=f"the columns {listed([one.name for one in columns])}")
    if is_dated(column):
        return elapsed(table, columns, options)
    rows = slice(len(column.values))
    if column.is_text:  # A footer, such as a total, is no sample.
        rows = slice(rows.stop - np.argmax(matches(column.values, "[-+\u2212']?[0-9.,].*")[::-1]))
    try:
        (t,) = numbers(table, [(column, rows)], options.decimal)
    except FlareError:
        t = numbers(table, [(one, rows) for one in (column, *others)], options.decimal)[0]
    t = padded(t.astype(float, copy=False), len(column.values))
    sample = t[:_SAMPLE][np.isfinite(t[:_SAMPLE])]
    rate = options.rate if table.frames is None else None
    if rate and not options.time_unit and len(sample) > 1 and np.median(np.diff(sample)) == 1:
        return Clock(t / rate, 0.0, f"the sample numbers in {column.name!r}, at the rate that you gave")
    unit, reason = _unit_and_reason(table, column, sample, options, 1 / rate if rate else dt)
    seconds, first = _SECONDS[unit], sample[0] if len(sample) else 0.0
    source = f"the column {column.name!r}, {reason}"
    if unit != "s":
        table.notes.append(f"{table.origin}: {column.name!r} is in {unit}, and was converted to seconds.")
    if first * seconds > _UNIX[0]:  # Beside a date, a double holds microseconds; a spreadsheet keeps milliseconds.
        return Clock(np.round((t - first) * seconds, 3 if unit in ("d", _MICRODAY) else 6), first * seconds, source)
    return Clock(t if unit == "s" else t / round(1 / seconds) if seconds < 1 else t * seconds, 0.0, source)


def _unit(column: Column) -> str | None:
    """The unit of time that a column's name or the row of units states."""
    name, bracketed = without_unit(column.name)
    last = "".join(words(name)[-1:])
    alone = len(words(name)) == 1 and len(last) < 3  # A lone `h` or `d` is a height or a distance.
    return time_unit(bracketed) or time_unit(column.unit) or (None if alone else time_unit(last))


def _unit_and_reason(
    table: Table, column: Column, t: np.ndarray, options: Options, dt: float | None
) -> tuple[str, str]:
    """The unit of a clock whose first readings are `t`, and words that say how it is known."""
    if options.time_unit and not (column.role == "time" and column.unit):
        return options.unit, f"in {options.unit}, as you gave"
    steps = np.abs(np.diff(t))
    steps = steps[steps > 0]
    stated = _unit(column)
    if not len(steps):
        return stated or "s", f"in {stated or 's'}"
    usual = np.sort(steps)[len(steps) // 2]
    step = float(steps[np.abs(steps / usual - 1) <= _JITTER].mean())
    if (dated := _unit_by_dates(table, column, options)) and dated != (stated or "s"):
        return dated, f"in {dated}, as the dates beside it show"
    if stated and not (stated == "d" and dt and _agree(step, dt)):  # A model may count in days.
        return stated, f"in {stated}, as the file says"
    if epoch := next((unit for unit in ("s", "ms", "us", "ns") if _UNIX[0] < t[0] * SECONDS[unit] < _UNIX[1]), None):
        return epoch, f"Unix time in {epoch}"
    in_days = _SPREADSHEET[0] < t[0] < _SPREADSHEET[1]
    if in_days and "dat" in column.name.lower():
        return "d", "a spreadsheet's dates in days"
    if dated:
        return "s", "in s, as the dates beside it show"
    if other := without_unit(column.name)[1] or column.unit:
        return "s", f"in {other!r}, which is not converted: read it wherever FLARE says seconds"
    if (in_days and _is_whole(step * DAY) and not _is_whole(step * 1000)) or _counts_ticks(column, t, steps):
        if fitting := [unit for unit, seconds in SECONDS.items() if dt and _agree(step * seconds, dt)]:
            return fitting[0], f"in {fitting[0]}, which fits the rate"
        units = ("s", "d") if in_days and step < 1 else ("s", "ms", "us", "ns")
        rates = ", ".join(f"{1 / (step * SECONDS[unit]):.6g} Hz in {unit}" for unit in units)
        raise FlareError(
            f"{table.origin}: {column.name!r} goes from {t[0]:.12g} in steps of {step:.6g}, and nothing gives its "
            f"unit. The rate would be {rates}. Say which, with {' or '.join(f'--time-unit {unit}' for unit in units)}."
        )
    return "s", "taken as seconds, since the file gives no unit (else give --time-unit)"


def _counts_ticks(column: Column, t: np.ndarray, steps: np.ndarray) -> bool:
    """Whether a clock seems to count a processor's milliseconds or microseconds, and not seconds."""
    step = np.median(steps)
    if (t % 1).any() or step < 4 or step in _MINUTES or step % _MINUTES[-1] == 0:
        return False
    jitters = ((steps != step) & (np.abs(steps / step - 1) <= _JITTER)).mean() > 0.1
    if column.name == "t" or column.role:  # FLARE's own files count in seconds, from any start.
        return bool(jitters)
    since_boot = t[0] > 10 * step and t[0] % step != 0
    return bool(jitters or since_boot or step >= 1000 or {"timestamp", "stamp", "ticks"} & set(words(column.name)))


def _unit_by_dates(table: Table, column: Column, options: Options) -> str | None:
    """The unit in which a clock keeps step with a column of dates in the same table."""
    for other in filter(is_dated, table.columns):
        with suppress(FlareError):
            start = replace(other, values=other.values[:_SAMPLE])
            dates = elapsed(replace(table, notes=[]), [start], options).t
            span, counted = np.nanmax(dates) - np.nanmin(dates), np.ptp(first_values(column, _SAMPLE))
            for unit, seconds in _SECONDS.items():
                if span > 0 and abs(counted * seconds - span) <= _AGREES * span + min(1, span / 4):
                    return unit
    return None


def _agree(one: float, other: float) -> bool:
    return abs(one / other - 1) <= _AGREES


def _is_whole(number: float) -> bool:
    return round(number) > 0 and abs(number - round(number)) < 0.01


def _calendar(columns: list[Column]) -> list[Column]:
    """Columns for the year, the month, the day and perhaps the hour, the minute and the second."""
    found: list[Column] = []
    for names in _CALENDAR:
        fitting = [one for one in columns if one not in found and {one.name, one.name.lower()} & set(names)]
        if not fitting:
            break
        found.append(fitting[0])
    return found if len(found) > 2 and not any(map(is_the_time, set(columns) - set(found))) else []


def _has_clock(column: Column) -> bool:
    """Whether a column of stamps tells times of day apart."""
    return (
        not column.is_text
        or len({"".join(re.findall(r"\d+:.*", cell)) for cell in column.values[:200].to_pylist()}) > 1
    )
