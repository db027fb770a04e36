"""Setting recordings aside for validation."""

import numpy as np

from flare.data.completion import has_holes
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

SHARE = 0.25
SHORTEST = 8
# A part whose responses or inputs move by less than this share of the other's can neither train nor validate.
_LEAST_MOTION = 0.15
# The least and the most of the samples that whole recordings may take for validation.
_SHARES = (0.1, 0.45)
# The others cover a recording if its inputs leave their range by at most this share of it.
_BEYOND = 0.25
# Of so many recordings with holes, those validate whose beginnings are the most complete.
_MANY = 32


def split(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Training and validation data that share no sample. Nothing is copied.

    Of four or more recordings a quarter validate, spread evenly through the list. Of three, the one does whose inputs
    the others cover best. Where there are fewer, or where that share would be lopsided, the last quarter of each
    recording validates. If that leaves one part without information, as in a step test or a ring-down, nothing can be
    spared: both results are `data` itself.
    """
    count = round(SHARE * len(data)) if len(data) >= 4 else 0
    chosen = {int((index + 0.5) * len(data) / count) for index in range(count)}
    if len(data) >= _MANY and has_holes(data):
        # A forecast from a history with holes says little of the model, if the history is short.
        holes = [np.isnan(x[: 1 + len(x) // 4]).mean() for x in data.x]
        chosen = set(sorted(range(len(data)), key=lambda index: (holes[index], index not in chosen))[:count])
    if len(data) == 3:
        chosen = _covered(data)
    share = sum(data.lengths[index] for index in chosen) / sum(data.lengths)
    if _SHARES[0] <= share <= _SHARES[1] and _all_channels(data, chosen):
        train = [record for index, record in enumerate(data) if index not in chosen]
        val = [data[index] for index in sorted(chosen)]
    else:
        train, val = [], []
        for record in data:
            tail = int(SHARE * len(record.t))
            train.append(record if tail < SHORTEST else part(record, slice(-tail)))
            val += [] if tail < SHORTEST else [part(record, slice(-tail, None))]
        if val and not _both_inform(train, val):
            return data, data
    if not val:
        raise FlareError(
            f"Too little data to set some aside for validation: the longest recording has {max(data.lengths)} samples. "
            f"Give one of at least {SHORTEST / SHARE:.0f} samples, or four or more recordings."
        )
    return data.with_records(train), data.with_records(val)


def _all_channels(data: Trajectories, left_out: set[int]) -> bool:
    """Whether each response is measured in some recording but those `left_out`, as it is not if sensors rove."""
    if not has_holes(data):
        return True
    return bool(np.any([np.isfinite(x).any(0) for at, x in enumerate(data.x) if at not in left_out], axis=0).all())


def _covered(data: Trajectories) -> set[int]:
    """The recording that the others can best do without, if there is one. The middle one wins a tie."""
    lows, highs = (np.array([end(u, axis=0) for u in data.u], float) for end in (np.min, np.max))
    beyond: dict[int, float] = {}
    for index in sorted(range(len(data)), key=lambda index: abs(index - len(data) // 2)):
        low, high = np.delete(lows, index, 0).min(0), np.delete(highs, index, 0).max(0)
        excess = np.max(np.maximum(low - lows[index], highs[index] - high) / (high - low + 1e-300), initial=0)
        fair = _SHARES[0] <= data.lengths[index] / sum(data.lengths) <= _SHARES[1]
        others = [record for other, record in enumerate(data) if other != index]
        if fair and excess <= _BEYOND and _both_inform(others, [data[index]]):
            beyond[index] = excess
    return {min(beyond, key=beyond.__getitem__)} if beyond else set()


def _both_inform(train: list[Record], val: list[Record]) -> bool:
    """Whether the responses move in both parts, and the inputs, if they move at all, do so in both."""
    # Pixels count by their size, and sensors alike, since their units may differ.
    responses = _alike([[one.x for one in records] for records in (train, val)], by_size=train[0].x.ndim > 2)
    return responses and _alike([[one.u for one in records] for records in (train, val)], by_size=False)


def _alike(parts: list[list[np.ndarray]], by_size: bool) -> bool:
    """Whether neither part's signals are nearly still beside the other's."""
    variances = [np.mean([_variance(one) for one in part], axis=0) for part in parts]
    weights = 1.0 if by_size else 1 / (sum(variances) + 1e-300)
    low, high = sorted(np.sum(weights * variance) for variance in variances)
    return bool(low >= _LEAST_MOTION**2 * high)


def _variance(values: np.ndarray) -> np.ndarray:
    """Of each channel's measured cells, in a bounded sample."""
    some = np.ma.masked_invalid(np.asarray(values[:: max(1, min(values.size // 1_000_000, len(values) // 8))], float))
    return np.ravel(np.ma.filled(some.var(0), 0.0)) if values.size else np.zeros(0)


def part(record: Record, samples: slice | np.ndarray) -> Record:
    """Some samples of a recording: a view, for a slice."""
    t, u, x, s = record
    return Record(t[samples], u[samples], x[samples], None if s is None else s[samples])
