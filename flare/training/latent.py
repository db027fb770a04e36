"""The encoded training data, and what least squares can tell from it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories
from flare.dynamics.equation import Equation
from flare.errors import FlareError
from flare.identify.regression import least_squares
from flare.model.model import Model
from flare.networks.kernel import KernelEncoder

_SAMPLES, _VALUES = 20_000, 20_000_000


class Encoded(NamedTuple):
    """States (N, n), inputs (N, inputs), and sample numbers (N,) in which different stretches lie far apart."""

    states: Tensor
    u: Tensor
    times: Tensor

    @property
    def range(self) -> Tensor:
        return torch.stack([self.states.amin(0), self.states.amax(0)])


def encode(model: Model, data: Trajectories, most: int = _SAMPLES) -> Encoded:
    """A bounded sample of `data`, in stretches of consecutive states, on the CPU."""
    samples = min(most, max(1000, _VALUES // math.prod(data.shape)))
    parts = []
    for index, (_, u, x, _) in enumerate(excerpts(data, samples, max(samples // 40, 4 * model.window + 8))):
        if len(x) >= model.window + 2:
            states = torch.from_numpy(model.encode(x, u, rates=True))
            inputs = torch.from_numpy(np.array(u[model.window - 1 :], dtype=np.float64))
            parts.append((states, inputs, torch.arange(len(states)) + 10 * _SAMPLES * index))
    if not parts:
        raise FlareError(
            f"Training needs recordings of at least {model.window + 2} samples, and most here are shorter. "
            "Give longer recordings or a shorter history."
        )
    return Encoded(*map(torch.cat, zip(*parts, strict=True)))


def difference(series: Tensor, dt: float) -> Tensor:
    """The mean rate over each two steps of `series` (..., T, channels)."""
    return (series[..., 2:, :] - series[..., :-2, :]) / (2 * dt)


def simpson(series: Tensor) -> Tensor:
    """The mean of `series` (..., T, channels) over each two steps. For a rate, `difference` to fourth order."""
    return (series[..., :-2, :] + 4 * series[..., 1:-1, :] + series[..., 2:, :]) / 6


def rms(values: Tensor) -> Tensor:
    """The size of each column, which is never zero."""
    size = values.square().mean(0).sqrt()
    return torch.where(size > 0, size, 1.0)


def features(equation: Equation, encoded: Encoded) -> Tensor:
    """All candidate terms (N, terms) on the encoded data."""
    with torch.no_grad():
        return equation.features(encoded.states, encoded.u).nan_to_num(0, 0, 0)


def rates(model: Model, encoded: Encoded) -> tuple[Tensor, Tensor]:
    """The measured rates (M, n) of the states, and which of the N - 2 inner samples they belong to."""
    inner = encoded.times[2:] - encoded.times[:-2] == 2
    return difference(encoded.states, model.equation.dt)[inner], inner


def regress(terms: Tensor, targets: Tensor, mask: Tensor) -> Tensor:
    """The coefficients (terms, d) under `mask` that give `targets` (N, d) best."""
    coefficients = torch.zeros(mask.shape, dtype=torch.float64)
    for column, active in enumerate(mask.T):
        if active.any():
            fitted = least_squares(terms[:, active].numpy(), targets[:, [column]].numpy(), cutoff=1e-4)
            coefficients[active, column] = torch.from_numpy(fitted[:, 0])
    return coefficients


def is_fitted(model: Model) -> bool:
    return bool(model.equation.coefficients.any())


def start_velocities(model: Model, data: Trajectories) -> None:
    """Give an untrained encoder's velocities their unit. A kernel encoder's filter becomes a backward difference."""
    d, dt = model.equation.dimension, model.equation.dt
    y = [model.scaling(model._tensor(record.x)).flatten(1) for record in excerpts(data, 1000, 200)]
    change, spread = torch.cat([one.diff(dim=0) for one in y]).norm(), (torch.cat(y) - torch.cat(y).mean(0)).norm()
    speed = float(change / spread.clamp(min=1e-30)) or 1.0
    model.state_scale[d:] = speed / dt
    if isinstance(model.encoder, KernelEncoder):
        ago = np.arange(1 - min(model.window, 5), 1)
        slope = np.linalg.pinv(np.vander(ago, max(2, min(len(ago), 4)), increasing=True))[1]
        taps = model.encoder.filter.unflatten(0, (model.window, -1))
        taps[-len(ago) :, :d, d:] = torch.from_numpy(slope[:, None, None] * np.eye(d) / speed)


def start_equation(model: Model, encoded: Encoded) -> None:
    """Fit the active coefficients to the rates of the encoded data."""
    equation = model.equation
    measured, inner = rates(model, encoded)
    equation.assign(
        regress(simpson(features(equation, encoded))[inner], measured[:, -equation.dimension :], equation.mask)
    )
    model.state_range = encoded.range
