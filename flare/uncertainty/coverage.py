"""How many measurements lie inside the forecast bands."""

import math

import numpy as np

from flare.data.excerpts import snapshots
from flare.data.trajectories import Record, Trajectories
from flare.model.model import Model
from flare.model.uncertainty import LEVEL
from flare.uncertainty.bands import affordable_steps, compared

_VALUES = 1_000_000  # compared at most


def coverage(model: Model, data: Trajectories, noise: np.ndarray | None = None) -> dict[str, float]:
    """The share, in %, of the forecast samples inside the 90 % bands. A diverged forecast covers nothing.

    Large data is measured at evenly spread samples and, if the equation is costly, on the first part of each recording.

    Args:
        model: A calibrated model.
        data: Recordings that are longer than its window.
        noise: (channels,), the standard deviation of a sensor's noise, if `data` is clean. It is added to the history
            and to the responses for `measured`. `clean` is then the share of the clean responses in the same bands.
    """
    factor, rng = model.uncertainty.factor(LEVEL), np.random.default_rng(0)
    end = model.history + max(100, affordable_steps(model) // len(data))
    share = (
        _VALUES / math.prod(data.shape) / sum(min(length, end) - model.history_for(length) for length in data.lengths)
    )
    inside, count = np.zeros(2), 0
    for t, u, x, _ in data:
        window = model.history_for(len(t))
        past = (
            x[:window]
            if noise is None
            else x[:window] + rng.normal(0, noise, (window, len(noise))).reshape(-1, *data.shape)
        )
        outlook, truth = compared(
            model, Record(t[:end], u[:end], x[:end]), math.ceil(share * (len(t[:end]) - window)), past
        )
        width, misses = factor * model.uncertainty.scale(outlook), truth - outlook.mean
        measured = misses if noise is None else misses + rng.normal(0, noise, misses.shape)
        inside, count = (
            inside + [np.sum(np.abs(one) <= width) for one in (measured, misses)],
            count + (truth == truth).sum(),
        )
    return dict(zip(["measured", "clean"][: 1 if noise is None else 2], (100 * inside / count).tolist(), strict=False))


def added_noise(train: Trajectories, fraction: float) -> np.ndarray:
    """The standard deviation (channels,) of the noise in `train`, which is `fraction` of that without noise."""
    return fraction / math.hypot(1, fraction) * snapshots(train, max(500, 4 * _VALUES // math.prod(train.shape))).std(0)
