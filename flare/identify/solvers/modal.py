"""Gauss-Newton for an equation of uncoupled linear modes, which may follow an `Envelope`.

It solves the same problem as `shooting` with a linear decoder. Every derivative is a single filtered signal here,
so a hundred states cost what a few do there.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import cho_solve, cholesky, solve_triangular

from flare.dynamics.forcing import Interpolation, input_pieces
from flare.identify.regression import independent
from flare.identify.segments import Segments
from flare.identify.solvers.envelope import Envelope
from flare.identify.solvers.marquardt import Normal, minimise
from flare.identify.solvers.shooting import assemble

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# Just below the Nyquist frequency, in radians per sample. The samples cannot tell a faster mode from a slower one, or
# from feed-through.
_FASTEST = 3.1


class Modes(NamedTuple):
    """`z' = poles[0] * z + gains[0] @ u`, with time in samples and inputs of zero mean and unit spread.

    `poles` is (1, modes) and `gains` (1, inputs, modes). With an envelope `e`, both have a second row that `e`
    multiplies. One mode stands for each conjugate pair, and `paired` says which these are.
    """

    poles: np.ndarray
    gains: np.ndarray
    paired: np.ndarray

    def real(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """The real parts of a value for each mode, then the imaginary parts of those of pairs."""
        return np.concatenate([values.real, values.imag.compress(self.paired, axis)], axis=axis)


class Solution(NamedTuple):
    """Modes with their first states (segments, modes), and what the Gauss-Newton step needs of them."""

    modes: Modes
    starts: np.ndarray
    z: np.ndarray
    features: np.ndarray
    factor: np.ndarray
    shapes: np.ndarray
    residual: np.ndarray
    loss: float


@njit(cache=True)
def _run(poles, gains, shares, pieces, level, starts, z, signals):  # type: ignore[no-untyped-def]
    """Step the modes `z` (modes, length) of one segment and, unless `signals` is empty, their derivatives.

    `signals` is (2, unknowns, modes, length): real and imaginary parts, by each pole row, each gain, and the start.
    `shares[0, i]` turns an input's cubic into what it adds to mode `i`; `shares[1, i]` is its derivative by the pole.
    """
    rows, inputs, count = gains.shape
    slopes = np.zeros(rows * (1 + inputs) + 1, np.complex128)
    for i in range(count):
        state, growth = starts[i], np.exp(poles[0, i])
        slopes[:-1], slopes[-1] = 0.0, 1.0
        for k in range(z.shape[1]):
            z[i, k] = state
            for p in range(signals.shape[1]):
                signals[0, p, i, k], signals[1, p, i, k] = slopes[p].real, slopes[p].imag
            if k == len(pieces):
                break
            e = (level[k] + level[k + 1]) / 2
            shift = e * poles[rows - 1, i]
            factor = growth * (1 + shift * (1 + shift / 2 * (1 + shift / 3)))
            state = factor * state
            by_pole = state
            for p in range(signals.shape[1]):
                slopes[p] = factor * slopes[p] if abs(slopes[p].real) + abs(slopes[p].imag) > 1e-30 else 0.0
            for j in range(inputs):
                added, change = 0j, 0j
                for power in range(4):
                    added += shares[0, i, power] * pieces[k, power, j]
                    change += shares[1, i, power] * pieces[k, power, j]
                added, gain = added + shift * change, gains[0, j, i] + e * gains[rows - 1, j, i]
                state, by_pole = state + gain * added, by_pole + gain * change
                for row in range(rows):
                    slopes[rows + row * inputs + j] += added * e if row else added
            for row in range(rows):
                slopes[row] += by_pole * e if row else by_pole


def stable_poles(roots: np.ndarray) -> np.ndarray:
    """The poles, in radians per sample, of a sampled system's `roots`. Those that grow are mirrored.

    A negative root becomes an oscillation just below the Nyquist frequency.
    """
    decay = np.clip(np.abs(np.log(np.abs(roots) + 1e-300)), 1e-7, 2.5)
    return _admissible(-decay + 1j * np.abs(np.angle(roots)))


def _admissible(poles: np.ndarray, slowest: float = 0.0) -> np.ndarray:
    """The nearest poles that decay at the rate `slowest` or more, with a natural frequency below the Nyquist one."""
    # An undamped mode at the Nyquist frequency would fit what is left of the first samples, not the system.
    least_decay = 0.02 * np.clip(np.abs(poles.imag) - 2.8, 0, 0.3)
    poles = np.minimum(poles.real, -np.maximum(least_decay, slowest)) + 1j * poles.imag
    return poles * _FASTEST / np.maximum(np.abs(poles), _FASTEST)


def standardised(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the factor that give inputs zero mean and unit spread. Redundant ones get the factor zero."""
    flat = u.reshape(u.shape[0] * u.shape[1], -1)
    useful = independent(np.column_stack([np.ones(len(flat)), flat]))[1:]
    return flat.mean(0), useful / (flat.std(0) + 1e-300)


class Modal:
    """The least-squares problem on `segments`. With `memory`, the modes follow an envelope of that many samples."""

    def __init__(self, segments: Segments, interpolation: Interpolation, feedthrough: bool, memory: int = 0) -> None:
        self.centre, self.factor = standardised(segments.u)
        u = (segments.u - self.centre) * self.factor
        self.envelope = Envelope(segments.u, interpolation, memory) if memory else None
        self._level = self.envelope.level if self.envelope else np.zeros(segments.u.shape[:2])
        self._pieces = input_pieces(u, interpolation)
        self._weight = segments.weight[:, None, None]
        self._direct = np.concatenate(
            [u[..., : None if feedthrough else 0], np.ones_like(segments.y[..., :1])], axis=2
        ).transpose(0, 2, 1)
        self._y = self._weight * segments.y.transpose(0, 2, 1)
        self._energy = (self._weight[:, 0] ** 2 * segments.y.var(1)).sum() * segments.length

    def solve(self, modes: Modes, iterations: int, tolerance: float, exact: float, slowest: float = 0.0) -> Solution:
        """The minimum nearest to `modes`, or a relative error near `exact`. The first states are solved for first.

        No mode decays more slowly than at the rate `slowest`, per sample.
        """
        move = partial(self._move, slowest)
        if slowest:
            modes = modes._replace(poles=np.vstack([_admissible(modes.poles[0], slowest), modes.poles[1:]]))
        if self.envelope and len(modes.poles) == 1:
            modes = Modes(
                np.vstack([modes.poles, 0 * modes.poles]), np.vstack([modes.gains, 0 * modes.gains]), modes.paired
            )
        # Without an input, modes that start at rest would have no slope to follow.
        point = self._point(modes, np.full((len(self._y), len(modes.paired)), not self.factor.any(), complex))
        normal = self._linearise(point)
        shared = len(normal.scale) - modes.real(point.starts).size
        own = Normal(normal.hessian[shared:, shared:], normal.gradient[shared:], normal.scale[shared:])
        moved = move(point, np.concatenate([np.zeros(shared), own.step(1e-3)]))
        point = min(point, moved, key=lambda point: point.loss)
        return minimise(point, self._linearise, move, iterations, exact**2, tolerance, damping=1e-3)

    def _simulate(self, modes: Modes, starts: np.ndarray, segment: int, unknowns: int) -> tuple[np.ndarray, np.ndarray]:
        kernel = _WEIGHTS * np.exp(modes.poles[0, :, None] * (1 - _NODES))
        shares = np.array([kernel, kernel * (1 - _NODES)]) @ _NODES[:, None] ** np.arange(4)
        z = np.empty((len(modes.paired), self._y.shape[2]), complex)
        signals = np.empty((2, unknowns, *z.shape))
        arrays = modes.poles, modes.gains, shares, self._pieces[segment], self._level[segment], starts[segment]
        _run(*map(np.ascontiguousarray, (*arrays, z, signals)))
        return z, signals

    def _point(self, modes: Modes, starts: np.ndarray) -> Solution:
        z = np.array([self._simulate(modes, starts, segment, 0)[0] for segment in range(len(starts))])
        features = self._weight * np.concatenate([modes.real(z, 1), self._direct], axis=1)
        gram = np.sum([one @ one.T for one in features], axis=0)
        gram.flat[:: len(gram) + 1] += 1e-13 * gram.diagonal() + 1e-100
        factor = cholesky(gram, lower=True, check_finite=False)
        weights = cho_solve((factor, True), (features @ self._y.transpose(0, 2, 1)).sum(0), check_finite=False)
        count = len(modes.paired)
        shapes = weights[:count].astype(complex)
        shapes[modes.paired] -= 1j * weights[count : count + modes.paired.sum()]
        residual = self._y - weights.T @ features
        loss = np.nan_to_num(np.vdot(residual, residual) / self._energy, nan=np.inf)
        return Solution(modes, starts, z, features, factor, shapes, residual, loss)

    def _move(self, slowest: float, point: Solution, step: np.ndarray) -> Solution:
        poles, gains, paired = point.modes
        parts = step.reshape(-1, len(paired) + paired.sum())
        change = parts[:, : len(paired)].astype(complex)
        change[:, paired] += 1j * parts[:, len(paired) :]
        of_poles, of_gains, of_starts = np.split(change, [len(poles), len(change) - len(point.starts)])
        poles = poles + of_poles
        poles[0] = _admissible(poles[0], slowest)
        if self.envelope:
            # Every mode stays stable, and near enough to its mean for `_run`'s series, at all levels in the data.
            low, high = min(self._level.min(), -0.1), max(self._level.max(), 0.1)
            damping = np.clip(poles[1].real, -poles[0].real / low, -poles[0].real / high)
            poles[1] = np.clip(damping, -0.3 / high, 0.3 / high) + 1j * np.clip(poles[1].imag, -0.3 / high, 0.3 / high)
        return self._point(Modes(poles, gains + of_gains.reshape(gains.shape), paired), point.starts + of_starts)

    def _linearise(self, point: Solution) -> Normal:
        (rows, inputs, count), paired = point.modes.gains.shape, point.modes.paired
        unknowns, mode = rows * (1 + inputs) + 1, np.concatenate([np.arange(count), np.flatnonzero(paired)])
        # A complex unknown moves the response by Re(signal * shape), a sum over real and imaginary halves,
        # and its imaginary part does the same with `1j * shape`.
        shapes = np.tile(np.concatenate([point.shapes, 1j * point.shapes[paired]]), (unknowns, 1))
        signal = (np.arange(unknowns)[:, None] * count + mode).ravel()
        halves = [(signal, shapes.real), (signal + count * unknowns, -shapes.imag)]
        overlaps = [(np.ix_(first, second), left @ right.T) for first, left in halves for second, right in halves]

        blocks, gradients, crossed = [], [], []
        for segment, weight in enumerate(self._weight):
            signals = self._simulate(point.modes, point.starts, segment, unknowns)[1].reshape(2 * unknowns * count, -1)
            signals *= weight
            gram, pulled = signals @ signals.T, signals @ point.residual[segment].T
            blocks.append(sum(gram[at] * overlap for at, overlap in overlaps))
            gradients.append(sum((pulled[at] * part).sum(1) for at, part in halves))
            crossed.append(solve_triangular(point.factor, point.features[segment] @ signals.T, lower=True))
        shared = len(mode) * (unknowns - 1)
        hessian, gradient = assemble(np.array(blocks), np.array(gradients), shared)
        scale = hessian.diagonal().copy()

        # What the decoder's weights can absorb is taken out.
        absorbed = []
        for at, part in halves:
            cross = np.array(crossed)[..., at]
            cross = np.concatenate([cross[..., :shared].sum(0), *cross[..., shared:]], axis=-1)
            absorbed.append((cross, np.concatenate([part[:shared], *[part[shared:]] * len(blocks)])))
        for first, left in absorbed:
            for second, right in absorbed:
                hessian -= (first.T @ second) * (left @ right.T)
        return Normal(hessian / self._energy, gradient / self._energy, scale / self._energy)
