"""From a table with known roles to recordings, as they were logged."""

from collections.abc import Iterator

import numpy as np

from flare.data.clean import complete, filled, long_gaps, on_grid
from flare.data.readers.cells import matches, numbers
from flare.data.readers.dates import elapsed, in_seconds, is_dated
from flare.data.readers.roles import Roles
from flare.data.readers.table import Column, Options, Table
from flare.data.sampling import count, grid_of, in_order, resample
from flare.data.split import part
from flare.data.storage import padded
from flare.data.trajectories import Record
from flare.errors import FlareError


def records_of(table: Table, roles: Roles, options: Options, dt: float | None) -> Iterator[tuple[str, Record]]:
    """Each recording with its label. `dt` is the interval to assume if nothing gives the time.

    With a history in `options`, the responses end after it, and the later cells are not looked at.
    """
    t = _times(table, roles, options)
    timed = t is not None
    rate = options.rate or table.rate
    if t is None:
        if not rate and table.frame_times is None:
            assumed = f"the rate of {1 / dt:.6g} Hz was assumed" if dt else "time is counted in samples"
            table.notes.append(f"{table.origin}: no time column, so {assumed}. Give --time or --rate to change that.")
        if skipped := (np.diff(table.rows) > 1).sum():
            table.notes.append(f"{table.origin}: empty rows in {count(skipped, 'place')} were not counted as samples.")
        step = 1 / rate if rate else dt or 1.0
    pieces = list(_pieces(table, roles, t))
    if not pieces:
        raise FlareError(f"{table.origin} holds no samples with a time. Name the right column with --time.")
    if table.frames is not None and len(pieces) > 1:
        raise FlareError(f"{table.origin} holds {len(pieces)} recordings. Give each video a table of its own.")
    times = [t[rows] if t is not None else step * np.arange(len(rows)) for _, rows in pieces]
    if table.frames is None and (options.start, options.end) != (None, None):
        pieces, times = _trimmed(table, pieces, times, options)
    seen = [rows for _, rows in pieces]
    if options.history and dt:
        ends = [min(options.history, np.searchsorted(one, one[0] + (options.history - 0.25) * dt)) for one in times]
        seen = [rows[:end] for rows, end in zip(seen, ends, strict=True)]
    every = [rows for _, rows in pieces]
    groups = (roles.inputs, every), (roles.responses, seen), ([] if options.history else roles.states, every)
    wanted = [(column, rows) for columns, parts in groups for rows in [np.concatenate(parts)] for column in columns]
    values = iter(numbers(table, wanted, options.decimal))
    arrays = []
    for columns, parts in groups:
        sizes = np.cumsum([len(rows) for rows in parts])
        block = np.column_stack([next(values) for _ in columns] or [np.empty((sizes[-1], 0))])
        arrays.append(np.split(block, sizes[:-1]))
    for (label, rows), time, u, x, s in zip(pieces, times, *arrays, strict=True):
        if timed and options.rate and table.frames is None and time[-1] > time[0]:
            _check_stated(label, grid_of(time, u).dt, options.rate)
        record = Record(time, u, x, s if s.shape[1] else None)
        yield label, record if table.frames is None else _with_frames(table, record, rows, timed, options, dt)


def _times(table: Table, roles: Roles, options: Options) -> np.ndarray | None:
    if not roles.time:
        return None
    column = roles.time[0]
    if is_dated(column):
        return elapsed(table, roles.time, options.day_first)
    rows = np.arange(len(table.rows))
    if column.is_text:  # A footer, such as a total, is no sample.
        rows = rows[: len(rows) - np.argmax(matches(column.values, "[-+\u2212']?[0-9.,].*")[::-1])]
    t = None
    try:
        (t,) = numbers(table, [(column, rows)], options.decimal)
    except FlareError:  # The other columns may show which sign is the decimal mark.
        others = [*roles.inputs, *([] if options.history else roles.responses)]
        t = numbers(table, [(one, rows) for one in (column, *others)], options.decimal)[0]
    if options.rate and table.frames is None and len(t) > 1 and np.nanmedian(np.diff(t)) == 1:  # Sample numbers.
        return padded(t / options.rate, len(table.rows))
    return padded(in_seconds(table, column, t.astype(float)), len(table.rows))


def _pieces(table: Table, roles: Roles, t: np.ndarray | None) -> Iterator[tuple[str, np.ndarray]]:
    """The label and the rows of each recording, in the order of time."""
    rows = np.arange(len(table.rows))
    if t is not None and not (timed := np.isfinite(t)).all():
        first = table.rows[timed.argmin()]
        table.notes.append(
            f"{table.origin}: {count((~timed).sum(), 'row')} without a time left out, first row {first}."
        )
        rows = rows[timed]
    for label, group in _groups(table, roles.record, rows):
        if t is None:
            yield label, group
            continue
        parts, note = in_order(t[group], lambda at, group=group: table.cell(group[at], roles.time[0]))  # type: ignore[misc]
        table.notes += [f"{label}: {note}"] if note else []
        for index, one in enumerate(parts):
            yield label if len(parts) == 1 else f"{label}, part {index + 1}", group[one]


def _trimmed(
    table: Table, pieces: list[tuple[str, np.ndarray]], times: list[np.ndarray], options: Options
) -> tuple[list[tuple[str, np.ndarray]], list[np.ndarray]]:
    """The rows and the times of each recording from `start` to `end`."""
    kept = [(label, rows, t, options.wants(t)) for (label, rows), t in zip(pieces, times, strict=True)]
    kept = [(label, rows[inside], t[inside], inside) for label, rows, t, inside in kept if inside.any()]
    if not kept:
        raise options.outside(table.origin, min(t[0] for t in times), max(t[-1] for t in times))
    if len(kept) < len(pieces):
        table.notes.append(f"{table.origin}: {count(len(pieces) - len(kept), 'recording')} outside --start and --end.")
    return [(label, rows) for label, rows, _, _ in kept], [t for _, _, t, _ in kept]


def _groups(table: Table, column: Column | None, rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if not len(rows):
        return
    if column is None:
        yield table.origin, rows
        return
    labels = np.asarray(column.values)[rows]
    given = labels != "" if column.is_text else labels == labels
    labels = labels[np.maximum.accumulate(np.where(given, np.arange(len(rows)), 0))]  # Merged cells name a record once.
    names, first, codes = np.unique(labels.astype(str) if column.is_text else labels, True, True)
    members = np.split(rows[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes))[:-1])
    for index in np.argsort(first):
        yield f"{table.origin}, record {names[index]}", members[index]


def _check_stated(label: str, dt: float, rate: float) -> None:
    if abs(dt * rate - 1) > 0.01:
        raise FlareError(
            f"{label}: the time column gives {1 / dt:.6g} Hz, but the rate was given as {rate:g}. "
            "Drop --rate, or add --time none to ignore the column."
        )


def _with_frames(
    table: Table, record: Record, rows: np.ndarray, timed: bool, options: Options, dt: float | None
) -> Record:
    """The frames of a table, with its inputs at their times."""
    assert table.frames is not None
    t, u, _, s = record
    frames, shot = table.frames, table.frame_times
    if shot is None or not (timed or table.rate or not table.columns):
        total = len(frames) if shot is None else len(shot)
        if total != len(table.rows) and not (options.history and total < len(table.rows)):
            raise FlareError(
                f"{table.origin} has {len(table.rows)} rows for {total} frames. Give one row for each frame, or give "
                "the table a time column and, for images, the frame rate with --rate."
            )
        if shot is not None and len(shot) > 1:
            t = shot[rows] if total == len(table.rows) else rows * shot[-1] / (total - 1)
        return _shown(table, Record(t, u, rows, s), t, options)
    if not table.columns:
        return _shown(table, Record(shot, np.empty((len(shot), 0)), np.arange(len(shot))), shot, options)

    record, grid = on_grid(Record(t, u, u[:, :0]), table.origin, table.notes)
    t, u = record.t if grid.ticks is None else grid.start + grid.dt * grid.ticks, record.u
    step = (shot[-1] / (len(shot) - 1) if len(shot) > 1 else dt) or grid.dt
    offset = 0.0
    if t[0] > shot[-1] / 2 or (options.history and t[0] > 0):
        table.notes.append(f"{table.origin}: its first row, at t = {t[0]:.10g}, was taken to be at the first frame.")
        shot, offset = shot + t[0], t[0]
    if options.history:
        shot = np.append(shot, shot[-1] + step * np.arange(1, (t[-1] - shot[-1]) / step + 1))
    covered = np.flatnonzero((shot >= t[0] - grid.dt / 2) & (shot <= t[-1] + grid.dt / 2))
    if len(covered) < 2:
        raise FlareError(f"{table.origin} runs from t = {t[0]:g} to {t[-1]:g}, and the frames from 0 to {shot[-1]:g}.")
    if len(covered) < len(shot) and not options.history:
        table.notes.append(f"{table.origin}: {count(len(shot) - len(covered), 'frame')} beyond its times left out.")
    shot, known = shot[covered], complete(u)
    even = t[0] + grid.dt * np.arange(round((t[-1] - t[0]) / grid.dt) + 1)
    if not known.any(axis=0).all():
        raise FlareError(f"{table.origin}: an input has no values.")
    at_frames = resample(even, filled(t, u, known, even), shot)
    for before, after in long_gaps(t, known, max(step, grid.dt)):
        at_frames[(shot > t[before]) & (shot < t[after])] = np.nan
    at_frames[
        (shot < t[known.argmax(axis=0)].max(initial=t[0]) - step)
        | (shot > t[::-1][known[::-1].argmax(axis=0)].min(initial=t[-1]) + step)
    ] = np.nan
    if not known.all():
        table.notes.append(f"{table.origin}: {count((~known).sum(), 'missing value')}; short gaps were filled.")
    if abs(grid.dt / step - 1) > 0.002:
        table.notes.append(f"{table.origin}: resampled from {1 / grid.dt:.6g} Hz to the frames' {1 / step:.6g} Hz.")
    return _shown(table, Record(shot, at_frames, covered), shot - offset, options)


def _shown(table: Table, numbered: Record, clock: np.ndarray, options: Options) -> Record:
    """A recording from `start` to `end` of `clock`, with frames in place of their numbers."""
    assert table.frames is not None
    if not (inside := options.wants(clock)).any():
        raise options.outside(table.origin, clock[0], clock[-1])
    record = part(numbered, np.flatnonzero(inside))
    numbers = record.x[: options.history] - table.first_frame
    numbers = numbers[numbers < len(table.frames)]
    run = len(numbers) and (np.diff(numbers) == 1).all()
    return record._replace(x=table.frames[numbers[0] : numbers[-1] + 1] if run else table.frames[numbers])
