"""The choice among the estimators."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from flare.dimension.base import DimensionEstimator, Estimate
from flare.dimension.cloud import spread_out
from flare.dimension.estimators import FEWEST, LevinaBickel, Pca, TwoNN

_NOISE = 0.004  # share of the variance that may be noise; 5 % noise on every coordinate is 0.0025
_DENSE = 300  # points below which two neighbours each are too little to go by


class Automatic(DimensionEstimator):
    """Runs all three estimators, and takes the one whose assumptions the points meet.

    PCA is exact for a flat cloud but counts curvature; the neighbour estimators follow curvature but count noise. PCA
    of small patches does neither, and tells the cases apart. The evidence holds each result under `estimates`, and
    the name of the one taken under `chosen`.
    """

    def estimate(self, points: np.ndarray, times: np.ndarray) -> Estimate:
        cloud = spread_out(points, times)
        results = {
            "levina_bickel": LevinaBickel().from_cloud(cloud),
            "twonn": TwoNN().from_cloud(cloud),
            "pca": Pca(1 - _NOISE).estimate(points, times),
        }
        if len(cloud) < FEWEST:
            chosen, why = "pca", f"{len(cloud)} distinct points are too few for neighbours."
        else:
            results["local_pca"] = _local_pca(cloud)
            chosen, why = _choose(len(cloud), **results)
        result = results[chosen]
        evidence = {"chosen": chosen, "estimates": {name: one._asdict() for name, one in results.items()}}
        return Estimate(result.dimension, result.value, f"{why} {result.reason}", evidence)


def _choose(
    count: int, levina_bickel: Estimate, twonn: Estimate, pca: Estimate, local_pca: Estimate
) -> tuple[str, str]:
    if levina_bickel.dimension > pca.dimension <= local_pca.dimension:
        return "pca", "The cloud is flat, and close neighbours see only its noise."
    # The edges of a cloud pull neighbour estimates down, by up to a fifth.
    if pca.dimension <= local_pca.dimension and levina_bickel.value >= 0.8 * pca.dimension:
        return "pca", "The cloud is flat: small patches need as many directions as the whole."
    # Noise would fill every direction that PCA finds, and look larger from close by.
    if abs(twonn.value - levina_bickel.value) < 0.3 and levina_bickel.dimension == twonn.dimension < pca.dimension:
        return "levina_bickel", "The cloud is curved, which inflates PCA, and both neighbour estimators agree."
    if levina_bickel.dimension > local_pca.dimension:
        return "local_pca", "The cloud is curved, which inflates PCA, and noise or uneven spacing inflates the others."
    # Noise shows first at the closest neighbours, so TwoNN is believed only while it stays near Levina-Bickel.
    believable = count >= _DENSE and twonn.value < 1.1 * levina_bickel.value
    if believable and levina_bickel.dimension < twonn.dimension <= local_pca.dimension:
        return "twonn", "The cloud is curved, and its closest neighbours resolve a direction that wider ones miss."
    return "levina_bickel", "The cloud is curved, which inflates PCA."


def _local_pca(cloud: np.ndarray) -> Estimate:
    """The number of directions in which at least a quarter of the patches are thicker than noise."""
    size = max(8, len(cloud) // 25)
    patches = cloud[NearestNeighbors(n_neighbors=size).fit(cloud).kneighbors(cloud[:: 1 + len(cloud) // 200])[1]]
    variances = np.linalg.svd(patches - patches.mean(axis=1, keepdims=True), compute_uv=False) ** 2 / (size - 1)
    left = np.quantile(np.cumsum(variances[:, ::-1], axis=1)[:, ::-1], 0.75, axis=0)
    count = max(1, int((left > _NOISE).sum()))
    reason = f"Patches of {size} neighbours are thicker than noise in {count} of {cloud.shape[1]} directions."
    return Estimate(count, float(count), reason, {"variance_left": left.tolist(), "noise": _NOISE})
