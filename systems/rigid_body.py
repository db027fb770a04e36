"""Euler's equations for an undamped rigid body with the principal inertias 1, 2 and 3."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flare import OdeSystem, Record

from .maps import CHANNELS, linear_weights, read_map
from .signals import TURN


class RigidBody(OdeSystem):
    """A tumbling body under three sines, seen through 64 quadratic polynomials of its angular velocity.

    Args:
        observation_map: An .npz file with the weights `C` (n, 9) and offsets `b` (n,) of the polynomials.
            By default the weights are drawn from the seed and the offsets are zero.
    """

    duration = 45.0
    samples = 600

    def __init__(self, observation_map: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.observation_map = observation_map
        if observation_map is None:
            rng = np.random.default_rng(self.seed)
            self.weights = np.hstack([linear_weights(rng, 3, weak=0.45), rng.normal(0, 0.025, (CHANNELS, 6))])
            self.offsets = np.zeros(CHANNELS)
        else:
            self.weights, self.offsets = read_map(observation_map, C=(9,), b=())

    def rate(self, s: np.ndarray, u: np.ndarray) -> ArrayLike:
        return u[0] - s[1] * s[2], u[1] + s[2] * s[0], u[2] - s[0] * s[1] / 3

    def draw_input(self, rng: np.random.Generator) -> Callable[[float], ArrayLike]:
        amplitudes = rng.uniform([0.22, 0.22, 0.18], [0.40, 0.38, 0.34])
        frequencies, phases = rng.uniform([0.40, 0.85, 1.35], [0.75, 1.25, 1.85]), rng.uniform(0, TURN, 3)
        return lambda t: amplitudes * np.sin(frequencies * t + phases)

    def draw_state(self, rng: np.random.Generator) -> ArrayLike:
        spin = rng.uniform(-1.2, 1.2, 3)
        return spin if np.linalg.norm(spin) >= 0.45 else spin + rng.normal(0, 0.3, 3)

    def observe(self, s: np.ndarray) -> np.ndarray:
        half, (left, right) = s / 2, np.triu_indices(3)
        return np.hstack([half, half[:, left] * half[:, right]]) @ self.weights.T + self.offsets

    def accept(self, record: Record) -> bool:
        """Keep a moderate motion in which each input is distinct and counts beside the gyroscopic term."""
        s, strength = np.asarray(record.s), record.u.std(axis=0)
        span, gyroscopic = np.ptp(s, axis=0), np.asarray(self.rate(s.T, np.zeros(3))).std(axis=1)
        moderate = np.abs(s).max() <= 10 and span.min() >= 0.45 and span.max() <= 5
        distinct = np.abs(np.triu(np.corrcoef(record.u.T), 1)).max() <= 0.55
        return moderate and distinct and (strength >= np.maximum(0.12, 0.4 * gyroscopic)).all()
