"""The input between its samples, and after a dead time."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline

Interpolation = Literal["cubic", "linear", "hold"]


def input_pieces(u: np.ndarray, interpolation: Interpolation) -> np.ndarray:
    """Samples (..., T, inputs) as cubics (..., T - 1, 4, inputs) in the elapsed fraction, lowest power first.

    `cubic` is SciPy's not-a-knot spline. `hold` keeps each sample until the next, as a digital controller does.
    """
    u = np.asarray(u, dtype=np.float64)
    pieces = np.zeros((*u.shape[:-2], u.shape[-2] - 1, 4, u.shape[-1]))
    pieces[..., 0, :] = u[..., :-1, :]
    if interpolation == "linear":
        pieces[..., 1, :] = np.diff(u, axis=-2)
    elif interpolation == "cubic" and pieces.size:
        highest_first = CubicSpline(np.arange(u.shape[-2]), u, axis=-2).c
        pieces[:] = np.moveaxis(highest_first[::-1], (0, 1), (-2, -3))
    return pieces


def delay_taps(delay: float, interpolation: Interpolation) -> dict[int, float]:
    """A dead time in samples as a filter `{lag: weight}`: Lagrange interpolation on four samples or, unless cubic, two.

    For a held input, the two weights are the shares of a sampling interval that each sample lasts for.
    """
    if delay == int(delay):
        return {int(delay): 1.0}
    count = 4 if interpolation == "cubic" else 2
    first = max(0, int(delay) + 1 - count // 2)
    lags = range(first, first + count)
    return {lag: math.prod((delay - other) / (lag - other) for other in lags if other != lag) for lag in lags}


def delayed(u: np.ndarray, delays: Sequence[float], interpolation: Interpolation) -> np.ndarray:
    """The samples (..., T, inputs), each input later by its delay in samples. It is constant before it begins."""
    if not any(delays):
        return u
    times, late = np.arange(u.shape[-2]), np.zeros(u.shape)
    for column, delay in enumerate(delays):
        for lag, weight in delay_taps(delay, interpolation).items():
            late[..., column] += weight * u[..., np.maximum(times - lag, 0), column]
    return late
