"""A read-out of coordinates from the manifold and a law in them, fitted together in weak form.

The residuals are whitened by their own covariance under the noise of the samples. So their chi-squared is the same in
all coordinates, and nothing is gained by shrinking one.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from flare.identify.families.sparse.straight import terms as language
from flare.identify.families.sparse.straight.manifold import Manifold
from flare.identify.families.sparse.straight.terms import Terms
from flare.identify.families.sparse.straight.windows import Windows, unit_noise
from flare.identify.regression import least_squares
from flare.identify.solvers.marquardt import out_of_time
from flare.networks.basis import Basis

# The degree of the read-out's polynomials, by the number of coordinates.
_READOUT_DEGREE = {1: 7, 2: 6, 3: 5, 4: 3}
# A quadratic bend is expected to be about this share of a coordinate, and each further degree half of the one before.
_USUAL_BEND = 0.2
# The weight that holds the scale of a coordinate, which a polynomial law leaves open.
_HELD = 1e7
# Coordinates whose correlation matrix has a smaller determinant have collapsed onto each other.
_COLLAPSED = 1e-4


class WeakForm:
    """What all laws on one manifold share. Coordinates are `readout.T @ features`.

    The features are orthonormal: polynomials of the manifold's coordinates, and what its clean scores add to those.

    Args:
        manifold: The samples of all segments.
        windows: The test functions.
        u: (inputs, samples).
        inputs: Their names.

    Attributes:
        features: (features, samples). The first is 1, and the next d are linear.
        feature_noise: (d, features, samples), their change for each source of unit noise.
        prior: (features,), one over the variance that is expected of each in a coordinate.
    """

    def __init__(self, manifold: Manifold, windows: Windows, u: np.ndarray, inputs: Terms) -> None:
        self.windows, self.u, self.inputs = windows, u, inputs
        self.d, self.samples = manifold.z.shape
        self.order = len(windows.operators) - 1
        self.states = tuple(f"{prefix}{at + 1}" for prefix in ("z", "dz")[: self.order] for at in range(self.d))
        self.variables = (*self.states, *inputs)
        self.features, slopes, degrees = _features(manifold)
        self.feature_noise = np.einsum("jan,kjn->akn", manifold.noise, slopes)
        self.prior = np.where(degrees > 1, (_USUAL_BEND * 0.5 ** (degrees - 2.0)) ** -2, 0.0)
        self.bends = np.flatnonzero(np.tile(degrees > 1, self.d))

    def readout(self, z: np.ndarray) -> np.ndarray:
        """The read-out (features, d) that comes nearest to `z`."""
        return self.features @ z.T / self.samples

    def with_velocities(self, signals: np.ndarray) -> list[np.ndarray]:
        """Signals (count, samples) and, at second order, their derivatives by time."""
        return [signals] if self.order == 1 else [signals, (self.windows.velocity @ signals.T).T]

    def points(self, z: np.ndarray) -> np.ndarray:
        """The values (variables, samples) of the states and the inputs."""
        return np.vstack([*self.with_velocities(z), self.u])

    def regressed(self, terms: Terms, readout: np.ndarray, mask: np.ndarray | None = None) -> "Law":
        """The law that ordinary least squares give for this read-out."""
        z = readout.T @ self.features
        mask = np.ones((len(terms), self.d), bool) if mask is None else mask
        columns = self.windows.integral @ language.evaluate(terms, self.variables, self.points(z))
        targets = self.windows.difference @ z.T
        coefficients = np.zeros(mask.shape)
        for at, active in enumerate(mask.T):
            coefficients[active, at] = least_squares(columns[:, active], targets[:, [at]])[:, 0]
        return Law(self, terms, readout, coefficients, mask)


def _features(manifold: Manifold) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal features (features, samples), their slopes (features, d, samples), and their degrees."""
    points, samples = manifold.z.T, manifold.z.shape[1]
    highest = _READOUT_DEGREE[points.shape[1]]
    basis = Basis.around(points, highest)
    values = basis.values(points)
    triangle = np.asarray(np.linalg.qr(values, "r")) / math.sqrt(samples)
    weights = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    features = (values @ weights).T
    slopes = basis.slopes(points, values, weights).transpose(1, 2, 0)

    explained = manifold.clean @ features.T / samples
    rest = manifold.clean - explained @ features
    variances, axes = np.linalg.eigh(rest @ rest.T / samples)
    added = variances > 1e-4
    unit = (axes[:, added] / np.sqrt(variances[added])).T
    rest_slopes = np.tensordot(unit, manifold.slopes - np.tensordot(explained, slopes, 1), 1)
    degrees = [*(basis.factors.numpy() > 0).sum(1), *[highest + 1] * len(unit)]
    return np.vstack([features, unit @ rest]), np.concatenate([slopes, rest_slopes]), np.array(degrees)


class _Noise(NamedTuple):
    """The `gains` and the `factor` of `Windows.noise_factor`, and the residuals in units of their noise."""

    gains: list[np.ndarray]
    factor: np.ndarray
    residuals: np.ndarray


class Linearised(NamedTuple):
    """Gauss-Newton equations in the read-out and then all coefficients, each coordinate by coordinate."""

    jacobian: np.ndarray
    hessian: np.ndarray
    gradient: np.ndarray


@dataclass(frozen=True, eq=False)
class Law:
    """The coordinates `readout.T @ features`, and their highest derivative `terms @ coefficients`.

    `mask` (terms, d) says which coefficients are in use. The others are zero.
    """

    form: WeakForm
    terms: Terms
    readout: np.ndarray
    coefficients: np.ndarray
    mask: np.ndarray

    @cached_property
    def z(self) -> np.ndarray:
        return self.readout.T @ self.form.features

    @cached_property
    def active(self) -> Terms:
        return tuple(term for term, row in zip(self.terms, self.mask, strict=True) if row.any())

    @property
    def costs(self) -> np.ndarray:
        """What each coefficient costs, in the order of the unknowns."""
        return np.tile([language.cost(term) for term in self.terms], self.form.d)

    @property
    def size(self) -> float:
        return float(self.costs @ self.mask.T.ravel())

    @property
    def misfit(self) -> float:
        """Chi-squared for each residual: 1 if only noise is left."""
        return float(np.mean(self.noise.residuals**2)) if self.noise else math.inf

    @cached_property
    def loss(self) -> float:
        """Chi-squared, and the prior's price for the bends."""
        if not self.noise:
            return math.inf
        bends = self.form.prior[:, None] * (self.readout @ self._unmixing) ** 2
        return float(np.sum(self.noise.residuals**2) + bends.sum())

    @cached_property
    def noise(self) -> _Noise | None:
        """None if the law is not finite everywhere, or if its coordinates have collapsed."""
        form, windows = self.form, self.form.windows
        rates, slopes = self._rates(self.z)
        if not (np.isfinite(slopes).all() and np.linalg.det(np.atleast_2d(np.corrcoef(self.z[:, ::8]))) > _COLLAPSED):
            return None
        moves = (self.readout.T @ form.feature_noise).transpose(1, 0, 2)
        gains = [moves, *(np.einsum("ijn,jan->ian", one, moves) for one in slopes)]
        if (factor := windows.noise_factor(gains)) is None:
            return None
        residuals = windows.difference @ self.z.T - windows.integral @ rates
        return _Noise(gains, factor, unit_noise(factor, residuals.reshape(-1, 1))[:, 0])

    @cached_property
    def linearised(self) -> Linearised:
        """Taken at the samples as the law would correct them, so that their noise does not bias the fit."""
        assert self.noise
        form, windows, d = self.form, self.form.windows, self.form.d
        pull = unit_noise(self.noise.factor, self.noise.residuals[:, None], transposed=True).reshape(-1, d)
        pairs = zip(self.noise.gains, windows.operators, strict=True)
        likeliest_noise = sum(np.einsum("ian,ni->an", gain, operator.T @ pull) for gain, operator in pairs)
        features = form.features - np.einsum("akn,an->kn", form.feature_noise, likeliest_noise)
        z = self.readout.T @ features

        by_readout = np.eye(d).reshape(-1, 1) * (windows.difference @ features.T)[:, None]
        for slopes, signals in zip(self._rates(z)[1], form.with_velocities(features), strict=True):
            by_readout -= windows.weighted_integrals(slopes.reshape(d * d, -1), signals)
        by_terms = -(windows.integral @ language.evaluate(self.terms, form.variables, form.points(z)))
        columns = np.hstack([by_readout.reshape(windows.count * d, -1), per_coordinate(by_terms, d)])
        jacobian = unit_noise(self.noise.factor, np.nan_to_num(columns, copy=False))
        hessian = jacobian.T @ jacobian
        hessian[: self.readout.size, : self.readout.size] += self._readout_curvature()
        return Linearised(jacobian, hessian, self._gradient(jacobian))

    @cached_property
    def metric(self) -> np.ndarray:
        """For each unknown, one over the square of a large step: by a coordinate's spread, or by ten times a rate's."""
        values = language.evaluate(self.terms, self.form.variables, self.form.points(self.z)[:, ::4])
        values = np.nan_to_num(values)
        sizes = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
        rates = (values @ self.coefficients).std(0) + 1e-100
        by_terms = (0.1 * sizes / rates[:, None]) ** 2
        return np.concatenate([np.repeat(1 / self.z.var(1), len(self.readout)), by_terms.ravel()])

    def moved(self, step: np.ndarray, mask: np.ndarray | None = None) -> "Law":
        mask = self.mask if mask is None else mask
        readout, coefficients = (part.reshape(self.form.d, -1).T for part in np.split(step, [self.readout.size]))
        return Law(self.form, self.terms, self.readout + readout, (self.coefficients + coefficients) * mask, mask)

    def mapped(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The read-out of the coordinates `matrix @ (z - origin)`."""
        readout = self.readout.copy()
        readout[0] -= origin
        return readout @ matrix.T

    def among(self, terms: Terms) -> "Law":
        """The same law with these further terms to choose from."""
        new = tuple(term for term in terms if term not in self.terms)
        coefficients, mask = (np.pad(one, ((0, len(new)), (0, 0))) for one in (self.coefficients, self.mask))
        return replace(self, terms=self.terms + new, coefficients=coefficients, mask=mask)

    def solved(self, iterations: int, tolerance: float, hopeless: float = math.inf) -> "Law":
        """Levenberg-Marquardt, until a step gains less than `tolerance` or the loss will not come below `hopeless`."""
        law, damping = self, 0.3 * self.loss
        for count in range(iterations if self.noise else 0):
            better, damping = law._descended(damping, tolerance)
            gain, law = law.loss - better.loss, better
            if (
                gain < max(tolerance, 2e-4 * law.loss)
                or (count > 1 and law.loss - 5 * gain > hopeless)
                or out_of_time()
            ):
                break
        return law

    def _descended(self, damping: float, tolerance: float) -> tuple["Law", float]:
        """The law after one step, or itself if none gains, and the damping for the next."""
        jacobian, hessian, gradient = self.linearised
        free = np.concatenate([np.ones(self.readout.size, bool), self.mask.T.ravel()])
        curvature, metric = hessian[np.ix_(free, free)], np.diag(self.metric[free])

        def step(slope: np.ndarray, damping: float) -> np.ndarray:
            full = np.zeros(len(free))
            full[free] = -solve(curvature + damping * metric, slope[free])
            return full

        for _ in range(6):
            first = step(gradient, damping)
            if not (hoped := -gradient @ first) > 0.2 * tolerance:
                break
            trial = self.moved(first)
            # Bends and coefficients make up for each other along a curved valley, which a straight step leaves.
            if trial.noise and self.loss - trial.loss < 0.7 * hoped:
                back = trial.moved(step(trial._gradient(jacobian), 11 * damping))
                trial = min(trial, back, key=lambda one: one.loss)
            if trial.loss < self.loss:
                return trial, max(damping / 8, 1.0)
            damping *= 10
        return self, damping

    def _rates(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates (samples, d), and their slopes (order, d, d, samples) by the coordinates and the velocities."""
        form, points = self.form, self.form.points(z)
        n = len(form.states)
        nudges = 1e-6 * points[:n, ::8].std(1)
        nudged = np.repeat(points[:, None], n + 1, axis=1)
        nudged[range(n), range(1, n + 1)] += nudges[:, None]
        rates = language.evaluate(self.active, form.variables, nudged) @ self.coefficients[self.mask.any(1)]
        slopes = ((rates[1:] - rates[0]) / nudges[:, None, None]).reshape(form.order, form.d, -1, form.d)
        return rates[0], np.ascontiguousarray(slopes.transpose(0, 3, 1, 2))

    @cached_property
    def _unmixing(self) -> np.ndarray:
        """The inverse of the read-out's linear part. Bends are measured after it, so no affine map changes them."""
        return np.linalg.pinv(self.readout[1 : self.form.d + 1])

    def _gradient(self, jacobian: np.ndarray) -> np.ndarray:
        assert self.noise
        by_prior = self.form.prior[:, None] * self.readout @ self._unmixing @ self._unmixing.T
        by_prior[1 : self.form.d + 1] = -self._unmixing.T @ self.readout.T @ by_prior
        return jacobian.T @ self.noise.residuals + np.pad(by_prior.T.ravel(), (0, self.coefficients.size))

    def _readout_curvature(self) -> np.ndarray:
        """That of the prior, and what holds the scale of each coordinate that no function sets."""
        curvature = np.kron(self._unmixing @ self._unmixing.T, np.diag(self.form.prior))
        for at, name in enumerate(self.form.states[: self.form.d]):
            if not any(language.sets_scale(term, name) for term in self.active):
                along = np.zeros(self.readout.T.shape)
                along[at, 1:] = self.readout[1:, at] / np.sum(self.readout[1:, at] ** 2)
                curvature += _HELD * np.outer(along, along)
        return curvature


def per_coordinate(columns: np.ndarray, d: int) -> np.ndarray:
    """Columns (windows, terms) as (windows * d, d * terms): each coordinate's equation has its own copy."""
    spread = np.zeros((len(columns), d, d, columns.shape[1]))
    spread[:, range(d), range(d)] = columns[:, None]
    return spread.reshape(len(columns) * d, -1)


def solve(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """`numpy.linalg.solve` for a positive matrix, whatever the units of the unknowns."""
    size = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    unit = matrix / size / size[:, None] + 1e-13 * np.eye(len(size))
    return (np.linalg.solve(unit, (target.T / size).T).T / size).T
