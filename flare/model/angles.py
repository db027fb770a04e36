"""Responses that are angles, logged modulo a turn."""

import numpy as np


def unwrap(x: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """`x` (..., T, channels) without the jumps of the channels whose period is above zero. The first sample stays."""
    if not periods.any():
        return x
    x = np.array(x, dtype=np.float64)
    for index in np.flatnonzero(periods):
        x[..., index] = np.unwrap(x[..., index], period=periods[index])
    return x
