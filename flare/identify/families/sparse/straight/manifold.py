"""The manifold on which the responses lie: some smooth coordinates of it, and the noise of each sample in those.

Arrays have the samples along their last axis.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import uniform_filter1d

from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers.starts import deflated, isomap
from flare.networks.basis import Basis

# The Gaussians of a decoder, by the number of coordinates, and the multiples of their usual width that are tried.
CENTRES = {1: 48, 2: 110, 3: 200, 4: 260}
WIDENINGS = (1.0, 2.0, 4.0)
# Beyond so many channels, their leading modes stand in for them.
_MOST_SENSORS = 256
# The noise is read from differences of this order, in which a smooth signal has vanished.
_DIFFERENCES = 6
# No channel counts as more exact than this share of its spread, and the leading score than the second: beyond that,
# the errors of the decoder and of the quadrature pass the noise.
_LEAST_CHANNEL_NOISE, _LEAST_NOISE = 1e-3, 2e-3
# The principal components that are kept: the fewest, the most, and the variance from which one is more than noise.
_FEWEST_SCORES, _MOST_SCORES, _SIGNAL = 6, 24, 1.3
# Coordinates are complete if what they leave in any direction is within so many variances of the noise, plus this
# share of the responses' spread.
_LEFT_NOISE, _LEFT_SHARE = 3.0, 0.015


class Manifold(NamedTuple):
    """Coordinates `z` (d, samples), whose noise is `noise` (d, d, samples) times independent unit noise.

    `clean` (scores, samples) are the scores without their noise, and `slopes` (scores, d, samples) their derivatives
    by `z`. `left` is the largest variance that they leave in any direction.
    """

    z: np.ndarray
    noise: np.ndarray
    clean: np.ndarray
    slopes: np.ndarray
    left: float


def noise_scores(problem: IdentificationProblem, segments: Segments) -> tuple[np.ndarray, np.ndarray | None]:
    """The leading principal components (scores, samples) in units of the noise, and the weights that even that out.

    Each sensor has a noise of its own, and its weight applies to the user's units. Of pixels each mode has, and they
    get no weights.
    """
    sensors = len(problem.signals.shape) == 1 and problem.channels <= _MOST_SENSORS
    x = problem.responses(segments.y) / problem.scaling.scale.numpy() if sensors else segments.y[..., :_MOST_SENSORS]
    differences = np.abs(np.diff(x, _DIFFERENCES, axis=1))
    noise = np.median(differences, axis=(0, 1)) / 0.6745 / math.sqrt(math.comb(2 * _DIFFERENCES, _DIFFERENCES))
    spread = x.std((0, 1))
    noise = np.maximum(noise, _LEAST_CHANNEL_NOISE * np.maximum(spread, 0.1 * spread.max()))
    x = rows(x - x.mean((0, 1))) / noise
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    excess = max(1.0, _LEAST_NOISE * math.sqrt(variances[-1]))
    count = np.clip(np.sum(variances > _SIGNAL * excess**2), _FEWEST_SCORES, _MOST_SCORES)
    weights = 1 / (noise * problem.scaling.scale.numpy()) if sensors else None
    return (x @ axes[:, ::-1][:, :count]).T / excess, weights


def whitening(z: np.ndarray) -> np.ndarray:
    """The symmetric matrix that gives `z` (d, samples) a unit covariance."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(z)))
    return axes / np.sqrt(np.maximum(variances, 1e-14 * variances[-1])) @ axes.T


def whitened(z: np.ndarray) -> np.ndarray:
    return whitening(z) @ (z - z.mean(1, keepdims=True))


def bend(z: np.ndarray, other: np.ndarray) -> float:
    """The RMS share of the coordinates `z` that no affine map of the `other` ones gives."""
    z, other = whitened(z), whitened(other)
    return math.sqrt(np.mean((z - z @ other.T @ other / (z.shape[1] - 1)) ** 2))


def find_manifold(scores: np.ndarray, dimensions: range) -> Manifold | None:
    """The manifold of the fewest of these `dimensions` that holds the `scores` (scores, samples), if any does."""
    complete = _LEFT_NOISE + _LEFT_SHARE**2 * scores.var(1).sum()
    unrolled = cache(lambda: isomap(scores.T, min(3, len(scores))).T)

    def refined(z: np.ndarray, degrees: tuple[int, ...]) -> Manifold:
        for degree in degrees:
            z = _projected(whitened(z), scores, Basis.around(whitened(z).T, degree), steps=1).z
        found = through(z, scores)
        return through(found.z, scores) if found.left < 30 * complete else found

    for d in dimensions:
        found = refined(deflated(scores.T, d).T, (2, 3, 4))
        # Principal components fold a strongly curved manifold onto itself.
        if found.left > _LEFT_NOISE and d < 4 and (d == 1 or found.left > complete):
            found = min(found, refined(unrolled()[:d], ()), key=lambda one: one.left)
        if found.left < complete:
            return found
    return None


def through(z: np.ndarray, scores: np.ndarray) -> Manifold:
    """The manifold in coordinates near `z`: a Gaussian process of the likeliest width, and each sample's place."""
    z = whitened(z)
    basis = Basis.around(z.T, 1, min(CENTRES[len(z)], z.shape[1] // 12))
    usual = basis.width

    def surprise(widening: float) -> float:
        basis.width = usual * widening
        return _Decoder.of(basis, z[:, ::2], scores[:, ::2]).surprise

    basis.width = usual * min(WIDENINGS, key=surprise)
    return _projected(z, scores, basis, steps=2)


def roughness(z: np.ndarray, scores: np.ndarray) -> float:
    """How bent the decoder from `z` is: the RMS that a cubic leaves of the scores, in units of their noise."""
    basis = Basis.around(z.T, 3)
    left = scores.T - basis.values(z.T) @ _Decoder.of(basis, z, scores).weights
    return float(np.sqrt(np.mean(left**2)))


class _Decoder(NamedTuple):
    """Ridge regression whose prior has the size of the scores. `surprise` is minus twice its log evidence."""

    weights: np.ndarray
    surprise: float

    @classmethod
    def of(cls, basis: Basis, z: np.ndarray, scores: np.ndarray) -> "_Decoder":
        size = np.linalg.norm(scores, axis=0).max()
        features = size * basis.values(z.T)
        factor = cho_factor(features.T @ features + np.eye(len(basis)), check_finite=False)
        weights = cho_solve(factor, features.T @ scores.T, check_finite=False)
        misfit = np.sum((scores.T - features @ weights) ** 2) + np.sum(weights**2)
        return cls(size * weights, misfit + 2 * len(scores) * np.log(factor[0].diagonal()).sum())


def _projected(z: np.ndarray, scores: np.ndarray, basis: Basis, steps: int) -> Manifold:
    """Fit a decoder on `basis`, and move each sample by Gauss-Newton steps to its nearest point there."""
    d, points = len(z), z.T
    weights = _Decoder.of(basis, z, scores).weights
    for remaining in range(steps, -1, -1):
        features = basis.values(points)
        clean = features @ weights
        slopes = basis.slopes(points, features, weights)
        covariance = np.linalg.inv(slopes.transpose(0, 2, 1) @ slopes + 0.01 * np.eye(d))
        left = scores.T - clean
        if remaining:
            step = (covariance @ (left[:, None] @ slopes).transpose(0, 2, 1))[..., 0]
            points = points + step / np.maximum(1, 2 * np.linalg.norm(step, axis=1, keepdims=True))
    # Where the decoder misses the samples, it is not to be trusted along the manifold either.
    distrust = np.maximum(1, uniform_filter1d(np.sum(left**2, axis=1), 9) / max(1, len(scores) - d) - 0.5)
    noise = np.linalg.cholesky(covariance * distrust[:, None, None]).transpose(1, 2, 0)
    largest = np.linalg.eigvalsh(left.T @ left / len(left))[-1]
    return Manifold(points.T, np.ascontiguousarray(noise), clean.T, slopes.transpose(1, 2, 0), float(largest))
