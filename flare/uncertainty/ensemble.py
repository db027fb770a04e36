"""An ensemble of equations, by a bootstrap over segments of the training data, linearised at the fitted model.

The decoder is held. That fixes the coordinates, so all members share them.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from flare.data.trajectories import Trajectories
from flare.dynamics.equation import Equation
from flare.errors import FlareError
from flare.identify.segments import rows
from flare.identify.simulation import Simulation, active_values, as_matrix, features, settle_substeps
from flare.model.model import Model
from flare.model.uncertainty import LEVEL, normal_size, step_cost
from flare.uncertainty.freedom import nudged_constants, without_hidden

_DRAWS = 1000
# A draw keeps a term whose coefficient is this many standard errors from zero.
_SIGNIFICANT = 2.0
_SEGMENTS, _LONGEST, _FEWEST_SAMPLES = (8, 64), 500, 8
_SAMPLES = 10_000  # compared at most, as in the fit itself
_WORK = 2e9  # in the unit of `step_cost`
_VALUES = 4_000_000  # in one array
_RIDGE = 1e-9
# The share of its effect on the loss below which a change of constants counts as undone by the coefficients.
_UNDONE = 1e-7
# A centred error above which a segment may have gone astray.
_ASTRAY = 0.3


@dataclass(frozen=True)
class _Segments:
    """Rollouts from `starts`, and the scaled responses `y` and inputs `u` at the steps `picked` of each."""

    starts: np.ndarray
    pieces: np.ndarray
    picked: np.ndarray
    y: np.ndarray
    u: np.ndarray

    def only(self, kept: np.ndarray) -> "_Segments":
        return _Segments(self.starts[kept], self.pieces[kept], self.picked, self.y[kept], self.u[kept])

    def first(self, count: int) -> "_Segments":
        picked = self.picked[:count]
        return _Segments(self.starts, self.pieces[:, : picked[-1]], picked, self.y[:, :count], self.u[:, :count])

    @property
    def sizes(self) -> np.ndarray:
        """The size of each segment's response. One at rest has none of its own to be measured by."""
        sizes = np.sqrt(self.y.var(1).mean(1))
        return np.maximum(sizes, 0.2 * sizes.mean() + 1e-6)


class _Run(NamedTuple):
    """The states at the picked steps, the decoded responses, and the error (segments, samples) relative to size."""

    states: np.ndarray
    y: np.ndarray
    errors: np.ndarray


@torch.no_grad()
def bootstrap(model: Model, data: Trajectories, rng: np.random.Generator) -> None:
    """Give `model.uncertainty` its members, and each active term its margin and its inclusion frequency."""
    equation, values = model.equation, active_values(model.equation)
    segments = _followed(model, _cut(model, data, _LONGEST, _SEGMENTS[0]))
    rough = deepcopy(equation)  # Derivatives need far fewer sub-steps than forecasts.
    settle_substeps(rough, segments.starts, segments.pieces[:, :100], 0.02, most=equation.substeps)
    rough.substeps = min(rough.substeps, equation.substeps)
    directions = len(values) + 2 * len(equation.states)
    steps = _WORK / (directions * step_cost(model) * rough.substeps / equation.substeps)
    length = int(min(segments.picked[-1], max(steps / _SEGMENTS[0], 32)))
    segments = _followed(model, _cut(model, data, length, int(np.clip(steps / length, *_SEGMENTS))))

    encoded, segments = segments.starts, _settled(model, rough, segments)
    run = _run(model, segments)
    count, variants = len(values), nudged_constants(rough)
    whole = _without_starts(*_linearised(model, rough, segments, run, count, variants), count + len(variants))
    blocks, gradients = whole[0][:, :count, :count], whole[1][:, :count]
    # Where the work allows only a few samples, they stand for as many as a fit compares.
    share = min(1, len(encoded) * segments.picked[-1] / min(sum(data.lengths), _SAMPLES))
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
        shifts=as_matrix(equation, shifts[:members])[:, mask],
        start_shifts=rng.choice([-1, 1], (members, 1)) * (misses / sizes[:, None])[drawn],
        start_growth=np.array([growth]),
        margins=as_matrix(equation, normal_size(LEVEL) * errors)[mask],
        inclusion=as_matrix(equation, (np.abs(values + loose) > _SIGNIFICANT * errors).mean(0))[mask],
        moments=np.array([centre, deviation]),
    )


def _growth(errors: np.ndarray, energies: np.ndarray) -> tuple[float, np.ndarray]:
    """The likeliest `g` for squared `errors` in proportion to `1 + g * energies`, and the root of that sum."""
    choices = np.array([0, 1, 10, 100, 1000])
    variances = 1 + choices[:, None] * energies
    best = np.argmin(np.log((errors / variances).mean(1) + 1e-300) + np.log(variances).mean(1))
    return choices[best], np.sqrt(variances[best])


def _cut(model: Model, data: Trajectories, length: int, count: int) -> _Segments:
    """At most `count` segments of at most `length` steps that do not overlap, from the states that a forecast has."""
    lengths, equation = np.sort(data.lengths), model.equation
    common = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 5)]
    if lengths[-1] <= (window := model.history_for(common)):
        raise FlareError(f"No training recording is longer than the history of {window} samples.")
    length = min(length, max(common - window, 4), max(lengths.sum() // (2 * _SEGMENTS[0]), 8), lengths[-1] - window)
    places = [
        (record, start)
        for record in data
        if (room := len(record.t) - window) >= length
        for start in np.linspace(0, room - length, room // length).astype(int)
    ]
    channels, d = int(np.prod(model.scaling.shape)), equation.dimension
    widest = max(channels * (d + 1), min(channels, d) * (equation.active_terms + len(equation.states)) // 2)
    samples = min(_SAMPLES, _VALUES // max(widest, model.scaling.mean.numel() // 4))
    count = min(count, max(_SEGMENTS[0], samples // _FEWEST_SAMPLES))
    places = [places[at] for at in np.random.default_rng(0).permutation(len(places))[:count]]
    picked = 1 + spread_out(length, max(samples // len(places), _FEWEST_SAMPLES))
    u = np.array([record.u[start : start + window + length] for record, start in places], np.float64)
    past, y = [], []
    for record, start in places:
        past.append(model.scaling(model._tensor(record.x[start : start + window])))
        y.append(model.scaling(model._tensor(record.x[start + window - 1 + picked])).flatten(1).numpy())
    inputs = torch.from_numpy(u)
    starts, pieces = model.first_state(torch.stack(past), inputs), model.pieces(inputs, window)[:, : picked[-1]]
    return _Segments(starts.numpy(), pieces.numpy(), picked, np.array(y), u[:, window - 1 + picked])


def spread_out(length: int, count: int) -> np.ndarray:
    """At most `count` sorted indices below `length`, at uneven steps that cannot fall in time with a period."""
    if count >= length:
        return np.arange(length)
    return np.unique(((np.arange(count) + np.random.default_rng(0).random(count)) * length / count).astype(int))


def _observed(model: Model, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    pairs = zip(torch.from_numpy(states), torch.from_numpy(u), strict=True)
    return np.array([model.observe(*pair).flatten(1).numpy() for pair in pairs])


def _run(model: Model, segments: _Segments) -> _Run:
    simulation = Simulation(model.equation, active_values(model.equation), segments.starts, segments.pieces)
    states = np.where(simulation.bounded[:, None, None], simulation.path[:, segments.picked], 0)
    y = _observed(model, states, segments.u)
    errors = np.sqrt(((y - segments.y) ** 2).mean(2)) / segments.sizes[:, None]
    return _Run(states, y, np.where(simulation.bounded[:, None] & np.isfinite(errors), errors, np.inf))


def _followed(model: Model, segments: _Segments) -> _Segments:
    """The segments as far as the model follows them, since a linearisation holds no further. Chaos shortens them."""
    while len(segments.picked) > _FEWEST_SAMPLES:
        errors = _run(model, segments).errors
        early, late = np.median(errors[:, :4]), np.median(errors[:, -len(segments.picked) // 4 :])
        if late < max(_ASTRAY, 3 * early):
            break
        segments = segments.first(len(segments.picked) // 2)
    else:
        errors = _run(model, segments).errors
    if not np.isfinite(errors := errors.mean(1)).any():
        raise FlareError("The equation diverges on the training data.")
    return segments.only(errors < max(_ASTRAY, 4 * np.median(errors[np.isfinite(errors)])))


def _settled(model: Model, rough: Equation, segments: _Segments) -> _Segments:
    """The segments with better starts, by one step of Gauss-Newton."""
    run = _run(model, segments)
    blocks, gradients = _linearised(model, rough, segments, run, count=0)
    moved = replace(segments, starts=segments.starts + _solve(blocks, gradients[..., None], 1e-4)[..., 0])
    better = (_run(model, moved).errors ** 2).sum(1) < (run.errors**2).sum(1)
    return replace(segments, starts=np.where(better[:, None], moved.starts, segments.starts))


def _linearised(
    model: Model, rough: Equation, segments: _Segments, run: _Run, count: int, variants: Sequence[Equation] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's Gauss-Newton matrix and gradient, in `count` active coefficients (all or none) and its start.

    Between those two stands one unknown for each of the `variants`: the step from `rough` to it.

    Finite differences serve any decoder and any library, and need little memory however many states there are.
    """
    d, (batch, n), values = rough.dimension, segments.starts.shape, active_values(rough)
    spread = run.states.std((0, 1)) + 1e-6 * np.abs(run.states).max((0, 1)) + 1e-100
    steps = np.diag(1e-3 * spread)[:d]
    slopes = [(_observed(model, run.states + step, segments.u) - run.y) / step.sum() for step in steps]
    # Of the responses, only the part that the coordinates can move matters.
    joined = np.stack([*slopes, segments.y - run.y], axis=-1) / segments.sizes[:, None, None, None]
    reduced = np.asarray(np.linalg.qr(joined, mode="r"))[..., :d, :] if joined.shape[2] > d else joined

    terms = (
        np.sqrt(np.nan_to_num(features(rough, run.states, segments.u) ** 2, posinf=0).mean((0, 1)))[:, None] + 1e-100
    )
    largest = (np.abs(as_matrix(rough, values)) * terms).max(0) + 1e-6 * spread[-d:] / rough.dt
    sizes = 1e-7 * np.concatenate([(largest / terms).T[rough.mask.numpy().T], spread])
    nudges = np.diag(sizes)[len(values) - count :]
    base = Simulation(rough, values, segments.starts, segments.pieces).path[:, segments.picked, :d]
    columns, group = [], max(1, _VALUES // 2 // (segments.pieces.size + batch * segments.picked[-1] * n))
    for some in (nudges[at : at + group] for at in range(0, len(nudges), group)):
        each = np.repeat(some, batch, axis=0)
        starts, pieces = np.tile(segments.starts, (len(some), 1)), np.tile(segments.pieces, (len(some), 1, 1, 1))
        path = Simulation(rough, values + each[:, : len(values)], starts + each[:, len(values) :], pieces).path
        change = path[:, segments.picked, :d].reshape(len(some), *base.shape) - base
        columns.append(reduced[..., :d] @ np.moveaxis(change, 0, -1) / some.sum(1))
    for variant in variants:
        change = Simulation(variant, values, segments.starts, segments.pieces).path[:, segments.picked, :d] - base
        columns.append(reduced[..., :d] @ change[..., None])
    order = np.r_[:count, len(nudges) : len(nudges) + len(variants), count : len(nudges)]
    jacobian = np.concatenate(columns, axis=-1).reshape(batch, -1, len(order))[..., order]
    jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
    pulled = jacobian.transpose(0, 2, 1)
    return pulled @ jacobian, (pulled @ reduced[..., d].reshape(batch, -1, 1))[..., 0]


def _without_starts(blocks: np.ndarray, gradients: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's matrix and gradient in the coefficients alone, with its start free to adapt."""
    adapted = _solve(blocks[:, count:, count:], blocks[:, count:, :count], _RIDGE).transpose(0, 2, 1)
    reduced = blocks[:, :count, :count] - adapted @ blocks[:, count:, :count]
    return reduced, gradients[:, :count] - (adapted @ gradients[:, count:, None])[..., 0]


def _draws(blocks: np.ndarray, gradients: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Changes (draws, active) of the coefficients: one step of Gauss-Newton on each resample of the segments."""
    count, hessian = len(blocks), blocks.sum(0)
    offset = _solve(hessian, gradients.sum(0)[:, None], _RIDGE)[:, 0]
    influences = _solve(hessian, (gradients - blocks @ offset).T, _RIDGE).T
    repeats = rng.multinomial(count, np.full(count, 1 / count), _DRAWS) - 1
    # The members are centred on the fitted model, so its distance from the best fit to these segments is an error too.
    return repeats @ influences * count / max(count - 1, 1) + rng.standard_normal((_DRAWS, 1)) * offset


def _through_constants(blocks: np.ndarray, gradients: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Changes (draws, count) by which the coefficients make up for draws of the constants inside the terms.

    A change of the constants that the coefficients undo in full, as in `a*abs(b*x)`, is no doubt about the equation.
    """
    hessian = blocks.sum(0)
    size = np.sqrt(np.abs(hessian.diagonal()[count:])) + 1e-150
    moves = np.vstack([-_solve(hessian[:count, :count], hessian[:count, count:], _RIDGE), np.eye(len(size))]) / size
    left, mixtures = np.linalg.eigh(moves.T @ hessian @ moves)
    moves = moves @ mixtures[:, left > _UNDONE]
    return _draws(moves.T @ blocks @ moves, gradients @ moves, rng) @ moves[:count].T


def _solve(matrix: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """`matrix` solved for `right`, with a ridge that is relative to the diagonal and so free of units."""
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None] + 1e-150
    scaled = matrix / size / np.swapaxes(size, -1, -2) + ridge * np.eye(matrix.shape[-1])
    return np.linalg.solve(scaled, right / size) / size
