"""Forecast errors: NRMSE, centred NRMSE and, for video, SSIM."""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import structural_similarity_index_measure

from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.angles import unwrap
from flare.model.model import Model

WINDOWS = (25, 50, 100)
_MEASURES = ("nrmse", "centred_nrmse", "ssim")
_CHUNK = 2**18  # values handled at once, which bounds the memory that a long video needs


class Forecaster(Protocol):
    def forecast(self, history: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The H samples that follow `history` (n, ...), under inputs (n + H, nu) that start with it."""


class ForecastErrors(Metric):
    """Errors over the first 25, 50 and 100 % of the horizon (rounded up), averaged over trajectories.

    NRMSE is `100 |forecast - truth| / |truth|`; centred, it is divided by `|truth - its mean over the window|`. Both
    are `inf` for a window with a non-finite forecast, and a non-finite frame has an SSIM of 0. A window whose divisor
    is zero has no relative error and is left out of that average, which is `nan` if none is left. Cells whose
    truth is NaN were not measured, and do not count.
    """

    full_state_update = False
    totals: Tensor
    counts: Tensor
    empty: Tensor

    def __init__(self) -> None:
        # With a cache, a rank that had no trajectory would skip the exchange that the others wait for.
        super().__init__(compute_with_cache=False)
        for name in ("totals", "counts"):
            self.add_state(name, torch.zeros(len(_MEASURES), len(WINDOWS), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("empty", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, forecast: Tensor | np.ndarray, truth: Tensor | np.ndarray) -> None:
        """Add one trajectory: vectors (H, nx), grey frames (H, h, w) or colour frames (H, h, w, 3)."""
        if tuple(forecast.shape) != tuple(truth.shape) or not len(truth):
            raise FlareError(
                f"Cannot score a forecast of shape {tuple(forecast.shape)} against responses of shape "
                f"{tuple(truth.shape)}: they must be alike and hold at least one sample."
            )
        values = torch.full_like(self.totals, math.nan)
        for column, percent in enumerate(WINDOWS):
            end = math.ceil(len(truth) * percent / 100)
            values[:2, column] = torch.tensor(_relative_errors(forecast[:end], truth[:end]), dtype=torch.float64)
        if truth.ndim > 2:
            frames = torch.cat([_ssim(*pair) for pair in zip(_chunks(forecast), _chunks(truth), strict=True)])
            values[2] = torch.stack([frames[: math.ceil(len(truth) * percent / 100)].mean() for percent in WINDOWS])
        self.totals += torch.where(values.isnan(), 0, values)
        self.counts += ~values.isnan()
        self.empty += values[0].isnan().all() and all(one.isnan().all() for one in _chunks(truth))

    def compute(self) -> dict[str, Tensor]:
        if self.empty and not self.counts.any():
            raise FlareError("All the responses to score against are missing. Score a recording with measured values.")
        means = self.totals / self.counts
        return {
            f"{measure}_{percent}": means[row, column]
            for row, measure in enumerate(_MEASURES)
            for column, percent in enumerate(WINDOWS)
            if measure != "ssim" or self.counts[row].any()
        }


def forecasts(forecaster: Forecaster, data: Trajectories, history: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The forecast of each recording from its first `history` samples and its inputs, and what was recorded."""
    if history < 1:
        raise FlareError(f"A forecast needs at least one sample of history, not {history}.")
    for number, record in enumerate(data, start=1):
        if len(record.x) <= history:
            raise FlareError(
                f"Recording {number} has {len(record.x)} samples, so nothing is left to score after {history} of "
                "history. Use a shorter history or a longer recording."
            )
        yield comparable(forecaster, forecaster.forecast(record.x[:history], record.u), record.x)


def comparable(forecaster: Forecaster, forecast: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A forecast of the end of the responses `x`, and that end. Angles that the model wraps are unwrapped in both."""
    history = len(x) - len(forecast)
    if isinstance(forecaster, Model) and (periods := forecaster.scaling.periods.numpy(force=True)).any():
        x = unwrap(x, periods)
        forecast = unwrap(np.concatenate([x[history - 1 : history], forecast]), periods)[1:]
    return forecast, x[history:]


def score(forecaster: Forecaster, data: Trajectories, history: int) -> dict[str, float]:
    """The errors of forecasting every recording from its first `history` samples and its inputs."""
    return score_pairs(forecasts(forecaster, data, history))


def score_pairs(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
    """The `ForecastErrors` of pairs of forecast and truth."""
    errors = ForecastErrors()
    for forecast, truth in pairs:
        errors.update(forecast, truth)
    return {name: float(value) for name, value in errors.compute().items()}


def rmse_by_channel(forecast: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The RMSE of each channel of one forecast (H, channels). It is `inf` where the forecast is not finite."""
    with np.errstate(all="ignore"):
        seen = ~np.isnan(truth)
        squares = np.where(seen, (forecast - truth) ** 2, 0).sum(0) / np.maximum(seen.sum(0), 1)
        return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)


def centred_by_channel(pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The centred NRMSE of each channel alone, averaged over pairs of forecast and truth as `ForecastErrors` does."""
    totals, counts = np.zeros(1), np.zeros(1)
    for forecast, truth in pairs:
        measured = np.ma.masked_invalid(truth)
        varies, spread = np.ma.filled(measured.ptp(0), 0) > 0, np.ma.filled(measured.std(0, np.float64), 0)
        totals = totals + np.where(varies, 100 * rmse_by_channel(forecast, truth) / np.where(varies, spread, 1), 0)
        counts = counts + varies
    return totals / np.where(counts > 0, counts, np.nan)


def usual_history(model: Model, *sets: Trajectories) -> int:
    """The history that scores and plots start from: what the model asks for, as far as every set has room for it."""
    return model.history_for(min(max(data.lengths) for data in sets))


def longer_than(data: Trajectories, history: int) -> Trajectories | None:
    """The recordings that leave something to forecast after `history` samples, if there are any."""
    records = [record for record in data if len(record.t) > history]
    return data.with_records(records) if records else None


def _chunks(samples: Tensor | np.ndarray) -> Iterator[Tensor]:
    step = max(1, _CHUNK // math.prod(samples.shape[1:]))
    for start in range(0, len(samples), step):
        part = samples[start : start + step]
        yield part.detach().cpu().double() if isinstance(part, Tensor) else torch.from_numpy(np.array(part, float))


def _relative_errors(forecast: Tensor | np.ndarray, truth: Tensor | np.ndarray) -> list[float]:
    """NRMSE and centred NRMSE of one window."""
    origin = next(_chunks(truth[:1])).nan_to_num()  # from its first sample, a constant response has exactly no spread
    error = size = spread = 0.0
    drift, counts = torch.zeros(2, *origin.shape[1:], dtype=torch.float64)
    for predicted, true in zip(_chunks(forecast), _chunks(truth), strict=True):
        misses, moves = predicted - true, true - origin
        if (holes := true.isnan()).any():
            misses, moves, true = (one.masked_fill(holes, 0) for one in (misses, moves, true))
        error += float(misses.square().sum())
        size += float(true.square().sum())
        spread += float(moves.square().sum())
        drift += moves.sum(0)
        counts += (~holes).sum(0)
    if not math.isfinite(size):
        raise FlareError("The responses to score against have infinite values. Empty those cells.")
    if not counts.any():
        return [math.nan, math.nan]
    if not math.isfinite(error):
        return [math.inf, math.inf]
    spread -= float((drift.square() / counts.clamp(min=1)).sum())
    return [100 * math.sqrt(error / divisor) if divisor > 0 else math.nan for divisor in (size, spread)]


def _ssim(forecast: Tensor, truth: Tensor) -> Tensor:
    """The SSIM of each frame. Single precision is enough, and its convolutions are many times as fast."""
    images = [(frames[:, None] if frames.ndim == 3 else frames.movedim(3, 1)).float() for frames in (forecast, truth)]
    sigma = min(1.5, max(0.1, (min(truth.shape[1:3]) - 1) / 3.5))  # the usual window, unless it overhangs the frame
    values = structural_similarity_index_measure(images[0], images[1], sigma=sigma, data_range=1.0, reduction="none")
    return cast(Tensor, values).double().reshape(-1).nan_to_num(0, 0, 0)
