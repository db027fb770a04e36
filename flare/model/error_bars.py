"""What a model stores for its error bars: an ensemble of equations, and the width of the forecast bands."""

from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.errors import FlareError

# The level of the terms' intervals, and of the coverage that a run reports.
LEVEL = 0.9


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


def normal_size(level: float) -> float:
    """The size that a standard normal number stays below with probability `level`."""
    return -NormalDist().inv_cdf((1 - float(level)) / 2)
