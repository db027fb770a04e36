"""Tables in which each channel, or each group of them, follows a time column of its own."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from flare.data.readers.bookkeeping import is_a_clock, kind_of, ticks
from flare.data.readers.cells import holds
from flare.data.readers.clock import read_clock
from flare.data.readers.dates import is_dated
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, without_unit
from flare.data.readers.units import words
from flare.data.reading import listed


def on_own_clocks(table: Table, options: Options, dt: float | None) -> Table:
    """A table like `time, a, time, b`, with each channel on the clock to its left. Any other comes back as it is."""
    columns = table.columns
    if (
        options.time
        or table.frames is not None
        or table.series
        or table.has_clocks
        or len(columns) < 4
        or columns[0].role
    ):
        return table
    stem = _stem(*columns[:2])
    starts = [at for at, pair in enumerate(pairwise(columns)) if pair[0].named and _stem(*pair) == stem]
    groups = [columns[a:b] for a, b in pairwise([*starts, len(columns)])]
    if len(groups) < 2 or not all(map(_is_timed, groups)):
        return table
    clocks = [read_clock(table, group[:1], options, dt, group[1:]) for group in groups]
    first, names = clocks[0], listed([group[0].name for group in groups])
    times = [clock.t + (clock.epoch - first.epoch) for clock in clocks]
    if all(np.array_equal(t, first.t, equal_nan=True) for t in times):
        table.notes.append(f"{table.origin}: {names} hold the same times, so only the first was kept.")
        return replace(table, columns=[columns[0], *(column for group in groups for column in group[1:])])
    table.notes.append(f"{table.origin} has several clocks, {names}; each times the columns to its right.")
    timed = [replace(column, times=t) for t, group in zip(times, groups, strict=True) for column in group[1:]]
    return replace(table, columns=timed, time_base=first.source, epoch=first.epoch)


def _stem(clock: Column, following: Column) -> list[str]:
    """The words of a name without its number and its channel: `Time.1` and `time_force` both give `time`."""
    own, channel = (words(without_unit(re.sub(r"\.\d+$", "", one.name))[0]) for one in (clock, following))
    return [word for word in own if word not in channel] or own


def _is_timed(group: list[Column]) -> bool:
    """Whether columns are a clock and then some signal."""
    clock, *others = group
    alike = is_dated(clock) or is_a_clock(clock) or (ticks(clock) and not re.search(r"\d", clock.name))
    return alike and any(holds(one) == "numbers" and kind_of(one) == "numbers" for one in others)
