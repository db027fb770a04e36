"""The unit of a clock: as stated, as other things in the file show it, or else asked for where it is in doubt."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from flare.data.readers.bookkeeping import first_values
from flare.data.readers.dates import elapsed, is_dated
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, without_unit
from flare.data.readers.units import DAY, SECONDS, time_unit, words
from flare.errors import FlareError

UNIX = 1e9, 4e9  # Seconds from 1970 to the years 2001 and 2096.
# The years 1982 and 2064 in days: as spreadsheets count, as MATLAB's datenum does, and as Julian dates.
_DAY_COUNTS = (30_000, 60_000), (723_960, 753_960), (2_445_018, 2_475_018)
MICRODAY = "millionths of a day"  # What WinCC's Time_ms counts.
CLOCK_SECONDS = SECONDS | {MICRODAY: DAY / 1e6}
SAMPLE = 2000  # The rows from which the unit is judged.
_AGREES = 0.03  # Far closer than any two units, and wider than a clock's drift or rounding.
_JITTER = 0.3  # Steps within this share of the usual one are not gaps.
# Loggers that count in whole seconds take these intervals, or multiples of the last.
_MINUTES = (60, 120, 180, 240, 300, 360, 600, 900, 1200, 1800, 3600)


def stated_unit(column: Column) -> str | None:
    """The unit of time that a column's name or the row of units states."""
    name, bracketed = without_unit(column.name)
    named = words(re.sub(r"(?i)^(t|time)(?=[mun]s$)", r"\1_", name))
    # A lone `h` or `d` is a height or a distance, and `min` or `s` in the midst of a name may be anything.
    plain = [word for word in named if word in ("ms", "us", "µs", "ns", "msec", "usec", "nsec", "millis", "micros")]
    last = [word for word in named[-1:] if len(named) > 1 or len(word) > 2]
    return next(filter(None, map(time_unit, (bracketed, column.unit, *last, *plain))), None)


def unit_and_reason(table: Table, column: Column, t: np.ndarray, options: Options, dt: float | None) -> tuple[str, str]:
    """The unit of a clock whose first readings are `t`, and words that say how it is known."""
    if options.time_unit and not (column.role == "time" and column.unit):
        return options.unit, f"in {options.unit}, as you gave"
    steps = np.abs(np.diff(t))
    steps = steps[steps > 0]
    stated = stated_unit(column)
    if not len(steps):
        return stated or "s", f"in {stated or 's'}"
    usual = np.sort(steps)[len(steps) // 2]
    step = float(steps[np.abs(steps / usual - 1) <= _JITTER].mean())
    if (dated := _unit_by_dates(table, column, options)) and dated != (stated or "s"):
        return dated, f"in {dated}, as the dates beside it show"
    if stated and not (stated == "d" and dt and _agree(step, dt)):  # A model may count in days.
        return stated, f"in {stated}, as the file says"
    if epoch := next((unit for unit in ("s", "ms", "us", "ns") if UNIX[0] < t[0] * SECONDS[unit] < UNIX[1]), None):
        return epoch, f"Unix time in {epoch}"
    in_days = any(first < t[0] < last for first, last in _DAY_COUNTS)
    if in_days and "dat" in column.name.lower():
        return "d", "dates in days"
    if dated:
        return "s", "in s, as the dates beside it show"
    if other := without_unit(column.name)[1] or column.unit:
        return "s", f"in {other!r}, which is not converted: read it wherever FLARE says seconds"
    if table.rate and not (t % 1).any() and not _agree(step, 1 / table.rate):
        if fitting := [unit for unit, seconds in SECONDS.items() if _agree(step * seconds, 1 / table.rate)]:
            return fitting[0], f"in {fitting[0]}, which fits {table.time_base}"
        raise FlareError(
            f"{table.origin}: {column.name!r} has steps of {step:.6g} and no unit, but {table.time_base} gives "
            f"{table.rate:.6g} Hz. Give --time none to go by that rate, or the column's unit with --time-unit."
        )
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
    return bool(
        jitters or since_boot or step >= 1000 or {"timestamp", "stamp", "tick", "ticks"} & set(words(column.name))
    )


def _unit_by_dates(table: Table, column: Column, options: Options) -> str | None:
    """The unit in which a clock keeps step with a column of dates in the same table."""
    for other in filter(is_dated, table.columns):
        with suppress(FlareError):
            start = replace(other, values=other.values[:SAMPLE])
            dates = elapsed(replace(table, notes=[]), [start], options).t
            span, counted = np.nanmax(dates) - np.nanmin(dates), np.ptp(first_values(column, SAMPLE))
            for unit, seconds in CLOCK_SECONDS.items():
                if span > 0 and abs(counted * seconds - span) <= _AGREES * span + min(1, span / 4):
                    return unit
    return None


def _agree(one: float, other: float) -> bool:
    return abs(one / other - 1) <= _AGREES


def _is_whole(number: float) -> bool:
    return round(number) > 0 and abs(number - round(number)) < 0.01
