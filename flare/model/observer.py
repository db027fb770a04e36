"""A running estimate of the state and of all responses."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from flare.dynamics.forcing import delayed, input_pieces
from flare.errors import FlareError, FlareWarning, suggest
from flare.model.arguments import numbers
from flare.model.filtering import Filter, Innovation
from flare.model.forecaster import Forecaster
from flare.model.inputs import in_transit, piece_weights
from flare.model.noise import noises_of


class Observer:
    """A Kalman filter through a model's equation and decoder, which starts from no knowledge. See `Model.observer`."""

    def __init__(self, model: Forecaster, hold: bool = False, load: Any = 0.0, noise: Any = None) -> None:
        self._model = model
        self._signals = model.signals
        self._interpolation = "hold" if hold else model.equation.interpolation
        self._weights = piece_weights(model.equation, self._interpolation)
        self._in_transit = tuple(np.array(in_transit(model.equation), int).reshape(-1, 2).T)
        self._wraps = bool(model.scaling.periods.any())
        noises = noises_of(model)
        if noise is not None:
            noises = noises._replace(sensors=_sizes(noise, "noise", len(noises.sensors)))
            if not noises.sensors.all():
                raise FlareError("noise must be above zero. For an exact sensor, give its resolution.")
        drift = _sizes(load, "load", len(model.signals.input_names))
        self.filter = Filter(model, noises, drift if drift.any() else None)
        self._line: np.ndarray | None = None

    @property
    def state(self) -> np.ndarray:
        """The equation's state at the latest sample, and then the past inputs that dead times still hold."""
        return np.concatenate([self.filter.mean[: self.filter.states], self._inputs()[self._in_transit]])

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the error of `state`."""
        n = self.filter.states
        return np.pad(self.filter.covariance[:n, :n], (0, len(self._in_transit[0])))

    @property
    def load(self) -> np.ndarray:
        """(inputs,), the estimate of what acts beside each input. It is zero unless a `load` was asked for."""
        loads = self.filter.mean[self.filter.states :]
        return loads.copy() if len(loads) else np.zeros(len(self._signals.input_names))

    def reset(self) -> None:
        """Forget all samples."""
        self.filter.restart()
        self._line = None

    def step(self, u: Any = None, y: Any = None) -> np.ndarray:
        """Take in one sample, and return the estimate of all responses at it.

        Args:
            u: (inputs,), the inputs at this sample.
            y: The responses at this sample, with NaN for those that were not measured. None means that none was.

        Both may also map names to values, as a dict or the row of a DataFrame does. Absent responses are not measured.
        """
        signals = self._signals
        u = self._input(u)
        if y is not None:
            y = _sample(y, "y", signals.response_names, signals.shape, signals.input_names)
        self.advance(u, y)
        return self._shaped(self.filter.readout(self.filter.mean[None, : self.filter.states], u))[0]

    def apply(self, u: Any) -> None:
        """Replace the input at the latest sample, for a controller that chooses it after it has seen the estimate."""
        if self._line is None:
            raise FlareError("There is no sample yet whose input could be replaced. Call step first.")
        self._line[0] = self._input(u)

    @torch.no_grad()
    def forecast(self, u: Any = None, steps: int | None = None) -> np.ndarray:
        """The responses at the next `len(u)` samples, given the inputs `u` (samples, inputs) at those samples.

        A model without inputs takes the number of `steps` instead. The observer stays as it is.
        """
        model, equation = self._model, self._model.equation
        future = self._future(u, steps)
        if not len(future):
            return np.empty((0, *self._signals.shape))
        past = self._inputs()[::-1]
        acting = delayed(np.vstack([past, future]), equation.lags, equation.interpolation)[len(past) - 1 :]
        pieces = input_pieces(acting + self.load, self._interpolation)
        start = self.filter.mean[None, : self.filter.states]
        rollout = equation.rollout(model._tensor(start), model._tensor(pieces[None]))
        states, alive = (one[0, 1:].numpy(force=True) for one in rollout)
        responses = self.filter.readout(states, future)
        if not alive.all():
            responses[~alive] = np.nan
            message = f"The forecast diverges at sample {alive.sum() + 1} of {len(alive)}. From there on it is NaN."
            warnings.warn(message, FlareWarning, stacklevel=3)
        return self._shaped(responses)

    @np.errstate(all="ignore")
    def advance(self, u: np.ndarray, y: np.ndarray | None) -> Innovation | None:
        """`step` for flat arrays that need no check. It returns what the measurement showed."""
        if self._line is None:
            self._line = np.tile(u, (self._weights.shape[1], 1))
        else:
            self._line[1:] = self._line[:-1]
            self._line[0] = u
            self.filter.predict((self._weights * self._line).sum(1))
        return None if y is None else self.filter.correct(u, y)

    def _inputs(self) -> np.ndarray:
        """The latest inputs, newest first. Before any sample they are the training mean."""
        if self._line is None:
            return np.tile(self._model.scaling.input_mean.numpy(force=True), (self._weights.shape[1], 1))
        return self._line

    def _input(self, u: Any) -> np.ndarray:
        names = self._signals.input_names
        if u is None and names:
            raise FlareError(f"This model is driven by {', '.join(names)}: pass u.")
        u = _sample(() if u is None else u, "u", names, (len(names),), self._signals.response_names)
        if not np.isfinite(u).all():
            missing = names[np.isfinite(u).argmin()]
            raise FlareError(
                f"The input {missing!r} is missing or infinite. Only responses may be: pass its last value."
            )
        return u

    def _future(self, u: Any, steps: int | None) -> np.ndarray:
        names = self._signals.input_names
        if steps is not None and not (isinstance(steps, int | np.integer) and steps > 0):
            raise FlareError(f"steps must be a whole number of at least 1, not {steps!r}.")
        if u is None and (names or steps is None):
            raise FlareError("Pass the inputs u at the samples to forecast or, for a model without inputs, steps.")
        if not names:
            return np.empty((steps or (u if isinstance(u, int) else len(u)), 0))
        future = numbers(u, "u", names).astype(float)
        if future.ndim == 1 and len(names) == 1:
            future = future[:, None]
        if future.shape[1:] != (len(names),) or len(future) < (steps or 0):
            raise FlareError(f"u has shape {future.shape}, but this model takes ({steps or 'samples'}, {len(names)}).")
        if not np.isfinite(future := future[:steps]).all():
            raise FlareError("u has a missing or infinite value. Fill it in first.")
        return future

    def _shaped(self, flat: np.ndarray) -> np.ndarray:
        return (self._model.scaling.wrapped(flat) if self._wraps else flat).reshape(-1, *self._signals.shape)


def _sample(values: Any, name: str, names: Sequence[str], shape: tuple[int, ...], others: Sequence[str]) -> np.ndarray:
    """One sample as a flat array. A mapping may lack some `names`. A dict may hold the `others`, and a row anything."""
    if type(values) is np.ndarray and values.shape == shape and values.dtype == np.float64:
        return values.ravel()
    keys = list(values.keys()) if hasattr(values, "keys") else []
    if isinstance(values, dict) or any(isinstance(key, str) for key in keys):
        unknown = [key for key in keys if key not in names and key not in others]
        if unknown and names and (isinstance(values, dict) or not set(keys) & set(names)):
            raise FlareError(f"{name} holds {unknown[0]!r}, which the model lacks. {suggest(str(unknown[0]), names)}")
        values = [values.get(one, np.nan) for one in names]
    array = numbers(values.astype(float).filled(np.nan) if np.ma.is_masked(values) else values, name)
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise FlareError(
            f"{name} has shape {array.shape}, but one sample of this model has {shape}."
            + " Put NaN for what was not measured." * (name == "y")
        )
    if len(shape) > 1 and array.dtype.kind == "u":
        array = array / np.iinfo(array.dtype).max
    return array.astype(float).ravel()


def _sizes(values: Any, name: str, count: int) -> np.ndarray:
    sizes = numbers(values, name).astype(float).ravel()
    if len(sizes) not in (1, count) or not (np.isfinite(sizes) & (sizes >= 0)).all():
        raise FlareError(f"{name} must be one number that is not negative, or {count} of them, not {values!r}.")
    return np.resize(sizes, count)
