"""The normal form of a Hopf bifurcation, forced on both states."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from flare import OdeSystem, Record

from .maps import CHANNELS, linear_weights, read_map
from .signals import TURN


class Hopf(OdeSystem):
    """A limit cycle under a sine and a train of plateaus, seen through 64 cubic polynomials of its two states.

    Args:
        observation_map: An .npz file with the weights `C` (n, 9) and offsets `b` (n,) of the polynomials.
            By default they are drawn from the seed.
    """

    duration = 60.0
    burn_in = 40.0

    def __init__(self, observation_map: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.observation_map = observation_map
        if observation_map is None:
            rng = np.random.default_rng(self.seed)
            curved = rng.normal(0, [0.25] * 3 + [0.08] * 4, (CHANNELS, 7))
            self.weights = np.hstack([linear_weights(rng, 2, weak=0.35), curved])
            self.offsets = rng.uniform(-0.15, 0.15, CHANNELS)
        else:
            self.weights, self.offsets = read_map(observation_map, C=(9,), b=())

    def rate(self, s: np.ndarray, u: np.ndarray) -> ArrayLike:
        p, q = s
        growth = 0.5 - p * p - q * q
        return growth * p - q + u[0], p + growth * q + u[1]

    def draw_input(self, rng: np.random.Generator) -> Callable[[float], ArrayLike]:
        amplitude, frequency, phase, offset = rng.uniform([0.05, 0.7, 0, 0], [0.15, 1.8, TURN, 0.015])
        count = int(rng.integers(1, 4))
        on, off = _spans(rng, count)
        heights, steepness = rng.choice([-1, 1], count) * rng.uniform(0.1, 0.3, count), rng.uniform(2.5, 5, count)
        return lambda t: (
            amplitude * np.sin(frequency * t + phase),
            offset + heights @ (expit(steepness * (t - on)) * expit(steepness * (off - t))),
        )

    def draw_state(self, rng: np.random.Generator) -> ArrayLike:
        return rng.uniform(-2, 2, 2)

    def observe(self, s: np.ndarray) -> np.ndarray:
        p, q = s.T
        terms = [p ** (degree - power) * q**power for degree in (1, 2, 3) for power in range(degree + 1)]
        return np.column_stack(terms) @ self.weights.T + self.offsets

    def accept(self, record: Record) -> bool:
        s = np.asarray(record.s)
        span = np.ptp(s, axis=0)
        moderate = np.abs(s).max() <= 5 and span.min() >= 0.6 and span.max() <= 5.5
        return moderate and abs(np.corrcoef(record.u.T)[0, 1]) <= 0.65


def _spans(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the ends of plateaus that lie at least 3 apart."""
    while True:
        lengths = rng.uniform(8, 18, count)
        on = rng.uniform(2, 58 - lengths)
        on, off = np.sort(on), np.sort(on + lengths)
        if (on[1:] - off[:-1] >= 3).all():
            return on, off
