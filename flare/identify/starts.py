"""First coordinates, from the geometry of the responses, and a first equation in them."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import convolve1d
from scipy.signal import savgol_coeffs, savgol_filter

from flare.dynamics.equation import Equation
from flare.identify.regression import independent, least_squares, smooth_map
from flare.identify.segments import Segments, rows, thinned
from flare.identify.shooting import EXACT, Fit
from flare.identify.simulation import features, settle_substeps
from flare.networks.basis import farthest_points

_LANDMARKS = 500
_WEAK_FORM = np.array([1, 4, 6, 4, 1]) / 16


class Chart(NamedTuple):
    """Coordinates `z` (segments, length, d), and the relative error of the responses rebuilt from them."""

    name: str
    z: np.ndarray
    error: float


def chart(segments: Segments, dimension: int, size: int) -> Chart:
    """Principal components, or Isomap coordinates where those fold the manifold onto itself."""
    y = rows(segments.y)
    some = thinned(len(y), 4000)

    def judged(name: str, z: np.ndarray) -> Chart:
        z = (z - z.mean(0)) / (z.std(0) + 1e-300)
        error = smooth_map(z[some], y[some], size, 10 * EXACT).error
        return Chart(name, z.reshape(*segments.y.shape[:2], dimension), error)

    flat = judged("PCA", y[:, :dimension])
    if flat.error < 0.003 or dimension >= y.shape[1] or dimension > 4 or len(y) < 400:
        return flat
    curved = judged("Isomap", _isomap(y, dimension))
    # Unless it is clearly worse, a curve is better measured by its length, which has no steep or folded parts.
    return curved if curved.error < (1.1 if dimension == 1 else 0.8) * flat.error else flat


def _isomap(y: np.ndarray, dimension: int) -> np.ndarray:
    from sklearn.cluster import KMeans
    from sklearn.manifold import Isomap

    points = y[thinned(len(y), 12_000)]
    seeds = points[farthest_points(points, min(_LANDMARKS, len(points) // 8))[0]]
    if len(seeds) < 20:
        return y[:, :dimension]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Evenly spread landmarks cover the rarely visited ends, and averaging takes the noise off them.
        landmarks = KMeans(len(seeds), init=seeds, n_init=1, max_iter=2).fit(points).cluster_centers_
        isomap = Isomap(n_neighbors=10, n_components=dimension, eigen_solver="dense").fit(landmarks)
        some = y[thinned(len(y), 3000)]
        known = np.concatenate([landmarks, some])
        places = np.concatenate([isomap.embedding_, isomap.transform(some)])
    order = np.random.default_rng(0).permutation(len(known))
    smooth = smooth_map(known[order], places[order], 400, 0.003, embedded=True)
    return smooth.basis.values(y) @ smooth.weights


def smoothed(z: np.ndarray) -> np.ndarray:
    """`z` under the Savitzky-Golay filter that generalised cross-validation prefers; itself if it has no noise."""

    def risk(width: int) -> float:
        leverage = savgol_coeffs(width, 4)[width // 2]
        inner = slice(width // 2, -(width // 2))
        return np.mean((savgol_filter(z, width, 4, axis=1) - z)[:, inner] ** 2) / (1 - leverage) ** 2

    widths = [width for width in (7, 11, 17, 27, 41, 65) if width < z.shape[1] / 2]
    best = min(widths, key=risk, default=7)
    return z if best == 7 else savgol_filter(z, best, 4, axis=1)


def first_fit(equation: Equation, segments: Segments, z: np.ndarray, allowed: np.ndarray) -> Fit:
    """Fit `equation` to the coordinates `z` in weak form: both sides are averaged over a few samples.

    Terms that the data cannot tell from earlier ones are switched off.
    """
    spline = CubicSpline(np.arange(z.shape[1]) * equation.dt, z, axis=1)
    states = np.concatenate([spline(spline.x, order) for order in range(equation.order)], axis=-1)
    some = thinned(z.shape[0] * (z.shape[1] - 6), 4000)

    def averaged(series: np.ndarray) -> np.ndarray:
        return rows(convolve1d(series, _WEAK_FORM, axis=1)[:, 3:-3])[some]

    target = averaged(spline(spline.x, equation.order))

    def library(scale: float) -> np.ndarray:
        return np.nan_to_num(averaged(features(equation, scale * states, segments.u)), posinf=0.0, neginf=0.0)

    def misfit(scale: float) -> float:
        terms = library(scale)
        return np.linalg.norm(terms @ least_squares(terms, target) - target)

    # An angle has a scale of its own, which polynomials do not notice.
    scale = 1.0 if abs(misfit(2.0) / (misfit(1.0) + 1e-300) - 1) < 1e-6 else min(np.geomspace(0.4, 4, 15), key=misfit)
    terms = library(scale)
    mask, coefficients = allowed.copy(), np.zeros(allowed.shape)
    for column, active in enumerate(mask.T):
        active[active] = independent(terms[:, active])
        coefficients[active, column] = least_squares(terms[:, active], scale * target[:, [column]], 1e-6)[:, 0]
    equation.assign(coefficients, mask)
    fit = Fit(equation, segments, scale * states[:, 0])
    settle_substeps(equation, fit.starts, fit.pieces[:, :16], 0.003, most=4)
    return fit
