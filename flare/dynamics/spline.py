"""Fitted functions of one variable: uniform cubic B-splines that continue as straight lines, and so cannot blow up."""

from typing import Any, NamedTuple

import numpy as np


class Spline(NamedTuple):
    """A cubic B-spline whose `len(coefficients) - 3` equal intervals fill `low` to `high`, and a line beyond."""

    low: float
    high: float
    coefficients: tuple[float, ...]

    @classmethod
    def of(cls, stored: Any) -> "Spline":
        """From a spline, or from its `_asdict()` as JSON gives it back."""
        low, high, coefficients = (stored[key] for key in cls._fields) if isinstance(stored, dict) else stored
        return cls(float(low), float(high), tuple(map(float, coefficients)))

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / (len(self.coefficients) - 3)

    @property
    def centres(self) -> np.ndarray:
        """Where each coefficient acts most. A smooth function sampled there gives coefficients that approximate it."""
        return self.low + self.spacing * (np.arange(len(self.coefficients)) - 1)

    def polynomials(self) -> np.ndarray:
        """(intervals + 2, 4): the line below `low`, each interval's cubic, and the line above `high`.

        Each is in the distance, counted in intervals, from its own left end or from `low`; lowest power first.
        """
        mixing = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
        cubics = np.lib.stride_tricks.sliding_window_view(self.coefficients, 4) @ mixing.T
        return np.vstack([cubics[0] * [1, 1, 0, 0], cubics, [cubics[-1].sum(), cubics[-1] @ np.arange(4), 0, 0]])

    def basis(self, x: np.ndarray) -> np.ndarray:
        """The design matrix (samples, coefficients) at `x` (samples,)."""
        return design((x - self.low) / self.spacing, len(self.coefficients))[0]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.basis(np.ravel(x)) @ self.coefficients).reshape(np.shape(x))


def blend(fraction: Any, beyond: Any) -> tuple[tuple[Any, Any, Any, Any], tuple[Any, Any, Any, Any]]:
    """The weights of an interval's four coefficients in the value and in the slope, for numbers, arrays or tensors.

    Args:
        fraction: The place in the interval, from 0 to 1.
        beyond: The distance, in intervals, by which the argument lies outside the spline's range.
    """
    f, g = fraction, 1 - fraction
    slopes = (-g * g / 2, f * (1.5 * f - 2), g * (2 - 1.5 * g), f * f / 2)
    values = (
        g * g * g / 6 + beyond * slopes[0],
        2 / 3 + f * f * (f / 2 - 1) + beyond * slopes[1],
        2 / 3 + g * g * (g / 2 - 1) + beyond * slopes[2],
        f * f * f / 6 + beyond * slopes[3],
    )
    return values, slopes


def design(place: np.ndarray, size: int) -> np.ndarray:
    """The design matrices (2, samples, size) of the value and the slope, at places counted in intervals."""
    inside = np.nan_to_num(np.clip(place, 0, size - 3))
    first = np.minimum(inside.astype(int), size - 4)
    matrices = np.zeros((2, len(place), size))
    for matrix, weights in zip(matrices, blend(inside - first, place - inside), strict=True):
        for offset, weight in enumerate(weights):
            matrix[np.arange(len(place)), first + offset] = weight
    return matrices
