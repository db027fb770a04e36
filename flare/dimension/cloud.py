"""From samples of trajectories to points that are spread over their manifold."""

import math

import numpy as np

from flare.errors import FlareError

_WALKED, _MOST, _ENOUGH = 20_000, 2_000, 300


def normalised(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The points in order of time, centred, and scaled alike in all directions to a total variance of one."""
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or not points.size or np.shape(times) != points.shape[:1]:
        raise FlareError(f"Expected points (N, m) and times (N,), but got {points.shape} and {np.shape(times)}.")
    if not np.isfinite(points).all():
        raise FlareError("Cannot estimate a dimension from points with missing or infinite values.")
    points = points[np.argsort(times, kind="stable")] - points[0]
    points -= points.mean(axis=0)
    return points / (math.sqrt(points.var(axis=0).sum()) or 1)


def spread_out(points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A repeatable sample of distinct normalised points, of which few are close merely by being close in time.

    Any densely sampled trajectory looks like a line. Leaving out each point's own neighbours in time does not cure
    that, because the other passes nearby are lines too. So a point is kept only once the trajectory has moved well
    away from the last one kept, which also stops a system at rest from filling the sample with noise.
    """
    generator = np.random.default_rng(0)
    points = normalised(points, times)
    points = _at_most(_WALKED, points, generator)
    path, strides = points.tolist(), generator.uniform(0.5, 1.5, len(points)).tolist()
    for reach in (0.6, 0.3, 0.15, 0.04, 0.0):
        kept = [0]
        for index, point in enumerate(path):
            if math.dist(point, path[kept[-1]]) > reach * strides[kept[-1]]:
                kept.append(index)
        distinct = np.unique(points[kept].round(5), axis=0)
        if len(distinct) >= min(_ENOUGH, max(len(points) / 50, 30)):
            break
    return _at_most(_MOST, distinct, generator)


def _at_most(count: int, points: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return points[np.sort(generator.permutation(len(points))[:count])]
