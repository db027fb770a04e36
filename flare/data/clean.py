"""From recordings as they were logged to recordings at one even rate with nothing missing."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np

from flare.data.losses import Losses
from flare.data.reading import Reading, listed
from flare.data.sampling import (
    LONGEST_GAP,
    Grid,
    between_ticks,
    blend,
    count,
    grid_of,
    in_order,
    interpolate,
    is_stepwise,
    resample,
    steady_grid,
)
from flare.data.split import SHORTEST, part
from flare.data.storage import blocks
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

FEWEST = 32  # Samples in all.
BRIEFEST = 3  # One sample to start from, and two that show a rate of change.


def clean(
    data: Trajectories, labels: Sequence[str] | None = None, dt: float | None = None, holes: bool = False
) -> Reading:
    """Sample evenly at one rate, fill short gaps and cut at long ones. A sound recording is passed on as it is.

    Args:
        data: The recordings.
        labels: What notes and errors call each of them.
        dt: The sampling interval of a fitted model. Recordings at another are then refused, and not resampled.
        holes: Whether responses that were not measured stay NaN. Only the lack of all of them is then a gap.
    """
    labels = labels or [f"Recording {index + 1}" for index in range(len(data))]
    notes: list[str] = []
    brief = np.median(data.lengths) < 2 * SHORTEST  # Then short runs are the data, and not scraps of it.
    losses = Losses(2 if dt else BRIEFEST if brief else SHORTEST)
    logged = []
    for label, whole in zip(labels, data, strict=True):
        for run in _ordered(whole, label, notes):
            for record, grid in _even_stretches(_without_events(run, label, notes), label, losses, notes):
                logged.append((label, record, grid))
    rates = sorted((grid.dt, len(record.t)) for _, record, grid in logged)
    middle = np.searchsorted(np.cumsum([size for _, size in rates]), sum(size for _, size in rates) / 2)
    records, used = [], set()
    for label, record, grid in logged:
        if dt:
            check_rate(grid, dt, label)
        for piece in _pieces(record, grid, dt or rates[middle][0], data, label, losses, notes, holes):
            if losses.keeps(label, len(piece.t)):
                records.append(piece)
                used.add(label)
    notes += losses.notes(data, len(set(labels) - used), sum(len(record.t) for record in records))
    usable = sum(len(record.t) for record in records)
    if usable < (1 if dt else FEWEST):
        wide = len(data.response_names) > max(FEWEST, *data.lengths)
        advice = "Give a longer recording." + " If each row is a channel, transpose the table." * wide
        raise FlareError(
            f"Too little data: {usable} of {count(sum(data.lengths), 'sample')} can be used, and FLARE needs at least "
            f"{FEWEST}, in stretches of {losses.shortest} or more. {advice} "
            f"{' '.join(notes[:3])}".strip()
        )
    same = len(records) == len(data) and all(a.t is b.t for a, b in zip(records, data, strict=True))
    cleaned = data if same else data.with_records(records)
    return Reading(cleaned, notes + ([] if dt else _idle_channels(cleaned)))


def on_grid(record: Record, label: str, notes: list[str]) -> tuple[Record, Grid]:
    """The grid of a recording whose time never falls. Samples that were logged twice are dropped."""
    t = record.t
    if t[-1] == t[0]:
        raise FlareError(f"{label}: time stands still at {t[0]:.12g}. Name the right time column, or give the rate.")
    if grid := steady_grid(t):
        return record, grid
    signal = _signal(record)
    grid = grid_of(t, signal)
    repeats = np.diff(t) == 0
    if not repeats.any():
        return record, grid
    if grid.ticks is not None and repeats.sum() >= 5 and np.diff(signal, axis=0)[repeats].any():
        if (spaced := between_ticks(t, grid)) is None:
            raise FlareError(f"{label}: the stamps change only once, and show no rate. Give --time none and --rate.")
        notes.append(f"{label}: the time stamps are coarser than the sampling; the samples were spaced evenly.")
        return record, spaced
    if repeats.mean() > 0.2 and np.nan_to_num(np.diff(signal, axis=0)[repeats]).any():
        raise FlareError(
            f"{label}: {repeats.sum()} samples share their time with the one before, first at t = "
            f"{t[1:][repeats][0]:.12g}. If they are evenly spaced, give --time none and --rate."
        )
    notes.append(f"{label}: {count(repeats.sum(), 'sample')} with a repeated time stamp left out.")
    return on_grid(part(record, np.flatnonzero(np.append(True, ~repeats))), label, notes)


def check_rate(grid: Grid, dt: float, label: str) -> None:
    if not grid.runs_at(dt):
        raise FlareError(
            f"{label} has a sample every {grid.dt:.6g} ({1 / grid.dt:.6g} Hz), but the model's rate is one every "
            f"{dt:.6g} ({1 / dt:.6g} Hz). Check the unit of time, or resample the file to the model's rate."
        )


def complete(values: np.ndarray) -> np.ndarray:
    """Which cells of vectors hold a number, (T, n); or which frames are whole, (T, 1)."""
    if values.ndim == 2:
        return np.isfinite(values)
    whole = [np.isfinite(values[block]).all(axis=tuple(range(1, values.ndim))) for block in blocks(values)]
    return np.concatenate(whole)[:, None]


def filled(t: np.ndarray, values: np.ndarray, known: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """`values` at the times `grid`, from the cells marked as `known`."""
    if values.ndim > 2:
        return blend(t[known[:, 0]], values, np.flatnonzero(known[:, 0]), grid)
    result = np.full((len(grid), values.shape[1]), np.nan, np.result_type(values.dtype, np.float32))
    whole = known.all(axis=0)
    for channels in (np.flatnonzero(whole), *np.flatnonzero(~whole)[:, None]):
        if len(channels) and (rows := known[:, channels[0]]).any():
            given = values[rows][:, channels].astype(float)
            result[:, channels] = interpolate(t[rows], given, grid)
            for index in np.flatnonzero(is_stepwise(given)):  # A spline would ring around each step.
                result[:, channels[index]] = np.interp(grid, t[rows], given[:, index])
    return result


def long_gaps(t: np.ndarray, known: np.ndarray, dt: float) -> Iterator[tuple[int, int]]:
    """The pairs of samples between which a channel is silent too long for its own rate."""
    for rows in (np.arange(len(t)), *(np.flatnonzero(column) for column in known.T[~known.all(axis=0)])):
        steps = np.diff(t[rows])
        usual = max(dt, np.median(steps)) if len(steps) > SHORTEST else dt
        yield from ((rows[k], rows[k + 1]) for k in np.flatnonzero(steps > (LONGEST_GAP + 1.5) * usual))


def _ordered(record: Record, label: str, notes: list[str]) -> list[Record]:
    if not (timed := np.isfinite(record.t)).all():
        notes.append(f"{label}: {count((~timed).sum(), 'sample')} without a time left out.")
        record = part(record, np.flatnonzero(timed))
    if not (record.t[1:] < record.t[:-1]).any():
        return [record]
    pieces, note = in_order(record.t, lambda sample: f"{label}, sample {sample + 1}")
    notes.append(f"{label}: {note}")
    return [part(record, piece) for piece in pieces]


def _without_events(record: Record, label: str, notes: list[str]) -> Record:
    """Without the empty rows that a logger writes for an event, between its samples."""
    if record.x.ndim > 2 or not record.x.size or np.isfinite(record.x[:, 0]).all():
        return record
    sampled = np.isfinite(record.x).any(axis=1) | np.isfinite(record.u).any(axis=1)
    t = record.t[sampled]
    if len(t) < SHORTEST:
        return record
    after = np.searchsorted(t, record.t).clip(1, len(t) - 1)
    events = ~sampled & (record.t > t[0]) & (record.t < t[-1]) & (t[after] - t[after - 1] < 1.5 * np.median(np.diff(t)))
    if not events.any():
        return record
    notes.append(f"{label}: {count(events.sum(), 'row')} without values, between the samples, left out.")
    return part(record, np.flatnonzero(~events))


def _even_stretches(record: Record, label: str, losses: Losses, notes: list[str]) -> list[tuple[Record, Grid]]:
    """A logger that was paused resumes on a grid of its own, so the stretches between pauses are taken singly."""
    if not losses.keeps(label, len(record.t)):
        return []
    if grid := steady_grid(record.t):
        return [(record, grid)]
    t, steps = record.t, np.diff(record.t)
    usual = np.median(steps[steps > 0]) if steps.any() else 0.0
    cuts = np.flatnonzero(steps > (LONGEST_GAP + 1.5) * usual) + 1
    stretches = [part(record, slice(*ends)) for ends in pairwise([0, *cuts, len(t)])]
    long = (one for one in stretches if len(one.t) >= SHORTEST and one.t[-1] > one.t[0])
    coarse = len(cuts) and not steps.all() and grid_of(t, _signal(record)).ticks is not None  # The jumps are rounding.
    if not len(cuts) or coarse or any(grid_of(one.t, _signal(one)).ticks is None for one in long):
        return [on_grid(record, label, notes)]
    losses.split(label, [(t[cut - 1], t[cut]) for cut in cuts])
    return [on_grid(one, label, notes) for one in stretches if losses.keeps(label, len(one.t))]


def _signal(record: Record) -> np.ndarray:
    """A few channels, which are enough to tell one sample from the next."""
    return np.hstack([record.u[:, :16], record.x[:, :16]]) if record.x.ndim == 2 else record.u


def _pieces(
    record: Record, grid: Grid, dt: float, data: Trajectories, label: str, losses: Losses, notes: list[str], holes: bool
) -> list[Record]:
    """The stretches of one recording that have no long gap, sampled every `dt`."""
    size = len(record.t)
    same_rate = grid.runs_at(dt)
    own = dt if same_rate else grid.dt
    t = record.t if grid.ticks is None else own * grid.ticks + grid.start
    known = np.hstack([complete(record.u), complete(record.x)])
    names = [*data.input_names, *(data.response_names or ["frames"])]
    if holes := holes and record.x.ndim == 2:
        known = np.hstack([complete(record.u), complete(record.x).any(axis=1, keepdims=True)])
        names = [*data.input_names, names[-1] if record.x.shape[1] == 1 else "any response"]
        if np.isinf(record.x).any():
            record = record._replace(x=np.where(np.isinf(record.x), np.nan, record.x))
    if grid.ticks is not None and grid.ticks[-1] == size - 1 and known.all() and same_rate:
        return [
            record
            if all(np.abs(t[at] - record.t[at]).max() <= 1e-6 * dt for at in blocks(t, 1 << 16))
            else record._replace(t=t)
        ]
    if not known.any(axis=0).all():
        losses.lacks(label, names[known.any(axis=0).argmin()], size)
        return []
    if grid.ticks is None:
        steps = np.diff(t)
        notes.append(f"{label}: irregular time stamps (steps of {steps.min():.3g} to {steps.max():.3g}), resampled.")
    if not same_rate:
        notes.append(f"{label}: resampled from {1 / own:.6g} Hz to the {1 / dt:.6g} Hz of the other recordings.")

    first, last = known.argmax(axis=0).max(), size - 1 - known[::-1].argmax(axis=0).max()
    if edges := first + size - 1 - last:
        losses.trims(label, min(edges, size))
    spans, gaps = [], []
    for before, after in sorted({*long_gaps(t, known, own), (last, size)}):
        if first <= min(before, last):
            spans.append(slice(first, min(before, last) + 1))
            if after <= last:
                gaps.append((t[before], t[after]))
        first = max(first, after)
    losses.split(label, gaps)

    pieces, cells, rows = [], np.zeros(len(names), int), 0
    for span in spans:
        times = t[span][0] + own * np.arange(int((t[span][-1] - t[span][0]) / own + 0.25) + 1)
        piece = logged = part(record._replace(t=t), span)
        if not known[span].any(axis=0).all() or not losses.keeps(label, len(times)):
            continue
        cells += (~known[span]).sum(axis=0)
        rows += 0 if grid.ticks is None else len(times) - len(t[span])
        if grid.ticks is None or len(times) != len(piece.t) or not known[span].all():
            piece = _moved(piece, times, lambda t, values, to: filled(t, values, complete(values), to))
        if not same_rate:
            piece = _moved(piece, times[0] + dt * np.arange(int((times[-1] - times[0]) / dt + 1e-6) + 1), _at_rate)
        pieces.append(_with_holes(piece, logged, max(dt, own), grid.ticks is None) if holes else piece)
    losses.fills(label, rows, dict(zip(data.input_names if holes else names, cells, strict=False)))
    return pieces


def _with_holes(piece: Record, logged: Record, step: float, irregular: bool) -> Record:
    """`piece` with NaN for each response that was not `logged` near its time."""
    after = np.searchsorted(logged.t, piece.t).clip(1, len(logged.t) - 1)
    nearest = after - (piece.t - logged.t[after - 1] < logged.t[after] - piece.t)
    near = np.abs(logged.t[nearest] - piece.t) <= (1.5 if irregular else 0.51) * step
    seen = np.isfinite(logged.x)[nearest] & near[:, None]
    return piece if seen.all() else piece._replace(x=np.where(seen, piece.x, np.nan))


def _moved(record: Record, times: np.ndarray, move: Callable[..., np.ndarray]) -> Record:
    t, u, x, s = record
    return Record(times, move(t, u, times), move(t, x, times), None if s is None else move(t, s, times))


def _at_rate(t: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    return resample(t, values, times) if values.ndim == 2 else blend(t, values, np.arange(len(t)), times)


def _idle_channels(data: Trajectories) -> list[str]:
    """Notes on channels that are constant or repeat another."""
    seen: dict[bytes, list[tuple[str, list[np.ndarray]]]] = {}
    constant, copies, stride = [], [], max(1, sum(data.lengths) // 256)
    for names, records in ((data.input_names, data.u), (data.response_names, data.x)):
        # Only channels that agree in a few hundred samples are compared in full.
        glance = np.concatenate([one[::stride] for one in records]) if names else records[0]
        for index, name in enumerate(names):
            channel = [one[:, index] for one in records]
            alike = seen.setdefault(glance[:, index].tobytes(), [])
            if not any((one != one[0]).any() for one in channel):
                constant.append(name)
            elif first := next((other for other, its in alike if all(map(np.array_equal, its, channel))), None):
                copies.append(f"{name} = {first}")
            else:
                alike.append((name, channel))
    found = {"Constant in each recording": constant, "Exact copies of another channel": copies}
    return [f"{kind}, but kept: {listed(names)}." for kind, names in found.items() if names]
