"""Setting recordings aside for validation."""

import numpy as np

from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

SHARE = 0.25
SHORTEST = 8
# A part whose responses or inputs move by less than this share of the other's can neither train nor validate.
_LEAST_MOTION = 0.15


def split(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Training and validation data that share no sample. Nothing is copied.

    Of four or more recordings a quarter validate, spread evenly through the list. Where there are fewer, or where
    their lengths would make that share lopsided, the last quarter of each recording validates. If that leaves one part
    without information, as in a step test or a ring-down, nothing can be spared: both results are `data` itself.
    """
    count = round(SHARE * len(data)) if len(data) >= 4 else 0
    chosen = {int((index + 0.5) * len(data) / count) for index in range(count)}
    if 0.1 <= sum(data.lengths[index] for index in chosen) / sum(data.lengths) <= 0.45:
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


def _both_inform(train: list[Record], val: list[Record]) -> bool:
    """Whether the responses move in both parts, and the inputs, if they move at all, do so in both."""
    # Pixels count by their size, and sensors alike, since their units may differ.
    responses = _alike([[one.x for one in records] for records in (train, val)], by_size=train[0].x.ndim > 2)
    return responses and _alike([[one.u for one in records] for records in (train, val)], by_size=False)


def _alike(parts: list[list[np.ndarray]], by_size: bool) -> bool:
    """Whether neither part's signals are nearly still beside the other's."""
    variances = [
        np.mean([np.ravel(one[:: max(1, one.size // 1_000_000)].astype(float).var(0)) for one in part], axis=0)
        for part in parts
    ]
    weights = 1.0 if by_size else 1 / (sum(variances) + 1e-300)
    low, high = sorted(np.sum(weights * variance) for variance in variances)
    return bool(low >= _LEAST_MOTION**2 * high)


def part(record: Record, samples: slice | np.ndarray) -> Record:
    """Some samples of a recording: a view, for a slice."""
    t, u, x, s = record
    return Record(t[samples], u[samples], x[samples], None if s is None else s[samples])
