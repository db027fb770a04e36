"""The divided-difference Kalman filter: an extended one whose slopes are secants across the present uncertainty.

Points lie one standard deviation to either side of the estimate, along each column of the covariance's Cholesky
factor. Their odd differences stand for the Jacobians, so jumps and kinks need no derivative. Their even differences
count as further noise, which keeps the filter modest while it knows little. The estimate itself follows the equation.

The exported C source takes the same steps, so change both together.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf, dtrtrs

from flare.dynamics.stepper import Stepper
from flare.model.forecaster import Forecaster
from flare.model.graph.numeric import Readout
from flare.model.noise import Noises

# A sample is a surprise if its mean square miss is this many times what the filter expected.
SURPRISE = 16.0
# Surprises are counted, and the count fades by this factor in each sample.
FADING = 0.8
# From this count on the state is in doubt: not one spike, but a kick or a changed plant. The covariance is widened.
DOUBTFUL = 1.5
# From this count on, with squared misses of this share of the responses' variance, a curved decoder starts again.
LOST, LOST_SHARE = 4.0, 0.1
# A curved decoder starts at the example that fits best. Its covariance is the scatter of so many best about it, and
# this share of the prior.
NEAREST, NEAR_SHARE = 8, 0.02
# The share of its diagonal that is added to a covariance before it is factorised.
JITTER = 1e-12


class Innovation(NamedTuple):
    """What one measurement showed.

    Attributes:
        misses: (channels,), the measurement less its prediction, over the noise's size. Absent ones are zero.
        count: The channels that were measured.
        distance: The square of the misses' Mahalanobis distance.
        factor: The Cholesky factor of a matrix with the determinant of the misses' covariance.
        move: The correction of the state.
    """

    misses: np.ndarray
    measured: int
    distance: float
    factor: np.ndarray
    move: np.ndarray


class Filter:
    """The `mean` and the `covariance` of the equation's state, followed by those of any loads on the inputs.

    Args:
        model: Gives the equation and the decoder.
        noises: What to assume.
        drift: The standard deviation of each load's change in one sample. Empty means that there are no loads.
    """

    def __init__(self, model: Forecaster, noises: Noises, drift: np.ndarray | None = None) -> None:
        self.drift = np.empty(0) if drift is None else drift
        self.states = len(model.equation.states)
        size = self.states + len(self.drift)
        self.readout = Readout(model)
        self._stepper = Stepper(model.equation, 2 * size + 1)
        self._loads = (model.scaling.input_scale.numpy(force=True)[: len(self.drift)] * (self.drift > 0)) ** 2
        periods = model.scaling.periods.numpy(force=True)
        self._angles = np.flatnonzero(periods)
        self._periods = periods[self._angles]
        ahead = np.eye(size, self._stepper.count, 1)
        behind = np.eye(size, self._stepper.count, 1 + size)
        self._signs = (ahead - behind).T
        self._differences = np.vstack([ahead + behind, ahead - behind]) / 2
        self._identity = np.eye(2 * size)
        self._jitter = 1 + JITTER * np.eye(size)
        usual = self.readout(noises.examples, model.scaling.input_mean.numpy(force=True))
        self.variances = np.nan_to_num(np.ma.masked_invalid(usual).var(0).filled(0.0))
        self.assume(noises)

    def assume(self, noises: Noises) -> None:
        """Take these noises, and start from no knowledge."""
        self.noises = noises
        self.prior = self._padded(noises.prior, self._loads)
        self.process = self._padded(noises.process, self.drift**2)
        self._weights = 1 / noises.sensors
        self.restart()

    def restart(self) -> None:
        self.mean = np.pad(self.noises.examples.mean(0), (0, len(self.drift)))
        self.covariance = self.prior.copy()
        self._fresh = True
        self._surprises = 0.0

    def predict(self, piece: np.ndarray) -> None:
        """Advance by one sample under the cubic `piece` (4, inputs). A state that blows up is forgotten."""
        n = self.states
        points = self.mean + self._signs @ self._root().T
        points[:, :n] = self._stepper(points[:, :n], piece, points[:, n:] if len(self.drift) else None)
        spread = self._differences @ (points - points[0])
        self.mean = points[0]
        self.covariance = spread.T @ spread + self.process
        if not self.covariance.trace() < np.inf:
            self.restart()

    def correct(self, u: np.ndarray, y: np.ndarray) -> Innovation | None:
        """Take in the responses `y` (channels,) under the input `u`. What is not finite was not measured."""
        seen = np.isfinite(y)
        if not (count := np.count_nonzero(seen)):
            return None
        weights = self._weights
        if count < len(y):
            weights = np.where(seen, weights, 0.0)
            y = np.where(seen, y, 0.0)
        if self._fresh and not self.readout.affine:
            self._search(u, y, weights)
        self._fresh = False
        root = self._root()
        size = len(root)
        outputs = self.readout((self.mean + self._signs @ root.T)[:, : self.states], u)
        misses = self.misses(y, outputs[0]) * weights
        slopes = self._differences @ (outputs - outputs[0]) * weights
        pull = slopes @ misses
        factor, move, failed = dposv(self._identity + slopes @ slopes.T, pull, lower=True)
        energy = misses @ misses
        distance = energy - pull @ move
        if failed or not abs(distance) < np.inf:
            self.restart()
            return None
        move = root @ move[size:]
        self.mean = self.mean + move
        narrowed = dtrtrs(factor[size:, size:], root.T, lower=True)[0]
        self.covariance = narrowed.T @ narrowed
        self._surprises *= FADING
        if distance > SURPRISE * count:
            self._doubt(energy / (self.variances @ weights**2 + count))
        return Innovation(misses, int(count), distance, factor, move)

    def misses(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """`y - predicted`, with angles the short way round."""
        misses = y - predicted
        if len(self._angles):
            misses[..., self._angles] -= self._periods * np.round(misses[..., self._angles] / self._periods)
        return misses

    def _doubt(self, share: float) -> None:
        """After a surprise whose squared misses are this `share` of the responses' variance."""
        self._surprises += 1
        if self._surprises > DOUBTFUL:
            self.covariance = self.covariance + min(share, 1.0) * self.prior
        if self._surprises > LOST and share > LOST_SHARE and not self.readout.affine:
            self._fresh = True
            self._surprises = 0.0

    def _search(self, u: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
        examples = self.noises.examples
        costs = ((self.misses(y, self.readout(examples, u)) * weights) ** 2).sum(1)
        nearest = examples[np.argsort(costs, kind="stable")[:NEAREST]]
        apart = nearest - nearest[0]
        self.mean = np.pad(nearest[0], (0, len(self.drift)))
        self.covariance = self._padded(apart.T @ apart / NEAREST, 0 * self.drift) + NEAR_SHARE * self.prior

    def _root(self) -> np.ndarray:
        root, failed = dpotrf(self.covariance * self._jitter, lower=True)
        return _semidefinite_root(self.covariance * self._jitter) if failed else root

    def _padded(self, matrix: np.ndarray, loads: np.ndarray) -> np.ndarray:
        padded = np.diag(np.pad(loads, (self.states, 0)))
        padded[: self.states, : self.states] = matrix
        return padded


def _semidefinite_root(matrix: np.ndarray) -> np.ndarray:
    """The Cholesky factor, with a column of zeros for each pivot that is not positive."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - root[j:, :j] @ root[j, :j]
        if column[0] > 0:
            root[j:, j] = column / np.sqrt(column[0])
    return root
