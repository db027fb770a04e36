"""Stretches of scaled recordings, all of one length."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories
from flare.model.scaling import Scaling

Series = list[tuple[np.ndarray, np.ndarray]]
# A signal is still while it moves by less than this share of its size. A rest has at least so many samples.
_STILL, _LEAST_REST = 0.05, 5


class Completed(tuple[np.ndarray, np.ndarray]):
    """A pair of a `Series` whose responses had holes. `seen` (T, channels) says which cells were measured."""

    seen: np.ndarray


def with_seen(y: np.ndarray, u: np.ndarray, seen: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """A pair of a `Series` that remembers which cells were measured, unless all were."""
    if seen is None or seen.all():
        return y, u
    pair = Completed((y, u))
    pair.seen = seen
    return pair


def seen_in(series: Series) -> list[np.ndarray] | None:
    """For each recording, the cells (T, channels) that were measured. None if all were."""
    if not (holed := [pair for pair in series if isinstance(pair, Completed)]):
        return None
    whole = np.ones(holed[0].seen.shape[1], bool)
    return [getattr(pair, "seen", np.broadcast_to(whole, (len(pair[0]), len(whole)))) for pair in series]


def joined(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Recordings that follow one another, as one."""
    y, u = (np.concatenate(parts) for parts in zip(*series, strict=True))
    seen = seen_in(series)
    return with_seen(y, u, np.concatenate(seen) if seen else None)


def scaled(data: Trajectories, scaling: Scaling, samples: int, measured: Trajectories | None = None) -> Series:
    """The scaled responses and the inputs of about `samples` samples of `data`: whole recordings, if they fit.

    `measured` is the same data before its holes were filled.
    """
    longest = samples if sum(data.lengths) <= samples else samples // 6
    series = [
        (
            np.concatenate([scaling(torch.tensor(x[at : at + 500].copy())).numpy() for at in range(0, len(x), 500)]),
            np.array(u, dtype=np.float64),
        )
        for _, u, x, _ in excerpts(data, samples, longest)
    ]
    if measured is None or measured is data:
        return series
    records = excerpts(measured, samples, longest)
    return [with_seen(y, u, ~np.isnan(record.x)) for (y, u), record in zip(series, records, strict=True)]


@dataclass(frozen=True)
class Segments:
    """Scaled responses `y` (segments, length, modes) and inputs `u` (segments, length, inputs).

    `weight` (segments,) is about one over the size of a segment's recording, as errors are relative to that.
    `index` is its place among the segments as they were cut. `places` (segments, 2) holds the recording of `source`
    that it came from, and its first sample there. `seen` (segments, length, channels) says which cells of the user's
    channels were measured, and is None if all were. In the others, `y` holds estimates.
    """

    y: np.ndarray
    u: np.ndarray
    weight: np.ndarray
    index: np.ndarray
    places: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), int))
    source: Series | None = field(default=None, repr=False)
    seen: np.ndarray | None = field(default=None, repr=False)

    @classmethod
    def cut(cls, series: Series, length: int, count: int) -> "Segments":
        """At most `count` segments, spread evenly. They are shortened if most recordings are shorter than `length`."""
        lengths = np.sort([len(y) for y, _ in series])
        length = min(length, lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 5)])
        places = [
            (index, start)
            for index, (y, _) in enumerate(series)
            if len(y) >= length
            for start in np.linspace(0, len(y) - length, int(len(y) / length + 0.9)).astype(int)
        ]
        if len(places) > count:
            places = [places[at] for at in np.sort(np.random.default_rng(0).choice(len(places), count, replace=False))]
        return cls.at(series, np.array(places), length)

    @classmethod
    def at(cls, series: Series, places: np.ndarray, length: int, index: np.ndarray | None = None) -> "Segments":
        """The segments that begin at `places` (segments, 2): each a recording and a sample."""
        y, u = (np.array([series[i][part][at : at + length] for i, at in places], np.float64) for part in (0, 1))
        sizes = np.array([np.sqrt(y.var(0).sum()) for y, _ in series], np.float64)
        weight = 1 / np.maximum(sizes / (sizes.mean() + 1e-300), 0.2)
        masks = seen_in(series)
        seen = np.array([masks[i][at : at + length] for i, at in places]) if masks else None
        return cls(y, u, weight[places[:, 0]], np.arange(len(y)) if index is None else index, places, series, seen)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, kept: np.ndarray) -> "Segments":
        places = self.places[kept] if self.source else self.places
        seen = None if self.seen is None else self.seen[kept]
        return Segments(self.y[kept], self.u[kept], self.weight[kept], self.index[kept], places, self.source, seen)

    def after(self, samples: int) -> "Segments":
        return replace(self._during(slice(samples, None)), places=self.places + np.array([0, samples]))

    def first(self, length: int) -> "Segments":
        return self._during(slice(length))

    def _during(self, samples: slice) -> "Segments":
        seen = None if self.seen is None else self.seen[:, samples]
        return replace(self, y=self.y[:, samples], u=self.u[:, samples], seen=seen)

    def leading(self, modes: int) -> "Segments":
        return replace(self, y=self.y[..., :modes])

    def signal_modes(self, most: int, exact: float) -> int:
        """How many leading modes matter: those after them are white noise, or well below the relative error `exact`."""
        y = self.y[..., :most] - self.y[..., :most].mean((0, 1))
        energies = np.einsum("ijk,ijk->k", y, y) + 1e-300
        lags = range(1, min(9, self.length))
        memory = np.max([np.abs(np.einsum("ijk,ijk->k", y[:, lag:], y[:, :-lag])) for lag in lags], axis=0) / energies
        noise = energies[memory < 0.3].sum()
        signal = (memory > max(0.1, 5 / np.sqrt(len(y) * self.length))) & (
            memory * energies > max(0.01 * noise, 0.1 * exact**2 * energies.sum())
        )
        return max(min(y.shape[2], 6), 1 + np.flatnonzero(signal).max(initial=0))

    @property
    def length(self) -> int:
        return self.y.shape[1]


def from_rest(y: np.ndarray, u: np.ndarray, pace: float) -> tuple[np.ndarray, np.ndarray]:
    """A recording that begins at rest, with that rest made longer by a third of the whole. Any other as it is.

    Where a single blow or step follows a short rest, a free first state could otherwise stand in for the input.
    """
    quiet = int((np.abs(u - u[0]) > _STILL * np.ptp(u, axis=0)).any(1).argmax())
    if quiet < max(_LEAST_REST, pace / 2) or y[:quiet].var(0).sum() > _STILL**2 * y.var(0).sum():
        return y, u
    before = np.random.default_rng(0).integers(quiet, size=len(y) // 3)
    return np.concatenate([y[before], y]), np.concatenate([u[before], u])


def rows(array: np.ndarray) -> np.ndarray:
    """(segments, length, channels) as (samples, channels)."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def thinned(count: int, most: int) -> np.ndarray:
    """At most `most` sorted indices below `count`. They are random, so that they cannot alias with a period."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])
