"""The changes of an equation's coefficients that amount to an affine change of its coordinates."""

import numpy as np

from flare.dynamics.equation import Equation
from flare.identify.segments import thinned
from flare.identify.simulation import features, rates

# Relative sizes below this are the error of the finite differences.
_NIL = 1e-4
# A change of coordinates is hidden if it moves the loss by less than this share of what its terms would one by one.
_HIDDEN = 1e-3


def without_hidden(
    shifts: np.ndarray, hessian: np.ndarray, equation: Equation, states: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """`shifts` (draws, active) less the changes of coordinates that a decoder with few channels hardly sees.

    They are projected out, which leaves every quantity that is the same in all coordinates as uncertain as it was.
    """
    size = np.sqrt(np.abs(hessian.diagonal())) + 1e-100
    basis = np.linalg.qr(size[:, None] * affine_directions(equation, states, u)).Q
    seen, mixtures = np.linalg.eigh(basis.T @ (hessian / size / size[:, None]) @ basis)
    hidden = basis @ mixtures[:, seen < _HIDDEN]
    return np.where(hessian.diagonal() > 0, shifts - shifts * size @ hidden @ hidden.T / size, 0)


def affine_directions(equation: Equation, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A basis (active, directions) of the changes that need no new term, judged at `states` (samples, n) and `u`.

    A coordinate may be shifted, scaled, or mixed with one that it shares a linear term with.
    """
    d, mask, n = equation.dimension, equation.mask.numpy(), states.shape[1]
    some = thinned(len(states), 50 + 2 * mask.sum(0).max())
    states, u, spread = states[some], u[some], states.std(0) + 1e-100
    terms, rate = features(equation, states, u), rates(equation, states, u)
    steps = 1e-4 * np.array([np.diag(spread), -np.diag(spread)])[:, :, None]
    ahead, behind = (rates(equation, states + step, np.tile(u, (n, 1, 1))) for step in steps)
    slopes = ((ahead - behind) / (2e-4 * spread[:, None, None])).reshape(equation.order, d, len(u), d)

    # Each move adds a little of the coordinate `source` to the coordinate `target`. The source `d` is a constant.
    linked = np.eye(d, dtype=bool)
    for index, state in enumerate(equation.states):
        if state in equation.terms:
            linked[index % d] |= mask[equation.terms.index(state)]
    target, source = np.nonzero(np.column_stack([linked | linked.T, np.ones(d, bool)]))
    sources = np.pad(states.reshape(len(u), equation.order, d), [(0, 0), (0, 0), (0, 1)])
    sources[:, 0, d] = 1
    amounts = spread[target] / np.append(spread[:d], 1)[source]

    left, absorbed, sizes = np.zeros((len(target),) * 2), [], []
    for row in range(d):
        change = (target == row) * np.pad(rate, [(0, 0), (0, 1)])[:, source]
        change -= np.einsum("oms,som->sm", slopes[..., row][:, target], sources[..., source])
        size, norms = (np.linalg.norm(one, axis=0) + 1e-100 for one in (rate[:, row], terms[:, mask[:, row]]))
        own, change = terms[:, mask[:, row]] / norms, change * amounts / size
        absorbed.append(np.linalg.lstsq(own, change)[0])
        sizes.append(size / norms)
        rest = change - own @ absorbed[-1]
        left += rest.T @ rest
    leftovers, moves = np.linalg.eigh(left)
    directions, strengths, _ = np.linalg.svd(np.concatenate(absorbed) @ moves[:, leftovers < _NIL**2], False)
    return np.concatenate(sizes)[:, None] * directions[:, strengths > _NIL]
