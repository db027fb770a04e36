"""Setting recordings aside for validation."""

import numpy as np

from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

SHARE = 0.25
SHORTEST = 8


def split(data: Trajectories) -> tuple[Trajectories, Trajectories]:
    """Training and validation data that share no sample. Nothing is copied.

    Of four or more recordings a quarter validate, spread evenly through the list. Where there are fewer, or where
    their lengths would make that share lopsided, the last quarter of each recording validates.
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
    if not val:
        raise FlareError(
            f"Too little data to set some aside for validation: the longest recording has {max(data.lengths)} samples. "
            f"Give one of at least {SHORTEST / SHARE:.0f} samples, or four or more recordings."
        )
    return data.with_records(train), data.with_records(val)


def part(record: Record, samples: slice | np.ndarray) -> Record:
    """Some samples of a recording: a view, for a slice."""
    t, u, x, s = record
    return Record(t[samples], u[samples], x[samples], None if s is None else s[samples])
