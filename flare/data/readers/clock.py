"""The time base of a table: which column holds the time, in which unit, and how that is known."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flare.data.readers.bookkeeping import counts_rows, first_values, is_a_clock, is_the_time, ticks
from flare.data.readers.cells import matches, numbers
from flare.data.readers.clock_unit import CLOCK_SECONDS, MICRODAY, SAMPLE, UNIX, stated_unit, unit_and_reason
from flare.data.readers.counting import completes, part_of_second, unpacked, unwrapped
from flare.data.readers.dates import Clock, elapsed, from_calendar, is_dated
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table
from flare.data.readers.units import words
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
_COUNTER_BITS = 16, 24, 32


def find_clock(table: Table, free: list[Column], options: Options) -> list[Column]:
    """The columns among `free` that hold the time: one; a date and a time of day; or the parts of a date.

    A last column may hold the milliseconds, microseconds or nanoseconds beyond the whole seconds of the others.
    """
    for part in filter(part_of_second, free):
        whole = _find(replace(table, notes=[]), [column for column in free if column is not part], options)
        if whole and completes(part, whole[-1]):
            return [*whole, part]
    return _find(table, free, options)


def _find(table: Table, free: list[Column], options: Options) -> list[Column]:
    if parts := _calendar(free):
        return parts
    dated = [column for column in free if is_dated(column)]
    numeric = [column for column in free if column not in dated]
    if named := sorted(filter(is_the_time, numeric), key=lambda one: (_is_index(one), _stands_still(one))):
        return named[:1]
    if len(dated) > 1:
        days, hours = sorted(dated[:2], key=_has_clock)
        return [days, hours] if days.is_text and _has_clock(hours) > _has_clock(days) else dated[:1]
    if dated:
        return dated
    if others := [column for column in numeric if is_a_clock(column) and not _is_index(column)]:
        return [min(others, key=lambda column: (np.diff(first_values(column, len(column.values))) <= 0).sum())]
    first = next((column for column in free[:2] if len(first_values(column)) and not _is_index(column)), None)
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
    column, part = columns[0], columns[-1]
    if len(columns) > 1 and (seconds := part_of_second(part)):
        t, epoch, source = read_clock(table, columns[:-1], replace(options, time_unit="s", rate=None), dt, others)
        (counts,) = numbers(table, [(part, slice(None))], options.decimal)
        first = 0.0 if not epoch else seconds * counts[np.isfinite(counts).argmax()]
        source = f"{source.removesuffix(', in s, as you gave')}, with the rest of the second in {part.name!r}"
        return Clock(t + (seconds * counts - first), epoch + first, source)
    if len(columns) > 2:
        parts = numbers(table, [(one, slice(None)) for one in columns], options.decimal)
        return from_calendar(parts)._replace(source=f"the columns {listed([one.name for one in columns])}")
    if is_dated(column):
        return elapsed(table, columns, options)
    rows = slice(len(column.values))
    if column.is_text:  # A footer, such as a total, is no sample.
        rows = slice(rows.stop - int(np.argmax(matches(column.values, "[-+\u2212']?[0-9.,].*")[::-1])))
    try:
        (t,) = numbers(table, [(column, rows)], options.decimal)
    except FlareError:
        t = numbers(table, [(one, rows) for one in (column, *others)], options.decimal)[0]
    t = padded(t.astype(float, copy=False), len(column.values))
    if not (options.time_unit or stated_unit(column)) and (digits := unpacked(t)):
        t, first = digits[0], digits[0][np.isfinite(t).argmax()]
        return Clock(t - first, first, f"the column {column.name!r}, as {digits[1]} (else give --time-unit)")
    for bits in _COUNTER_BITS:
        if (whole := unwrapped(t, 2.0**bits)) is not None:
            table.notes.append(f"{table.origin}: {column.name!r} overflows its {bits} bits, and was counted on.")
            t = whole
    sample = t[:SAMPLE][np.isfinite(t[:SAMPLE])]
    rate = options.rate if table.frames is None else None
    if rate and not options.time_unit and len(sample) > 1 and np.median(np.diff(sample)) == 1:
        return Clock(t / rate, 0.0, f"the sample numbers in {column.name!r}, at the rate that you gave")
    unit, reason = unit_and_reason(table, column, sample, options, 1 / rate if rate else dt)
    seconds, first = CLOCK_SECONDS[unit], sample[0] if len(sample) else 0.0
    source = f"the column {column.name!r}, {reason}"
    if unit != "s":
        table.notes.append(f"{table.origin}: {column.name!r} is in {unit}, and was converted to seconds.")
    if first * seconds > UNIX[0]:  # Beside a date, a double holds microseconds; a spreadsheet keeps milliseconds.
        return Clock(np.round((t - first) * seconds, 3 if unit in ("d", MICRODAY) else 6), first * seconds, source)
    return Clock(t if unit == "s" else t / round(1 / seconds) if seconds < 1 else t * seconds, 0.0, source)


def _is_index(column: Column) -> bool:
    """Whether a column only numbers the rows."""
    return counts_rows(column) and not stated_unit(column) and not unpacked(first_values(column))


def _stands_still(column: Column) -> bool:
    """Whether a clock mostly repeats itself, as the date does beside the time of day."""
    steps = np.diff(first_values(column))
    return bool(2 * np.count_nonzero(steps) < len(steps))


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
