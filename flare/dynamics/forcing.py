"""The input between its samples."""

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
