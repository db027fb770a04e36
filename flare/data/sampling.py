"""Time stamps: their order, the even grid behind them, and moving samples onto another grid."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from flare.data.storage import allocate, blocks
from flare.errors import FlareError

LONGEST_GAP = 5  # The most missing samples in a row that are filled.
_BLOCK = 1 << 14  # The stamps that are examined at once, which stay in the processor's cache.
_GLANCE = 128  # Enough stamps to rule out most ways of rounding.
_NEGLIGIBLE = 0.005  # The share of a step by which a stamp may be off for no reason.
_FEW_TICKS = 100  # With more, the slope of a staircase is right to 0.01 %.
_DECADES = 10.0 ** np.arange(-300, 309)


class Grid(NamedTuple):
    """Sample k was taken at `start + dt * ticks[k]`. `ticks` is None if the stamps are uneven."""

    start: float
    dt: float
    ticks: np.ndarray | None
    doubt: float = 0.05  # How far off `dt` may be, as a fraction.

    def runs_at(self, dt: float) -> bool:
        return abs(self.dt / dt - 1) <= self.doubt


def in_order(t: np.ndarray, where: Callable[[int], str]) -> tuple[list[np.ndarray], str | None]:
    """The samples of each recording in `t`, in the order of time, and a note if time runs backwards somewhere."""
    index, steps = np.arange(len(t)), np.diff(t)
    back = np.flatnonzero(steps < 0) + 1
    if not len(back):
        return [index], None
    if (steps <= 0).all():
        return [index[::-1]], "time runs backwards throughout, so the order of the samples was reversed."
    usual = np.median(steps[steps > 0])
    if (np.abs(t[back] - t[0]) < 2 * usual).all() and (t[back - 1] - t[back] > 2 * usual).all():
        return np.split(index, back), f"time starts again {count(len(back), 'time')}; each start begins a recording."
    order = np.argsort(t, kind="stable")
    before, steps = np.abs(steps), np.diff(t[order])
    repeats = (steps <= 0.1 * np.median(steps)).sum() > (before <= 0.1 * np.median(steps)).sum()
    # A clock that was set back lays one stretch over another, where sorting would halve the steps.
    short = 0.75 * (usual if 10 * len(back) < len(t) else np.median(steps))
    interleaves = (steps < short).sum() > (before < short).sum() + 2 * len(back)
    if not (repeats or interleaves):
        return [order], f"time steps back {count(len(back), 'time')}, so the samples were sorted by time."
    if back[0] == len(t) - 1:
        return [index[:-1]], "the last sample was left out, as its time runs backwards."
    raise FlareError(
        f"{where(back[0])}: time runs backwards, from {t[back[0] - 1]:.12g} to {t[back[0]]:.12g}, into times that "
        "were already recorded. Correct the stamps, or tell the recordings apart with a column named 'record'."
    )


def grid_of(t: np.ndarray, signal: np.ndarray) -> Grid:
    """The even grid behind two or more rising stamps, which may be rounded, jittered, or have samples missing."""
    steps, rows = np.diff(t), np.arange(len(t))
    usual = float(np.sort(steps[steps > 0])[((steps > 0).sum() - 1) // 2])
    usual = float(steps[np.abs(steps - usual) < 0.6 * usual].mean())
    counted = np.concatenate([[0], np.cumsum(np.round(steps / usual))]).astype(int)
    skips = np.diff(counted) > 1
    # Steps of 1 and 2 ms are either a rate such as 800 Hz, rounded, or 1000 Hz with samples lost. The signal tells.
    rounded = not skips.any() or (skips.sum() >= 5 and not _moves_more(signal, skips))
    candidates = [ticks for ticks in ([rows, counted] if rounded else [counted, rows]) if (np.diff(ticks) > 0).all()]
    if grid := next(filter(None, (_rounded_from(t, ticks) for ticks in candidates)), None):
        return grid
    for ticks in candidates:
        _, dt, misfit = _line(ticks, t)
        if np.abs(misfit).max() < 0.75 * dt:
            return Grid(t[0], _simplest(dt, 3 * misfit.std() / np.ptp(ticks)), None)
    short = steps[(steps > 0) & (steps < (LONGEST_GAP + 1.5) * usual)]
    return Grid(t[0], _simplest(short.mean(), short.std() / np.sqrt(len(short))), None)


def between_ticks(t: np.ndarray, grid: Grid) -> Grid | None:
    """The grid of stamps that change only a few times, from the samples between their first change and their last.

    A line through such a staircase is too flat. None if there is only one change.
    """
    changes = np.flatnonzero(np.diff(t)) + 1
    if len(changes) > _FEW_TICKS or 2 * len(changes) > len(t):
        return grid
    if not (samples := changes[-1] - changes[0]):
        return None
    dt = (t[changes[-1]] - t[changes[0]]) / samples
    return grid._replace(dt=_simplest(dt, 0.9 * dt / samples))


def steady_grid(t: np.ndarray) -> Grid | None:
    """The grid of stamps that are even but for rounding, with none repeated or missing: the cheap case."""
    steps = np.diff(t)
    steady = len(steps) and 0 < steps.max() < 1.4 * steps.min()
    del steps
    return _rounded_from(t, np.arange(len(t), dtype=np.int32)) if steady else None


def _rounded_from(t: np.ndarray, ticks: np.ndarray) -> Grid | None:
    """The grid on which the stamps lie at these ticks, if rounding explains all that they miss it by."""
    start, dt, misfit = _line(ticks, t)
    worst = max(misfit.max(), -misfit.min())
    close = worst <= _NEGLIGIBLE * dt  # Then the stamps' last place need only be known roughly.
    resolutions = []
    for block, resolution in _resolution(t[max(0, len(t) // 2 - _GLANCE) :][: 2 * _GLANCE] if close else t):
        if not close and (np.abs(misfit[block]) > 0.7 * resolution + _NEGLIGIBLE * dt).any():
            return None
        resolutions.append(np.median(resolution[:: 1 + len(resolution) // _GLANCE]))
    doubt = min(0.001 + float(np.median(resolutions)) / (t[-1] - t[0]), 0.05)
    if worst < 1e-6 * dt:
        return Grid(t[0], (t[-1] - t[0]) / ticks[-1], ticks, doubt)
    start = t[0] if abs(start - t[0]) < dt / 2 else start
    return Grid(start, _simplest(dt, np.sqrt(misfit @ misfit / len(t)) / ticks[-1]), ticks, doubt)


def interpolate(t: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Vectors at the times `grid`. More than half a step beyond either end, the value there is held."""
    from scipy.interpolate import Akima1DInterpolator, CubicSpline

    if len(t) < 3:
        return np.column_stack([np.interp(grid, t, column) for column in values.T])
    steps = np.diff(t)
    at = np.where(grid < t[0] - steps[0] / 2, t[0], np.where(grid > t[-1] + steps[-1] / 2, t[-1], grid))
    if steps.max() < 4.5 * steps.min():
        return CubicSpline(t, values)(at)
    # A spline swings widely between stamps that are very uneven.
    return Akima1DInterpolator(t, values, method="makima")(at, extrapolate=True)


def is_stepwise(values: np.ndarray) -> np.ndarray:
    """Which channels mostly keep their value from one sample to the next, as a set point does."""
    return 2 * (values[1:] == values[:-1]).sum(axis=0) >= len(values)


def blend(t: np.ndarray, frames: np.ndarray, rows: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Frames at the times `grid`, each a mix of its neighbours among `frames[rows]`, which were taken at `t`."""
    position = np.interp(grid, t, np.arange(len(t)))
    before, after = rows[np.floor(position).astype(int)], rows[np.ceil(position).astype(int)]
    weight = (position % 1).reshape(-1, *[1] * (frames.ndim - 1))
    blended = allocate((len(grid), *frames.shape[1:]))
    for block in blocks(blended):
        blended[block] = (1 - weight[block]) * frames[before[block]] + weight[block] * frames[after[block]]
    return blended


def resample(t: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Evenly sampled vectors at other times, without the frequencies that would alias there."""
    from scipy.signal import fftconvolve, firwin

    ratio = np.median(np.diff(grid)) / np.median(np.diff(t)) if min(len(grid), len(t)) > 1 else 1.0
    if ratio > 1.05 and values.shape[1]:
        reach = min(int(20 * ratio), len(t) - 1)
        taps = firwin(2 * reach + 1, 0.92 / ratio, window=("kaiser", 6.0))
        longer = np.pad(values, ((reach, reach), (0, 0)), mode="reflect", reflect_type="odd")
        values = fftconvolve(longer, taps[:, None], mode="valid", axes=0)
    return interpolate(t, values, grid) if values.shape[1] else np.empty((len(grid), 0))


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _line(ticks: np.ndarray, t: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The start and the slope of the least-squares line, and what it leaves. Long arrays are changed in place."""
    centred, misfit = ticks - ticks.mean(), t - t[0]
    dt, middle = float(centred @ misfit / (centred @ centred)), misfit.mean()
    centred *= dt
    misfit -= centred
    misfit -= middle
    return t[0] + middle - dt * ticks.mean(), dt, misfit


def _resolution(t: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The last place of each stamp, block by block, whether kept to so many decimals, so many digits, or as float32."""
    parts = [slice(start, min(start + _BLOCK, len(t))) for start in range(0, len(t), _BLOCK)]

    def decade(stamps: np.ndarray) -> np.ndarray:
        return _DECADES[np.floor(np.log10(np.maximum(np.abs(stamps), 1e-290))).astype(int) + 300]

    def are_whole(numbers: np.ndarray) -> np.ndarray:
        return (np.abs(numbers - np.round(numbers)) < 1e-2).all(axis=-1)

    single = all((t[part].astype(np.float32) == t[part]).all() for part in parts)
    largest, scales, places = decade(np.array([t.min(), t.max()])).max(), 10.0 ** np.arange(14), []
    for leading in (decade, lambda _: largest):
        likely = scales[are_whole(np.outer(scales, t[-_GLANCE:] / leading(t[-_GLANCE:])))]
        kept = (scale for scale in likely if all(are_whole(t[part] / leading(t[part]) * scale) for part in parts))
        places += [(leading, scale) for scale in islice(kept, 1)]
    for part in parts:
        size = np.abs(t[part])
        found = np.spacing(size.astype(np.float32)) if single else size * 4 * np.finfo(float).eps
        for leading, scale in places:
            found = np.maximum(found, leading(t[part]) / scale)
        yield part, found


def _simplest(dt: float, tolerance: float) -> float:
    """The interval near `dt` that takes the fewest digits to write, itself or as a rate."""
    for digits in range(1, 8):
        near = min(float(f"{dt:.{digits}g}"), 1 / float(f"{1 / dt:.{digits}g}"), key=lambda value: abs(value - dt))
        if abs(near - dt) <= tolerance:
            return near
    return float(dt)


def _moves_more(signal: np.ndarray, steps: np.ndarray) -> bool:
    """Whether some channel changes clearly more over the marked steps than over the others."""
    change = np.ma.masked_invalid(np.abs(np.diff(signal.astype(float), axis=0)))
    return bool(np.ma.filled(change[steps].mean(axis=0) > 1.5 * change[~steps].mean(axis=0), False).any())
