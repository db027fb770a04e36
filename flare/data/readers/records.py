"""From a table with known roles to recordings, as they were logged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flare.data.readers.alignment import aligned
from flare.data.readers.cells import Rows, numbers
from flare.data.readers.clock import read_clock
from flare.data.readers.frames import with_frames
from flare.data.readers.options import Options
from flare.data.readers.roles import Roles
from flare.data.readers.table import Column, Table
from flare.data.sampling import count, grid_of, in_order
from flare.data.trajectories import Record
from flare.errors import FlareError

_BLOCK = 1 << 13


class _Piece(NamedTuple):
    """One recording in a table: what notes call it, its rows in the order of time, and their times."""

    label: str
    rows: np.ndarray
    t: np.ndarray


def records_of(table: Table, roles: Roles, options: Options, dt: float | None) -> Iterator[tuple[str, Record]]:
    """Each recording with its label. `dt` is the interval to assume if nothing gives the time.

    With a history in `options`, the responses end after it, and the later cells are not looked at. The table's
    `time_base` is set to say where the times came from.
    """
    given, stated = table, table.has_clocks and not roles.time
    if table.has_clocks:
        table, roles = aligned(table, roles, options, dt)
    if roles.time:
        others = [*roles.inputs, *([] if options.history else roles.responses)]
        clock = read_clock(table, roles.time, options, dt, others)
        pieces = list(_timed(table, roles, clock.t))
        given.time_base = table.time_base if stated and table.time_base else clock.source
    else:
        step, given.time_base = _step(table, options, dt)
        pieces = [_Piece(label, rows, step * np.arange(len(rows))) for label, rows in _recordings(table, roles)]
    if table.frame_times is not None:
        given.time_base = "the rate that you gave" if options.rate else "the stamps of the video's frames"
    if not pieces:
        raise FlareError(f"{table.origin} holds no samples with a time. Name the right column with --time.")
    if table.frames is not None and len(pieces) > 1:
        raise FlareError(f"{table.origin} holds {len(pieces)} recordings. Give each video a table of its own.")
    if table.frames is None and (options.start, options.end) != (None, None):
        pieces = _trimmed(table, pieces, options)
    for (label, rows, t), u, x, s in zip(pieces, *_channels(table, roles, pieces, options, dt), strict=True):
        record = Record(t, u, x, s if s.shape[1] else None)
        if table.frames is not None:
            record = with_frames(table, record, rows, bool(roles.time), options, dt)
        elif roles.time and options.rate and t[-1] > t[0]:
            _check_stated(label, grid_of(t, u).dt, options.rate)
        yield label, record


def groups_of(table: Table, column: Column | None, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each value of a column, in the order of its first row, with those of `rows` that have it."""
    if not len(rows):
        return
    if column is None:
        yield "", rows
        return
    labels = np.asarray(column.values)[rows]
    given = labels != "" if column.is_text else labels == labels
    if not given.all():  # Merged cells name a record once.
        labels = labels[np.maximum.accumulate(np.where(given, np.arange(len(rows)), 0))]
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    names, first, codes = np.unique(labels[starts].astype(str) if column.is_text else labels[starts], True, True)
    sizes = np.diff(starts, append=len(rows))
    if len(names) == len(starts):  # Each value has one run of rows, so nothing need be sorted.
        members = [rows[starts[at] : starts[at] + sizes[at]] for at in first]
    else:
        codes = np.repeat(codes, sizes)
        members = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    for index in np.argsort(first):
        yield str(names[index]).removesuffix("" if column.is_text else ".0"), members[index]


def _recordings(table: Table, roles: Roles, rows: np.ndarray | None = None) -> Iterator[tuple[str, np.ndarray]]:
    for name, group in groups_of(table, roles.record, np.arange(len(table.rows)) if rows is None else rows):
        yield f"{table.origin}, record {name}" if roles.record else table.origin, group


def _step(table: Table, options: Options, dt: float | None) -> tuple[float, str]:
    """The interval of a table without a time column, and where it is from."""
    if skipped := (np.diff(table.rows) > 1).sum():
        table.notes.append(f"{table.origin}: empty rows in {count(skipped, 'place')} were not counted as samples.")
    if options.rate:
        return 1 / options.rate, "the rate that you gave"
    if table.rate:
        return 1 / table.rate, table.time_base or "the rate that the file states"
    assumed = f"the rate of {1 / dt:.6g} Hz was assumed" if dt else "time is counted in samples"
    if table.frame_times is None:
        table.notes.append(f"{table.origin}: no time column, so {assumed}. Give --time or --rate to change that.")
    return dt or 1.0, f"none in the file; {assumed}"


def _timed(table: Table, roles: Roles, t: np.ndarray) -> Iterator[_Piece]:
    """The recordings in a table with the times `t`."""
    if not (timed := np.isfinite(t)).all():
        first = table.rows[timed.argmin()]
        table.notes.append(
            f"{table.origin}: {count((~timed).sum(), 'row')} without a time left out, first row {first}."
        )
    for label, group in _recordings(table, roles, np.flatnonzero(timed)):
        times = t[_run(group)]
        if not (times[1:] < times[:-1]).any():
            yield _Piece(label, group, times)
            continue
        parts, note = in_order(times, lambda at, group=group: table.cell(group[at], roles.time[0]))  # type: ignore[misc]
        table.notes.append(f"{label}: {note}")
        for index, part in enumerate(parts):
            yield _Piece(label if len(parts) == 1 else f"{label}, part {index + 1}", group[part], times[part])


def _trimmed(table: Table, pieces: list[_Piece], options: Options) -> list[_Piece]:
    """Each recording from `start` to `end`."""
    kept = [_Piece(label, rows[inside], t[inside]) for label, rows, t in pieces if (inside := options.wants(t)).any()]
    if not kept:
        raise options.outside(table.origin, min(one.t[0] for one in pieces), max(one.t[-1] for one in pieces))
    if len(kept) < len(pieces):
        table.notes.append(f"{table.origin}: {count(len(pieces) - len(kept), 'recording')} outside --start and --end.")
    return kept


def _channels(
    table: Table, roles: Roles, pieces: list[_Piece], options: Options, dt: float | None
) -> Iterator[list[np.ndarray]]:
    """The inputs of each recording, then the responses of each, then the true states."""
    every = seen = [piece.rows for piece in pieces]
    if options.history and dt:
        ends = (min(options.history, np.searchsorted(t, t[0] + (options.history - 0.25) * dt)) for _, _, t in pieces)
        seen = [rows[:end] for rows, end in zip(every, ends, strict=True)]
    groups = (roles.inputs, every), (roles.responses, seen), ([] if options.history else roles.states, every)
    wanted = [
        (column, rows) for columns, parts in groups for rows in [_run(np.concatenate(parts))] for column in columns
    ]
    values = iter(numbers(table, wanted, options.decimal))
    for columns, parts in groups:
        sizes = np.cumsum([len(rows) for rows in parts])
        yield np.split(_stacked([next(values) for _ in columns], sizes[-1]), sizes[:-1])


def _stacked(columns: list[np.ndarray], rows: int) -> np.ndarray:
    """Like `np.column_stack`, but by blocks of rows that stay in the processor's cache."""
    matrix = np.empty((rows, len(columns)), np.result_type(*{one.dtype for one in columns} or {np.dtype(float)}))
    for start in range(0, rows, _BLOCK):
        for index, column in enumerate(columns):
            matrix[start : start + _BLOCK, index] = column[start : start + _BLOCK]
    return matrix


def _run(rows: np.ndarray) -> Rows:
    """Rows as a slice, which copies nothing, if they follow one another."""
    following = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if following else rows


def _check_stated(label: str, dt: float, rate: float) -> None:
    if abs(dt * rate - 1) > 0.01:
        raise FlareError(
            f"{label}: the time column gives {1 / dt:.6g} Hz, but the rate was given as {rate:g}. Drop --rate; or give "
            "the column's unit with --time-unit; or add --time none to ignore the column."
        )
