"""Matching video frames with a table of inputs."""

import numpy as np

from flare.data.clean import complete, filled, long_gaps, on_grid
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.sampling import count, resample
from flare.data.split import part
from flare.data.trajectories import Record
from flare.errors import FlareError


def with_frames(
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
