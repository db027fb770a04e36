"""First coordinates, from the geometry of the responses, and a first equation in them."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import savgol_coeffs, savgol_filter

from flare.dynamics.equation import Equation
from flare.identify.regression import independent, least_squares, smooth_map
from flare.identify.segments import Segments, rows, thinned
from flare.identify.simulation import features, settle_substeps
from flare.identify.solvers.shooting import Estimate
from flare.networks.basis import Basis, farthest_points

_LANDMARKS = 500
_WEIGHTS = np.array([1, 4, 6, 4, 1]) / 16


class Chart(NamedTuple):
    """Coordinates `z` (segments, length, d), and the relative error of the responses rebuilt from them."""

    name: str
    z: np.ndarray
    error: float

    @property
    def curved(self) -> bool:
        return self.name == "Isomap"


def charts(segments: Segments, dimension: int, size: int, exact: float) -> list[Chart]:
    """The ways to read coordinates from a sample that lose the least of it, best first."""
    y = rows(segments.y)
    some = thinned(len(y), 3000)

    def judged(name: str, z: np.ndarray) -> Chart:
        z = (z - z.mean(0)) / (z.std(0) + 1e-300)
        error = smooth_map(z[some], y[some], size, 10 * exact).error
        return Chart(name, smoothed(z.reshape(*segments.y.shape[:2], dimension)), error)

    found = [judged("PCA", y[:, :dimension])]
    if 1 < dimension < y.shape[1]:
        found.append(judged("deflated PCA", deflated(y, dimension)))
    # Principal components fold a strongly curved manifold onto itself, and Isomap does not.
    if dimension < min(4, y.shape[1]) and len(y) >= 400 and (dimension == 1 or found[0].error > 0.003):
        found.append(judged("Isomap", isomap(y, dimension)))
    found.sort(key=lambda chart: chart.error)
    return [chart for chart in found if chart.error <= 1.5 * found[0].error + 0.01]


def deflated(y: np.ndarray, dimension: int) -> np.ndarray:
    """Each coordinate leads what a quadratic in those before it leaves, so curvature cannot hide a weak direction."""
    z = y[:, :1]
    for _ in range(dimension - 1):
        known = Basis.around(z, 2).values(z)
        rest = y - known @ np.linalg.lstsq(known.T @ known, known.T @ y)[0]
        z = np.column_stack([z, rest @ np.linalg.eigh(rest.T @ rest)[1][:, -1]])
    return z


def isomap(y: np.ndarray, dimension: int) -> np.ndarray:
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
        fitted = Isomap(n_neighbors=10, n_components=dimension, eigen_solver="dense").fit(landmarks)
        some = y[thinned(len(y), 3000)]
        known = np.concatenate([landmarks, some])
        places = np.concatenate([fitted.embedding_, fitted.transform(some)])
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


class _WeakForm:
    """An equation's two sides in the coordinates of a chart, each averaged over a few samples."""

    def __init__(self, equation: Equation, segments: Segments, chart: Chart) -> None:
        self.equation, self.u, self.chart = equation, segments.u, chart
        spline = CubicSpline(np.arange(segments.length) * equation.dt, chart.z, axis=1)
        self.states = np.concatenate([spline(spline.x, order) for order in range(equation.order)], axis=-1)
        self._weights = _WEIGHTS if segments.length > len(_WEIGHTS) + 1 else np.ones(1)
        places = max(1, segments.length - len(self._weights) - 1)
        segment, start = np.divmod(thinned(len(segments) * places, 2000), places)
        self._at = segment[:, None], start[:, None] + 1 + np.arange(len(self._weights))
        self.target = self._weights @ spline(spline.x, equation.order)[self._at]
        # A chart is least reliable at its thinly visited edges, and a few such samples would decide the fit.
        terms, kept = self.terms(1.0), np.ones(len(self.target), bool)
        for _ in range(3):
            misses = (terms @ least_squares(terms[kept], self.target[kept]) - self.target) / (
                self.target.std(0) + 1e-300
            )
            sizes = np.linalg.norm(misses, axis=1)
            kept = sizes <= max(8 * np.median(sizes), np.quantile(sizes, 0.9))
        self._at, self.target = (self._at[0][kept], self._at[1][kept]), self.target[kept]
        # An angle has a scale of its own, which polynomials do not notice.
        self.scale, self.misfit = 1.0, self._misfit(1.0)
        if abs(self._misfit(2.0) - self.misfit) > 1e-6 * self.misfit:
            self.misfit, self.scale = min((self._misfit(scale), scale) for scale in np.geomspace(0.4, 4, 15))

    def terms(self, scale: float) -> np.ndarray:
        terms = features(self.equation, scale * self.states[self._at], self.u[self._at])
        return np.nan_to_num(self._weights @ terms, posinf=0.0, neginf=0.0)

    def _misfit(self, scale: float) -> float:
        terms = self.terms(scale)
        return float(
            np.mean((terms @ least_squares(terms, self.target) - self.target).var(0) / (self.target.var(0) + 1e-300))
        )


def first_fit(
    equation: Equation, segments: Segments, charts: list[Chart], allowed: np.ndarray
) -> tuple[Chart, Estimate]:
    """Fit `equation` in weak form on the chart that suits it best, and return that chart too.

    Terms that the data cannot tell from earlier ones are switched off.
    """
    form = min((_WeakForm(equation, segments, chart) for chart in charts), key=lambda form: form.misfit)
    terms, target = form.terms(form.scale), form.scale * form.target
    mask, coefficients = allowed.copy(), np.zeros(allowed.shape)
    for column, active in enumerate(mask.T):
        active[active] = independent(terms[:, active])
        coefficients[active, column] = least_squares(terms[:, active], target[:, [column]], 1e-6)[:, 0]
    equation.assign(coefficients, mask)
    fit = Estimate(equation, segments, form.scale * form.states[:, 0])
    settle_substeps(equation, fit.starts, fit.pieces[:, :16], 0.003, most=4)
    return form.chart, fit
