"""The parts of a model, and their one composition: encode a history, roll the equation out, and decode."""

import warnings
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.data.signals import Signals
from flare.dynamics.equation import DIVERGED, Equation, Rollout
from flare.errors import FlareError, FlareWarning
from flare.model import arguments
from flare.model.error_bars import Uncertainty
from flare.model.estimation import Refinement, fitted_samples, refined
from flare.model.history import LONGEST, explained
from flare.model.noise import Noise
from flare.model.scaling import Scaling
from flare.networks.base import Decoder, Encoder, Layout
from flare.networks.expression import ExpressionDecoder

# Decoding in parts bounds the memory of a long forecast.
_VALUES_AT_ONCE = 2_000_000


class Prediction(NamedTuple):
    """The samples after a history: states (batch, H, n), which (batch, H) precede a blow-up, and scaled responses."""

    states: Tensor
    alive: Tensor
    y: Tensor


class Forecaster(nn.Module):
    """Scaling, encoder, equation and decoder. `Model` adds what is built on their forecast.

    `forecast`, `encode` and `decode` take and return NumPy arrays in the user's units. The methods on tensors serve
    training. The constructor builds the networks that it is given.

    Attributes:
        window: The samples of history that the encoder sees, and so the fewest that a forecast needs.
        refinement: If set, the encoder's first state is refined by moving-horizon estimation.
        offsets: If the sensors have other offsets in each recording, the samples of history to read them from. Else 0.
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
        self.signals, self.window = signals, int(window)
        self.past_inputs, self.feedthrough = bool(past_inputs), bool(feedthrough)
        self.scaling, self.encoder, self.equation, self.decoder = scaling, encoder, equation, decoder
        d, n, inputs = equation.dimension, len(equation.states), len(signals.input_names)
        encoder.build(Layout(scaling.shape, window, d, n, inputs * past_inputs))
        decoder.build(Layout(scaling.shape, window, d, n, inputs * feedthrough))
        if isinstance(decoder, ExpressionDecoder):
            decoder.use_units(scaling.affine(), scaling.input_mean, scaling.input_scale)
        self.uncertainty = Uncertainty()
        self.noise = Noise()
        self.refinement: Refinement | None = None
        self.offsets = 0
        self.register_buffer("state_scale", torch.ones(n, dtype=torch.float64))
        self.register_buffer("state_range", torch.tensor([[-DIVERGED] * n, [DIVERGED] * n], dtype=torch.float64))

    @property
    def history(self) -> int:
        """The samples of history that a forecast uses, if it gets them: for the encoder, dead times and refinement."""
        fitted = self.refinement.samples if self.refinement else 0
        # Three samples more than a dead time reaches back give the delayed input its curvature at the start.
        return max(self.window, self.equation.memory and self.equation.memory + 3, fitted, self.offsets)

    @property
    def state_size(self) -> np.ndarray:
        """(n,), a quarter of the range of each state in training, or one where that is not known."""
        low, high = self.state_range.numpy(force=True)
        return np.where((high > low) & (high - low != 2 * DIVERGED), (high - low) / 4, 1.0)

    @property
    def responses_used(self) -> int:
        """Of the last `history` samples, those whose responses matter. The others only feed the dead times."""
        return self.history if self.refinement else self.window

    def unwrapped(self, x: np.ndarray) -> np.ndarray:
        """Histories (batch, n, ...) whose angles are continuous over the responses that matter."""
        used = self.responses_used
        return np.concatenate([x[:, :-used], self.scaling.unwrapped(x[:, -used:])], axis=1)

    def scaled(self, x: np.ndarray) -> Tensor:
        """Histories (batch, n, ...) in the user's units as the networks see them."""
        return self.scaling(self._tensor(self.unwrapped(x)))

    def history_for(self, samples: int) -> int:
        """The history of a forecast within so many `samples`: `history`, unless that leaves less than half of them."""
        return max(self.window, min(self.history, samples // 2))

    def states(self, y: Tensor, u: Tensor) -> Tensor:
        """The state (batch, T - window + 1, n) of each window of the scaled responses `y` and the inputs `u`."""
        seen = self.scaling.inputs(u)[..., : None if self.past_inputs else 0]
        return self.encoder(y, seen).double() * self.state_scale

    def rollout(self, state: Tensor, u: Tensor, coefficients: Tensor | None = None, limit: float = DIVERGED) -> Rollout:
        """Integrate from `state`, which belongs to sample `window - 1` of `u` (batch, T, inputs), to the end of `u`."""
        return self.equation.rollout(state, self.pieces(u, self.window).to(state.device), coefficients, limit)

    def pieces(self, u: Tensor, known: int) -> Tensor:
        """What drives the equation after the first `known` samples of `u` (..., T, inputs), as cubics."""
        unused = max(0, known - self.history)
        pieces = self.equation.pieces(u[..., unused:, :].numpy(force=True), known - unused - self.window)
        return torch.from_numpy(pieces[..., self.window - 1 :, :, :]).to(u.device)

    def observe(self, states: Tensor, u: Tensor) -> Tensor:
        """The scaled responses (..., *shape) at `states` (..., d or n) under the inputs `u` (..., inputs)."""
        z = states[..., : self.equation.dimension].flatten(0, -2)
        z = z.double() if isinstance(self.decoder, ExpressionDecoder) else z.float()
        seen = self.scaling.inputs(u)[..., : None if self.feedthrough else 0].flatten(0, -2)
        return self.decoder(z, seen).unflatten(0, states.shape[:-1])

    def first_state(self, y: Tensor, u: Tensor) -> Tensor:
        """The state (batch, n) at the last sample of the scaled history `y`. `u` starts with it, and may go on."""
        y, u = y[:, -self.history :], u[:, : y.shape[1]][:, -self.history :]
        state = self.states(y[:, -self.window :], u[:, -self.window :])[:, 0]
        return self._refined(state, y, u, self.refinement.spread) if self.refinement else state

    def simulate(self, y: Tensor, u: Tensor) -> Rollout:
        """The states from the last sample of the scaled history `y` (batch, n, ...) to the end of `u`.

        `u` (batch, n + H, inputs) starts at the first sample of the history.
        """
        return self.equation.rollout(self.first_state(y, u), self.pieces(u, y.shape[1]))

    def predict(self, y: Tensor, u: Tensor, picked: Any = slice(None)) -> Prediction:
        """`simulate` and decode: the H samples after the history, or those of them with the indices `picked`."""
        states, alive = (part[:, 1:][:, picked] for part in self.simulate(y, u))
        return Prediction(states, alive, self.observe(states, u[:, y.shape[1] :][:, picked]))

    @torch.no_grad()
    def forecast(self, history: Any, u: Any = None, steps: int | None = None) -> np.ndarray:
        """The responses that follow `history`.

        Args:
            history: (n, ...), at least `window` samples, and better `history`. Cells of vectors may be NaN.
            u: (n + H, inputs), starting at the first sample of the history. A table will do without inputs, too.
            steps: H, for a system without inputs.

        A leading batch axis is allowed on both arrays. DataFrames are matched by name, and their times are checked.
        A `FlareWarning` says when inputs or states leave the range of the training data, and when the rollout
        diverges; from there on the result is NaN.
        """
        batch = self._batch(history, u, steps)
        inputs, known = self._tensor(batch.u), batch.history.shape[1]
        states, alive = self.simulate(self.scaled(batch.history), inputs)
        self._warn(inputs, known, states, alive)
        future = self._decode(states[:, 1:], inputs[:, known:])
        future += batch.offsets
        future[~alive[:, 1:].numpy(force=True)] = np.nan
        return self.scaling.wrapped(future if batch.batched else future[0])

    @property
    def calibrated(self) -> bool:
        """Whether the phase `calibrate` has given the present equation its error bars."""
        return torch.equal(self.uncertainty.fitted, self.equation.coefficients)

    @torch.no_grad()
    def encode(self, x: Any, u: Any = None, rates: bool = False) -> np.ndarray:
        """The coordinates (T - window + 1, d) of `x` (T, ...), from its sample `window - 1` on.

        With `rates`, a second-order model appends their rates: that is the whole state of the equation. `u` (T, inputs)
        is needed if the encoder sees past inputs. A leading batch axis is allowed.
        """
        x, batched = arguments.responses(self.signals, x, "x", self.window)
        given = arguments.optional_inputs(self.signals, u, x.shape[:2], self.past_inputs, "encoder")
        arguments.check_finite("x", x)
        arguments.check_finite("u", given)
        inputs = self._tensor(given)
        part = max(self.window, _VALUES_AT_ONCE // max(x[:, 0].size, 1000 * len(x)))
        spans = [slice(start, start + part + self.window - 1) for start in range(0, x.shape[1] - self.window + 1, part)]
        x = self.scaling.unwrapped(x)  # as a whole, so that all parts are on one branch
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

    def _batch(self, history: Any, u: Any, steps: int | None) -> arguments.ForecastBatch:
        """The arguments of a forecast, with a history that has neither holes nor offsets."""
        given = (self.signals, self.window, history, u, steps)
        batch = arguments.forecast_batch(*given, self.history, self.responses_used)
        if not (self.offsets or np.isnan(batch.history).any()):
            return batch
        x, inputs, batched, _ = arguments.forecast_batch(*given, LONGEST, LONGEST)
        x, offsets = map(np.array, zip(*map(partial(explained, self), x, inputs[:, : x.shape[1]]), strict=True))
        unused = max(0, x.shape[1] - self.history)
        return arguments.ForecastBatch(x[:, unused:], inputs[:, unused:], batched, offsets[:, None])

    @torch.no_grad()
    def _refined(self, state: Tensor, y: Tensor, u: Tensor, spread: float) -> Tensor:
        """The encoder's `state` after moving-horizon estimation."""
        known, n = y.shape[1], state.shape[1]
        if known < 2:
            return state
        first = known - fitted_samples(known, self.equation.in_transit, n)
        pieces = self._tensor(self.equation.pieces(u.numpy(force=True), first))

        def run(starts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
            lanes = starts.shape[1]
            forcing, seen = (
                one.repeat_interleave(lanes, 0) for one in (pieces[:, : count - 1], u[:, first : first + count])
            )
            path, alive = self.equation.rollout(self._tensor(starts).flatten(0, 1), forcing)
            found = (self.observe(path, seen).flatten(2), torch.where(alive[:, -1:], path[:, -1], torch.nan))
            responses, last = (one.double().unflatten(0, (-1, lanes)).numpy(force=True) for one in found)
            return responses, last

        # The search starts from the encoder's estimate nearest to the first sample, and from the middle of the range.
        start = max(0, first - self.window + 1)
        early = slice(start, start + self.window)
        guesses = torch.stack([self.states(y[:, early], u[:, early])[:, 0], self.state_range.mean(0).expand(len(y), n)])
        given = (y[:, first:].flatten(2), guesses.transpose(0, 1), state)
        measured, starts, prior = (one.double().numpy(force=True) for one in given)
        return self._tensor(refined(run, measured, starts, prior, self.state_size, spread))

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

    def _warn(self, u: Tensor, known: int, states: Tensor, alive: Tensor) -> None:
        past, u, reached = u[:, :known], u[:, known:], states[alive]
        names = [name or state for name, state in zip_longest(self.equation.names, self.equation.states)]
        messages = [
            *arguments.excursions("Input", self.signals.input_names, u.flatten(0, 1), self.scaling.input_range),
            *arguments.excursions("State", names, reached, self.state_range)[:1],
        ]
        if not self.equation.linear:
            messages += arguments.novelties(self.signals.input_names, u.numpy(force=True), self.scaling)
        if known <= self.equation.in_transit and (past != past[:, :1]).any():
            messages.append(
                f"The history has {known} samples and the dead time is {max(self.equation.delays):.6g}, so the input "
                f"before the history is taken as constant. Give {self.history} samples of history."
            )
        if not alive.all():
            step = int(alive.sum(1).min())
            messages.append(
                f"The forecast diverges at t = {step * self.signals.dt:.6g} after the end of the history "
                f"(forecast sample {step} of {alive.shape[1] - 1}). From there on it is NaN."
            )
        for message in messages:
            warnings.warn(message, FlareWarning, stacklevel=4)
