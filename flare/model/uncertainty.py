"""Forecasts by the ensemble of equations that a calibrated model holds."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from flare.errors import FlareError
from flare.model.error_bars import LEVEL, Interval, Outlook, Uncertainty, normal_size
from flare.model.forecaster import Forecaster

__all__ = ["LEVEL", "Interval", "Outlook", "Uncertainty", "normal_size", "outlooks", "require", "step_cost"]

# The samples over which the size of the response is averaged.
_MEMORIES = (4, 32)
_VALUES_AT_ONCE = 1_000_000


def require(model: Forecaster) -> None:
    if not model.calibrated:
        raise FlareError(
            "This model has no error bars. Fit it again with `calibrate` as the last of its phases, as it is by "
            "default. If it was, the warnings of that fit say what went wrong."
        )


def step_cost(model: Forecaster) -> float:
    """About how many nanoseconds one trajectory takes for one sample, by which work is rationed repeatably."""
    equation = model.equation
    return 50 + equation.substeps * (equation.active_terms + 4 * len(equation.states)) * (1 if equation.fused else 100)


@torch.no_grad()
def outlooks(model: Forecaster, history: np.ndarray, u: np.ndarray, picked: np.ndarray) -> Iterator[Outlook]:
    """The outlook, in parts, at the sorted indices `picked` of the forecast that follows `history`."""
    equation, known = model.equation, model.uncertainty
    inputs, d = model._tensor(u), equation.dimension
    pieces = model.pieces(inputs, len(history))[: picked[-1] + 1]
    start = model.first_state(model.scaled(history[None]), inputs[None])
    centre, deviation = known.moments
    growth = (1 + known.start_growth * ((start - centre) / deviation).square().mean()).sqrt()
    # The model's own equation runs first in the batch.
    state = torch.cat([start, start + growth * known.start_shifts])
    coefficients = equation.coefficients.repeat(len(state), 1, 1)
    coefficients[1:, equation.mask] += known.shifts
    living, memories = torch.ones_like(state[:, :1], dtype=torch.bool), np.zeros((len(_MEMORIES), 1))
    steps = max(1, _VALUES_AT_ONCE // (len(state) * (state.shape[1] + 4 * u.shape[1])))
    for first in range(0, len(pieces), steps):
        part = pieces[first : first + steps]
        path, alive = equation.rollout(state, part.expand(len(state), *part.shape), coefficients)
        path, alive = path[:, 1:], alive[:, 1:] & living
        state, living = path[:, -1], alive[:, -1:]
        sizes = _sizes(((path[0] - centre) / deviation).square().mean(1).numpy(force=True), memories)
        here = picked[(first <= picked) & (picked < first + steps)]
        count = max(1, _VALUES_AT_ONCE // max(model.scaling.mean.numel(), 1000))
        for some in (here[at : at + count] for at in range(0, len(here), count)):
            at = torch.from_numpy(some - first)
            z, seen = path[:, at, :d], inputs[len(history) + some]
            # A member that has blown up, or is about to, counts as lost anywhere in the range of the data.
            reach = 2 * deviation[:d] + (z[0] - centre[:d]).abs()
            offsets = torch.where(alive[1:, at, None], (z[1:] - z[0]).clamp(-reach, reach), reach)
            mean, spread = _decoded(model, z[0], offsets, seen)
            mean[~alive[0, at].numpy(force=True)] = np.nan
            yield Outlook(mean, spread, some + 1, sizes[some - first])


def _sizes(energy: np.ndarray, memories: np.ndarray) -> np.ndarray:
    """Running means of `energy`, and their squares. `memories` carries the filters from one part to the next."""
    from scipy.signal import lfilter  # slow to import

    means = []
    for samples, memory in zip(_MEMORIES, memories, strict=True):
        mean, memory[:] = lfilter([1 / samples], [1, 1 / samples - 1], energy, zi=memory)
        means += [mean, mean**2]
    return np.column_stack(means)


def _decoded(model: Forecaster, z: Tensor, offsets: Tensor, u: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The responses at `z` (samples, d), and their mean square change under `offsets` (members, samples, d)."""
    offsets = offsets / math.sqrt(len(offsets))
    if len(offsets) > z.shape[1]:  # A few offsets with the same second moments are far cheaper to decode.
        offsets = torch.linalg.qr(offsets.transpose(0, 1), mode="r").R.transpose(0, 1)
    mean = model._decode(z, u).reshape(len(z), -1)
    spread = np.zeros_like(mean)
    for offset in offsets:
        spread += (model._decode(z + offset, u).reshape(mean.shape) - mean) ** 2
    return mean, spread
