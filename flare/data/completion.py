"""Estimates of missing responses from the measured cells, for the methods that need whole samples.

Each channel is regressed in turn on the principal components of the others, on lags of those and of the inputs, and on
a Gaussian process in time: imputation by chained equations. The estimates only start a fit. They are never scored.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from flare.data.smoothing import Kernel, Smoother
from flare.data.storage import blocks
from flare.data.trajectories import Trajectories
from flare.errors import FlareError

# The principal components that explain a channel directly, through lags, and through products.
_DIRECT, _LAGGED, _MULTIPLIED = 24, 4, 3
_TIME_CONSTANTS = 2.0 ** np.arange(8)
# A channel helps with another only if it is measured about as often in that one's holes as outside them.
_ALIKE = 0.6
# The sweeps end when no channel's estimates move by this share of its spread.
_SWEEPS, _SETTLED = 5, 3e-3
# A regression is fitted to about this many measured samples, in blocks of rows.
_FITTED, _BLOCK = 3000, 500
# A residual below this share of the channel's spread needs no smoothing.
_EXACT = 3e-4
_EVIDENCE_STEPS = 12


class _Regression(NamedTuple):
    weights: np.ndarray
    kernel: Kernel | None
    cost: float


def has_holes(data: Trajectories) -> bool:
    """Whether some cell of the responses is NaN. Frames, and fields that stay on disk, are taken to be whole."""
    arrays = [x for x in data.x if isinstance(x, np.ndarray) and x.ndim == 2]
    return any(np.isnan(x[block]).any() for x in arrays for block in blocks(x))


def completed_splits(train: Trajectories, val: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Both without holes. The training data owes nothing to the validation data."""
    whole = completed(train)
    if val is train:
        return whole, whole
    return whole, _completed_after(train, val)


def completed_sets(splits: dict[str, Trajectories]) -> dict[str, Trajectories]:
    """All splits without holes. None owes anything to another, but for the training data."""
    if not any(map(has_holes, splits.values())):
        return splits
    train = splits["train"]
    whole = completed(train)
    return {name: whole if data is train else _completed_after(train, data) for name, data in splits.items()}


def _completed_after(train: Trajectories, data: Trajectories) -> Trajectories:
    if not has_holes(data):
        return data
    return data.with_records(list(completed(train.with_records([*train, *data])))[len(train) :])


def completed(data: Trajectories, guides: Sequence[np.ndarray] | None = None) -> Trajectories:
    """`data` with an estimate in each missing cell of the responses. Without holes it is not copied.

    Args:
        data: Evenly sampled recordings, with NaN where nothing was measured.
        guides: For each recording, a model's responses. Each channel is regressed on its own guide too.
    """
    if not has_holes(data):
        return data
    measured = np.concatenate(data.x, dtype=np.float64)
    seen = ~np.isnan(measured)
    if not seen.any(0).all():
        name = data.response_names[seen.any(0).argmin()]
        raise FlareError(f"The training data has no value of {name!r}. Leave it out with --responses.")
    record = np.repeat(np.arange(len(data)), data.lengths)
    mean, spread = np.nanmean(measured, 0), np.nanstd(measured, 0)
    x = (measured - mean) / np.where(spread > 0, spread, 1.0)
    holed = np.flatnonzero(~seen.all(0))
    for channel in holed:
        x[:, channel] = _interpolated(x[:, channel], seen[:, channel], record)
    guide = None if guides is None else (np.concatenate(guides) - mean) / np.where(spread > 0, spread, 1.0)
    inputs = _standardised(np.concatenate(data.u, dtype=np.float64))
    forcing = [np.column_stack([one, _lags(one, record)]) for one in inputs.T]
    for _ in range(_SWEEPS if len(holed) > 1 else 1):
        if _sweep(x, seen, record, holed[spread[holed] > 0], forcing, guide) < _SETTLED:
            break
    parts = np.split(np.where(seen, measured, x * spread + mean), np.cumsum(data.lengths)[:-1])
    return data.with_records([one._replace(x=part) for one, part in zip(data, parts, strict=True)])


def with_borrowed(misses: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Errors (samples, channels) in which each channel that has holes goes through its measured errors again and again.

    Sums over all samples then count each channel as its measured cells do. One that has none is zero.
    """
    misses = misses.copy()
    for channel in np.flatnonzero(~seen.all(0)):
        misses[:, channel] = np.resize(misses[seen[:, channel], channel], len(misses))
    return misses


def _sweep(
    x: np.ndarray,
    seen: np.ndarray,
    record: np.ndarray,
    channels: np.ndarray,
    forcing: list[np.ndarray],
    guide: np.ndarray | None,
) -> float:
    """Estimate the holes of `channels` anew, in place. Returns the largest RMS change."""
    axes = np.linalg.svd(x[:: 1 + len(x) // _FITTED], full_matrices=False)[2][:_DIRECT].T
    scores, counts, change = x @ axes, seen.sum(0), 0.0
    for channel in channels:
        known = seen[:, channel]
        in_holes = seen[~known].sum(0)
        shares = np.array([in_holes / (~known).sum(), (counts - in_holes) / known.sum()])
        useless = shares.min(0) <= _ALIKE * shares.max(0)
        others = scores - x[:, useless] @ axes[useless]
        groups = [*forcing, *_features(others, int((~useless).sum()), known, record)]
        groups += [] if guide is None else [guide[:, [channel]]]
        moved = _estimated(x[:, channel], known, record, groups)[~known] - x[~known, channel]
        x[~known, channel] += moved
        scores[~known] += np.outer(moved, axes[channel])
        change = max(change, float(np.sqrt(np.mean(moved**2))))
    return change


def _features(others: np.ndarray, rank: int, known: np.ndarray, record: np.ndarray) -> list[np.ndarray]:
    """Groups of regressors from the scores of the other channels, of which there are `rank`."""
    if not rank:
        return []
    axes = np.linalg.eigh(others.T @ others)[1][:, ::-1]
    others = others @ axes[:, :rank]
    leading = _standardised(others[:, :_LAGGED])
    ahead = np.minimum(np.arange(len(record)) + 1, np.searchsorted(record, record, "right") - 1)
    lagged = [np.column_stack([one[ahead], one, _lags(one, record)]) for one in leading.T]
    # A polynomial says nothing beyond the range that it was fitted on.
    bounded = np.clip(leading, leading[known].min(0), leading[known].max(0))[:, :_MULTIPLIED]
    products = [np.prod(some, axis=0) for degree in (2, 3) for some in combinations_with_replacement(bounded.T, degree)]
    return [others, *lagged, _standardised(np.column_stack(products))]


def _estimated(values: np.ndarray, known: np.ndarray, record: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """One channel at all samples, by generalised least squares and a smooth residual."""
    groups = [np.ones((len(values), 1)), *groups]
    features = np.hstack(groups)
    owner = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
    rows = _fitted_rows(known)
    seen = known[rows]
    table = np.column_stack([features[rows[seen]], values[rows[seen]]])
    found = _regression(table.T @ table, len(table), owner)
    left = table @ np.append(-found.weights, 1)
    if left.std() > _EXACT and not _is_white(left):
        smoother = Smoother(seen, record[rows] + np.cumsum(np.diff(rows, prepend=rows[0]) > 1))
        for start in (left, table[:, -1]):
            found = min(found, _with_smooth_residual(smoother, seen, table, owner, start), key=lambda one: one.cost)
    estimate = features @ found.weights
    if found.kernel:
        estimate += Smoother(known, record).smooth((values - estimate)[known], found.kernel)
    return estimate


def _with_smooth_residual(
    smoother: Smoother, seen: np.ndarray, table: np.ndarray, owner: np.ndarray, left: np.ndarray
) -> _Regression:
    """Alternate between the kernel of the residual, first that of `left`, and the regression under that kernel."""
    for _ in range(2):
        kernel = smoother.likeliest(left)
        found = _regression(table.T @ (table - smoother.smooth(table, kernel)[seen]), len(table), owner)
        left = table @ np.append(-found.weights, 1)
    return _Regression(found.weights, kernel, found.cost + smoother.log_determinant(kernel))


def _regression(products: np.ndarray, count: int, owner: np.ndarray) -> _Regression:
    """Ridge regression with a penalty for each group of features, by MacKay's evidence updates.

    Args:
        products: The Gram matrix of the features and, last, the target.
        count: The samples behind it.
        owner: The group of each feature.
    """
    gram, moments, energy = products[:-1, :-1], products[:-1, -1], abs(products[-1, -1]) + 1e-300
    size = np.abs(gram.diagonal()).max() + 1e-300
    penalties = np.full(owner[-1] + 1, 1e-3 * size)
    for _ in range(_EVIDENCE_STEPS):
        ridge = penalties[owner]
        inverse = np.linalg.inv(gram + np.diag(ridge))
        weights = inverse @ moments
        left = max(energy - weights @ moments, 1e-12 * energy)
        determined = np.bincount(owner, 1 - ridge * inverse.diagonal())
        penalties = determined * left / count / (np.bincount(owner, weights**2) + 1e-100)
        penalties = np.clip(penalties, 1e-10 * size, 1e6 * size)
    cost = count * np.log(left) - np.linalg.slogdet(inverse * ridge)[1]
    return _Regression(weights, None, float(cost))


def _fitted_rows(known: np.ndarray) -> np.ndarray:
    block = np.arange(len(known)) // _BLOCK
    filled = np.unique(block[known])
    return np.flatnonzero(np.isin(block, filled[:: 1 + known.sum() // _FITTED]))


def _is_white(values: np.ndarray) -> bool:
    return values[1:] @ values[:-1] < max(0.15, 2 / np.sqrt(len(values))) * (values @ values)


def _lags(signal: np.ndarray, record: np.ndarray) -> np.ndarray:
    """The signal through first-order lags, each of which starts every recording at its first value."""
    from scipy.signal import lfilter  # slow to import

    first = np.searchsorted(record, record)
    age = np.arange(len(record)) - first
    columns = []
    for constant in _TIME_CONSTANTS:
        lagged = lfilter([0, 1 / constant], [1, 1 / constant - 1], signal)
        columns.append(lagged + (signal - lagged)[first] * (1 - 1 / constant) ** age)
    return np.column_stack(columns)


def _interpolated(values: np.ndarray, known: np.ndarray, record: np.ndarray) -> np.ndarray:
    """Straight lines within each recording, and zero in one that has no value."""
    rows = np.flatnonzero(known)
    # Recordings are set far apart, so that each holds its own value at its ends.
    place = np.arange(len(values)) + 1e3 * len(values) * record
    return np.where(np.isin(record, record[rows]), np.interp(place, place[rows], values[rows]), 0.0)


def _standardised(values: np.ndarray) -> np.ndarray:
    spread = values.std(0)
    return (values - values.mean(0)) / np.where(spread > 1e-12 * np.abs(values).max(0, initial=0), spread, np.inf)
