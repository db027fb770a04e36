"""Cutting training segments from the recordings."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flare.data.storage import allocate, blocks
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.scaling import Scaling


class Segments(NamedTuple):
    """Scaled responses (batch, T, *shape), inputs (batch, T, inputs) in the user's units, and where they were cut.

    `places` (batch, 2) holds the recording and the first sample of each segment.
    """

    y: Tensor
    u: Tensor
    places: np.ndarray


class Cutter:
    """Reads segments from recordings that may be memory-mapped. A recording is compressed once, on first use."""

    def __init__(self, data: Trajectories, scaling: Scaling) -> None:
        self.data, self.scaling = data, scaling
        self.lengths = np.array(data.lengths)
        self._firsts = np.cumsum(self.lengths) - self.lengths
        self._modes = allocate((int(self.lengths.sum()), *scaling.shape)) if scaling.compressed else None
        self._known = np.zeros(len(data), bool)

    def serves(self, scaling: Scaling) -> bool:
        """Whether `scaling` equals this one's, on whichever devices the two are."""
        pairs = zip(self.scaling.buffers(), scaling.buffers(), strict=True)
        return all(torch.equal(own.to(other.device), other) for own, other in pairs)

    def draw(self, generator: np.random.Generator, count: int, length: int, shortest: int) -> Segments:
        """Random segments of `length` samples. Shorter recordings, down to `shortest`, get shorter batches."""
        weights = self.lengths * (self.lengths >= shortest)
        if not weights.any():
            raise FlareError(
                f"Training needs a recording of at least {shortest} samples, and the longest has {self.lengths.max()}. "
                "Give longer recordings or a shorter history."
            )
        length = min(length, generator.choice(self.lengths, p=weights / weights.sum()))
        room = np.maximum(self.lengths - length + 1, 0)
        records = generator.choice(len(room), count, p=room / room.sum())
        return self.cut(np.column_stack([records, generator.integers(room[records])]), length)

    def cut(self, places: np.ndarray, length: int) -> Segments:
        y = torch.stack([self._scaled(record, slice(first, first + length)) for record, first in places])
        u = np.array([self.data.u[record][first : first + length] for record, first in places], dtype=np.float64)
        return Segments(y, torch.from_numpy(u).to(y.device), places)

    def _scaled(self, record: int, samples: slice) -> Tensor:
        x = self.data.x[record]
        if self._modes is None:
            return self._scale(x[samples])
        modes = self._modes[self._firsts[record] :][: len(x)]
        if not self._known[record]:
            for block in blocks(x):
                modes[block] = self._scale(x[block]).numpy(force=True)
            self._known[record] = True
        return torch.tensor(modes[samples], dtype=torch.float32, device=self.scaling.mean.device)

    def _scale(self, x: np.ndarray) -> Tensor:
        return self.scaling(torch.from_numpy(np.array(x, dtype=np.float64)).to(self.scaling.mean.device))


class Epochs:
    """The Trainer's loader. Each pass asks `batches` anew, and only when the first batch is needed."""

    def __init__(self, batches: Callable[[], Iterator[Segments]], most: int) -> None:
        self.batches, self.most = batches, most

    def __iter__(self) -> Iterator[Segments]:
        yield from self.batches()

    def __len__(self) -> int:
        return self.most
