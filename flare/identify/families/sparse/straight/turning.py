"""The affine changes of coordinates under which an equation has the fewest terms.

A term's share is its coefficient times its size, over the size of its rate. Many starts descend together, by
reweighted Gauss-Newton, on the sum of `log(1 + (share / eps)**2)` while `eps` shrinks. The coefficients may move too,
at the price of a quadratic loss. Where the bends of the coordinates are eliminated from that, this straightens them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cdf2rdf

from flare.identify.regression import least_squares
from flare.identify.solvers.marquardt import out_of_time

# The starts, and those for an equation of more coefficients than the last number.
_STARTS, _FEWER_STARTS, _LARGE = 40, 16, 100
_EPS = np.geomspace(0.3, 0.001, 32)
# A term with a smaller share has vanished.
_VANISHED = 0.004
_NUDGE = 1e-6


class Turn(NamedTuple):
    """The coordinates `matrix @ (z - origin)`, in which the equation of `coefficients` needs only the terms `mask`."""

    matrix: np.ndarray
    origin: np.ndarray
    coefficients: np.ndarray
    mask: np.ndarray


class Changes:
    """How the coefficients of a library change with the coordinates. Matrices and origins may come in batches.

    Args:
        evaluate: Gives the terms (..., terms) at values (variables, ...).
        points: The data (variables, samples): d coordinates, at second order their velocities, and then the inputs.
        d: The number of coordinates.
        order: That of the equation.
    """

    def __init__(self, evaluate: Callable[[np.ndarray], np.ndarray], points: np.ndarray, d: int, order: int) -> None:
        self.evaluate, self.points, self.d, self.order = evaluate, points, d, order
        self.spreads = np.sqrt(np.mean(points**2, axis=1)) + 1e-300
        self.spreads[: d * order] = np.repeat([1.0, self.spreads[d : 2 * d].mean() if order > 1 else 1.0][:order], d)
        self.values = evaluate(points)
        # The library is solved for once, on random points, where it is well conditioned whatever the data are.
        count = 2 * self.values.shape[1]
        self._probes = self.spreads[:, None] * np.random.default_rng(0).normal(size=(len(points), count))
        self._inverse = least_squares(np.nan_to_num(evaluate(self._probes)), np.eye(count))

    def terms(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The old terms as sums (new terms, old terms) of those in the coordinates `matrix @ (z - origin)`."""
        return self._inverse @ self._old_terms(matrix, origin)

    def coefficients(self, coefficients: np.ndarray, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return self.terms(matrix, origin) @ coefficients @ matrix.T

    def holds(self, matrix: np.ndarray, origin: np.ndarray) -> bool:
        """Whether the library is closed under this change."""
        wanted = self._old_terms(matrix, origin)
        missed = self.evaluate(self._probes) @ self._inverse @ wanted - wanted
        return bool(np.all(np.linalg.norm(missed, axis=0) <= 1e-6 * np.linalg.norm(wanted, axis=0)))

    def sizes(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The size of each term in the new coordinates, if the old ones are white and the rows of `matrix` unit."""
        typical = np.tile(self.spreads, (*origin.shape[:-1], 1))
        typical[..., : self.d] = np.hypot(1, (matrix @ origin[..., None])[..., 0])
        return np.abs(self.evaluate(np.moveaxis(typical, -1, 0)))

    def at_rest(self, coefficients: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates (..., d) at `z` (..., d) without velocity or input, and their slopes (..., d, variables)."""
        point = np.zeros((*z.shape[:-1], 1, len(self.spreads)))
        point[..., 0, : self.d] = z
        nudges = np.vstack([0 * self.spreads, _NUDGE * np.diag(self.spreads)])
        rates = np.nan_to_num(self.evaluate(np.moveaxis(point + nudges, -1, 0)) @ coefficients)
        return rates[..., 0, :], np.swapaxes(rates[..., 1:, :] - rates[..., :1, :], -1, -2) / _NUDGE

    def rest_points(self, coefficients: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Newton's method from `z` (..., d) towards points at which the equation rests without input."""
        for _ in range(15):
            rates, slopes = self.at_rest(coefficients, z)
            z = z - np.clip((np.linalg.pinv(slopes[..., : self.d], 1e-6) @ rates[..., None])[..., 0], -3, 3)
        return z

    def _old_terms(self, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        d, back = self.d, np.linalg.inv(matrix)
        old = np.tile(self._probes, (*origin.shape[:-1], 1, 1))
        for first in range(0, d * self.order, d):
            old[..., first : first + d, :] = back @ self._probes[first : first + d]
        old[..., :d, :] += origin[..., None]
        return self.evaluate(np.moveaxis(old, -2, 0))


def sparse_turns(
    changes: Changes, coefficients: np.ndarray, hessian: np.ndarray | None = None, seed: int = 0
) -> list[Turn]:
    """One turn from each start, the best first. The coordinates must be white, and the library closed under turns.

    Args:
        changes: Of the equation's library.
        coefficients: (terms, d), at the least loss.
        hessian: The loss is `change @ hessian @ change`, in units of a term's price, for a change of `coefficients.T`.
            Without one, the coefficients stay as they are.
        seed: Of the starts.
    """
    rng = np.random.default_rng(seed)
    count = _STARTS if coefficients.size <= _LARGE else _FEWER_STARTS
    descent = _Descent(changes, coefficients, hessian, 10 ** rng.uniform(-1, 0.3, count))
    state = _State(*_starts(changes, coefficients, count, rng), np.zeros((count, descent.moving)))
    for eps in _EPS:
        state = state if out_of_time() else descent.step(state, eps)
    masks = np.abs(descent.shares(state)) > _VANISHED
    scores = descent.loss(state) + masks.sum(1)
    moved = descent.coefficients(state)
    return [
        Turn(state.matrix[at], state.origin[at], moved[at].T, masks[at].reshape(changes.d, -1).T)
        for at in np.argsort(scores)
    ]


def _starts(
    changes: Changes, coefficients: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices in which each input drives one coordinate, and origins at a point of rest, the centre or anywhere."""
    d, each = changes.d, np.arange(count)
    origins = rng.normal(size=(count, d)) * rng.choice([1, 3, 8], (count, 1))
    origins[each % 4 > 0] = changes.rest_points(coefficients, origins[each % 4 > 0])
    origins[::8] = 0.0
    slopes = changes.at_rest(coefficients, origins)[1]
    driven = changes.at_rest(coefficients, np.zeros(d))[1][:, d * changes.order :][:, :d]
    axes = rng.normal(size=(count, d, d))
    axes[..., d - driven.shape[1] :] *= 1e-6
    axes[..., d - driven.shape[1] :] += driven / (np.linalg.norm(driven, axis=0) + 1e-300)
    # A few are any axes at all, and a few the linear modes.
    axes[5::6] = rng.normal(size=axes[5::6].shape)
    for at in each[2::9]:
        axes[at] = cdf2rdf(*np.linalg.eig(slopes[at, :, :d]))[1] + 1e-6 * rng.normal(size=(d, d))
    matrices = _unit(np.linalg.inv(axes))
    if d > 1 and changes.order == 1:  # in a third of them, the last coordinate is the rate of the one before
        rate = (matrices[1::3, -2, None] @ slopes[1::3, :, :d])[:, 0]
        matrices[1::3, -1] = _unit(rate + 1e-300) + 1e-3 * rng.normal(size=rate.shape)
    return _unit(matrices), origins


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


class _State(NamedTuple):
    """For each start: its change of coordinates, and that of the coefficients in units of their shares."""

    matrix: np.ndarray
    origin: np.ndarray
    change: np.ndarray

    def moved(self, step: np.ndarray) -> "_State":
        d = self.origin.shape[-1]
        change, turn, shift = np.split(step, [self.change.shape[-1], -d], axis=-1)
        matrix = self.matrix + turn.reshape(*turn.shape[:-1], d, d) @ self.matrix
        return _State(_unit(matrix), self.origin + shift, self.change + change)


class _Descent:
    """Gauss-Newton for all starts at once. `weights` holds the price that each start puts on a term."""

    def __init__(self, changes: Changes, best: np.ndarray, hessian: np.ndarray | None, weights: np.ndarray) -> None:
        self.changes, self.best, self.weights, d = changes, best, weights, changes.d
        rates = changes.values @ best
        self._power = rates.T @ rates / len(rates)
        self._units = np.sqrt(self._power.trace()) / changes.sizes(np.eye(d), np.zeros(d))
        self.moving = 0 if hessian is None else best.size
        units = np.tile(self._units, d)
        self._hessian = np.zeros((0, 0)) if hessian is None else hessian * np.outer(units, units)
        self._damping = np.ones(len(weights))

    def coefficients(self, state: _State) -> np.ndarray:
        """(..., d, terms), in the old coordinates."""
        shape = (*state.change.shape[:-1], *self.best.T.shape)
        return self.best.T + (state.change.reshape(shape) * self._units if self.moving else np.zeros(shape))

    def loss(self, state: _State) -> np.ndarray:
        return np.sum(state.change @ self._hessian * state.change, axis=-1)

    def shares(self, state: _State) -> np.ndarray:
        rates, terms = self._factors(state)
        return (rates @ self.coefficients(state) @ np.swapaxes(terms, -1, -2)).reshape(*state.origin.shape[:-1], -1)

    def step(self, state: _State, eps: float) -> _State:
        """The best of three lengths of the Gauss-Newton step, for each start that gains by one."""
        own, affine = self.moving, self.changes.d * (self.changes.d + 1)
        nudges = np.pad(_NUDGE * np.eye(affine), ((1, 0), (own, 0)))
        nudged = self.shares(_State(*(part[:, None] for part in state)).moved(nudges))
        shares = nudged[:, 0]
        jacobian = np.swapaxes(nudged[:, 1:] - nudged[:, :1], 1, 2) / _NUDGE
        if own:
            rates, terms = self._factors(state)
            by_change = np.einsum("bij,bkl->bikjl", rates, terms * self._units).reshape(-1, own, own)
            jacobian = np.concatenate([by_change, jacobian], axis=2)

        weighted = np.swapaxes(jacobian * (self.weights[:, None] / (eps**2 + shares**2))[..., None], 1, 2)
        normal, gradient = weighted @ jacobian, weighted @ shares[..., None]
        normal[:, :own, :own] += self._hessian
        normal[:, own:, own:] += (self.weights * self._damping)[:, None, None] * np.eye(affine)
        gradient[:, :own, 0] += state.change @ self._hessian
        step = -np.linalg.solve(normal, gradient)[..., 0]

        trials = _State(*(part[:, None] for part in state)).moved(np.array([0, 0.4, 1, 2])[:, None] * step[:, None])
        usable = np.abs(np.linalg.det(trials.matrix)) > 1e-3 * np.minimum(1, 3.0 ** (3 - self.changes.d))
        trials.matrix[~usable] = np.broadcast_to(state.matrix[:, None], trials.matrix.shape)[~usable]
        penalty = self.weights[:, None] * np.log1p((self.shares(trials) / eps) ** 2).sum(-1)
        chosen = np.where(usable, np.nan_to_num(self.loss(trials) + penalty, nan=np.inf), np.inf).argmin(1)
        self._damping = np.where(chosen > 0, np.maximum(self._damping / 2, 0.1), 10 * self._damping)
        return _State(*(part[np.arange(len(chosen)), chosen] for part in trials))

    def _factors(self, state: _State) -> tuple[np.ndarray, np.ndarray]:
        """The shares are `rates @ coefficients @ terms.T`."""
        matrix, origin, _ = state
        sizes = np.sqrt(np.sum(matrix @ self._power * matrix, axis=-1, keepdims=True))
        return matrix / sizes, self.changes.terms(matrix, origin) * self.changes.sizes(matrix, origin)[..., None]
