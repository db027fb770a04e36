"""A Gaussian process in time over samples with holes, in banded form, so that its cost is linear in the samples."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded

# The process has the spectrum `(1 + (length * w)**2) ** -3` of a Matérn 5/2 kernel. These are that power's factors.
_BINOMIALS = (1, 3, 3, 1)
_LENGTHS = (0.7, 1.5, 3, 6, 12, 24, 48)
_RATIOS = 10.0 ** np.arange(-1, 8)


class Kernel(NamedTuple):
    """The correlation length in samples, and about the variance of the process over that of the white noise."""

    length: float
    ratio: float


class Smoother:
    """Whittaker's smoother, with its settings chosen by the marginal likelihood.

    Args:
        seen: (T,), the samples that were measured.
        record: (T,), the number of each sample's recording. Those of different recordings are independent.
    """

    def __init__(self, seen: np.ndarray, record: np.ndarray) -> None:
        self._seen = seen
        self._bands = np.zeros((len(_BINOMIALS), len(_BINOMIALS), len(seen)))
        differences = sparse.eye_array(len(seen), format="csr")
        for order, bands in enumerate(self._bands[: len(seen)]):
            within = differences[np.flatnonzero(record[order:] == record[: len(record) - order])]
            product = within.T @ within
            for offset in range(order + 1):
                bands[offset, : len(seen) - offset] = product.diagonal(offset)
            differences = differences[1:] - differences[:-1]

    def smooth(self, values: np.ndarray, kernel: Kernel) -> np.ndarray:
        """The mean (T, ...) of the process at all samples, given `values` at the measured ones."""
        return self._solved(self._factor(self._precision(kernel), self._seen), values)

    def likeliest(self, values: np.ndarray) -> Kernel:
        """The kernel under which the measured `values` are likeliest, with noise of unknown size."""
        return min((self._best_at(length, values) for length in _LENGTHS), key=lambda found: found[0])[1]

    def log_determinant(self, kernel: Kernel) -> float:
        """Of the covariance of the measured samples, with noise of unit size."""
        precision = self._precision(kernel)
        return _log_determinant(self._factor(precision, self._seen)) - _log_determinant(self._factor(precision))

    def _best_at(self, length: float, values: np.ndarray) -> tuple[float, Kernel]:
        unit = self._precision(Kernel(length, 1.0))
        prior = _log_determinant(self._factor(unit))
        costs = []
        for ratio in _RATIOS:
            factor = self._factor(unit / ratio, self._seen)
            energy = abs(values @ (values - self._solved(factor, values)[self._seen])) + 1e-300
            volume = _log_determinant(factor) - prior + len(self._seen) * np.log(ratio)
            costs.append(len(values) * np.log(energy) + volume)
        return min(costs), Kernel(length, float(_RATIOS[np.argmin(costs)]))

    def _precision(self, kernel: Kernel) -> np.ndarray:
        weights = np.array(_BINOMIALS) * float(kernel.length) ** (2 * np.arange(len(_BINOMIALS)))
        return np.tensordot(weights, self._bands, 1) / (kernel.ratio * 5 * kernel.length)

    def _factor(self, precision: np.ndarray, diagonal: np.ndarray | float = 0.0) -> np.ndarray:
        return cholesky_banded(np.vstack([precision[0] + diagonal, precision[1:]]), lower=True, check_finite=False)

    def _solved(self, factor: np.ndarray, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(self._seen), *values.shape[1:]))
        spread[self._seen] = values
        return cho_solve_banded((factor, True), spread, check_finite=False)


def _log_determinant(factor: np.ndarray) -> float:
    return 2 * float(np.log(factor[0]).sum())
