"""What is free in an equation beside its coefficients: its coordinates, and the constants inside its terms."""

import re
from collections.abc import Mapping
from copy import copy

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.identify.segments import thinned
from flare.identify.simulation import features

# Relative sizes below this are the error of the finite differences.
_NIL = 1e-4
# A change of coordinates is hidden if it moves the loss by less than this share of what its terms would one by one.
_HIDDEN = 1e-3
# An exponent, a name or a number.
_NUMBER = re.compile(r"(?:\*\*|\^)\s*\(?-?[\d.]+|[A-Za-z_]\w*|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)")
# Each constant costs one rollout of all segments.
NUDGE, _MOST_CONSTANTS = 1e-6, 64


def inner_numbers(equation: Equation) -> list[float]:
    """The fitted numbers inside the active terms, but for those of a correction.

    Exponents and multiples of a half are taken as chosen, not fitted. Equal numbers are one constant.
    """
    pairs = zip(equation.terms[: equation.explicit], equation.mask.any(1).tolist(), strict=False)
    found = (float(match["number"] or 0) for term, used in pairs if used for match in _NUMBER.finditer(term))
    numbers = [number for number in dict.fromkeys(found) if 2 * number % 1] if equation.library.fusable else []
    return numbers[:_MOST_CONSTANTS]


def with_numbers(equation: Equation, changed: Mapping[float, float]) -> Equation:
    """The equation with other values for some of its `inner_numbers`. It shares its coefficients."""

    def spelled(match: re.Match) -> str:
        return repr(float(changed[number])) if (number := float(match["number"] or 0)) in changed else match[0]

    variant = copy(equation)
    variant.terms, variant._plan = [_NUMBER.sub(spelled, term) for term in equation.terms], None
    variant.extra = variant.terms[len(variant.terms) - len(equation.extra) :]
    return variant


def nudged_constants(equation: Equation) -> list[Equation]:
    """For each of the `inner_numbers`, the equation with that number larger by the share `NUDGE`."""
    return [with_numbers(equation, {number: number * (1 + NUDGE)}) for number in inner_numbers(equation)]


def without_hidden(
    shifts: np.ndarray, hessian: np.ndarray, equation: Equation, states: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """`shifts` (draws, active) less the changes of coordinates that a decoder with few channels hardly sees.

    They are projected out, which leaves every quantity that is the same in all coordinates as uncertain as it was.
    """
    if equation.units:  # A correction is held, which fixes the coordinates.
        return shifts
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
    steps = 1e-4 * np.vstack([np.zeros(n), np.diag(spread), -np.diag(spread)])[:, None]
    with torch.no_grad():
        around = equation(torch.from_numpy(states + steps), torch.from_numpy(np.tile(u, (len(steps), 1, 1))))[..., -d:]
    # A step may leave the domain of a root or a logarithm.
    defined = around.isfinite().all(2).all(0).numpy()
    states, u, (rate,), ahead, behind = states[defined], u[defined], *np.split(around.numpy()[:, defined], [1, n + 1])
    terms = features(equation, states, u)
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
