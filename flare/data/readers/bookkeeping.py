"""Telling a logger's own columns, its clocks and counters, from what it measured.

A column is judged by its name and its behaviour together: a signal may rise as steadily as a clock, and one named
`response_time` need not be a clock at all.
"""

import re

import numpy as np

from flare.data.readers.cells import numbers
from flare.data.readers.table import TIME, Column, Table, without_unit
from flare.data.readers.units import words
from flare.errors import FlareError

_CLOCKS = {"time", "times", "timestamp", "stamp", "clock", "epoch", "uptime", "runtime", "elapsed", "datetime", "date"}
_CLOCKS |= {"millis", "micros", "tout", "utc", "secs", "nsecs", "nanosec", "zeit"}
_COUNTERS = {"number", "num", "no", "nr", "index", "idx", "id", "seq", "sequence", "counter", "cycle", "step", "frame"}
_COUNTERS |= {"iteration", "iter", "sample", "scan", "sweep", "line", "row", "packet", "segment", "dataset", "status"}
_NUMBERINGS = {"iteration", "iter", "seq", "sequence", "no", "line", "row", "packet", "frame"}  # These may skip.
_CALENDAR = {"year", "month", "day", "doy", "hour", "minute", "second", "weekday"}
_FIRST_ROWS = 200  # Enough to see how a column behaves, and cheap in a file with thousands of columns.
_MANY_ROWS = 2000
_MOSTLY = 0.8  # The share of steps that must fit, where the rest may be lost rows or the starts of recordings.


def first_values(column: Column, samples: int = _FIRST_ROWS) -> np.ndarray:
    """The numbers in the first rows of a column; none if they are not numbers."""
    rows = np.arange(min(len(column.values), samples))
    for decimal in (None, ","):
        try:
            (values,) = numbers(Table("", [], rows), [(column, rows)], decimal)
        except FlareError:
            continue
        return values[np.isfinite(values)]
    return np.empty(0)


def counts_rows(column: Column) -> bool:
    """Whether a column numbers the rows, perhaps anew in each recording or with a few rows gone."""
    steps = np.diff(first_values(column))
    return len(steps) > 2 and (steps % 1 == 0).all() and (steps == 1).mean() > _MOSTLY and (steps != 0).all()


def ticks(column: Column) -> bool:
    """Whether a column rises as only a clock does."""
    steps = np.diff(first_values(column, _MANY_ROWS))
    if len(steps) < 4 or (usual := np.median(steps)) <= 0:
        return False
    regular = steps[np.abs(steps / usual - 1) < 0.6]
    if len(regular) <= 0.9 * len(steps):
        return False
    early, late = np.array_split(regular, 2)  # A slow signal bends, by more than jitter explains.
    return bool(abs(early.mean() - late.mean()) <= 0.001 * usual + 4 * np.diff(regular).std() / np.sqrt(len(regular)))


def is_the_time(column: Column) -> bool:
    """Whether a column has one of the usual names of the time. A `T` must also behave so: it may be a temperature."""
    name = without_unit(column.name)[0]
    if not TIME.fullmatch(name):
        return False
    if name.startswith("T") and not name[1:2].isalpha():
        return len(first_values(column)) < 4 or ticks(column)
    return name.lower() in ("t", "time") or bool(np.diff(first_values(column)).any())


def is_a_clock(column: Column) -> bool:
    """Whether a column is some clock, such as `Step Time (h)`, `header.stamp` or `t2`."""
    name = without_unit(column.name)[0].rpartition("/")[2] or column.name
    if _is_measured(column.name):
        return False
    if is_the_time(column):
        return bool((np.diff(first_values(column)) < 0).sum() < 5)
    if _CLOCKS & set(words(without_unit(column.name)[0])):
        steps = np.diff(first_values(column, _MANY_ROWS))
        return bool(steps.any() and (steps > 0).sum() >= _MOSTLY * (steps != 0).sum())
    return re.match(r"t(\d|_|$)", name) is not None and ticks(column)


def is_a_counter(column: Column) -> bool:
    """Whether a column is named as a counter is, and holds whole numbers that seldom change, or mostly count up."""
    name, unit = without_unit(column.name)
    named = words(name)
    if (
        unit
        or _is_measured(name)
        or not ({*named[-1:]} & (_COUNTERS | _CALENDAR) or named[:1] in (["step"], ["cycle"]))
    ):
        return False
    values = first_values(column, len(column.values))
    steps = np.diff(values)
    if not len(steps) or (values % 1).any():
        return False
    rolls_over = (steps < -1) & (values[:-1] == values.max()) & (values[1:] == values.min())
    skips = (steps > 0) & (named[-1] in _NUMBERINGS)
    return bool((np.isin(steps, (0, 1)) | rolls_over | skips).mean() >= _MOSTLY)


def kind_of(column: Column) -> str:
    """What a column of numbers holds: "times", "row numbers", "counters", or else "numbers"."""
    if is_a_clock(column) or (without_unit(column.name)[0] == "dt" and (first_values(column)[1:] > 0).all()):
        return "times"
    return "row numbers" if counts_rows(column) else "counters" if is_a_counter(column) else "numbers"


def _is_measured(name: str) -> bool:
    """Whether a name marks a response, as `y_step` does."""
    return re.match(r"y\d*_", name) is not None
