"""The fitted model: scaling, encoder, equation and decoder, in plain torch."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from flare.data.signals import Signals
from flare.dynamics.equation import DIVERGED, Equation, Rollout
from flare.errors import FlareError, FlareWarning
from flare.model import arguments
from flare.model.scaling import Scaling
from flare.model.uncertainty import Interval, Uncertainty, outlooks, require
from flare.networks.base import Decoder, Encoder, Layout
from flare.networks.expression import ExpressionDecoder

if TYPE_CHECKING:
    from flare.model.design import Design
    from flare.model.symbolic import Equations

# Decoding in parts bounds the memory of a long forecast.
_VALUES_AT_ONCE = 2_000_000


class Model(nn.Module):
    """Forecasts the response of a forced system. Get one from `flare.discover` or `flare.load`.

    `forecast`, `encode`, `decode`, `equations` and `save` take and return NumPy arrays in the user's units. The
    methods on tensors serve training. The constructor builds the networks that it is given.

    Attributes:
        window: The samples of history that a forecast needs.
        past_inputs: Whether the encoder sees the inputs over its window.
        feedthrough: Whether the decoder sees the present input.
        state_scale: (n,), from the encoder's output to the state. It carries the user's unit of time.
        state_range: (2, n), the lowest and the highest states of the training data.
    """

    state_scale: Tensor
    state_range: Tensor

    def __init__(
        self,
        signals: Signals,
        scaling: Scaling,
        encoder: Encoder,
        equation: Equation,
        decoder: Decoder,
        window: int,
        past_inputs: bool = False,
        feedthrough: bool = False,
    ) -> None:
        super().__init__()
        self.signals, self.window, self.past_inputs, self.feedthrough = signals, window, past_inputs, feedthrough
        self.scaling, self.encoder, self.equation, self.decoder = scaling, encoder, equation, decoder
        d, n, inputs = equation.dimension, len(equation.states), len(signals.input_names)
        encoder.build(Layout(scaling.shape, window, d, n, inputs * past_inputs))
        decoder.build(Layout(scaling.shape, window, d, n, inputs * feedthrough))
        if isinstance(decoder, ExpressionDecoder):
            decoder.use_units(scaling.affine(), scaling.input_mean, scaling.input_scale)
        self.uncertainty = Uncertainty()
        self.register_buffer("state_scale", torch.ones(n, dtype=torch.float64))
        self.register_buffer("state_range", torch.tensor([[-DIVERGED] * n, [DIVERGED] * n], dtype=torch.float64))

    def states(self, y: Tensor, u: Tensor) -> Tensor:
        """The state (batch, T - window + 1, n) of each window of the scaled responses `y` and the inputs `u`."""
        seen = self.scaling.inputs(u)[..., : None if self.past_inputs else 0]
        return self.encoder(y, seen).double() * self.state_scale

    def rollout(self, state: Tensor, u: Tensor, coefficients: Tensor | None = None, limit: float = DIVERGED) -> Rollout:
        """Integrate from `state`, which belongs to sample `window - 1` of `u` (batch, T, inputs), to the end of `u`."""
        pieces = self.equation.pieces(u.numpy(force=True))[:, self.window - 1 :]
        return self.equation.rollout(state, torch.from_numpy(pieces).to(state.device), coefficients, limit)

    def observe(self, states: Tensor, u: Tensor) -> Tensor:
        """The scaled responses (..., *shape) at `states` (..., d or n) under the inputs `u` (..., inputs)."""
        z = states[..., : self.equation.dimension].flatten(0, -2)
        z = z.double() if isinstance(self.decoder, ExpressionDecoder) else z.float()
        seen = self.scaling.inputs(u)[..., : None if self.feedthrough else 0].flatten(0, -2)
        return self.decoder(z, seen).unflatten(0, states.shape[:-1])

    @torch.no_grad()
    def forecast(self, history: Any, u: Any = None, steps: int | None = None) -> np.ndarray:
        """The responses that follow `history`.

        Args:
            history: (n, ...), at least `window` samples.
            u: (n + H, inputs), starting at the first sample of the history.
            steps: H, for a system without inputs.

        A leading batch axis is allowed on both arrays. A `FlareWarning` says when inputs or states leave the range of
        the training data, and when the rollout diverges; from there on the result is NaN.
        """
        batch = arguments.forecast_batch(self.signals, self.window, history, u, steps)
        x, inputs = self._tensor(batch.history), self._tensor(batch.u)
        states, alive = self.rollout(self.states(self.scaling(x), inputs[:, : self.window])[:, 0], inputs)
        self._warn(inputs[:, self.window :], states, alive)
        future = self._decode(states[:, 1:], inputs[:, self.window :])
        future[~alive[:, 1:].numpy(force=True)] = np.nan
        return future if batch.batched else future[0]

    @property
    def calibrated(self) -> bool:
        """Whether the phase `calibrate` has given the present equation its error bars."""
        return torch.equal(self.uncertainty.fitted, self.equation.coefficients)

    def forecast_interval(self, history: Any, u: Any = None, level: float = 0.9, steps: int | None = None) -> Interval:
        """The `mean` that `forecast` gives, with a band from `lower` to `upper`.

        The band is meant to hold the share `level` of the values that the sensors will measure, noise included.
        """
        require(self)
        factor = self.uncertainty.factor(level)
        mean, batch = (
            self.forecast(history, u, steps),
            arguments.forecast_batch(self.signals, self.window, history, u, steps),
        )
        every = np.arange(batch.u.shape[1] - self.window)
        parts = (part for pair in zip(batch.history, batch.u, strict=True) for part in outlooks(self, *pair, every))
        width = factor * np.concatenate([self.uncertainty.scale(part) for part in parts]).reshape(mean.shape)
        return Interval(mean, mean - width, mean + width)

    @torch.no_grad()
    def encode(self, x: Any, u: Any = None, rates: bool = False) -> np.ndarray:
        """The coordinates (T - window + 1, d) of `x` (T, ...), from its sample `window - 1` on.

        With `rates`, a second-order model appends their rates: that is the whole state of the equation. `u` (T, inputs)
        is needed if the encoder sees past inputs. A leading batch axis is allowed.
        """
        x, batched = arguments.responses(self.signals, x, "x", self.window)
        inputs = self._tensor(arguments.optional_inputs(self.signals, u, x.shape[:2], self.past_inputs, "encoder"))
        part = max(self.window, _VALUES_AT_ONCE // max(x[:, 0].size, 1000 * len(x)))
        spans = [slice(start, start + part + self.window - 1) for start in range(0, x.shape[1] - self.window + 1, part)]
        states = torch.cat([self.states(self.scaling(self._tensor(x[:, at])), inputs[:, at]) for at in spans], dim=1)
        z = states[..., : None if rates else self.equation.dimension].numpy(force=True)
        return z if batched else z[0]

    @torch.no_grad()
    def decode(self, z: Any, u: Any = None) -> np.ndarray:
        """The responses (..., *shape) at coordinates or states `z` (..., d). Feed-through needs `u` (..., inputs)."""
        z = arguments.numbers(z, "z")
        if not z.ndim or z.shape[-1] not in (self.equation.dimension, len(self.equation.states)):
            raise FlareError(f"z has shape {z.shape}, but its last axis must be {self.equation.dimension} coordinates.")
        inputs = arguments.optional_inputs(self.signals, u, z.shape[:-1], self.feedthrough, "decoder")
        return self._decode(self._tensor(z)[None], self._tensor(inputs)[None])[0]

    def design(
        self,
        target: Any,
        history: Any,
        u: Any = None,
        channels: Sequence[str | int] | None = None,
        bounds: Any = None,
        rate: Any = None,
    ) -> "Design":
        """The input under which the responses after `history` come nearest to `target`.

        Args:
            target: (H, channels). NaN leaves a value free.
            history: (n, ...), at least `window` samples.
            u: (n, inputs), the input during the history. Without it, the input may start anywhere.
            channels: The names or indices of the responses in `target`. By default its column names, or else all.
            bounds: `(low, high)`, each a number or one for each input. By default the training range.
            rate: The fastest change of each input, per unit of time. By default the fastest in training.
        """
        from flare.model.design import design

        return design(self, target, history, u, channels, bounds, rate)

    def equations(self, intervals: bool = False) -> "Equations":
        """The equation in the user's units. It prints as text, and has `latex`, `sympy` and `json`.

        With `intervals`, each term comes with a 90 % interval and an inclusion frequency.
        """
        from flare.model.symbolic import Equations

        if intervals:
            require(self)
        return Equations.of_model(self, intervals)

    def save(self, path: str | Path) -> Path:
        """Write `model.safetensors` into the folder `path`, or to `path` itself if it has that suffix."""
        from flare.model.storage import save

        return save(self, path)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(self.state_scale.device)

    def _decode(self, states: Tensor, u: Tensor) -> np.ndarray:
        x = np.empty((states.shape[:-1].numel(), *self.signals.shape))
        part = max(1, _VALUES_AT_ONCE // max(self.scaling.mean.numel(), 1000))
        flat_states, flat_u = states.flatten(0, -2), u.flatten(0, -2)
        for start in range(0, len(x), part):
            at = slice(start, start + part)
            x[at] = self.scaling.inverse(self.observe(flat_states[at], flat_u[at])).numpy(force=True)
        return x.reshape(*states.shape[:-1], *self.signals.shape)

    def _warn(self, u: Tensor, states: Tensor, alive: Tensor) -> None:
        reached = states[alive]
        messages = [
            *arguments.excursions("Input", self.signals.input_names, u.flatten(0, 1), self.scaling.input_range),
            *arguments.excursions("State", self.equation.states, reached, self.state_range)[:1],
        ]
        if not alive.all():
            step = int(alive.sum(1).min())
            messages.append(
                f"The forecast diverges at t = {step * self.signals.dt:.6g} after the end of the history "
                f"(forecast sample {step} of {alive.shape[1] - 1}). From there on it is NaN."
            )
        for message in messages:
            warnings.warn(message, FlareWarning, stacklevel=4)
