"""Frames that repeat the one before, as a busy camera or a change of frame rate leaves them."""

import numpy as np
from scipy.interpolate import make_interp_spline

from flare.data.camera.pictures import LEVEL, coloured, picked

# A frame is a repeat if it changes by less than this share of the largest step among the `_REACH` to either side.
_STILL, _REACH = 0.25, 4
# Around a turning point, the nearest steps on both sides are below this share of the largest.
_SLOWING = 0.7
# Repeats keep a rhythm of at most this many frames if each of its beats is one nearly always, or nearly never.
_LONGEST_RHYTHM, _ALWAYS, _NEVER = 12, 0.6, 0.1
_PIXELS = 4000
# Faint motion only seems to stall. In most steps nearby, so many pixels must change by this many times the noise.
_CLEAR_PIXELS, _CLEAR = 5, 3.0


def find_repeats(frames: np.ndarray) -> np.ndarray:
    """(T,), the frames that stand still in the middle of a motion. At a turning point the motion goes back instead."""
    repeats = np.zeros(len(frames), bool)
    if len(frames) < 4:
        return repeats
    some = coloured(frames[picked(len(frames), 60)])
    lively = np.sort(np.argsort(-some.var(0).ravel())[:_PIXELS])
    values = np.array([frame.reshape(-1)[lively] for frame in frames], np.float32)
    floor = (3 * np.median(np.abs(np.diff(some, axis=0)).reshape(-1)[::7]) + LEVEL) ** 2

    def gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum((first - second) ** 2 - floor, 0).sum(-1))

    steps = np.append(0, gaps(values[1:], values[:-1]))
    clear = np.append(0, (np.diff(values, axis=0) ** 2 > _CLEAR**2 * floor).sum(1) >= _CLEAR_PIXELS)
    for at in range(2, len(steps) - 1):
        if clear[max(1, at - _REACH) : at + 1 + _REACH].mean() < 0.5:
            continue
        before, after = steps[max(1, at - _REACH) : at], steps[at + 1 : at + 1 + _REACH]
        if steps[at] < _STILL * min(before.max(), after.max()):
            back, ahead = (int(np.argmax(side > _STILL * side.max())) for side in (before[::-1], after))
            slowing = before[-1 - back] < _SLOWING * before.max() and after[ahead] < _SLOWING * after.max()
            onwards = gaps(values[at - 2 - back], values[at + 1 + ahead]) > 0.8 * max(before[-1 - back], after[ahead])
            repeats[at] = onwards and not slowing
    return repeats


def shot_times(repeats: np.ndarray) -> np.ndarray:
    """When each frame was taken, counted in frames; NaN for a repeat.

    Repeats in a fixed rhythm come from a change of rate, so the other frames were taken evenly. Any other repeat
    stands for a frame that was lost.
    """
    numbers = np.arange(len(repeats))
    for period in range(2, min(_LONGEST_RHYTHM, len(repeats) // 3) + 1):
        shares = np.array([repeats[beat::period].mean() for beat in range(period)])
        beats = shares > _ALWAYS
        if 0 < beats.sum() < period and (shares[~beats] < _NEVER).all():
            added = beats[numbers % period]
            times = np.cumsum(~added) * period / (~beats).sum()
            return np.where(added | repeats, np.nan, times - (times - numbers)[~added].max())
    return np.where(repeats, np.nan, numbers)


def retimed(places: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`places` (T, ...) at even times, by a spline through those that are known and have one of the `times`."""
    known = np.isfinite(times) & np.isfinite(places).reshape(len(places), -1).all(1)
    if known.all() or known.sum() < 2:
        return places
    spline = make_interp_spline(times[known], places[known], k=3 if known.sum() > 3 else 1)
    return spline(np.arange(len(places)).clip(times[known][0] - 1, times[known][-1] + 1))
