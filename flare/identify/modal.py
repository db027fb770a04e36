"""Gauss-Newton for a linear equation in modal form.

It solves the same problem as `shooting` with a linear decoder. Uncoupled modes make every derivative a single
filtered signal, so a hundred states cost what a few do there.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.signal import lfilter

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation, input_pieces
from flare.dynamics.library import Polynomial
from flare.identify.marquardt import Normal, minimise
from flare.identify.segments import Segments
from flare.identify.shooting import EXACT, Fit, assemble
from flare.identify.subspace import Modes

_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(10))
_NODES = _NODES + 0.5
# Faster poles, in radians per sample, cannot be told from feed-through and would only cost sub-steps.
_FASTEST = 4.0


class _Point(NamedTuple):
    poles: np.ndarray
    gains: np.ndarray
    starts: np.ndarray
    responses: np.ndarray
    z: np.ndarray
    features: np.ndarray
    factor: np.ndarray
    shapes: np.ndarray
    residual: np.ndarray
    loss: float


class Modal:
    """The least-squares problem on `segments`, each weighted by its size as the error measure weights recordings."""

    def __init__(self, segments: Segments, interpolation: Interpolation, feedthrough: bool) -> None:
        self.segments, self.interpolation, self.feedthrough = segments, interpolation, feedthrough
        self.centre, spread = segments.u.mean((0, 1)), segments.u.std((0, 1))
        self.gain = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-12 * np.abs(self.centre))
        self.u = (segments.u - self.centre) * self.gain
        self.pieces = np.ascontiguousarray(input_pieces(self.u, interpolation).transpose(2, 0, 3, 1))
        self.weight = segments.weight[:, None, None]
        self.y = self.weight * segments.y.transpose(0, 2, 1)
        self.energy = (self.weight[:, 0] ** 2 * segments.y.var(1)).sum() * segments.length

    def solve(self, modes: Modes, dt: float, iterations: int, tolerance: float) -> tuple[Fit, Modes]:
        """The fit nearest to `modes`, whose gains act on inputs of zero mean and unit spread."""
        self._oscillating = modes.poles.imag > 0
        point = self._point(modes.poles, modes.gains, np.zeros((len(self.y), len(modes.poles)), complex))
        starts = self._starts(point)
        point = self._point(modes.poles, modes.gains, starts)
        point = minimise(point, self._linearise, self._move, iterations, EXACT**2, tolerance, damping=1e-3)
        # A pair that has crossed the real axis is the same pair, seen from the other side.
        poles, gains, shapes = (np.where(point.poles.imag < 0, part.T.conj(), part.T).T for part in (point.poles, point.gains, point.shapes))
        return self._as_fit(point, dt), Modes(poles, gains, shapes)

    def _real(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Real parts, then the imaginary parts of the oscillating modes."""
        return np.concatenate([values.real, values.imag.compress(self._oscillating, axis)], axis=axis)

    def _filtered(self, pole: complex, drive: np.ndarray) -> np.ndarray:
        """z(k + 1) = exp(pole) z(k) + drive(k) along the last axis, from zero."""
        return lfilter([1.0], [1.0, -np.exp(pole)], np.concatenate([0 * drive[..., :1], drive], axis=-1))

    def _drive(self, pole: complex, moment: int) -> np.ndarray:
        """What each input adds to a mode over each interval or, for `moment` 1, its derivative by the pole."""
        kernel = _WEIGHTS * (1 - _NODES) ** moment * np.exp(pole * (1 - _NODES))
        shares = kernel @ _NODES[:, None] ** np.arange(4)
        return np.tensordot(shares.real, self.pieces, 1) + 1j * np.tensordot(shares.imag, self.pieces, 1)

    def _decays(self, poles: np.ndarray) -> np.ndarray:
        exponents = np.outer(poles, np.arange(self.segments.length))
        return np.where(exponents.real > -60, np.exp(exponents), 0)

    def _point(self, poles: np.ndarray, gains: np.ndarray, starts: np.ndarray) -> _Point:
        responses = np.stack([self._filtered(pole, self._drive(pole, 0)) for pole in poles], axis=1)
        z = (gains[:, None] @ responses)[:, :, 0] + starts[..., None] * self._decays(poles)
        direct = self.u.transpose(0, 2, 1)[:, : None if self.feedthrough else 0]
        features = self.weight * np.concatenate([self._real(z, 1), direct, np.ones_like(z.real[:, :1])], axis=1)
        gram = (features @ features.transpose(0, 2, 1)).sum(0)
        gram.flat[:: len(gram) + 1] += 1e-11 * gram.diagonal() + 1e-100
        factor = cholesky(gram, lower=True, check_finite=False)
        weights = cho_solve((factor, True), (features @ self.y.transpose(0, 2, 1)).sum(0), check_finite=False)
        shapes = weights[: len(poles)].astype(complex)
        shapes[self._oscillating] -= 1j * weights[len(poles) : len(poles) + self._oscillating.sum()]
        residual = self.y - weights.T @ features
        loss = np.vdot(residual, residual) / self.energy
        return _Point(poles, gains, starts, responses, z, features, factor, shapes, residual, loss)

    def _starts(self, point: _Point) -> np.ndarray:
        """The first states that best explain the residual, with all else held."""
        normal, shared = self._linearise(point), len(self._real(point.poles, 0)) * (1 + point.gains.shape[1])
        own = Normal(normal.hessian[shared:, shared:], normal.gradient[shared:], normal.scale[shared:])
        moved = self._move(point, np.concatenate([np.zeros(shared), own.step(1e-3)]))
        return moved.starts if moved and moved.loss < point.loss else point.starts

    def _move(self, point: _Point, step: np.ndarray) -> _Point | None:
        count, inputs = point.gains.shape
        parts = step.reshape(-1, count + self._oscillating.sum())
        change = parts[:, :count].astype(complex)
        change[:, self._oscillating] += 1j * parts[:, count:]
        poles = point.poles + change[0]
        poles = np.clip(poles.real, -_FASTEST, 0.0) + 1j * np.clip(poles.imag, -_FASTEST, _FASTEST)
        return self._point(poles, point.gains + change[1 : 1 + inputs].T, point.starts + change[1 + inputs :])

    def _linearise(self, point: _Point) -> Normal:
        (count, inputs), size = point.gains.shape, len(self._real(point.poles, 0))
        by_pole = [
            self._filtered(pole, np.exp(pole) * point.z[:, i, :-1] + point.gains[i] @ self._drive(pole, 1))
            for i, pole in enumerate(point.poles)
        ]
        decays = self._decays(point.poles)
        # A complex unknown moves the response by Re(signal * shape) = signal.real * shape.real - signal.imag * shape.imag,
        # and its imaginary part by the same with `1j * shape`.
        shapes = np.tile(np.concatenate([point.shapes, 1j * point.shapes[self._oscillating]]), (inputs + 2, 1))
        mode = np.concatenate([np.arange(count), np.flatnonzero(self._oscillating)])
        row = (np.arange(inputs + 2)[:, None] * count + mode).ravel()
        halves = [(row, shapes.real), (row + count * (inputs + 2), -shapes.imag)]
        overlaps = [(first, second, left @ right.T) for first, left in halves for second, right in halves]

        blocks, gradients, crossed = [], [], []
        for index, weight in enumerate(self.weight):
            by_gain = point.responses[index].transpose(1, 0, 2).reshape(-1, decays.shape[1])
            signals = np.concatenate([[one[index] for one in by_pole], by_gain, decays])
            signals = weight * np.concatenate([signals.real, signals.imag])
            gram, pulled = signals @ signals.T, signals @ point.residual[index].T
            blocks.append(sum(gram[np.ix_(first, second)] * overlap for first, second, overlap in overlaps))
            gradients.append(sum((pulled[rows] * part).sum(1) for rows, part in halves))
            crossed.append(solve_triangular(point.factor, point.features[index] @ signals.T, lower=True))
        shared = size * (inputs + 1)
        hessian, gradient = assemble(np.array(blocks), np.array(gradients), shared)
        scale = hessian.diagonal().copy()

        def stacked(parts: np.ndarray) -> np.ndarray:
            return np.concatenate([parts[..., :shared].sum(0), *parts[..., shared:]], axis=-1)

        every = np.concatenate([shapes[:shared], np.tile(shapes[shared:], (len(blocks), 1))])
        absorbed = [(stacked(np.array(crossed)[..., rows]), part) for (rows, _), part in zip(halves, (every.real, -every.imag), strict=True)]
        for first, left in absorbed:
            for second, right in absorbed:
                hessian -= (first.T @ second) * (left @ right.T)
        return Normal(hessian / self.energy, gradient / self.energy, scale / self.energy)

    def _as_fit(self, point: _Point, dt: float) -> Fit:
        """The real form, in the user's units. Each mode is turned so that its strongest input drives one state only."""
        count, inputs = point.gains.shape
        gains, starts = point.gains * self.gain, point.starts
        size = np.sqrt(point.z.var((0, 2)) / (1 + self._oscillating)) + 1e-100
        strongest = np.abs(point.gains).argmax(1) if inputs else None
        turn = np.exp(-1j * np.angle(gains[np.arange(count), strongest])) / size if inputs else 1 / size
        gains, starts = gains * turn[:, None], starts * turn
        if inputs:
            gains.imag[np.arange(count), strongest] = 0.0
        # Moving the origin to where the mode rests without input removes the constant, unless that is far away.
        constant = -gains @ self.centre
        near = np.abs(constant) < 30 * np.abs(point.poles)
        starts = starts + np.divide(constant, point.poles, out=np.zeros(count, complex), where=near)
        constant[near] = 0.0

        n = count + int(self._oscillating.sum())
        first, second = np.flatnonzero(self._oscillating), np.arange(count, n)
        matrix = np.diag(np.concatenate([point.poles.real, point.poles.real[first]]))
        matrix[first, second], matrix[second, first] = point.poles.imag[first], -point.poles.imag[first]
        order = np.argsort(np.abs(point.poles)[np.concatenate([np.arange(count), first])], kind="stable")
        coefficients = np.vstack([self._real(constant, 0), matrix[order], self._real(gains, 0).T])[:, order] / dt
        equation = Equation(Polynomial(1), n, 1, inputs, dt, interpolation=self.interpolation)
        equation.assign(coefficients, coefficients != 0)
        return Fit(equation, self.segments, self._real(starts, 1)[:, order], self.feedthrough, float(np.sqrt(point.loss)))
