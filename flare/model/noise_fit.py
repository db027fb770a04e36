"""The observer's noises, by the likelihood of its one-step predictions."""

import math
from typing import NamedTuple

import numpy as np
import torch

from flare.data.trajectories import Record, Trajectories
from flare.model.forecaster import Forecaster
from flare.model.noise import EXAMPLES, LEAST_PROCESS_NOISE, LEAST_SENSOR_NOISE, Noises, guessed
from flare.model.observer import Observer
from flare.model.uncertainty import step_cost

# The samples of one pass of the filter: at most, and the fewest that are worth it. They come in stretches.
_SAMPLES, _FEWEST, _STRETCH = 900, 60, 300
# The nanoseconds that one pass may take, and about what a sample takes beside the model's own arithmetic.
_WORK, _OVERHEAD = 1e8, 8e4
# The first samples of a stretch, over which the filter settles, are not judged.
_SETTLING = 0.1
# Misses are Student's t with so many degrees of freedom, so that a spike does not decide.
_DEGREES = 10
# The factor between the process covariances that are tried, and the most steps of it.
_FACTOR, _STEPS = 16.0, 5
# A change must lower twice the negative logarithm of the likelihood by this much.
_WORTH = 1.0
# The share of the process covariance's diagonal that is added to it.
_SHRINKAGE = 0.02


class _Pass(NamedTuple):
    """The `noises` that a pass assumed, its `cost`, and what its residuals and its corrections suggest."""

    noises: Noises
    cost: float
    sensors: np.ndarray
    corrections: np.ndarray


def estimate_noise(model: Forecaster, train: Trajectories, val: Trajectories) -> None:
    """Store the noises under which the observer predicts `val` best, and states of `train` as its examples.

    The size of the process noise is searched for. Its shape is that of the filter's own corrections, and the sensors'
    noise is the mean product of the residuals before and after them (Desroziers). Where a pass of the filter would
    take long, as for large frames, the noises stay those that the error bars suggest.
    """
    noises = guessed(model)
    if len(examples := _examples(model, train)) > 2 * len(noises.process):
        noises = noises._replace(examples=examples)
    model.noise.store(noises)
    observer = Observer(model)
    points = 2 * len(noises.process) + 1
    work = _OVERHEAD + points * (step_cost(model) + observer.filter.readout.size / 2 + points * len(noises.sensors) / 4)
    samples = min(_SAMPLES, int(_WORK / work))
    if samples < _FEWEST or not model.equation.fused:
        return
    stretches = _stretches(val, samples)
    least_process = np.diag((LEAST_PROCESS_NOISE * model.state_size) ** 2)
    least_sensors = np.minimum(noises.sensors, LEAST_SENSOR_NOISE * model.scaling.scale.numpy(force=True))

    def better(best: _Pass, sensors: np.ndarray, process: np.ndarray) -> _Pass:
        trial = best.noises._replace(sensors=np.maximum(sensors, least_sensors), process=process + least_process)
        found = _filtered(observer, trial, stretches)
        return found if found.cost < best.cost - _WORTH else best

    def resized(best: _Pass, factor: float, steps: int) -> _Pass:
        start = best
        for change in (factor, 1 / factor):
            for _ in range(steps):
                before, best = best, better(best, best.noises.sensors, change * best.noises.process)
                if best is before:
                    break
            if best is not start:
                break
        return best

    best = _filtered(observer, noises, stretches)
    best = resized(better(best, best.sensors, best.noises.process), _FACTOR, _STEPS)
    for _ in range(2):
        shape = best.corrections + _SHRINKAGE * np.diag(best.corrections.diagonal())
        before, best = best, better(best, best.sensors, shape)
        if best is before:
            break
    best = resized(better(best, best.sensors, best.noises.process), math.sqrt(_FACTOR), 2)
    model.noise.store(best.noises)


@torch.no_grad()
def _examples(model: Forecaster, data: Trajectories) -> np.ndarray:
    """The encoder's states at places drawn all over the recordings."""
    room = np.maximum(np.array(data.lengths) - model.window + 1, 0)
    places = np.random.default_rng(0).permutation(room.sum())[:EXAMPLES]
    recordings = np.searchsorted(room.cumsum(), places, "right")
    starts = places - (room.cumsum() - room)[recordings]
    states = [np.empty((0, len(model.state_size)))]
    at_once = max(1, 2_000_000 // (model.window * math.prod(data.shape)))
    for first in range(0, len(places), at_once):
        some = list(zip(recordings[first : first + at_once], starts[first : first + at_once], strict=True))
        x, u = (np.array([one[at][start : start + model.window] for at, start in some]) for one in (data.x, data.u))
        y = model.scaling(model._tensor(model.scaling.unwrapped(x)))
        states.append(model.states(y, model._tensor(u))[:, 0].numpy(force=True))
    found = np.concatenate(states)
    return found[np.isfinite(found).all(1)]


def _stretches(data: Trajectories, samples: int) -> list[Record]:
    """About so many samples, in stretches from all over the recordings."""
    length = min(_STRETCH, samples, max(data.lengths))
    places = [(record, start) for record in data for start in range(0, max(1, len(record.t) - length + 1), length)]
    picked = np.unique(np.linspace(0, len(places) - 1, math.ceil(samples / length)).round().astype(int))
    stretches = []
    for record, start in (places[index] for index in picked):
        t, u, x = (np.asarray(one[start : start + length], float) for one in record[:3])
        stretches.append(Record(t, u, x.reshape(len(t), -1)))
    return stretches


@np.errstate(all="ignore")
def _filtered(observer: Observer, noises: Noises, stretches: list[Record]) -> _Pass:
    running = observer.filter
    running.assume(noises)
    cost, products, counts, moves = 0.0, np.zeros_like(noises.sensors), np.zeros_like(noises.sensors), []
    for _, u, y, _ in stretches:
        observer.reset()
        steps = [(observer.advance(*sample), running.mean) for sample in zip(u, y, strict=True)]
        judged = [at for at in range(math.ceil(_SETTLING * len(u)), len(u)) if np.isfinite(y[at]).any()]
        innovations = [one for at in judged if (one := steps[at][0])]
        if len(innovations) < len(judged):
            return _Pass(noises, math.inf, noises.sensors, noises.process)
        if not judged:
            continue
        misses, count, distance, factor, move = map(np.array, zip(*innovations, strict=True))
        seen = np.isfinite(y[judged])
        cost += ((_DEGREES + count) * np.log1p(np.abs(distance) / _DEGREES)).sum()
        cost += 2 * np.log(factor.diagonal(axis1=1, axis2=2)).sum() + 2 * (seen @ np.log(noises.sensors)).sum()
        after = running.misses(y[judged], running.readout(np.array([steps[at][1] for at in judged]), u[judged]))
        products += np.where(seen, after * misses * noises.sensors, 0.0).sum(0)
        counts += seen.sum(0)
        moves.append(move)
    if not moves:
        return _Pass(noises, math.inf, noises.sensors, noises.process)
    sensors = np.where(products > 0, np.sqrt(products / counts), noises.sensors)
    corrections = np.concatenate(moves)
    return _Pass(noises, cost, sensors, _process(corrections, noises.process))


def _process(corrections: np.ndarray, process: np.ndarray) -> np.ndarray:
    """A covariance with the shape of that of the `corrections`, and about the size of `process`."""
    shape = corrections.T @ corrections
    ratios = process.diagonal() / (shape.diagonal() + 1e-300)
    return shape * min(float(np.median(ratios)), 1 / len(corrections))
