"""Levina-Bickel, TwoNN and PCA."""

from abc import abstractmethod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.decomposition import PCA
from sklearn.neighbors import NearestNeighbors

from flare.dimension.base import DimensionEstimator, Estimate
from flare.dimension.cloud import normalised, spread_out
from flare.errors import FlareError

FEWEST = 12  # distinct points below which distances to neighbours say nothing


class _FromNeighbours(DimensionEstimator):
    """An estimator that reads the dimension from how the distances to a point's neighbours grow."""

    def estimate(self, points: np.ndarray, times: np.ndarray) -> Estimate:
        return self.from_cloud(spread_out(points, times))

    def from_cloud(self, cloud: np.ndarray) -> Estimate:
        """The estimate for points that are already distinct and apart in time."""
        if len(cloud) < FEWEST:
            linear = Pca().estimate(cloud, np.arange(len(cloud)))
            return linear._replace(reason=f"{len(cloud)} distinct points are too few for neighbours. {linear.reason}")
        value, reason, evidence = self._measure(cloud)
        return Estimate(int(np.clip(np.rint(value), 1, cloud.shape[1])), value, reason, evidence)

    @abstractmethod
    def _measure(self, cloud: np.ndarray) -> tuple[float, str, dict]: ...


class LevinaBickel(_FromNeighbours):
    """The maximum-likelihood estimate from the k nearest neighbours, over the range of k where it changes least.

    The inverses of the local estimates are averaged (MacKay and Ghahramani), which removes the bias at small k.

    Args:
        k_min: The smallest neighbourhood.
        k_max: The largest neighbourhood. At most a third of the points are used.
    """

    def __init__(self, k_min: int = 4, k_max: int = 40) -> None:
        if not 2 <= k_min <= k_max:
            raise FlareError(f"levina_bickel needs 2 <= k_min <= k_max, but got {k_min} and {k_max}.")
        self.k_min, self.k_max = k_min, k_max

    def _measure(self, cloud: np.ndarray) -> tuple[float, str, dict]:
        largest = min(self.k_max, len(cloud) // 3)
        sizes = np.unique(np.geomspace(min(self.k_min, largest), largest, 14).round().astype(int))
        logs = _log_distances(cloud, largest)
        curve = np.array([1 / max(np.mean(logs[:, [k - 1]] - logs[:, : k - 1]), 1 / len(cloud)) for k in sizes])
        ranges = sliding_window_view(curve, min(5, len(curve)))
        start = int(np.argmin(ranges.std(axis=1) / ranges.mean(axis=1)))
        stable = [int(sizes[start]), int(sizes[start + ranges.shape[1] - 1])]
        value = float(ranges[start].mean())
        reason = f"Levina-Bickel gives {value:.2f} over its most stable range, {stable[0]} to {stable[1]} neighbours."
        return value, reason, {"k": sizes.tolist(), "estimates": curve.tolist(), "stable_k": stable}


class TwoNN(_FromNeighbours):
    """The estimate from the ratio of the distances to the two nearest neighbours (Facco and others, 2017).

    Args:
        discard: The share of the largest ratios that is left out of the fit.
    """

    def __init__(self, discard: float = 0.1) -> None:
        if not 0 <= discard <= 0.5:
            raise FlareError(f"twonn's discard is a share between 0 and 0.5, not {discard}.")
        self.discard = discard

    def _measure(self, cloud: np.ndarray) -> tuple[float, str, dict]:
        count = int((len(cloud) - 1) * (1 - self.discard))
        ratios = np.sort(np.diff(_log_distances(cloud, 2))[:, 0])[:count]
        tail = -np.log1p(-np.arange(1, count + 1) / len(cloud))
        value = float(ratios @ tail / (ratios @ ratios)) if ratios.any() else float(cloud.shape[1])
        shown = slice(None, None, 1 + count // 100)
        evidence = {"log_ratio": ratios[shown].tolist(), "minus_log_survival": tail[shown].tolist()}
        return value, f"TwoNN gives {value:.2f} from the two nearest neighbours of {len(cloud)} points.", evidence


class Pca(DimensionEstimator):
    """The number of principal components that hold most of the variance. A curved manifold needs more than it has.

    Args:
        threshold: The share of the variance to hold.
    """

    def __init__(self, threshold: float = 0.99) -> None:
        if not 0 < threshold <= 1:
            raise FlareError(f"pca's threshold is a share of the variance, above 0 and at most 1, not {threshold}.")
        self.threshold = threshold

    def estimate(self, points: np.ndarray, times: np.ndarray) -> Estimate:
        points = normalised(points, times)
        if not points.any():
            return Estimate(1, 1.0, "The points do not vary.", {"cumulative_variance": [], "threshold": self.threshold})
        held = np.cumsum(PCA().fit(points).explained_variance_ratio_)
        count = int(np.searchsorted(held[:-1], self.threshold - 1e-12)) + 1
        reason = f"PCA holds {100 * held[count - 1]:.1f} % of the variance in {count} of {points.shape[1]} components."
        evidence = {"cumulative_variance": held.tolist(), "threshold": self.threshold}
        return Estimate(count, float(count), reason, evidence)


def _log_distances(cloud: np.ndarray, count: int) -> np.ndarray:
    return np.log(NearestNeighbors(n_neighbors=count).fit(cloud).kneighbors()[0])
