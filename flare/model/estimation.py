"""Moving-horizon estimation: the state at the end of a history, fitted to that history through the equation.

This file needs NumPy alone, because an exported Python module holds a copy of it. The ONNX graph and the FMU take the
same steps, so change all three together.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The share of the history that each Gauss-Newton step fits. A short one first keeps a poor guess from false minima.
HORIZONS = (0.25, 0.25, 0.5, 0.5, 1.0, 1.0, 1.0, 1.0)
# Each step tries these dampings at once, as shares of the mean curvature, and takes the best.
DAMPINGS = (1e-10, 1e-6, 1e-3, 1e-1)
# The step of the finite differences, in units of a state's size. Networks round to single precision.
NUDGE = 1e-3
# The least noise that is assumed, in the scaled responses, whose spread is about one.
LEAST_NOISE = 1e-6


class Refinement(NamedTuple):
    """How a forecast's first state is refined.

    Attributes:
        samples: The samples of history to use. With a dead time, the first of them only supply its inputs.
        spread: The standard deviation of the encoder's error, as a share of a quarter of each state's range.
    """

    samples: int
    spread: float = 0.3


def horizons(samples: int, states: int) -> list[int]:
    """The samples that each step fits."""
    return [min(samples, max(int(share * samples), states + 1)) for share in HORIZONS]


def fitted_samples(known: int, in_transit: int, states: int) -> int:
    """How many of the `known` samples are fitted: those whose delayed inputs are known, but not too few."""
    return min(known, max(known - in_transit, 2 * states + 1))


def refined(
    run: Callable, y: np.ndarray, guesses: np.ndarray, prior: np.ndarray, size: np.ndarray, spread: float
) -> np.ndarray:
    """The likeliest states (batch, n) at the last sample of the histories, by Levenberg-Marquardt single shooting.

    The unknown is the state at the first sample. The responses have Gaussian noise of unknown size, and the last
    state is Gaussian about `prior`. Where every rollout diverges, the result is `prior`.

    Args:
        run: From first states (batch, lanes, n) and a number of samples to the responses (batch, lanes, samples,
            channels) and the last states (batch, lanes, n). Both are NaN for a rollout that diverges.
        y: (batch, samples, channels), the scaled responses.
        guesses: (batch, count, n), first states to start from. The best result is kept.
        prior: (batch, n), the encoder's estimate of the last state.
        size: (n,), the size of each state.
        spread: The standard deviation of `prior`, in units of `size`.
    """
    batch, count, n = guesses.shape

    def evaluate(starts: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For `starts` (batch, count, trials, n): the last states, both kinds of residual, and the cost."""
        responses, last = run(starts.reshape(batch, -1, n), samples)
        misses = (responses - y[:, None, :samples]).reshape(*starts.shape[:3], -1)
        last = last.reshape(starts.shape)
        apart = (last - prior[:, None, None]) / (spread * size) * (samples == y.shape[1])
        cost = misses.shape[-1] * np.log((misses**2).mean(-1) + LEAST_NOISE**2) + (apart**2).sum(-1)
        return last, misses, apart, np.where(np.isfinite(cost), cost, np.inf)

    def best(values: np.ndarray, cost: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, cost.argmin(-1)[..., None, None], axis=-2)

    starts = guesses[:, :, None]
    with np.errstate(all="ignore"):
        for samples in horizons(y.shape[1], n):
            _, misses, apart, _ = evaluate(starts + NUDGE * size * np.eye(n + 1, n, -1), samples)
            noise = np.sqrt((misses[:, :, :1] ** 2).mean(-1, keepdims=True) + LEAST_NOISE**2)
            residuals = np.concatenate([misses / noise, apart], axis=-1)
            residuals = np.where(np.isfinite(residuals).all((2, 3), keepdims=True), residuals, 0.0)
            slopes = (residuals[:, :, 1:] - residuals[:, :, :1]) / NUDGE
            normal, pull = ((slopes @ one.swapaxes(2, 3))[:, :, None] for one in (slopes, residuals[:, :, :1]))
            damping = np.array(DAMPINGS) * normal.trace(axis1=3, axis2=4) / n + 1e-100
            steps = np.linalg.solve(normal + damping[..., None, None] * np.eye(n), pull)[..., 0]
            trials = np.concatenate([starts, starts - steps * size], axis=2)
            last, _, _, cost = evaluate(trials, samples)
            starts = best(trials, cost)
    last, cost = last.reshape(batch, -1, n), cost.reshape(batch, count * cost.shape[-1])
    return np.where(np.isfinite(cost).any(1, keepdims=True), best(last, cost)[:, 0], prior)
