"""Clocks that do not simply count up: dates packed into digits, seconds in two columns, and counters that overflow."""

import re

import numpy as np

from flare.data.readers.bookkeeping import first_values
from flare.data.readers.table import Column, without_unit
from flare.data.readers.units import DAY, SECONDS, time_unit, words

_SAMPLE = 2000
_FORMS = {8: "yyyymmdd", 10: "yyyymmddhh", 12: "yyyymmddhhmm", 14: "yyyymmddhhmmss"}


def unpacked(t: np.ndarray) -> tuple[np.ndarray, str] | None:
    """The seconds that numbers such as 20240305 or 235959.5 stand for, and their form; None for a plain count."""
    known = np.isfinite(t)
    if not known.any() or not 0 <= t[known.argmax()] < 1e14:
        return None
    digits = len(str(int(t[known.argmax()])))
    decode = _time_of_day if digits <= 6 else _date if digits in _FORMS else None
    if decode is None or decode(t[known][:_SAMPLE], digits) is None:
        return None
    if (found := decode(t[known], digits)) is None:
        return None
    seconds = np.full(len(t), np.nan)
    seconds[known] = found
    return seconds, _FORMS.get(digits, "hhmmss")


def _date(t: np.ndarray, digits: int) -> np.ndarray | None:
    days, clock = np.divmod(t * 10.0 ** (14 - digits), 1e6)
    year, month, day = days // 10_000, days // 100 % 100, days % 100
    valid = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    if not valid.all() or (digits < 14 and (t % 1).any()) or (seconds := _sexagesimal(clock)) is None:
        return None
    months = (12 * (year - 1970) + month - 1).astype(int).astype("M8[M]")
    return DAY * (months.astype("M8[D]").astype(float) + day - 1) + seconds


def _time_of_day(t: np.ndarray, _digits: int) -> np.ndarray | None:
    """Any small count has valid digits, so these must jump at the turn of a minute, and not once they are decoded."""
    if len(t) < 3 or (seconds := _sexagesimal(t)) is None:
        return None
    steps, turns = np.diff(seconds) % DAY, np.diff(t // 100) != 0
    if not turns.any() or turns.all() or not 0 < steps[turns].max() <= 1.5 * steps[~turns].max():
        return None
    return seconds[0] + np.append(0, np.cumsum(steps)) if steps.max() < 30 else None


def _sexagesimal(hhmmss: np.ndarray) -> np.ndarray | None:
    hour, minute, second = hhmmss // 10_000, hhmmss // 100 % 100, hhmmss % 100
    valid = (hour >= 0) & (hour <= 24) & (minute < 60) & (second < 60)
    return 3600 * hour + 60 * minute + second if valid.all() else None


def part_of_second(column: Column) -> float | None:
    """The seconds in one count of a column that may hold what a clock has beyond whole seconds, as `nanosec` does."""
    name, bracketed = without_unit(column.name)
    last = re.sub("^millitm$", "ms", "".join(words(name)[-1:]))
    seconds = SECONDS[time_unit(last) or time_unit(bracketed) or "s"]
    if seconds >= 1:
        return None
    values = first_values(column, _SAMPLE)
    within = len(values) and values.min() >= 0 and values.max() * seconds < 1 and not (values % 1).any()
    return seconds if within else None


def completes(part: Column, clock: Column) -> bool:
    """Whether `part` rises while `clock` stands still, and falls when that moves on."""
    cells, values = np.asarray(clock.values[:_SAMPLE]), first_values(part, _SAMPLE)
    if len(cells) != len(values):
        return False
    still, rises = cells[1:] == cells[:-1], np.diff(values) >= 0
    return bool(still.any() and rises[still].all() and not rises[~still].any() and np.ptp(values) > 0)


def unwrapped(t: np.ndarray, turn: float, where: np.ndarray | bool = True) -> np.ndarray | None:
    """A clock without its falls by `turn`, if that leaves about the usual step in their place; None if it has none."""
    falls = np.flatnonzero((t[1:] < t[:-1]) & where)
    if not len(falls) or not len(rises := (steps := np.diff(t))[steps > 0]):
        return None
    usual = np.median(rises)
    falls = falls[np.abs(steps[falls] + turn - usual) <= usual / 2]
    return t + turn * np.searchsorted(falls, np.arange(len(t))) if len(falls) else None
