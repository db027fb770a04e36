"""What the fitted baselines share: scaling, POD in front, and a search that is judged on validation free runs."""

import math
import time
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from flare.baselines.base import Baseline
from flare.data.trajectories import Trajectories
from flare.errors import FlareError

# History (batch, n, modes) and inputs (batch, n + H, inputs) -> the leading modes of the future (batch, H, <= modes).
Rollout = Callable[[np.ndarray, np.ndarray], np.ndarray]

_UNBOUNDED = 1e6  # times the RMS of the training responses about their mean
_BLOCK = 2**23  # response values held at once


class Candidate(NamedTuple):
    rollout: Rollout
    settings: dict[str, Any]
    active_terms: int | None = None


class Series:
    """Recordings as POD coefficients `y` of total variance one, and standardised inputs `u`."""

    def __init__(self, y: list[np.ndarray], u: list[np.ndarray], history: int) -> None:
        self.y, self.u, self.history = y, u, history
        self.modes, self.inputs = y[0].shape[1], u[0].shape[1]
        self.spread = np.maximum(np.concatenate(y).std(axis=0), 1e-9)
        self.length = sorted(map(len, y))[len(y) // 2]  # at least half of the recordings are as long
        self._joined = np.concatenate(y), np.concatenate(u)

    def starts(self, length: int, most: int | None = None) -> np.ndarray:
        """Where segments of that length can start, counting through all recordings: all, or some evenly spaced."""
        ends = np.cumsum([len(y) for y in self.y])
        found = np.concatenate([np.arange(end - len(y), end - length + 1) for y, end in zip(self.y, ends, strict=True)])
        return found[_spaced(len(found), most or len(found))]

    def cut(self, starts: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        rows = starts[:, None] + np.arange(length)
        return self._joined[0][rows], self._joined[1][rows]

    def evenly(self, length: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Segments (count, length, channels) from all over the recordings."""
        return self.cut(self.starts(length, most), length)

    def error(self, rollout: Rollout) -> float:
        """The mean RMS error of free runs."""
        y, u = self._runs
        with np.errstate(all="ignore"):
            future = rollout(y[:, : self.history], u)
            miss = y[:, self.history :].copy()
            miss[..., : future.shape[2]] -= future
            error = float(np.sqrt(np.square(miss).sum(axis=2).mean(axis=1)).mean())
        return error if math.isfinite(error) else math.inf

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        length = min(self.length, self.history + 1500)
        return self.evenly(length, min(12, len(self._joined[0]) // length))


class Compression:
    """Maps responses to POD coefficients and back, and standardises inputs. Distances keep their proportions."""

    def __init__(self, train: Trajectories, most_modes: int) -> None:
        self.shape = train.shape
        count = min(20_000, max(200, _BLOCK // math.prod(self.shape)))
        rows = _spaced(sum(train.lengths), count)
        firsts = np.cumsum([0, *train.lengths])
        picked = [x[rows[(rows >= at) & (rows < at + len(x))] - at] for x, at in zip(train.x, firsts, strict=False)]
        sample, u = np.concatenate(picked).reshape(len(rows), -1).astype(float), np.concatenate(train.u).astype(float)
        _require_finite(sample, u)
        self.mean = sample.mean(axis=0)
        sample -= self.mean
        _, sizes, modes = randomized_svd(sample, min(most_modes, *sample.shape), n_iter=2, random_state=0)
        self.modes = modes[: max(1, np.sum(sizes > 1e-6 * sizes[0]))]
        self.scale = float(np.linalg.norm(sizes)) / math.sqrt(len(sample)) or 1.0
        self.u_mean, self.u_scale = u.mean(axis=0), np.where(np.ptp(u, axis=0) > 0, u.std(axis=0), np.inf)

    def encode(self, x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(x, 1 + x.size // _BLOCK)
        return np.concatenate([(b.reshape(-1, len(self.mean)) - self.mean) @ self.modes.T for b in blocks]) / self.scale

    def decode(self, y: np.ndarray) -> np.ndarray:
        return (self.scale * y @ self.modes[: y.shape[-1]] + self.mean).reshape(*y.shape[:-1], *self.shape)

    def inputs(self, u: np.ndarray) -> np.ndarray:
        """An unforced system gets one input that stays at zero, so that no method needs a case for it."""
        return (u - self.u_mean) / self.u_scale if u.shape[-1] else np.zeros((*u.shape[:-1], 1))

    def series(self, data: Trajectories, history: int, most_values: float, name: str) -> Series:
        """The recordings that outlast the history: as many, and as much of each, as `most_values` allows."""
        records = [record for record in data if len(record.x) > history]
        if not records:
            raise FlareError(f"No {name} recording is longer than the {history} samples of history. Use fewer.")
        samples = int(max(most_values / len(self.mean), 10 * history))
        count = max(1, samples * len(records) // sum(len(record.x) for record in records))
        records = [records[index] for index in _spaced(len(records), count)]
        y, u = [self.encode(r.x[:samples]) for r in records], [self.inputs(r.u[:samples]) for r in records]
        _require_finite(*y, *u)
        return Series(y, u, history)


class Reduced(Baseline):
    """A baseline on POD coefficients. It offers candidates, and the best on the validation data is kept."""

    most_modes = 64
    most_values = 10**10
    _rollout: Rollout | None = None

    @abstractmethod
    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        """Fitted models, the cheap ones first: no more are asked for once the time is up."""

    def fit(self, train: Trajectories, val: Trajectories, history: int, seconds: float) -> None:
        if history < 1:
            raise FlareError(f"A forecast needs at least one sample of history, not {history}.")
        self.history, self._compression = history, Compression(train, self.most_modes)
        training = self._compression.series(train, history, self.most_values, "training")
        validation = self._compression.series(val, history, self.most_values / 4, "validation")
        deadline, best, self._rollout = time.process_time() + seconds, math.inf, None
        for candidate in self.candidates(training, validation, seconds):
            error = validation.error(candidate.rollout)
            if error < best or self._rollout is None:
                best, (self._rollout, self.settings, self.active_terms) = error, candidate
            if time.process_time() > deadline:
                break
        if self._rollout is None:
            raise FlareError(f"{type(self).__name__} could fit no model: the recordings are too short.")

    def forecast(self, history: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self._rollout is None:
            raise FlareError(f"Fit {type(self).__name__} before asking it for a forecast.")
        past, inputs = as_batch(history, u)
        compression, unused = self._compression, past.shape[1] - self.history
        if unused < 0 or past.shape[2:] != compression.shape or inputs.shape[2] != len(compression.u_mean):
            raise FlareError(
                f"Expected at least {self.history} samples of shape {compression.shape} and {len(compression.u_mean)} "
                f"inputs, but the history has shape {np.shape(history)} and the inputs {np.shape(u)}."
            )
        with np.errstate(all="ignore"):
            start = np.stack([compression.encode(one[unused:]) for one in past])
            y = self._rollout(start, compression.inputs(inputs[:, unused:]))
            future = compression.decode(y)
        future[~np.logical_and.accumulate((np.abs(y) < _UNBOUNDED).all(axis=2), axis=1)] = np.inf
        return future if np.ndim(u) == 3 else future[0]


def as_batch(history: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `forecast`, each with a batch axis."""
    past, inputs = np.asarray(history), np.asarray(u)
    if inputs.ndim == 2:
        past, inputs = past[None], inputs[None]
    if inputs.ndim != 3 or past.ndim < 3 or len(past) != len(inputs) or not 0 < past.shape[1] < inputs.shape[1]:
        raise FlareError(
            "Expected a history (n, ...) and inputs (n + H, nu) that start with it and go on beyond it, "
            f"but got shapes {np.shape(history)} and {np.shape(u)}."
        )
    return past, inputs


def ladder(steps: Sequence[int], top: int) -> list[int]:
    """The steps below `top`, and `top`."""
    return [step for step in steps if step < top] + [top]


def _spaced(total: int, most: int) -> np.ndarray:
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def _require_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise FlareError("A baseline cannot be fitted on missing or infinite values. Fill or cut them first.")
