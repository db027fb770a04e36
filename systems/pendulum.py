"""A damped pendulum under a periodic torque."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flare import FlareError, OdeSystem, Record

from .maps import read_map
from .signals import TURN


class Pendulum(OdeSystem):
    """A pendulum in wide swings, seen through sin(k q + phase) and cos(k q + phase) for 32 pairs of k and phase.

    Args:
        harmonics: Use k = 1, ..., 32 with no phases. By default k is 1, 2 or 3, and the seed draws order and phases.
        observation_map: An .npz file with the arrays `k` (n,) and `phase` (n,).
    """

    burn_in = 0.5

    def __init__(self, harmonics: bool = False, observation_map: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.harmonics, self.observation_map = harmonics, observation_map
        if harmonics and observation_map is not None:
            raise FlareError("harmonics and observation_map each set how the pendulum is seen. Give only one of them.")
        if observation_map is not None:
            self.k, self.phase = read_map(observation_map, k=(), phase=())
        elif harmonics:
            self.k, self.phase = np.arange(1, 33), np.zeros(32)
        else:
            rng = np.random.default_rng(self.seed)
            self.k, self.phase = rng.permutation(np.arange(32) % 3 + 1), rng.uniform(0, TURN, 32)

    def rate(self, s: np.ndarray, u: np.ndarray) -> ArrayLike:
        return s[1], u[0] - 0.5 * s[1] - np.sin(s[0])

    def draw_input(self, rng: np.random.Generator) -> Callable[[float], ArrayLike]:
        amplitude, frequency, phase = rng.uniform([0.3, 0.7, 0], [1.2, 2.2, TURN])
        return lambda t: amplitude * np.cos(frequency * t + phase)

    def draw_state(self, rng: np.random.Generator) -> ArrayLike:
        return rng.choice([-1, 1]) * rng.uniform(0.9, 2.4), rng.uniform(-1.2, 1.2)

    def observe(self, s: np.ndarray) -> np.ndarray:
        angles = self.k * s[:, :1] + self.phase
        return np.stack([np.sin(angles), np.cos(angles)], axis=-1).reshape(len(s), -1)

    def accept(self, record: Record) -> bool:
        """Keep swings that stay below the top, yet are wide enough to tell sin q from q."""
        q = np.asarray(record.s)[:, 0]
        wide = np.ptp(q) >= 1.1 and np.mean(q**2) >= 0.75**2 and np.mean(np.abs(q) > 0.8) >= 0.3
        return wide and np.abs(q).max() <= 2.85 and np.linalg.norm(np.sin(q) - q) >= 0.12 * np.linalg.norm(np.sin(q))
