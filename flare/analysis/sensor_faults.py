"""Detectors, for one channel each, of what loggers do to a signal: filler values, spikes, wrapping, clipping, freezing.

They need no model, and err on the side of leaving a sample alone.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

# What loggers write for "no value": runs of nines, and the ends of the integer types. So is anything above _HUGE.
_CODES = np.array(
    [sign * (10.0**digits - rest) for sign in (1, -1) for digits in range(2, 10) for rest in (1, 0.1, 0.01, 0.75)]
    + [32767, -32767, -32768, 65535, 2**31 - 1, -(2**31), 2**32 - 1]
)
_HUGE = 1e29
# A repeated value that is no such code may be real, as a shut valve's zero is, unless it is this rare.
_RARE = 0.02
# A spike lasts at most this many samples, and is measured against the steps within _AROUND samples of it.
LONGEST_SPIKE, _AROUND = 3, 15
# A spike stands this many local steps clear: 8 standard deviations of white noise, and more than any corner.
_CLEAR = 5.0
# Smaller blips, as a share of the channel's range, cannot pull a fit.
_LEAST_SPIKE = 0.08
_TURNS = (math.tau, 360.0)
# How far noise that is added after the wrap may carry an angle beyond its interval, in turns.
_OVERHANG = 0.05
# A frozen value stands for at least so many samples, and noise would let that happen in this share of logs at most.
_SHORTEST_FREEZE, _BY_CHANCE = 4, 1e-3
# Without noise, a freeze shows by its end: a jump of this many of the steps that follow.
_CATCHING_UP = 5.0
# A slow sensor has at least so many readings, of which this share come at its usual interval.
_FEWEST_READINGS, _REGULAR = 12, 0.8


def fillers(records: Sequence[np.ndarray], codes_only: bool = False) -> list[float]:
    """The values that stand for "no value": a logger's code or a rare, repeated value, far outside all the others."""
    values = np.concatenate(records)
    found = np.unique(values[np.abs(values) > _HUGE]).tolist()
    ends = {float(one[at]) for one in records for at in (0, -1)}
    levels, counts = np.unique(values[np.abs(values) <= _HUGE], return_counts=True)
    is_code = np.isclose(levels[:, None], _CODES, rtol=1e-7, atol=0).any(1) if len(levels) else levels > 0
    is_rare = (counts > 1) & (counts <= _RARE * len(values)) & ~np.isin(levels, list(ends)) & (not codes_only)
    if counts[~is_code].sum() < len(values) / 2:
        return found
    low, high = np.percentile(np.repeat(levels[~is_code], counts[~is_code]), [100 * _RARE, 100 - 100 * _RARE])
    gaps = np.maximum(low - levels, levels - high)
    for level in levels[(is_code | is_rare) & (gaps > (high - low) / 2) & (high > low)]:
        # A real extreme is approached through the values in between.
        near, far = (np.concatenate([_beside(one, level, distance) for one in records]) for distance in (1, 3))
        if len(far) and np.median(np.abs(near - level)) > 0.8 * np.median(np.abs(far - level)):
            found.append(float(level))
    return found


def _beside(x: np.ndarray, level: float, distance: int) -> np.ndarray:
    """The samples that lie `distance` samples from the nearest one with the value `level`."""
    return x[ndimage.distance_transform_cdt(x != level) == distance]


def spikes(x: np.ndarray, width: float) -> np.ndarray:
    """Which samples of `x` are spikes, by a Hampel filter whose scale is the local step from sample to sample.

    Args:
        x: (T,), one recording of one channel.
        width: The range of the channel in all recordings, without its extremes.
    """
    if len(x) <= 4 * LONGEST_SPIKE:
        return np.zeros(len(x), bool)
    median = ndimage.median_filter(x, 2 * LONGEST_SPIKE + 1, mode="mirror")
    size, steps = np.abs(x - median), np.abs(np.diff(x, prepend=x[1]))
    found = size > _LEAST_SPIKE * width
    if found.any():
        nearby = sliding_window_view(np.pad(steps, _AROUND, "reflect"), 2 * _AROUND + 1)[found]
        clearance = size[found] / (_CLEAR * np.percentile(nearby, 75, axis=1) + np.finfo(float).eps * size[found])
        # Where more samples nearly stand clear than do, these are the tail of a rough motion, such as a rattle.
        found[found] = clearance > (2 if np.sum(clearance > 0.5) > 2 * np.sum(clearance > 1) else 1)
    for (run,) in ndimage.find_objects(ndimage.label(found)[0]):
        # A real pulse has flanks: the samples beside it are already on their way.
        rest = np.flatnonzero(~found)
        sides = rest[rest < run.start][-3:], rest[rest >= run.stop][:3]
        flank = max(np.abs(np.diff(x[side])).max(initial=0) for side in sides)
        edges = steps[[run.start, min(run.stop, len(x) - 1)]]
        # At the start of a recording, a fast transient looks the same.
        found[run] = edges.min() > 4 * flank and run.start > 0 and run.stop - run.start <= LONGEST_SPIKE
    return found


def wrapping(records: Sequence[np.ndarray]) -> tuple[float, float] | None:
    """The period and the lower end of the interval into which an angle was wrapped, if the channel is such an angle.

    It must fill [0, turn] or [-turn / 2, turn / 2], and go on smoothly across its jumps once they are undone.
    """
    values, records = np.concatenate(records), [one for one in records if len(one) > 3]
    low, high = np.percentile(values, [1, 99])
    for turn in _TURNS if records else ():
        origin = 0.0 if low > -_OVERHANG * turn else -turn / 2
        if low < origin - _OVERHANG * turn or high > origin + (1 + _OVERHANG) * turn:
            continue
        jumps = np.concatenate([np.abs(np.diff(one))[1:-1] > turn / 2 for one in records])
        bends = [np.abs(np.diff(np.unwrap(one, period=turn), 2)) for one in records]
        bend = np.concatenate([np.maximum(one[:-1], one[1:]) for one in bends])
        if not jumps.any():
            continue
        usual = max(np.percentile(bend, 90), np.median(bend[np.roll(jumps, 3) | np.roll(jumps, -3)]))
        if np.median(bend[jumps]) <= min(0.1 * turn, 2.5 * usual + 1e-3 * turn):
            return turn, origin
    return None


def clipping(records: Sequence[np.ndarray]) -> tuple[float | None, float | None]:
    """The lower and the upper limit at which the channel is cut off, each None where it is not.

    At a limit the samples pile up on exactly one value, which the signal runs into at speed, more than once.
    """
    values = np.concatenate(records)
    before, after = (np.concatenate([one[part] for one in records]) for part in (slice(-1), slice(1, None)))
    steps = np.abs(after - before)

    def limit(level: float) -> float | None:
        stays, arrivals = (before == level) & (after == level), (before != level) & (after == level)
        if stays.sum() < max(4, 0.005 * len(values)) or arrivals.sum() < 2:
            return None
        inside = (before != level) & (after != level)
        if not inside.any() or np.mean(steps[inside] == 0) > 0.5:  # a switch, or a coarse converter
            return None
        nearest = values[values != level][np.abs(values[values != level] - level).argmin()]
        piled = np.sum(values == level) > 5 * np.sum(values == nearest)
        # A response that settles arrives more slowly than this, and one that is switched off faster.
        at_speed = 0.05 * steps[inside].mean() < np.median(steps[arrivals]) <= 3 * steps[inside].max()
        return level if piled and at_speed else None

    return limit(float(values.min())), limit(float(values.max()))


def frozen(records: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each recording of a channel, which samples only repeat an earlier reading.

    A signal that is coarsely quantised, at a limit, or at rest repeats itself too, and is not frozen.

    Args:
        records: Each (T,). NaN was not measured.
        inputs: Each (T, inputs).
    """
    repeats = [np.append(False, one[1:] == one[:-1]) for one in records]
    if not any(map(np.any, repeats)) or _is_slow(records, repeats, inputs):
        return repeats
    values = np.concatenate(records)
    levels = np.unique(values[np.isfinite(values)])
    runs = [[run for (run,) in ndimage.find_objects(ndimage.label(one)[0])] for one in repeats]
    long = [[run for run in some if run.stop - run.start >= _SHORTEST_FREEZE - 1] for some in runs]
    held = [one[run.start] for one, some in zip(records, long, strict=True) for run in some]
    masks = [np.zeros(len(one), bool) for one in records]
    if len(levels) < _FEWEST_READINGS or not held:
        return masks
    quantum, noise = np.diff(levels).min(), _white_noise(values[~np.concatenate(repeats) & np.isfinite(values)])
    # Loggers round to so many digits, so the chance of a repeat is also read from how often one occurs.
    single = sum(map(len, runs)) - len(held)
    chance = min(1.0, max(quantum / (3.5 * noise + 1e-300), 2 * single / len(values)))
    for x, mask, some in zip(records, masks, long, strict=True):
        for run in some:
            level, after = x[run.start], np.abs(np.diff(x[run.stop - 1 : run.stop + 8]))
            rests = level in (0, levels[0], levels[-1]) or held.count(level) > 1
            rests |= bool(len(after)) and after[0] < 1.5 * np.median(np.diff(levels))  # to the next level
            too_still = len(values) * chance ** (run.stop - run.start) < _BY_CHANCE
            jumps = len(after) > 4 and after[0] > _CATCHING_UP * max(after[1:].max(), quantum) and after[1:].all()
            mask[run] = not rests and (too_still or (jumps and run.start > 1 and _was_moving(x, run.start - 1)))
    return masks


def _was_moving(x: np.ndarray, sample: int) -> bool:
    """Whether the signal came to this sample at full speed. One that comes to rest slows down first."""
    steps = np.abs(np.diff(x[max(0, sample - 6) : sample + 1]))
    return bool(steps[-1] > 0.5 * steps.max() > 0)


def _white_noise(x: np.ndarray) -> float:
    """The standard deviation of the noise, or zero unless differences of two orders agree on it."""
    if len(x) < 4 * _FEWEST_READINGS:
        return 0.0
    low, high = (np.median(np.abs(np.diff(x, n))) / 0.6745 / math.sqrt(math.comb(2 * n, n)) for n in (4, 7))
    return float(high) if high > 0.8 * low else 0.0


def _is_slow(records: Sequence[np.ndarray], repeats: list[np.ndarray], inputs: Sequence[np.ndarray]) -> bool:
    """Whether new values come at a regular interval of several samples, and not just when an input steps."""
    news = [np.flatnonzero(~one)[1:] for one in repeats]
    intervals = np.concatenate([np.diff(one) for one in news])
    if len(intervals) < _FEWEST_READINGS or (usual := np.median(intervals)) < 2:
        return False
    readings = np.concatenate([x[rows] for x, rows in zip(records, news, strict=True)])
    regular = np.mean(np.abs(intervals - usual) <= usual // 3) >= _REGULAR
    steps = np.concatenate([np.diff(u, axis=0) != 0 for u in inputs])
    changes = np.concatenate([~one[1:] for one in repeats])
    follows = (steps == changes[:, None]).mean(0).max(initial=0) > 1 - 0.2 / usual
    # A quantised ramp steps regularly too, but by one level each time.
    several_levels = np.median(np.abs(np.diff(readings))) > 2.5 * np.diff(np.unique(readings)).min(initial=np.inf)
    return bool(regular and several_levels and not follows)
