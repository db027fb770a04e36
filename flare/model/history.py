"""A history with holes, or from sensors with offsets: the run of the equation that explains it gives both.

The unknown is the state at the first sample. Levenberg-Marquardt fits it to the measured cells, on growing horizons
and from several starts, with each channel's offset projected out.
"""

from typing import TYPE_CHECKING

import numpy as np
import torch

from flare.errors import FlareError
from flare.model.estimation import DAMPINGS, HORIZONS, NUDGE

if TYPE_CHECKING:
    from flare.model.forecaster import Forecaster

# The most samples of a history that are looked at.
LONGEST = 200
# A state that is one size from the middle of its range costs as much as one miss of this share of the responses.
_PULL = 1e-3


@torch.no_grad()
@np.errstate(all="ignore")
def explained(model: "Forecaster", x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The history `x` (n, channels) without holes and offsets, and those offsets. `u` (n, inputs) acted during it."""
    seen = ~np.isnan(x)
    if not seen.any():
        raise FlareError("The history has no measured value. Give some.")
    scaling, n = model.scaling, len(model.state_size)
    mean, scale = (one.numpy(force=True) for one in (scaling.mean, scaling.scale))
    rough = scaling.unwrapped(_interpolated(x, seen, mean))
    first = min(model.equation.in_transit, len(x) // 2)
    pieces, middle = model._tensor(model.equation.pieces(u, first)), model.state_range.mean(0).numpy(force=True)

    def run(starts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each start: the responses at `count` samples, the offsets that suit them, and the residuals."""
        rows = slice(first, first + count)
        path, alive = model.equation.rollout(model._tensor(starts), pieces[: count - 1].expand(len(starts), -1, -1, -1))
        responses = model._decode(path, model._tensor(u[rows]).expand(len(starts), -1, -1))
        responses[~alive[:, -1].numpy(force=True)] = np.nan
        misses = (rough[rows] - responses) * seen[rows]
        offsets = bool(model.offsets) * misses.sum(1) / np.maximum(seen[rows].sum(0), 1)
        left = ((misses - offsets[:, None]) * seen[rows] / scale).reshape(len(starts), -1)
        return responses, offsets, np.hstack([left, _PULL * (starts - middle) / model.state_size])

    def best(starts: np.ndarray, count: int) -> np.ndarray:
        return starts[np.nan_to_num((run(starts, count)[2] ** 2).sum(1), nan=np.inf).argmin()]

    window = slice(max(0, first - model.window + 1), max(first + 1, model.window))
    encoded = model.states(model.scaled(rough[None, window]), model._tensor(u[None, window]))[0, 0].numpy(force=True)
    ends, samples = [], len(x) - first
    for start in (encoded, middle):
        for share in HORIZONS:
            count = min(samples, max(int(share * samples), 2 * n + 2))
            residuals = np.nan_to_num(run(start + NUDGE * model.state_size * np.eye(n + 1, n, -1), count)[2])
            slopes = (residuals[1:] - residuals[0]) / NUDGE
            normal = slopes @ slopes.T
            damped = normal + (np.array(DAMPINGS) * normal.trace() / n + 1e-100)[:, None, None] * np.eye(n)
            steps = np.linalg.solve(damped, (slopes @ residuals[0])[None, :, None])[..., 0]
            start = best(np.vstack([start, start - steps * model.state_size]), count)
        ends.append(start)
    (responses,), (offsets,), _ = run(best(np.array(ends), samples)[None], samples)
    if not np.isfinite(responses).all():
        return rough, np.zeros_like(mean)
    rough -= offsets
    rough[first:] = np.where(seen[first:], rough[first:], responses)
    return rough, offsets


def _interpolated(x: np.ndarray, seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """With the nearest earlier value in each hole, or else the first, or else the training mean."""
    latest = np.maximum.accumulate(np.where(seen, np.arange(len(x))[:, None], seen.argmax(0) - len(x)), axis=0)
    return np.where(seen.any(0), np.take_along_axis(np.asarray(x, float), latest, 0), mean)
