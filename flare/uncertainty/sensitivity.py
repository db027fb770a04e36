"""Rollouts along stretches of recordings, and the Gauss-Newton equations of their constants. The decoder is held."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from flare.data.trajectories import Record, Trajectories
from flare.dynamics.equation import Equation
from flare.errors import FlareError
from flare.identify.simulation import Simulation, active_values, as_matrix, features
from flare.model.model import Model

SEGMENTS, LONGEST, _FEWEST_SAMPLES = (8, 64), 500, 8
SAMPLES = 10_000  # compared at most, as in the fit itself
RIDGE = 1e-9
_VALUES = 4_000_000  # in one array
# A centred error above which a segment may have gone astray.
_ASTRAY = 0.3


@dataclass(frozen=True)
class Stretches:
    """Rollouts from `starts`, and the scaled responses `y` and inputs `u` at the steps `picked` of each."""

    starts: np.ndarray
    pieces: np.ndarray
    picked: np.ndarray
    y: np.ndarray
    u: np.ndarray

    def only(self, kept: np.ndarray) -> "Stretches":
        return Stretches(self.starts[kept], self.pieces[kept], self.picked, self.y[kept], self.u[kept])

    def first(self, count: int) -> "Stretches":
        picked = self.picked[:count]
        return Stretches(self.starts, self.pieces[:, : picked[-1]], picked, self.y[:, :count], self.u[:, :count])

    @property
    def sizes(self) -> np.ndarray:
        """The size of each segment's response. One at rest has none of its own to be measured by."""
        if not self.y.any():  # an experiment that is only planned
            return np.ones(len(self.y))
        sizes = np.sqrt(self.y.var(1).mean(1))
        return np.maximum(sizes, 0.2 * sizes.mean() + 1e-6)


class Run(NamedTuple):
    """The states at the picked steps, the decoded responses, and the error (segments, samples) relative to size."""

    states: np.ndarray
    y: np.ndarray
    errors: np.ndarray


def explicit(equation: Equation) -> np.ndarray:
    """(terms, d): the active coefficients but for those of a learned correction, which stay as they are."""
    return equation.mask.numpy() & (np.arange(len(equation.terms)) < equation.explicit)[:, None]


def explicit_values(equation: Equation) -> np.ndarray:
    """Those coefficients, by equation and then by term."""
    return equation.coefficients.numpy(force=True).T[explicit(equation).T]


def explicit_matrix(equation: Equation, values: np.ndarray) -> np.ndarray:
    """The inverse of `explicit_values`, with zeros elsewhere, also for a batch of them."""
    matrix = np.zeros((*values.shape[:-1], *equation.mask.T.shape))
    matrix[..., explicit(equation).T] = values
    return np.swapaxes(matrix, -1, -2)


def cut(model: Model, data: Trajectories, length: int, count: int) -> Stretches:
    """At most `count` segments of at most `length` steps that do not overlap, from the states that a forecast has."""
    lengths, equation = np.sort(data.lengths), model.equation
    common = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 5)]
    if lengths[-1] <= (window := model.history_for(common)):
        raise FlareError(f"No training recording is longer than the history of {window} samples.")
    length = min(length, max(common - window, 4), max(lengths.sum() // (2 * SEGMENTS[0]), 8), lengths[-1] - window)
    places = [
        (record, start)
        for record in data
        if (room := len(record.t) - window) >= length
        for start in np.linspace(0, room - length, room // length).astype(int)
    ]
    channels, d = int(np.prod(model.scaling.shape)), equation.dimension
    widest = max(channels * (d + 1), min(channels, d) * (equation.active_terms + len(equation.states)) // 2)
    samples = min(SAMPLES, _VALUES // max(widest, model.scaling.mean.numel() // 4))
    count = min(count, max(SEGMENTS[0], samples // _FEWEST_SAMPLES))
    places = [places[at] for at in np.random.default_rng(0).permutation(len(places))[:count]]
    return stretches_at(model, places, window, length, samples)


def stretches_at(model: Model, places: list[tuple[Record, int]], window: int, length: int, samples: int) -> Stretches:
    """Those of `length` steps that follow a history of `window` samples at each place. About `samples` are compared."""
    picked = 1 + spread_out(length, max(samples // len(places), _FEWEST_SAMPLES))
    u = np.array([record.u[start : start + window + length] for record, start in places], np.float64)
    past, y = [], []
    for record, start in places:
        past.append(model.scaling(model._tensor(record.x[start : start + window])))
        y.append(model.scaling(model._tensor(record.x[start + window - 1 + picked])).flatten(1).numpy())
    inputs = torch.from_numpy(u)
    starts, pieces = model.first_state(torch.stack(past), inputs), model.pieces(inputs, window)[:, : picked[-1]]
    return Stretches(starts.numpy(), pieces.numpy(), picked, np.array(y), u[:, window - 1 + picked])


def spread_out(length: int, count: int) -> np.ndarray:
    """At most `count` sorted indices below `length`, at uneven steps that cannot fall in time with a period."""
    if count >= length:
        return np.arange(length)
    return np.unique(((np.arange(count) + np.random.default_rng(0).random(count)) * length / count).astype(int))


def _observed(model: Model, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    pairs = zip(torch.from_numpy(states), torch.from_numpy(u), strict=True)
    return np.array([model.observe(*pair).flatten(1).numpy() for pair in pairs])


def run_of(model: Model, segments: Stretches) -> Run:
    simulation = Simulation(model.equation, active_values(model.equation), segments.starts, segments.pieces)
    states = np.where(simulation.bounded[:, None, None], simulation.path[:, segments.picked], 0)
    y = _observed(model, states, segments.u)
    errors = np.sqrt(((y - segments.y) ** 2).mean(2)) / segments.sizes[:, None]
    return Run(states, y, np.where(simulation.bounded[:, None] & np.isfinite(errors), errors, np.inf))


def followed(model: Model, segments: Stretches) -> Stretches:
    """The segments as far as the model follows them, since a linearisation holds no further. Chaos shortens them."""
    while len(segments.picked) > _FEWEST_SAMPLES:
        errors = run_of(model, segments).errors
        early, late = np.median(errors[:, :4]), np.median(errors[:, -len(segments.picked) // 4 :])
        if late < max(_ASTRAY, 3 * early):
            break
        segments = segments.first(len(segments.picked) // 2)
    else:
        errors = run_of(model, segments).errors
    if not np.isfinite(errors := errors.mean(1)).any():
        raise FlareError("The equation diverges on the training data.")
    return segments.only(errors < max(_ASTRAY, 4 * np.median(errors[np.isfinite(errors)])))


def settled(model: Model, rough: Equation, segments: Stretches) -> Stretches:
    """The segments with better starts, by one step of Gauss-Newton."""
    run = run_of(model, segments)
    blocks, gradients = linearised(model, rough, segments, run, count=0)
    moved = replace(segments, starts=segments.starts + solve(blocks, gradients[..., None], 1e-4)[..., 0])
    better = (run_of(model, moved).errors ** 2).sum(1) < (run.errors**2).sum(1)
    return replace(segments, starts=np.where(better[:, None], moved.starts, segments.starts))


def linearised(
    model: Model, rough: Equation, segments: Stretches, run: Run, count: int, variants: Sequence[Equation] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's Gauss-Newton matrix and gradient, in `count` `explicit` coefficients (all or none) and its start.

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
    free = np.flatnonzero(explicit(rough).T[rough.mask.numpy().T])[:count]
    nudges = np.diag(sizes)[np.r_[free, len(values) : len(sizes)]]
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


def without_starts(blocks: np.ndarray, gradients: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's matrix and gradient in the coefficients alone, with its start free to adapt."""
    adapted = solve(blocks[:, count:, count:], blocks[:, count:, :count], RIDGE).transpose(0, 2, 1)
    reduced = blocks[:, :count, :count] - adapted @ blocks[:, count:, :count]
    return reduced, gradients[:, :count] - (adapted @ gradients[:, count:, None])[..., 0]


def solve(matrix: np.ndarray, right: np.ndarray, ridge: float) -> np.ndarray:
    """`matrix` solved for `right`, with a ridge that is relative to the diagonal and so free of units."""
    size = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None] + 1e-150
    scaled = matrix / size / np.swapaxes(size, -1, -2) + ridge * np.eye(matrix.shape[-1])
    return np.linalg.solve(scaled, right / size) / size
