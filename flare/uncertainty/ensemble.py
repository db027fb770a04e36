"""An ensemble of equations, by a bootstrap over segments of the training data, linearised at the fitted model.

The decoder is held. That fixes the coordinates, so all members share them.
"""

from copy import deepcopy

import numpy as np
import torch

from flare.data.trajectories import Trajectories
from flare.identify.segments import rows
from flare.identify.simulation import settle_substeps
from flare.model.model import Model
from flare.model.uncertainty import LEVEL, normal_size, step_cost
from flare.uncertainty.freedom import nudged_constants, without_hidden
from flare.uncertainty.sensitivity import (
    LONGEST,
    RIDGE,
    SAMPLES,
    SEGMENTS,
    cut,
    explicit_matrix,
    explicit_values,
    followed,
    linearised,
    run_of,
    settled,
    solve,
    without_starts,
)

_DRAWS = 1000
# A draw keeps a term whose coefficient is this many standard errors from zero.
_SIGNIFICANT = 2.0
_WORK = 2e9  # in the unit of `step_cost`
# The share of its effect on the loss below which a change of constants counts as undone by the coefficients.
_UNDONE = 1e-7


@torch.no_grad()
def bootstrap(model: Model, data: Trajectories, rng: np.random.Generator) -> None:
    """Give `model.uncertainty` its members, and each active term its margin and its inclusion frequency."""
    equation, values = model.equation, explicit_values(model.equation)
    segments = followed(model, cut(model, data, LONGEST, SEGMENTS[0]))
    rough = deepcopy(equation)  # Derivatives need far fewer sub-steps than forecasts.
    settle_substeps(rough, segments.starts, segments.pieces[:, :100], 0.02, most=equation.substeps)
    rough.substeps = min(rough.substeps, equation.substeps)
    directions = len(values) + 2 * len(equation.states)
    steps = _WORK / (directions * step_cost(model) * rough.substeps / equation.substeps)
    length = int(min(segments.picked[-1], max(steps / SEGMENTS[0], 32)))
    segments = followed(model, cut(model, data, length, int(np.clip(steps / length, *SEGMENTS))))

    encoded, segments = segments.starts, settled(model, rough, segments)
    run = run_of(model, segments)
    count, variants = len(values), nudged_constants(rough)
    whole = without_starts(*linearised(model, rough, segments, run, count, variants), count + len(variants))
    blocks, gradients = whole[0][:, :count, :count], whole[1][:, :count]
    # Where the work allows only a few samples, they stand for as many as a fit compares.
    share = min(1, len(encoded) * segments.picked[-1] / min(sum(data.lengths), SAMPLES))
    shifts = np.sqrt(share) * _draws(blocks, gradients, rng)
    shifts = without_hidden(shifts, blocks.sum(0), equation, rows(run.states), rows(segments.u))
    # The data says nothing about a term that has no effect on it.
    errors = np.where(blocks.sum(0).diagonal() > 0, shifts.std(0), np.inf)
    # The members share the constants inside the terms, but a coefficient's interval allows for the doubt about them.
    loose = shifts
    if variants:
        loose = shifts + np.sqrt(share) * _through_constants(*whole, count, rng)
        loose = without_hidden(loose, blocks.sum(0), equation, rows(run.states), rows(segments.u))
        errors = np.maximum(errors, loose.std(0))

    # With the model's own equation, the members fill whole blocks of the kernel.
    members = 31 if step_cost(model) < 2000 else 7
    mask, states = equation.mask.numpy(), rows(run.states)
    centre, deviation = states.mean(0), states.std(0) + 1e-100
    misses = segments.starts - encoded
    growth, sizes = _growth(*(np.mean((one / deviation) ** 2, axis=1) for one in (misses, encoded - centre)))
    drawn = np.resize(rng.permutation(len(encoded)), members)
    model.uncertainty.store(
        fitted=equation.coefficients.numpy(force=True),
        shifts=explicit_matrix(equation, shifts[:members])[:, mask],
        start_shifts=rng.choice([-1, 1], (members, 1)) * (misses / sizes[:, None])[drawn],
        start_growth=np.array([growth]),
        margins=explicit_matrix(equation, normal_size(LEVEL) * errors)[mask],
        inclusion=explicit_matrix(equation, (np.abs(values + loose) > _SIGNIFICANT * errors).mean(0))[mask],
        moments=np.array([centre, deviation]),
    )


def _growth(errors: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
    """The likeliest `g` for squared `errors` in proportion to `1 + g * energies`, and the root of that sum."""
    choices = np.array([0, 1, 10, 100, 1000])
    variances = 1 + choices[:, None] * energies
    best = np.argmin(np.log((errors / variances).mean(1) + 1e-300) + np.log(variances).mean(1))
    return choices[best], np.sqrt(variances[best])


def _draws(blocks: np.ndarray, gradients: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Changes (draws, active) of the coefficients: one step of Gauss-Newton on each resample of the segments."""
    count, hessian = len(blocks), blocks.sum(0)
    offset = solve(hessian, gradients.sum(0)[:, None], RIDGE)[:, 0]
    influences = solve(hessian, (gradients - blocks @ offset).T, RIDGE).T
    repeats = rng.multinomial(count, np.full(count, 1 / count), _DRAWS) - 1
    # The members are centred on the fitted model, so its distance from the best fit to these segments is an error too.
    return repeats @ influences * count / max(count - 1, 1) + rng.standard_normal((_DRAWS, 1)) * offset


def _through_constants(blocks: np.ndarray, gradients: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Changes (draws, count) by which the coefficients make up for draws of the constants inside the terms.

    A change of the constants that the coefficients undo in full, as in `a*abs(b*x)`, is no doubt about the equation.
    """
    hessian = blocks.sum(0)
    size = np.sqrt(np.abs(hessian.diagonal()[count:])) + 1e-150
    moves = np.vstack([-solve(hessian[:count, :count], hessian[:count, count:], RIDGE), np.eye(len(size))]) / size
    left, mixtures = np.linalg.eigh(moves.T @ hessian @ moves)
    moves = moves @ mixtures[:, left > _UNDONE]
    return _draws(moves.T @ blocks @ moves, gradients @ moves, rng) @ moves[:count].T
