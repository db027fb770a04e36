"""How a fitted model is judged: by free runs and short forecasts on the validation data, and by a stress test."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, Series
from flare.model.model import Model


class Scores(NamedTuple):
    """The fields of these names in a `Trial`."""

    error: float
    errors: tuple[float, ...]
    short_error: float
    blown_up: float
    white: bool
    training_run: float | None
    memory: float
    decay: float


def validate(problem: IdentificationProblem, model: Model) -> Scores:
    """All that selection needs to know of a model's forecasts."""
    errors, residuals = _free_runs(problem, model)
    error = float(errors.mean())
    white = error < config.LOUDEST_NOISE and (is_white(residuals) or error * coloured_share(residuals) < problem.enough)
    short, blown_up = short_error(problem, model), _stress(problem, model)
    training_run, memory = _training_run(problem, model), _memory(residuals, problem.pace)
    return Scores(error, tuple(errors.tolist()), short, blown_up, white, training_run, memory, _decay(problem, model))


def validation_error(problem: IdentificationProblem, model: Model) -> float:
    """The centred error of free runs on the validation stretches, for a family that chooses between its own fits."""
    return float(_free_runs(problem, model)[0].mean())


def comparable_errors(problem: IdentificationProblem, models: Sequence[Model]) -> list[float]:
    """The validation errors of some models or, if the free runs of all fail, as under chaos, their short errors."""
    errors = [validation_error(problem, model) for model in models]
    return errors if min(errors) < config.POOR else [short_error(problem, model) for model in models]


def is_white(residuals: np.ndarray) -> bool:
    """Whether residuals (segments, length, modes) are noise: their autocorrelation is small at several lags."""
    r = residuals[..., : config.WHITE_MODES]
    power, lags = np.mean(r**2, axis=(0, 1)), [lag for lag in config.WHITE_LAGS if lag < r.shape[1]]
    # Three standard errors of a correlation, where that is more.
    bound = max(config.WHITE_CORRELATION, 3 / math.sqrt(r.shape[0] * r.shape[1])) * np.maximum(
        power, 0.01 * power.max()
    )
    return bool(lags) and all((np.abs(np.mean(r[:, lag:] * r[:, :-lag], axis=(0, 1))) < bound).all() for lag in lags)


def coloured_share(residuals: np.ndarray) -> float:
    """The relative size of the part of the residuals that is no white noise, from their largest autocovariance."""
    lags = [lag for lag in config.WHITE_LAGS if lag < residuals.shape[1]]
    shared = [np.abs(np.mean(residuals[:, lag:] * residuals[:, :-lag], axis=(0, 1))).sum() for lag in lags]
    return math.sqrt(max(shared) / (np.mean(residuals**2, axis=(0, 1)).sum() + 1e-300)) if lags else 1.0


def centred_errors(residuals: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The centred error of each stretch (stretches, length, modes). One at rest is measured by the others' size."""
    sizes = np.linalg.norm(truth - truth.mean(1, keepdims=True), axis=(1, 2))
    return np.linalg.norm(residuals, axis=(1, 2)) / np.maximum(sizes, 0.05 * sizes.mean() + 1e-30)


@lru_cache(maxsize=2)
def stretches(problem: IdentificationProblem) -> Segments:
    """The validation data as long stretches. Where there are few, shorter ones from several origins overlap."""
    least, most = config.STRETCHES
    cut = Segments.cut(problem.val, config.LONGEST_STRETCH, most)
    if len(cut) >= least // 2 or problem.val is problem.train:
        return cut[np.arange(min(len(cut), max(least // 2, config.VALIDATED_SAMPLES // cut.length)))]
    return _spread(problem.val, problem.history + 3 * (cut.length - problem.history) // 4, least)


def _spread(series: Series, length: int, count: int) -> Segments:
    """About `count` segments whose origins are spread evenly over the recordings that are long enough."""
    places = [(index, start) for index, (y, _) in enumerate(series) for start in range(len(y) - length + 1)]
    chosen = np.unique(np.linspace(0, len(places) - 1, count).astype(int))
    return Segments.at(series, np.array(places)[chosen], length)


@torch.no_grad()
def _residuals(model: Model, segments: Segments, history: int) -> np.ndarray:
    """The errors (segments, length - history, modes) of forecasts in the scaled responses; infinite after a blow-up."""
    history, y, u = max(history, model.window), torch.from_numpy(segments.y), torch.from_numpy(segments.u)
    _, alive, forecast = model.predict(y[:, :history], u)
    residuals = (forecast - y[:, history:]).numpy()
    if segments.seen is not None:
        residuals = _where_measured(residuals, segments.seen[:, history:], model.scaling.modes.numpy())
    residuals[~alive.numpy()] = np.inf
    return np.nan_to_num(residuals, copy=False, nan=np.inf, posinf=np.inf, neginf=np.inf)


def _where_measured(residuals: np.ndarray, seen: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Residuals of the measured cells alone, weighted so that a channel counts the same however rarely it is logged."""
    weight = seen / np.sqrt(np.maximum(seen.mean((0, 1)), 1e-9))
    return (residuals @ modes.T * weight) @ modes if modes.size else residuals * weight


def _free_runs(problem: IdentificationProblem, model: Model) -> tuple[np.ndarray, np.ndarray]:
    segments = stretches(problem)
    residuals = _residuals(model, segments, problem.history)
    return centred_errors(residuals, segments.y[:, segments.length - residuals.shape[1] :]), residuals


def fold_error(problem: IdentificationProblem, model: Model, history: int) -> float:
    """The error of free runs over a fold. It is relative to the motion of a typical recording, if that is more."""
    missed = varied = 0.0
    typical = np.mean([y.var(0).sum() for y, _ in problem.train])
    for index, (y, _) in enumerate(problem.val):
        if len(y) > max(history, model.window):
            residuals = _residuals(model, Segments.at(problem.val, np.array([[index, 0]]), len(y)), history)[0]
            missed += np.sum(residuals.astype(float) ** 2)
            varied += len(residuals) * max(y[-len(residuals) :].var(0).sum(), typical / 4)
    return math.sqrt(missed / varied) if varied else math.inf


def _memory(residuals: np.ndarray, pace: float) -> float:
    """The samples that make one independent error, by Newey and West's estimator. It is one for white noise."""
    length = int(np.clip(config.MEMORY_PACES * pace, 1, residuals.shape[1]))
    sums = np.pad(residuals[..., : config.WHITE_MODES].astype(float), [(0, 0), (1, 0), (0, 0)]).cumsum(1)
    memory = np.mean((sums[:, length:] - sums[:, :-length]) ** 2) / length / np.mean(np.diff(sums, axis=1) ** 2)
    return float(memory) if np.isfinite(memory) else float(length)


@torch.no_grad()
def _decay(problem: IdentificationProblem, model: Model) -> float:
    """The factors of e by which the slowest mode in the middle of the states' range decays in the longest recording."""
    nudges = torch.diag(torch.from_numpy(1e-4 * model.state_size))
    starts = model.state_range.mean(0) + torch.cat([nudges, -nudges])
    u = model.scaling.input_mean.expand(len(starts), model.window + 1, -1)
    ahead, behind = model.rollout(starts, u)[0][:, 1].chunk(2)
    step = ((ahead - behind) / 2 / nudges.diagonal()).nan_to_num(0, 0, 0).numpy()
    return -math.log(np.abs(np.linalg.eigvals(step)).max() + 1e-30) * max(len(y) for y, _ in problem.train)


@lru_cache(maxsize=2)
def training_stretches(problem: IdentificationProblem) -> Segments | None:
    """Where validation data is scarce, a few stretches of the training data. They are long, so slow decay shows."""
    if not problem.scarce:
        return None
    length = 7 * Segments.cut(problem.train, config.LONGEST_STRETCH, 1).length // 8
    return _spread(problem.train, length, config.STRETCHES[0] // 2) if length > problem.history else None


def _training_run(problem: IdentificationProblem, model: Model) -> float | None:
    if not (segments := training_stretches(problem)) or segments.length <= model.window:
        return None
    residuals = _residuals(model, segments, problem.history)
    return min(float(centred_errors(residuals, segments.y[:, -residuals.shape[1] :]).mean()), 1e6)


def short_error(problem: IdentificationProblem, model: Model) -> float:
    """The error of forecasts over the first horizon, relative to that of holding the last sample."""
    history = max(problem.history, model.window)
    length = min(history + problem.first_horizon, stretches(problem).length)
    segments = _spread(problem.val, length, config.SHORT_RUNS)
    held = segments.y[:, history:] - segments.y[:, history - 1 : history]
    return float(np.linalg.norm(_residuals(model, segments, history)) / (np.linalg.norm(held) + 1e-300))


@torch.no_grad()
def _stress(problem: IdentificationProblem, model: Model) -> float:
    """The share of runs that blow up: under larger inputs, under shuffled ones, and from first states further out."""
    segments = Segments.cut(problem.train + problem.val, config.STRESS_SAMPLES, 8)
    y, u, window = torch.from_numpy(segments.y), torch.from_numpy(segments.u), model.window
    if segments.length <= window:
        return 0.0
    first, (low, high) = model.first_state(y[:, :window], u), model.state_range
    middle, level = (low + high) / 2, u.mean((0, 1))
    blocks = u.tensor_split(min(8, segments.length), dim=1)
    shuffled = torch.cat([blocks[at] for at in np.random.default_rng(0).permutation(len(blocks))], dim=1).roll(1, 0)
    further = config.STRESS_STATE_IF_SCARCE if problem.scarce else config.STRESS_STATE
    runs = [
        (first, level + config.STRESS_INPUT * (u - level)),
        (first, shuffled),
        (middle + further * (first.roll(1, 0) - middle), u),
    ]
    starts, inputs = (torch.cat(parts) for parts in zip(*runs, strict=True))
    states, alive = model.rollout(starts, inputs)
    far = ((states - middle).abs() > config.BLOWN_UP * (high - low) + 1e-9 * middle.abs()) & (high > low)
    return float((~alive[:, -1] | far.any(2).any(1)).double().mean())
