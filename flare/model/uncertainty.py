"""An ensemble of equations in the model's coordinates, and the bands that it gives."""

import math
from collections.abc import Iterator
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.errors import FlareError

if TYPE_CHECKING:
    from flare.model.model import Model

# The level of the terms' intervals, and of the coverage that a run reports.
LEVEL = 0.9
# The samples over which the size of the response is averaged.
_MEMORIES = (4, 32)
_VALUES_AT_ONCE = 1_000_000


class Interval(NamedTuple):
    """A forecast, and the band around it in which a measurement is expected. All three have the same shape."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Outlook(NamedTuple):
    """The forecast at some samples, with what is known there about its error.

    Attributes:
        mean: (samples, channels), in the user's units. NaN once the forecast has diverged.
        spread: (samples, channels), the mean square distance of the members from it.
        leads: (samples,), the steps since the end of the history.
        sizes: (samples, measures), how far the state has lately been from its centre. About one in training.
    """

    mean: np.ndarray
    spread: np.ndarray
    leads: np.ndarray
    sizes: np.ndarray


class Uncertainty(nn.Module):
    """What the phase `calibrate` adds to a model. Until then every buffer is empty.

    The square of a band's scale is `floor * (profile @ weights[:-1]) + spread * weights[-1]`.

    Attributes:
        fitted: (terms, d), the coefficients that all this describes.
        shifts: (members, active), from the active coefficients to each member's.
        start_shifts: (members, n), from the encoder's state to each member's, at the centre of the states.
        start_growth: (1,), how the square of those grows with that of the state's distance from there.
        margins: (active,), half the width of each active coefficient's interval.
        inclusion: (active,), the share of bootstrap draws that keep each active term.
        moments: (2, n), the mean and the standard deviation of the training states.
        knots: The lead times between which the floor is interpolated.
        floor: (channels,), in the square of the user's units.
        weights: One for each knot, each measure of size, and the spread.
        quantiles: (2, points), quantiles of a normal error's size and of the validation errors over their scale.
    """

    fitted: Tensor
    shifts: Tensor
    start_shifts: Tensor
    start_growth: Tensor
    margins: Tensor
    inclusion: Tensor
    moments: Tensor
    knots: Tensor
    floor: Tensor
    weights: Tensor
    quantiles: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in Uncertainty.__annotations__:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def store(self, **arrays: np.ndarray) -> None:
        for name, array in arrays.items():
            setattr(self, name, torch.tensor(np.ascontiguousarray(array), dtype=torch.float64))

    def profile(self, outlook: Outlook) -> np.ndarray:
        """(samples, knots + measures): the ways in which the floor may change along a forecast."""
        knots, leads = np.log(self.knots.numpy(force=True)), np.log(outlook.leads)
        return np.column_stack([*(np.interp(leads, knots, hat) for hat in np.eye(len(knots))), outlook.sizes])

    def scale(self, outlook: Outlook) -> np.ndarray:
        """(samples, channels), the size of error to expect, up to a common factor."""
        weights, floor = self.weights.numpy(force=True), self.floor.numpy(force=True)
        return np.sqrt(np.outer(self.profile(outlook) @ weights[:-1], floor) + weights[-1] * outlook.spread)

    def factor(self, level: float) -> float:
        """From `scale` to half the width of a band. Past what validation resolves, the tail is taken as normal."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise FlareError(f"The level of an interval must lie between 0 and 1, such as 0.9, not {level!r}.")
        normal, found = self.quantiles.numpy(force=True)
        wanted = normal_size(level)
        return float(np.interp(wanted, normal, found) * max(1, wanted / normal[-1]))


def require(model: "Model") -> None:
    if not model.calibrated:
        raise FlareError(
            "This model has no error bars. Fit it again with `calibrate` as the last of its phases, as it is by "
            "default. If it was, the warnings of that fit say what went wrong."
        )


def normal_size(level: float) -> float:
    """The size that a standard normal number stays below with probability `level`."""
    return -NormalDist().inv_cdf((1 - float(level)) / 2)


def step_cost(model: "Model") -> float:
    """About how many nanoseconds one trajectory takes for one sample, by which work is rationed repeatably."""
    equation = model.equation
    return 50 + equation.substeps * (equation.active_terms + 4 * len(equation.states)) * (1 if equation.fused else 100)


@torch.no_grad()
def outlooks(model: "Model", history: np.ndarray, u: np.ndarray, picked: np.ndarray) -> Iterator[Outlook]:
    """The outlook, in parts, at the sorted indices `picked` of the forecast from `window` samples of `history`."""
    equation, known = model.equation, model.uncertainty
    inputs, d = model._tensor(u), equation.dimension
    pieces = model._tensor(equation.pieces(u)[model.window - 1 : model.window + picked[-1]])
    start = model.states(model.scaling(model._tensor(history))[None], inputs[None, : model.window])[0]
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
            z, seen = path[:, at, :d], inputs[model.window + some]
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


def _decoded(model: "Model", z: Tensor, offsets: Tensor, u: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The responses at `z` (samples, d), and their mean square change under `offsets` (members, samples, d)."""
    offsets = offsets / math.sqrt(len(offsets))
    if len(offsets) > z.shape[1]:  # A few offsets with the same second moments are far cheaper to decode.
        offsets = torch.linalg.qr(offsets.transpose(0, 1), mode="r").R.transpose(0, 1)
    mean = model._decode(z, u).reshape(len(z), -1)
    spread = np.zeros_like(mean)
    for offset in offsets:
        spread += (model._decode(z + offset, u).reshape(mean.shape) - mean) ** 2
    return mean, spread
