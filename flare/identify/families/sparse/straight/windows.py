"""The weak form's test functions: an equation is integrated under B-splines, so that no noise is differentiated."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import lapack
from scipy.signal import savgol_filter

# The rate is interpolated through so many samples within each step.
_STENCIL = 6
# About so many windows in all, each at least the second number of samples after the one before.
_WINDOWS, _LEAST_STRIDE = 640, 4
# The width and the degree of the Savitzky-Golay filter that gives the velocities of a second-order equation.
_VELOCITY_FILTER = (9, 6)


class Windows:
    """`difference @ z = integral @ rate` holds along any solution, for `count` segments of `length` samples.

    Attributes:
        velocity: At second order, the derivative by time of a signal over all samples.
        operators: How a residual follows from the coordinates, from the rates' change with the coordinates and, at
            second order, from their change with the velocities.
    """

    def __init__(self, count: int, length: int, dt: float, order: int) -> None:
        splines = _splines(length - order, max(_LEAST_STRIDE, count * length / _WINDOWS), order)
        difference = splines @ np.diff(np.eye(length), order, axis=0) / dt**order
        integral = splines @ _quadrature(length, order)
        velocity = savgol_filter(np.eye(length), *_VELOCITY_FILTER, deriv=1, delta=dt, axis=0)
        operators = [difference, -integral, -integral @ velocity][: order + 1]

        def repeated(matrix: np.ndarray) -> sparse.csr_array:
            return sparse.kron(sparse.eye_array(count), sparse.csr_array(matrix), "csr")

        self.difference, self.integral, self.velocity = map(repeated, (difference, integral, velocity))
        self.operators = [repeated(one) for one in operators]
        self.count = count * len(splines)
        support = np.abs(operators[-1]) > 0
        overlapping = np.argwhere(support @ support.T)
        self._overlaps = 1 + int(np.max(overlapping[:, 1] - overlapping[:, 0]))
        later = [[np.pad(one[lag:], ((0, lag), (0, 0))) for one in operators] for lag in range(self._overlaps)]
        self._products = sparse.block_array(
            [[repeated(one * other) for one, other in product(operators, shifted)] for shifted in later], format="csr"
        )
        # Each window as the samples that it covers and its weights there, for products with many columns.
        width = support.sum(1).max()
        covered = np.minimum(support.argmax(1), length - width)[:, None] + np.arange(width)
        self._covered = (covered + length * np.arange(count)[:, None, None]).reshape(self.count, width)
        self._weights = np.tile(np.take_along_axis(integral, covered, 1), (count, 1))

    def weighted_integrals(self, factors: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """The integrals (windows, factors, signals) of the products of (factors, samples) and (signals, samples)."""
        weights = factors[:, self._covered] * self._weights
        return weights.transpose(1, 0, 2) @ np.ascontiguousarray(signals.T)[self._covered]

    def noise_factor(self, gains: list[np.ndarray]) -> np.ndarray | None:
        """The banded Cholesky factor of the residuals' covariance, if it has one.

        Args:
            gains: For each of the `operators`, what it acts on for unit noise: (d, sources of noise, samples).
        """
        d = len(gains[0])
        pairs = np.concatenate([np.einsum("ian,jan->ijn", one, other) for one, other in product(gains, gains)], axis=2)
        blocks = (self._products @ pairs.reshape(d * d, -1).T).reshape(self._overlaps, self.count, d, d)
        band = np.zeros((self._overlaps * d, self.count * d))
        for lag, row, column in product(range(self._overlaps), range(d), range(d)):
            if (below := lag * d + column - row) >= 0:
                band[below, row::d] = blocks[lag, :, row, column]
        band[0] *= 1 + 1e-9
        factor, failed = lapack.dpbtrf(band, lower=1)
        return None if failed else factor


def unit_noise(factor: np.ndarray, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Columns (windows * d, count) of residuals, divided by a `noise_factor`."""
    return lapack.dtbtrs(factor, columns, uplo="L", trans="T" if transposed else "N")[0]


def _splines(steps: int, stride: float, degree: int) -> np.ndarray:
    """B-splines (windows, steps). They are narrower at the start, where a recording often has a fast transient."""
    early = [0.0]
    while (gap := 2 + len(early)) < stride and early[-1] + gap < steps / 4:
        early.append(early[-1] + gap)
    knots = [*early[:-1], *np.linspace(early[-1], steps, 1 + max(2, round((steps - early[-1]) / stride)))]
    return BSpline.design_matrix(np.arange(steps) + 0.5, np.pad(knots, degree, "edge"), degree).toarray().T


def _quadrature(length: int, order: int) -> np.ndarray:
    """Weights (length - order, length) on the rate that give each difference of that order, for a step of one."""
    powers = np.arange(_STENCIL + order - 1)
    moments = 1 / (powers + 1) if order == 1 else (1 + (-1) ** powers) / ((powers + 1) * (powers + 2))
    weights = np.zeros((length - order, length))
    for step, row in enumerate(weights):
        at = powers + np.clip(step - 2, 0, length - len(powers))
        row[at] = np.linalg.solve(np.vander(at - (step + order - 1), increasing=True).T, moments)
    return weights
