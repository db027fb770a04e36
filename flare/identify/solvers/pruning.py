"""Removing terms by what their loss costs the forecast, which does not depend on any unit.

The Gauss-Newton matrix predicts how much the error grows when a term goes and all else adapts (optimal brain
surgeon). Each removal is then checked by fitting again.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flare.identify.simulation import active_values, as_matrix
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.shooting import Estimate, Shooting

# Pruning ends after this many rejected removals, and goes no further than this past the best size.
_PATIENCE = 3
# Once the error has grown by this factor, nobody wants an even shorter equation.
_USELESS = 5.0


class Parsimony(NamedTuple):
    """How error is traded for terms: an equation with twice the terms must have `2**-weight` times the error.

    Errors well below `floor` count as equal.
    """

    weight: float
    floor: float

    def cost(self, error: float, terms: float) -> float:
        return float(np.log(np.hypot(error, self.floor)) + self.weight * np.log(max(terms, 1)))

    def of(self, fit: Estimate) -> float:
        return self.cost(fit.error, fit.equation.active_terms)


class _Removal(NamedTuple):
    entry: int
    values: np.ndarray
    starts: np.ndarray
    error: float


def _removals(problem: Shooting, fit: Estimate, protected: np.ndarray) -> list[_Removal]:
    """The cheapest removals, each on top of those before it, with the predicted result."""
    values, (hessian, _, scale) = active_values(fit.equation), problem.normal(fit)
    count, d = len(values), fit.equation.dimension
    size = np.sqrt(scale) + 1e-150
    hessian = hessian / size / size[:, None]
    # To first order any term could be removed by shrinking its coordinate to nothing, so hold each one's spread.
    spread = (fit.starts - fit.starts.mean(0)) / size[count:].reshape(fit.starts.shape)
    # The argument of a function has a scale of its own, which must stay free to adapt.
    functions = " ".join(
        term for term, row in zip(fit.equation.terms, fit.equation.mask, strict=True) if "(" in term and row.any()
    )
    for coordinate in (
        index for index in range(d) if not re.search(rf"(sin|cos|tanh|exp)\([^)]*z{index + 1}\b", functions)
    ):
        direction = np.where(np.arange(fit.starts.shape[1]) == coordinate, spread, 0).ravel()
        hessian[count:, count:] += np.outer(direction, direction) / (direction @ direction + 1e-300)
    hessian.flat[:: len(size) + 1] += np.clip(1e-4 * fit.error**2, 1e-10, 1e-7)
    inverse = np.linalg.solve(hessian, np.eye(len(size), count))
    unknowns, loss = np.concatenate([values, fit.starts.ravel()]) * size, fit.error**2
    free = ~protected.T[fit.equation.mask.numpy().T]
    found: list[_Removal] = []
    while free.any() and len(found) < count - 1:
        increases = np.where(free, unknowns[:count] ** 2 / (np.abs(inverse.diagonal()) + 1e-300), np.inf)
        index = int(increases.argmin())
        column = inverse[:, index] / inverse[index, index]
        unknowns, loss, free[index] = unknowns - unknowns[index] * column, loss + increases[index], False
        inverse = inverse - np.outer(column, inverse[index])
        moved = unknowns / size
        found.append(_Removal(index, moved[:count], moved[count:].reshape(fit.starts.shape), np.sqrt(loss)))
    return found


def _without(problem: Shooting, fit: Estimate, removals: list[_Removal], hopeless: float = np.inf) -> Estimate:
    kept = np.ones(fit.equation.active_terms)
    kept[[removal.entry for removal in removals]] = 0
    mask = as_matrix(fit.equation, kept) > 0
    adapted = fit.with_coefficients(as_matrix(fit.equation, removals[-1].values), mask)
    # The prediction is linear, so after a large step the terms that remain may be better off where they were.
    guesses = replace(adapted, starts=removals[-1].starts), fit.with_coefficients(fit.equation.coefficients, mask)
    guess = min((problem.solve(guess, iterations=0) for guess in guesses), key=lambda guess: guess.error)
    return problem.solve(guess, 6, damping=1e-6) if guess.error < hopeless else guess


def prune(problem: Shooting, fit: Estimate, parsimony: Parsimony, required: np.ndarray) -> list[Estimate]:
    """Backward elimination with Optimal Brain Surgeon updates. Returns the fits on the way, the best one last.

    Minimises `parsimony.cost`, keeps the `required` terms, and stops after three rejected removals.
    """
    path, protected, refusals = [problem.solve(fit)], required.copy(), 0
    while np.isfinite(path[-1].error) and refusals < _PATIENCE and not out_of_time():
        fit, terms = path[-1], path[-1].equation.active_terms
        removals = _removals(problem, fit, protected)[: max(1, terms // 3)]
        costs = [parsimony.cost(removal.error, terms - 1 - index) for index, removal in enumerate(removals)]
        count = int(np.argmin([parsimony.of(fit), *costs]))
        if not count:
            break
        while count and parsimony.of(
            trial := _without(problem, fit, removals[:count], 0.1 + 3 * fit.error)
        ) >= parsimony.of(fit):
            count //= 2
        if count:
            path.append(trial)
        else:
            protected |= as_matrix(fit.equation, 1.0 * (np.arange(terms) == removals[0].entry)) > 0
            refusals += 1
    return path


def overprune(problem: Shooting, fit: Estimate, required: np.ndarray, limit: float = np.inf) -> Iterator[Estimate]:
    """A few fits with fewer terms than `fit`, while the predicted error stays below `limit`."""
    useless = _USELESS * fit.error
    for _ in range(_PATIENCE):
        if not fit.error < min(useless, limit) or out_of_time():
            return
        removals = _removals(problem, fit, required)[: max(1, fit.equation.active_terms // 8)]
        if not (removals and removals[-1].error < limit):
            return
        yield (fit := _without(problem, fit, removals))
