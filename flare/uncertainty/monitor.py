"""Whether a plant is still the one that was fitted: a score test for a step in each constant at each time.

A change needs three things from some time on. The misses are larger than the model's bands expect. A move of one
constant would take a good part of them away. And nearly every stretch asks for the same move.
"""

from typing import NamedTuple

import numpy as np
import torch

from flare.data.completion import completed
from flare.data.trajectories import Trajectories
from flare.model.model import Model
from flare.model.noise import band_widths
from flare.uncertainty.constants import names_of, normal_equations, values_of
from flare.uncertainty.sensitivity import LONGEST, SAMPLES, Stretches, run_of, settled, stretches_at, without_starts
from flare.uncertainty.update import zeroed

# The data is cut into about so many stretches, of at least so many steps. A change must show in the last so many.
_STRETCHES, _SHORTEST, _FEWEST = 40, 40, 4
# The misses must be this many times as large as expected, and one constant must explain this share of the excess.
_LARGER, _EXPLAINED = 1.07, 0.15
# The mean pull of the stretches on that constant must be this many standard errors.
_CONSISTENT = 4.0


class Change(NamedTuple):
    """From the `time` of the `recording` (counted from 0) on, the constant `name` is about `after`, not `before`."""

    recording: int
    time: float
    name: str
    before: float
    after: float


@torch.no_grad()
def change_in(model: Model, data: Trajectories) -> Change | None:
    """The likeliest change in recordings that are in the order of time. None also if they are too short to tell."""
    data, window = zeroed(model, completed(data)), model.history_for(max(data.lengths))
    length = int(np.clip(sum(data.lengths) // _STRETCHES, _SHORTEST, LONGEST))
    length = min(length, max(data.lengths) - window)
    places = [
        (at, start) for at, size in enumerate(data.lengths) for start in range(0, size - window - length + 1, length)
    ]
    places = places[:: 1 + len(places) // (4 * _STRETCHES)]
    if len(places) < _FEWEST or not model.calibrated:
        return None
    stretches = stretches_at(model, [(data[at], start) for at, start in places], window, length, 2 * SAMPLES)
    for _ in range(2):
        stretches = settled(model, model.equation, stretches)
    values = values_of(model)
    blocks, pulls = without_starts(*normal_equations(model, stretches), len(values))
    squares, expected = _squares(model, stretches)

    def onwards(each: np.ndarray) -> np.ndarray:
        return np.cumsum(each[::-1], axis=0)[::-1]

    curvatures = np.einsum("kii->ki", blocks)
    shifts = onwards(pulls) / (onwards(curvatures) + 1e-300)
    gains = (shifts * onwards(pulls))[: len(places) - _FEWEST + 1]
    # The stretches before a change add little to the gain, but nor do they take from it. So the latest near-best wins.
    constant = int(gains.max(0).argmax())
    first = int(np.flatnonzero(gains[:, constant] >= 0.98 * gains[:, constant].max())[-1])
    shift = shifts[first, constant]
    scatter = np.linalg.norm(pulls[first:, constant] - shift * curvatures[first:, constant])
    gain, usual, modes = gains[first, constant], expected[first:].sum(), stretches.y.shape[2]
    excess = squares[first:].sum() - usual
    # A change may show in one mode alone, beside the noise of all the others.
    larger, explained = min(gain, excess) > (_LARGER**2 - 1) * usual / modes, gain > _EXPLAINED * excess
    if not (larger and explained and abs(pulls[first:, constant].sum()) > _CONSISTENT * scatter):
        return None
    at, start = places[first]
    time = float(data[at].t[start + window * (start > 0)])
    return Change(at, time, names_of(model)[constant], float(values[constant]), float(values[constant] + shift))


def _squares(model: Model, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
    """The squared misses of each stretch in the units of the normal equations, and what the bands expect of them."""
    count, modes = stretches.y.shape[1:]
    usual = np.sum((band_widths(model).min(0) / model.scaling.scale.numpy()) ** 2)
    errors = run_of(model, stretches).errors.clip(max=1e3)
    return modes * np.sum(errors**2, axis=1), count * usual / stretches.sizes**2
