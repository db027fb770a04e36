"""What an observer assumes: the noise of the sensors and of the process, and where the state usually is."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.model.error_bars import Outlook

if TYPE_CHECKING:
    from flare.model.forecaster import Forecaster

EXAMPLES = 256
# The least noises, as shares of the size of a response and of a state. They keep the covariances definite.
LEAST_SENSOR_NOISE, LEAST_PROCESS_NOISE = 1e-6, 1e-7
# The error that is assumed of a model without error bars, as a share of the size of a response.
_UNKNOWN_ERROR = 0.02
# A guess of the process noise in one sample, as shares of a forecast's first error and of what that then grows by.
_OF_FIRST_ERROR, _OF_GROWTH = 0.02, 0.2
_ONE_SIGMA = 0.6827
# The share of its own variance that is added to each state's, as a few examples miss some directions.
_SHRINKAGE = 0.01


class Noises(NamedTuple):
    """Everything is in the user's units.

    Attributes:
        sensors: (channels,), the standard deviation of each response about the decoded state.
        process: (n, n), the covariance of what one sampling interval adds to the state, beside the equation.
        examples: (count, n), states that the system has been in.
    """

    sensors: np.ndarray
    process: np.ndarray
    examples: np.ndarray

    @property
    def prior(self) -> np.ndarray:
        """(n, n), the covariance of a state of which nothing is known."""
        scatter = np.atleast_2d(np.cov(self.examples.T))
        return scatter + _SHRINKAGE * np.diag(scatter.diagonal()) + self.process


class Noise(nn.Module):
    """The `Noises` as a model stores them. They are empty until the phase `calibrate`, and in formats before 3."""

    sensors: Tensor
    process: Tensor
    examples: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.store(Noises(np.empty(0), np.empty(0), np.empty(0)))

    def store(self, noises: Noises) -> None:
        for name, array in noises._asdict().items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(array), dtype=torch.float64))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        for name in Noises._fields:
            stored = state_dict.setdefault(prefix + name, torch.empty(0, dtype=torch.float64))
            setattr(self, name, getattr(self, name).new_empty(stored.shape))
        super()._load_from_state_dict(state_dict, prefix, *arguments)


def noises_of(model: "Forecaster") -> Noises:
    """The noises that the fit estimated, or else `guessed` ones."""
    if model.noise.examples.shape[1:] != model.state_size.shape:
        return guessed(model)
    return Noises(*(getattr(model.noise, name).numpy(force=True) for name in Noises._fields))


def guessed(model: "Forecaster") -> Noises:
    """Noises without data: the sensors' from a forecast's band at its start, the process's from how that widens."""
    scale = model.scaling.scale.numpy(force=True)
    if model.scaling.compressed:
        scale = scale / np.sqrt(len(scale))
    low, high = model.state_range.numpy(force=True)
    middle, size = (low + high) / 2, model.state_size
    first = last = _UNKNOWN_ERROR * scale
    if model.calibrated:
        first, last = band_widths(model)
    error = np.sqrt(np.mean((first / scale) ** 2))
    growth = np.sqrt(max(np.mean((last / scale) ** 2) - error**2, 0))
    share = min(_OF_FIRST_ERROR * error + _OF_GROWTH * growth, 1.0) + LEAST_PROCESS_NOISE
    examples = middle + size * np.random.default_rng(0).uniform(-2, 2, (EXAMPLES, len(size)))
    return Noises(np.maximum(first, LEAST_SENSOR_NOISE * scale), np.diag((share * size) ** 2), examples)


def band_widths(model: "Forecaster") -> np.ndarray:
    """(2, channels), the standard deviation of a forecast's error at its start and at its end, on validation data."""
    known = model.uncertainty
    knots = known.knots.numpy(force=True)
    nothing = np.zeros((2, len(known.floor)))
    usual = np.ones((2, len(known.weights) - len(knots) - 1))
    return known.factor(_ONE_SIGMA) * known.scale(Outlook(nothing, nothing, knots[[0, -1]], usual))
