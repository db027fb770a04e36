"""Bounded parts of a data set, so that closed-form fits cost the same however much data there is."""

import numpy as np

from flare.data.trajectories import Record, Trajectories


def excerpts(data: Trajectories, samples: int, longest: int | None = None) -> list[Record]:
    """Stretches spread evenly over `data`, about `samples` in all, none above `longest`. They lack `s`."""
    longest = min(longest or samples, samples)
    pieces = [
        Record(t[start:end], u[start:end], x[start:end])
        for t, u, x, _ in data
        for edges in [np.linspace(0, len(t), -(-len(t) // longest) + 1).astype(int)]
        for start, end in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
    ]
    count = min(len(pieces), max(1, round(len(pieces) * samples / sum(data.lengths))))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).astype(int)]


def snapshots(data: Trajectories, count: int) -> np.ndarray:
    """At most `count` response samples (count, channels), drawn from all recordings with a fixed seed."""
    ends = np.cumsum(data.lengths)
    chosen = np.sort(np.random.default_rng(0).choice(ends[-1], min(count, ends[-1]), replace=False))
    by_record = np.split(chosen, np.searchsorted(chosen, ends[:-1]))
    rows = [x[indices - end + len(x)] for x, indices, end in zip(data.x, by_record, ends, strict=True)]
    return np.concatenate(rows, dtype=np.float64).reshape(len(chosen), -1)
