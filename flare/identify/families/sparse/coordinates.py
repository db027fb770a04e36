"""The affine change of coordinates under which a fitted dense equation has the fewest terms."""

from dataclasses import replace

import numpy as np

from flare.identify.families.sparse.straight.manifold import whitening
from flare.identify.families.sparse.straight.turning import Changes, sparse_turns
from flare.identify.segments import rows, thinned
from flare.identify.simulation import features
from flare.identify.solvers.shooting import Estimate

# A point of rest makes a good origin if it is within so many spreads of the data.
_NEAR = 30.0


def sparsest(fit: Estimate) -> Estimate:
    """`fit` in the sparsest coordinates found. Under a library that a turn would leave, only the origin moves."""
    equation, d, n = fit.equation, fit.equation.dimension, len(fit.equation.states)
    known = equation.mask.numpy().any(1)
    coefficients = equation.coefficients.numpy(force=True)[known]
    states, u = rows(fit.simulation.path), rows(fit.segments.u)
    some = thinned(len(states), 400)

    def evaluate(values: np.ndarray) -> np.ndarray:
        values = np.moveaxis(values, 0, -1)
        return features(equation, values[..., :n], values[..., n:])[..., known]

    def moved(states: np.ndarray, matrix: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return (states - np.pad(origin, (0, n - d))) @ np.kron(np.eye(equation.order), matrix).T

    white, centre = whitening(states[:, :d].T), states[:, :d].mean(0)
    changes = Changes(evaluate, np.hstack([moved(states[some], white, centre), u[some]]).T, d, equation.order)
    if changes.holds(np.eye(d) + 0.3 * np.random.default_rng(0).normal(size=(d, d)), np.full(d, 0.3)):
        turn = sparse_turns(changes, changes.coefficients(coefficients, white, centre))[0]
        matrix, origin = turn.matrix @ white, centre + np.linalg.solve(white, turn.origin)
    else:
        matrix, origin = np.eye(d), changes.rest_points(coefficients, centre)
        if not (changes.holds(matrix, origin) and np.abs(white @ (origin - centre)).max() < _NEAR):
            return fit
    turned = np.zeros(equation.mask.shape)
    turned[known] = changes.coefficients(coefficients, matrix, origin)
    mask = np.repeat(np.reshape(known, (-1, 1)), d, axis=1)
    return replace(fit.with_coefficients(turned, mask), starts=moved(fit.starts, matrix, origin))
