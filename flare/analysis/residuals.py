"""What a model's forecasts miss: by channel, against the sensors' noise, and whether the inputs explain it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.signal import lfilter, periodogram

from flare.analysis.metrics import centred_by_channel, comparable
from flare.data.completion import with_borrowed
from flare.data.excerpts import excerpts
from flare.data.trajectories import Record, Trajectories
from flare.model.model import Model

# What is forecast at most, in samples and in values. Without the fused kernel a sample costs far more.
_SAMPLES, _SLOW_SAMPLES, _VALUES, _RESTARTS = 40_000, 2_000, 5_000_000, 200
# A pixel moves if its variance is at least this share of that of the liveliest ones.
_MOVING = 0.1
# The noise is read from the quietest of this many frequency bands, in at most this many channels.
_BANDS, _NOISY_CHANNELS = 4, 128
# From so many channels on, what they miss together is told from their noise.
_MANY = 16


@dataclass(frozen=True)
class Residuals:
    """Forecasts of a bounded part of some recordings. Make them with `of`.

    Relative errors are in %, pooled over the recordings, with the channels weighted as in the fit. So a recording
    at rest, which holds only noise, cannot decide them.

    Attributes:
        forecasts: For each recording, (H, channels). Of video, only the pixels that move.
        truths: What was recorded, likewise.
        inputs: For each recording, (H, inputs).
        scale: (channels,), what the fit divides each by.
    """

    forecasts: list[np.ndarray]
    truths: list[np.ndarray]
    inputs: list[np.ndarray]
    scale: np.ndarray

    @classmethod
    def of(cls, model: Model, data: Trajectories, history: int, horizon: int | None = None) -> "Residuals":
        """Free runs after `history` samples or, with a `horizon`, runs that start again from the data that often."""
        forecasts, truths, inputs = [], [], []
        for record in sampled(model, data, history, horizon):
            forecast, truth = restarted(model, record, history, horizon)
            forecasts.append(forecast.reshape(len(truth), -1))
            truths.append(truth.reshape(len(truth), -1))
            inputs.append(np.asarray(record.u[history : history + len(truth)], float))
        scale = model.scaling.scale.numpy(force=True)
        if data.is_video:
            variance = sum(len(one) * one.var(0) for one in truths)
            moving = variance >= _MOVING * np.sort(variance)[-min(len(scale), 20)]
            return cls([one[:, moving] for one in forecasts], [one[:, moving] for one in truths], inputs, scale[moving])
        if not (seen := ~np.isnan(np.concatenate(truths))).all():
            whole = np.where(seen.any(0), np.concatenate(forecasts), 0.0)
            ends = np.cumsum([len(one) for one in truths])[:-1]
            truths = np.split(whole - with_borrowed(whole - np.concatenate(truths), seen), ends)
            forecasts = np.split(whole, ends)
        return cls(forecasts, truths, inputs, scale)

    @property
    def error(self) -> float:
        """The size of the misses, relative to how much the recordings vary. It is `inf` if a forecast diverges."""
        return _percent(self._missed.sum(), self._varied.sum())

    @property
    def typical_error(self) -> float:
        """The same for the median recording."""
        return float(np.median(list(map(_percent, self._missed.sum(1), self._varied.sum(1)))))

    @property
    def noise(self) -> float:
        """The error that white noise of the sensors would give a perfect model."""
        return _percent(self._noise.sum(), self._varied.sum())

    @property
    def over_noise(self) -> float:
        """The size of the misses over that of the noise, with the channels in the user's units, as in the NRMSE."""
        missed, noise = self._missed.sum(0) @ self.scale**2, self._noise @ self.scale**2
        return max(1.0, math.sqrt(missed / noise)) if noise > 0 and math.isfinite(missed) else math.inf

    @property
    def excess(self) -> np.ndarray:
        """(channels,), the error beyond the noise. It is zero for a channel that counts less than half in the fit."""
        varied = self._varied.sum(0)
        beyond = np.maximum(self._missed.sum(0) - self._noise, 0)
        return np.where(varied >= varied.max() / 4, list(map(_percent, beyond, varied)), 0.0)

    @property
    def by_channel(self) -> np.ndarray:
        """(channels,), the centred NRMSE of each, averaged over the recordings. It is `nan` if it hardly moves."""
        errors, varied = centred_by_channel(zip(self.forecasts, self.truths, strict=True)), self._varied.sum(0)
        return np.where(varied >= 1e-6 * varied.max(), errors, np.nan)

    @property
    def share_from_inputs(self) -> float:
        """The share of the squared misses that a linear filter of the inputs predicts, from either half for the other.

        The filter is a weighted sum of first-order lags. A share well above zero means that dynamics are missing.
        """
        if not self.inputs[0].shape[1] or not math.isfinite(self.error):
            return 0.0
        misses = np.concatenate([self._misses(index) for index in range(len(self.truths))])
        poles = [0.0, *(1 - 2.0**-power for power in range(1, 8))]
        lagged = [np.hstack([lfilter([1 - p], [1, -p], u - u[0], axis=0) + u[0] for p in poles]) for u in self.inputs]
        table = np.concatenate(lagged)
        table, misses = (table - table.mean(0)) / (table.std(0) + 1e-300), misses - misses.mean(0)
        if len(table) < 10 * table.shape[1]:
            return 0.0
        halves = slice(len(table) // 2), slice(len(table) // 2, None)
        left = sum(
            np.sum((misses[b] - table[b] @ np.linalg.lstsq(table[a], misses[a], rcond=1e-4)[0]) ** 2)
            for a, b in (halves, halves[::-1])
        )
        return max(0.0, float(1 - left / (np.sum(misses**2) + 1e-300)))

    def _misses(self, index: int) -> np.ndarray:
        return (self.forecasts[index] - self.truths[index]) / self.scale

    @cached_property
    def _missed(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            sums = np.array([np.sum(self._misses(index) ** 2, axis=0) for index in range(len(self.truths))])
        return np.where(np.isfinite(sums), sums, np.inf)

    @cached_property
    def _varied(self) -> np.ndarray:
        return np.array([len(one) * one.var(0) for one in self.truths]) / self.scale**2

    @cached_property
    def _noise(self) -> np.ndarray:
        """The noise's sum of squares in each channel. White noise cannot exceed the quietest band of the misses."""
        count = len(self.scale)
        if not math.isfinite(self.error):
            return np.zeros(count)
        some = np.unique(np.linspace(0, count - 1, _NOISY_CHANNELS).astype(int))
        levels, samples = np.zeros((_BANDS, len(some))), 0
        for index, truth in enumerate(self.truths):
            if len(truth) > 2 * _BANDS + 1:
                density = periodogram(_unshared(self._misses(index)[:, some]), window="hann", axis=0)[1][1:-1] / 2
                levels += len(truth) * np.array([band.mean(0) for band in np.array_split(density, _BANDS)])
                samples += len(truth)
        return np.interp(np.arange(count), some, levels.min(0)) * sum(map(len, self.truths)) / max(samples, 1)


def _unshared(misses: np.ndarray) -> np.ndarray:
    """The misses of many channels without their leading modes, which are the model's and not each sensor's own."""
    samples, channels = misses.shape
    if channels < _MANY or samples < channels:
        return misses
    sizes = np.sqrt(np.mean(misses**2, axis=0)) + 1e-300
    energies, axes = np.linalg.eigh((misses / sizes).T @ (misses / sizes) / samples)
    shared = axes[:, energies > 2 * np.median(energies) * (1 + math.sqrt(channels / samples)) ** 2]
    return (misses - misses / sizes @ shared @ shared.T * sizes) / math.sqrt(1 - shared.shape[1] / channels)


def sampled(model: Model, data: Trajectories, history: int, horizon: int | None = None) -> list[Record]:
    """As much of `data` as can be forecast in about a second, in stretches longer than `history`."""
    most = min(_SAMPLES if model.equation.fused else _SLOW_SAMPLES, _VALUES // math.prod(data.shape))
    most = max(min(most, _RESTARTS * (horizon or most)), 4 * history, 100)
    usable = data.with_records([record for record in data if len(record.t) > history])
    return excerpts(usable, most)[:_RESTARTS]


def restarted(model: Model, record: Record, history: int, horizon: int | None) -> tuple[np.ndarray, np.ndarray]:
    """A forecast that starts again from the recording every `horizon` samples, if that is set, and its truth.

    Both begin after the first `history` samples, and end with the last whole horizon.
    """
    _, u, x, _ = record
    step = min(horizon or len(x), len(x) - history)
    rows = np.arange(0, len(x) - history - step + 1, step)[:, None] + np.arange(history + step)
    runs = model.forecast(x[rows[:, :history]], u[rows])
    pairs = [comparable(model, run, x[some]) for run, some in zip(runs, rows, strict=True)]
    forecast, truth = (np.concatenate(part, dtype=float) for part in zip(*pairs, strict=True))
    return forecast, truth


@torch.no_grad()
def paths(model: Model, record: Record, history: int) -> np.ndarray:
    """The states (H + 1, n) of a free run, from the last sample of the history on. After a blow-up they are `nan`."""
    states, alive = model.simulate(model.scaled(record.x[None, :history]), model.state_scale.new_tensor(record.u[None]))
    return np.where(alive[0, :, None].numpy(force=True), states[0].numpy(force=True), np.nan)


def coordinate_error(model: Model, data: Trajectories, history: int) -> float:
    """The error, in %, of the forecast coordinates against those that the encoder reads from the recordings."""
    missed = varied = np.zeros(model.equation.dimension)
    for record in sampled(model, data, history):
        seen = model.encode(record.x, record.u)[history - model.window :]
        missed = missed + np.sum((paths(model, record, history)[:, : seen.shape[1]] - seen) ** 2, axis=0)
        varied = varied + len(seen) * seen.var(0)
    return float(np.sqrt(np.mean(np.square(list(map(_percent, missed, varied))))))


def _percent(part: float, whole: float) -> float:
    """The root of a ratio of sums of squares, in %."""
    return 100 * math.sqrt(part / whole) if whole > 0 and math.isfinite(part) else math.inf if part else 0.0
