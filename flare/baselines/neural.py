"""One training loop for every neural baseline, so that they get the same search and the same time."""

import copy
import math
import time
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from flare.baselines.reduced import Candidate, Reduced, Series

_SEARCH = 0.4  # share of the time that goes to trying each setting; the best one is trained on for the rest
_CHECKS = 8  # validations in that last stretch


class Network(nn.Module):
    """Maps a history (batch, n, modes) and inputs (batch, n + H, inputs) to the future (batch, H, modes).

    Attributes:
        spread: What to divide the modes by. It stops short of whitening, which would blow up the weakest ones.
        speed: The typical change in one sample, relative to the size of the responses.
    """

    def __init__(self, data: Series) -> None:
        super().__init__()
        self.history, self.modes, self.inputs = data.history, data.modes, data.inputs
        self.spread = torch.tensor(np.sqrt(data.spread * data.spread.max()), dtype=torch.float32)
        self.speed = max(1e-4, float(np.sqrt(np.square(np.diff(data.evenly(2, 5_000)[0], axis=1)).sum(2).mean())))

    def loss(self, y: Tensor, u: Tensor, progress: float) -> Tensor:
        """The loss on segments that begin with the history, when the share `progress` of the time is spent."""
        return rms(self(y[:, : self.history], u) - y[:, self.history :])

    def active_terms(self) -> int | None:
        return None

    @torch.no_grad()
    def free_run(self, past: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.eval()(torch.tensor(past).float(), torch.tensor(u).float()).double().numpy()


class Neural(Reduced):
    """A network trained with Adam on random segments. Seed torch to repeat its draws.

    Each entry of `grid` holds the `horizon` of a training segment, the `batch` size, the learning `rate`, and the
    further arguments of `network`.
    """

    network: ClassVar[type[Network]]
    grid: ClassVar[list[dict[str, Any]]]

    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        deadline = time.process_time() + seconds
        trials = [_Trial(self, train, **settings) for settings in self.grid]
        errors = []
        for trial in trials:
            trial.train(_SEARCH * seconds / len(trials), 0, _SEARCH)
            errors.append(val.error(trial.network.free_run))
        best = int(np.argmin(errors))
        marks = np.linspace(_SEARCH, 1, _CHECKS + 1).tolist()
        for check in range(_CHECKS + 1):
            network = copy.deepcopy(trials[best].network)
            yield Candidate(network.free_run, self.grid[best] | {"steps": trials[best].steps}, network.active_terms())
            if check < _CHECKS:
                trials[best].train((deadline - time.process_time()) / (_CHECKS - check), *marks[check : check + 2])


class _Trial:
    def __init__(self, baseline: Neural, data: Series, horizon: int, batch: int, rate: float, **settings: Any) -> None:
        self.data, self.batch, self.rate, self.steps = data, batch, rate, 0
        self.length = min(data.history + horizon, data.length)
        self.starts = data.starts(self.length)
        self.firsts = self.starts[np.diff(self.starts, prepend=-2) > 1]
        self.network = baseline.network(data, **settings)
        self.optimiser = torch.optim.Adam(self.network.parameters(), rate, betas=(0.9, 0.99), fused=True)

    def train(self, seconds: float, first: float, last: float) -> None:
        """Train for `seconds`, which take the schedule from the share `first` to `last`."""
        self.network.train()
        start = time.process_time()
        while (spent := time.process_time() - start) < seconds:
            progress = first + (last - first) * spent / seconds
            decay = (1 + math.cos(math.pi * max(0, progress - _SEARCH) / (1 - _SEARCH))) / 2
            self.optimiser.param_groups[0]["lr"] = self.rate * decay * min(1, (self.steps + 1) / 10)
            self.optimiser.zero_grad()
            self.network.loss(*self._draw(), progress).backward()
            if nn.utils.clip_grad_norm_(self.network.parameters(), 1.0).isfinite():
                self.optimiser.step()
            self.steps += 1

    def _draw(self) -> tuple[Tensor, Tensor]:
        """Random segments. An eighth begin where a recording does, because that is where forecasts are scored from."""
        pools = ((self.firsts, self.batch // 8), (self.starts, self.batch - self.batch // 8))
        starts = np.concatenate([pool[torch.randint(len(pool), (count,)).numpy()] for pool, count in pools])
        y, u = self.data.cut(starts, self.length)
        return torch.from_numpy(y).float(), torch.from_numpy(u).float()


def rms(miss: Tensor) -> Tensor:
    """The root of the mean squared distance, whose gradient does not fade as the fit improves."""
    return (miss.square().sum(-1).mean() + 1e-14).sqrt()
