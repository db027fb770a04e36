"""The pieces that the systems' inputs are made of."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from flare import FlareError

TURN = 2 * np.pi


def smoothstep(z: np.ndarray) -> np.ndarray:
    """Rises from 0 at z = 0 to 1 at z = 1, with no slope at either end."""
    z = np.clip(z, 0, 1)
    return z * z * (3 - 2 * z)


def sine(t: np.ndarray, frequency: ArrayLike, phase: ArrayLike = 0.0) -> np.ndarray:
    return np.sin(TURN * np.asarray(frequency) * t + phase)


def chirp(t: np.ndarray, first: ArrayLike, last: ArrayLike, phase: ArrayLike = 0.0) -> np.ndarray:
    """A sine whose frequency moves linearly from `first` to `last` over `t`."""
    return sine(t, first + np.subtract(last, first) * t / (2 * t.max()), phase)


def hann(t: np.ndarray, centre: ArrayLike, width: ArrayLike) -> np.ndarray:
    """A raised-cosine pulse of height 1 and the given full width."""
    return np.cos(np.pi * np.clip((t - centre) / width, -0.5, 0.5)) ** 2


def plateaus(t: np.ndarray, levels: np.ndarray, changes: np.ndarray, width: float) -> np.ndarray:
    """Holds each of `levels` in turn, with a smooth move of the given width centred on each of `changes`."""
    moves = zip(np.diff(levels, axis=0), changes, strict=True)
    return levels[0] + sum(move * smoothstep((t - time) / width + 0.5) for move, time in moves)


def sampled(u: ArrayLike, inputs: int) -> np.ndarray:
    """`u` as an array (T, inputs), or an error."""
    u = np.asarray(u, dtype=float)
    if u.ndim != 2 or len(u) < 2 or u.shape[1] != inputs:
        raise FlareError(f"u must have shape (2 or more samples, {inputs}), but its shape is {u.shape}.")
    if not np.isfinite(u).all():
        raise FlareError("u holds NaN or infinite values. Give a number for every sample.")
    return u


def refine(u: np.ndarray, factor: int) -> np.ndarray:
    """`u` at `factor` times its rate, by a cubic spline."""
    return CubicSpline(np.arange(len(u)), u)(np.arange((len(u) - 1) * factor + 1) / factor)
