"""The baselines with a learned state: Deep Koopman, CT-SUBNET and the SINDy autoencoder."""

from functools import reduce
from itertools import combinations_with_replacement
from typing import ClassVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from flare.baselines.continuous import STENCIL, derivatives, runge_kutta
from flare.baselines.neural import Network, Neural, rms
from flare.baselines.reduced import Series

_WIDTH = 64


class _Residual(nn.Module):
    """A linear map plus an MLP that starts small."""

    def __init__(self, inputs: int, outputs: int, depth: int = 2) -> None:
        super().__init__()
        self.linear = nn.Linear(inputs, outputs)
        self.hidden = nn.ModuleList(nn.Linear(size, _WIDTH) for size in [inputs] + [_WIDTH] * (depth - 1))
        self.last = nn.Linear(_WIDTH, outputs, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        hidden = x
        for layer in self.hidden:
            hidden = layer(hidden).tanh()
        return torch.add(self.linear(x), self.last(hidden), alpha=0.2)

    def with_rate(self, x: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """The output, and its rate of change when the input changes at `rate`."""
        hidden, change = x, rate
        for layer in self.hidden:
            hidden = layer(hidden).tanh()
            change = (1 - hidden**2) * (change @ cast(Tensor, layer.weight).T)
        return self.linear(x) + 0.2 * self.last(hidden), rate @ self.linear.weight.T + 0.2 * self.last(change)


class _StateSpace(Network):
    """Reads a state from the history, and responses from a state."""

    def __init__(self, data: Series, states: int) -> None:
        super().__init__(data)
        self.encoder = _Residual(self.history * (self.modes + self.inputs), states)
        self.decoder = _Residual(states, self.modes)

    def encode(self, past: Tensor, u: Tensor) -> Tensor:
        past = past / self.spread
        changes = past.diff(dim=1) / (self.speed * self.history)
        return self.encoder(torch.cat([past[:, -1], changes.flatten(1), u.flatten(1) / self.history], dim=1))

    def decode(self, state: Tensor) -> Tensor:
        return self.decoder(state) * self.spread


class _Koopman(_StateSpace):
    def __init__(self, data: Series, states: int) -> None:
        super().__init__(data, states)
        turn = torch.randn(states, states) / (2 * states) ** 0.5
        self.generator = nn.Parameter(turn - turn.T - 0.5 * torch.eye(states))
        self.forcing = nn.Linear(2 * self.inputs, states)

    def advance(self, past: Tensor, u: Tensor) -> Tensor:
        """The states from the last sample of the history on. Each pass doubles the steps that are summed."""
        ends = torch.cat([u[:, self.history - 1 : -1], u[:, self.history :]], dim=2)
        z = torch.cat([self.encode(past, u[:, : self.history])[:, None], self.speed * self.forcing(ends)], dim=1)
        power, shift = torch.matrix_exp(self.speed * self.generator), 1
        while shift < z.shape[1]:
            z = z + nn.functional.pad(z[:, :-shift] @ power, (0, 0, shift, 0))
            power, shift = power @ power, 2 * shift
            power = power * (power.abs() > 1e-15)  # subnormal numbers are slow
        return z

    def forward(self, past: Tensor, u: Tensor) -> Tensor:
        return self.decode(self.advance(past, u)[:, 1:])

    def loss(self, y: Tensor, u: Tensor, progress: float) -> Tensor:
        z = self.advance(y[:, : self.history], u)
        last = self.encode(y[:, -self.history :], u[:, -self.history :])
        prediction = rms(self.decode(z) - y[:, self.history - 1 :])
        return prediction + 0.1 * rms(self.decode(last) - y[:, -1]) + 0.03 * rms(z[:, -1] - last) / rms(last)


class _Subnet(_StateSpace):
    def __init__(self, data: Series, states: int) -> None:
        super().__init__(data, states)
        self.field = _Residual(states + self.inputs, states, depth=1)
        self.field.linear.weight.data[:, :states] -= 0.5 * torch.eye(states)  # start stable

    def rate(self, state: Tensor, u: Tensor) -> Tensor:
        return self.speed * self.field(torch.cat([state, u], dim=1))  # the method's normalisation of the derivative

    def forward(self, past: Tensor, u: Tensor) -> Tensor:
        states = runge_kutta(self.rate, self.encode(past, u[:, : self.history]), u[:, self.history - 1 :])
        return self.decode(torch.stack(states, dim=1))


class _SindyAutoencoder(Network):
    """With `velocity`, the encoder sees the responses and their rates, as a mechanical system needs."""

    def __init__(self, data: Series, states: int, velocity: bool, degree: int) -> None:
        super().__init__(data)
        self.order = 2 if velocity and self.history > 1 else 1
        self.scale = self.spread.repeat(self.order)
        self.encoder, self.decoder = _Residual(len(self.scale), states), _Residual(states, len(self.scale))
        self.factors = torch.tensor(list(combinations_with_replacement(range(states + self.inputs + 1), degree))).T
        self.coefficients = nn.Parameter(torch.zeros(self.factors.shape[1], states))
        self.kept = torch.ones_like(self.coefficients, dtype=torch.bool)

    def observe(self, window: Tensor) -> tuple[Tensor, Tensor]:
        """What the encoder sees at the middle of a window, and its rate, in units of time that make both about one."""
        rates = [rate / self.speed**order for order, rate in enumerate(derivatives(window.numpy(), self.order + 1))]
        return torch.tensor(np.hstack(rates[:-1])).float(), torch.tensor(np.hstack(rates[1:])).float()

    def rate(self, z: Tensor, u: Tensor) -> Tensor:
        variables = torch.cat([z, u, torch.ones(len(z), 1)], dim=1)
        terms = reduce(torch.mul, (variables.index_select(1, row) for row in self.factors))
        return terms @ (self.coefficients * self.kept)

    def loss(self, y: Tensor, u: Tensor, progress: float) -> Tensor:
        if 0.5 < progress < 0.8:  # sequential thresholding; what is left is then refitted without the penalty
            self.kept = self.kept & (self.coefficients.abs() > 0.01)
        x, dx = self.observe(y[:, :STENCIL])
        z, dz = self.encoder.with_rate(x / self.scale, dx / self.scale)
        modelled = self.rate(z, u[:, min(STENCIL, y.shape[1]) // 2])
        decoded, decoded_rate = self.decoder.with_rate(z, modelled)
        fit = rms(decoded * self.scale - x) + 0.3 * rms(decoded_rate * self.scale - dx)
        return fit + 0.1 * rms(dz - modelled) / rms(dz) + 1e-4 * (progress < 0.8) * self.coefficients.abs().sum()

    def forward(self, past: Tensor, u: Tensor) -> Tensor:
        window = past[:, -STENCIL:]
        start = self.history - window.shape[1] + window.shape[1] // 2
        z = self.encoder(self.observe(window)[0] / self.scale)
        states = runge_kutta(lambda z, u: self.speed * self.rate(z, u), z, u[:, start:])
        return (self.decoder(torch.stack(states[self.history - start - 1 :], dim=1)) * self.scale)[..., : self.modes]

    def active_terms(self) -> int:
        return int(self.kept.sum())


class DeepKoopman(Neural):
    """An autoencoder whose state follows `z+ = A z + B u`, trained on reconstruction, prediction and linearity."""

    network = _Koopman
    grid: ClassVar = [
        {"states": 12, "horizon": 64, "batch": 16, "rate": 1e-2},
        {"states": 24, "horizon": 64, "batch": 16, "rate": 3e-3},
        {"states": 24, "horizon": 250, "batch": 8, "rate": 1e-2},
    ]


class CtSubnet(Neural):
    """A neural state-space ODE, started by an encoder of past responses and inputs (Beintema and others, 2023)."""

    network = _Subnet
    grid: ClassVar = [
        {"states": 8, "horizon": 20, "batch": 64, "rate": 1e-2},
        {"states": 16, "horizon": 40, "batch": 32, "rate": 1e-2},
        {"states": 8, "horizon": 160, "batch": 16, "rate": 1e-2},
    ]


class AeSindyc(Neural):
    """The SINDy autoencoder (Champion and others, 2019), with inputs in its library. It is trained on derivatives."""

    network = _SindyAutoencoder
    grid: ClassVar = [
        {"states": states, "velocity": velocity, "degree": degree, "horizon": STENCIL, "batch": 256, "rate": 5e-3}
        for states, velocity, degree in ((4, False, 1), (4, False, 2), (8, True, 1), (8, True, 2))
    ]
