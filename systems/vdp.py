"""A forced Van der Pol oscillator, filmed."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from flare import OdeSystem


class VanDerPol(OdeSystem):
    """A Van der Pol oscillator under a cosine, filmed as a spot that slides with its position (32 x 32 pixels)."""

    duration = 40.0
    samples = 400
    burn_in = 2.0

    def rate(self, s: np.ndarray, u: np.ndarray) -> ArrayLike:
        q, velocity = s
        return velocity, 1.3 * (1 - q * q) * velocity - q + u[0]

    def draw_input(self, rng: np.random.Generator) -> Callable[[float], ArrayLike]:
        amplitude, frequency, phase = rng.uniform([0.45, 1.4, 0], [0.95, 2.4, 2 * np.pi])
        return lambda t: amplitude * np.cos(frequency * t + phase)

    def draw_state(self, rng: np.random.Generator) -> ArrayLike:
        return 0.5, 0.0

    def observe(self, s: np.ndarray) -> np.ndarray:
        rows, columns = np.ogrid[:32, :32]
        centre = np.interp(s[:, 0], [-2.35, 2.35], [0, 31])[:, None, None]
        return np.exp(-((columns - centre) ** 2 + (rows - 15.5) ** 2) / (2 * 3.2**2))
