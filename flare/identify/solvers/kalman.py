"""The prediction-error method for a linear plant with dead times, a disturbance and sensor noise.

The plant is `y' = ...` or `y'' = ...` in the measured channels, with time in samples. A disturbance, first-order
Gauss-Markov, may add to each highest derivative. A Kalman filter gives the innovations, and their Gaussian likelihood
is maximised. Unlike a free-run error, this stays consistent under feedback and for an unstable plant (Ljung, "System
Identification: Theory for the User", chapters 7 and 13). Without the disturbance it is the output-error method.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import expm

from flare.dynamics.forcing import Interpolation, delayed, input_pieces
from flare.identify.solvers.marquardt import Normal, minimise

# The variance of a first state that is not known. Channels have unit spread.
_DIFFUSE = 100.0
# Logarithms of noise levels and of corner frequencies stay in this range, beyond which nothing changes but rounding.
_LOG_RANGE = (-14.0, 2.0)
_NUDGE = 1e-6


@dataclass(frozen=True)
class Plant:
    """The highest derivatives are `[1, state, u(t - delays)] @ weights`, where the state is y and, at order 2, y'.

    Attributes:
        weights: (1 + states + inputs, channels).
        active: Which of the weights are free. The others are zero.
        delays: In samples. Those above zero are free.
        noise: (1 or 3, channels), logarithms: of the sensor noise, and of a disturbance's size and corner frequency.
    """

    weights: np.ndarray
    active: np.ndarray
    delays: np.ndarray
    noise: np.ndarray
    interpolation: Interpolation

    @property
    def states(self) -> int:
        return len(self.weights) - 1 - len(self.delays)

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([self.weights[self.active], self.delays[self.delays > 0], self.noise.ravel()])

    def with_values(self, values: np.ndarray) -> "Plant":
        free, late, noise = np.split(values, [self.active.sum(), len(values) - self.noise.size])
        weights, delays = np.zeros_like(self.weights), self.delays.copy()
        weights[self.active], delays[delays > 0] = free, np.maximum(late, _NUDGE)
        return replace(
            self, weights=weights, delays=delays, noise=np.clip(noise, *_LOG_RANGE).reshape(self.noise.shape)
        )


class Filtered(NamedTuple):
    """Standardised innovations (segments, length, channels), their mean log variance, and the filtered states."""

    innovations: np.ndarray
    log_variance: float
    states: np.ndarray


def forcing(plant: Plant, u: np.ndarray) -> np.ndarray:
    """The inputs (segments, length, inputs) after the plant's dead times, as cubics."""
    return input_pieces(delayed(u, plant.delays.tolist(), plant.interpolation), plant.interpolation)


def kalman(plant: Plant, y: np.ndarray, pieces: np.ndarray, skip: int = 0) -> Filtered:
    """Filter `y` (segments, length, channels) under the `forcing` in `pieces`, from sample `skip` on."""
    p, n, m = y.shape[2], plant.states, len(plant.delays)
    size = n + p * (len(plant.noise) > 1)
    # The input's cubic in each interval is a chain of integrators, so one exponential discretises everything.
    rates = np.zeros((size + 1 + 4 * m,) * 2)
    rates[: n - p, p:n] = np.eye(n - p)
    rates[n - p : n, [size, *range(n), *range(size + 1, size + 1 + m)]] = plant.weights.T
    rates[size + 1 : size + 1 + 3 * m, size + 1 + m :] = np.diag(np.repeat([1.0, 2.0, 3.0], m))
    prior, process = np.full(size, _DIFFUSE), np.zeros((size, size))
    if size > n:
        prior[n:], corners = np.exp(2 * plant.noise[1]), np.exp(plant.noise[2])
        rates[n - p : n, n:size], rates[n:size, n:size] = np.eye(p), -np.diag(corners)
        own, strength = rates[:size, :size], np.diag(np.concatenate([np.zeros(n), 2 * corners * prior[n:]]))
        van_loan = expm(np.block([[-own, strength], [np.zeros_like(own), own.T]]))
        process = van_loan[size:, size:].T @ van_loan[:size, size:]
    step = expm(rates)[:size]
    pieces = pieces[:, skip:]
    drive = step[:, size] + pieces.reshape(*pieces.shape[:2], -1) @ step[:, size + 1 :].T
    y = np.ascontiguousarray(y[:, skip:])
    innovations, logs, states = np.empty(y.shape), np.empty(y.shape[1:]), np.zeros((*y.shape[:2], size))
    states[:, 0, :p] = y[:, 0]
    _filter(step[:, :size].copy(), drive, process, np.exp(2 * plant.noise[0]), prior, y, innovations, logs, states)
    # The first samples only fix the unknown first state.
    return Filtered(
        innovations[:, n // p :], float(logs[n // p :].mean()) if len(logs) > n // p else 0.0, states[..., :n]
    )


@njit(cache=True)
def _multiply(left, right, out):  # type: ignore[no-untyped-def]
    """`out = left @ right`, without the overhead of BLAS on tiny matrices."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = 0.0
            for k in range(len(out)):
                out[i, j] += left[i, k] * right[k, j]


@njit(cache=True)
def _filter(transition, drive, process, sensor, prior, y, innovations, logs, states):  # type: ignore[no-untyped-def]
    """One channel at a time. All segments share the covariance, and it is left alone once it has converged."""
    segments, length, channels = y.shape
    size, covariance, steady = len(prior), np.diag(prior), False
    gains, variances, half = np.zeros((channels, size)), np.ones(channels), np.zeros((size, size))
    for k in range(length):
        if k and not steady:
            _multiply(transition, covariance, half)
            _multiply(half, transition.T, covariance)
            covariance += process
        if not steady:
            steady = k > size
            for j in range(channels):
                variance = abs(covariance[j, j]) + sensor[j]
                steady = steady and abs(variance / variances[j] - 1) < 1e-11
                variances[j], logs[k, j] = variance, math.log(variance)
                for i in range(size):
                    gains[j, i] = covariance[i, j] / variance
                for i in range(size):
                    for other in range(size):
                        # Without a disturbance the covariance decays for ever, and denormal numbers are slow.
                        rest = covariance[i, other] - variance * gains[j, i] * gains[j, other]
                        covariance[i, other] = rest if abs(rest) > 1e-100 else 0.0
        else:
            logs[k] = logs[k - 1]
        for s in range(segments):
            for i in range(size if k else 0):
                total = drive[s, k - 1, i]
                for other in range(size):
                    total += transition[i, other] * states[s, k - 1, other]
                states[s, k, i] = total
            for j in range(channels):
                miss = y[s, k, j] - states[s, k, j]
                innovations[s, k, j] = miss / math.sqrt(variances[j])
                for i in range(size):
                    states[s, k, i] += gains[j, i] * miss


class Solution(NamedTuple):
    """A plant with its residuals. Their mean square `loss` falls as the likelihood rises."""

    plant: Plant
    residuals: np.ndarray
    loss: float

    @property
    def information(self) -> float:
        """The Bayesian information criterion."""
        return self.residuals.size * math.log(self.loss + 1e-300) + len(self.plant.values) * math.log(
            self.residuals.size
        )


class PredictionError:
    """The likelihood of `y` and `u` (segments, length, ...) from sample `skip` on, as a least-squares problem."""

    def __init__(self, y: np.ndarray, u: np.ndarray, skip: int) -> None:
        self.y, self.u, self.skip = y, u, skip
        self._forcing: tuple[tuple, np.ndarray] = (), u

    def solve(self, plant: Plant, iterations: int = 40) -> Solution:
        def move(point: Solution, step: np.ndarray) -> Solution:
            return self._point(point.plant.with_values(point.plant.values + step))

        point = self._point(plant)
        return minimise(point, self.normal, move, iterations, 1e-16, 0.2 / point.residuals.size, damping=1e-3)

    def normal(self, point: Solution) -> Normal:
        values = point.plant.values
        nudges = _NUDGE * np.maximum(np.abs(values), 1e-2)
        moved = [self._point(point.plant.with_values(values + nudge)).residuals for nudge in np.diag(nudges)]
        jacobian = (np.array(moved) - point.residuals) / nudges[:, None]
        hessian = jacobian @ jacobian.T
        # The likelihood is flat in a noise level that has ceased to matter, so those steps are held to about one.
        scale = hessian.diagonal() + (np.arange(len(values)) >= len(values) - point.plant.noise.size) * 10 * point.loss
        return Normal(hessian + np.diag(scale - hessian.diagonal()), -jacobian @ point.residuals, scale)

    def _point(self, plant: Plant) -> Solution:
        if self._forcing[0] != (key := (plant.interpolation, *plant.delays)):
            self._forcing = key, forcing(plant, self.u)
        innovations, log_variance, _ = kalman(plant, self.y, self._forcing[1], self.skip)
        residuals = innovations.ravel() * np.exp(log_variance / 2)
        return Solution(plant, residuals, float(np.nan_to_num(np.mean(residuals**2), nan=np.inf)))
