"""A system."""

import numpy as np

import flare


class Buoy(flare.OdeSystem):
    """A buoy that heaves in waves, seen by eight strain gauges on its mooring.

    Args:
        drag: The coefficient of the quadratic drag.
    """

    duration, samples = 15.0, 151
    input_names = ("wave",)

    def __init__(self, drag: float = 0.4, **kwargs):
        super().__init__(**kwargs)
        self.drag = drag

    def rate(self, s, u):
        height, speed = s
        return speed, u[0] - 2 * height - 0.2 * speed - self.drag * abs(speed) * speed

    def draw_input(self, rng):
        frequencies, phases = rng.uniform(0.5, 2.5, 3), rng.uniform(0, 2 * np.pi, 3)
        return lambda t: 0.5 * np.cos(frequencies * t + phases).sum()

    def draw_state(self, rng):
        return rng.normal(0, 0.5, 2)

    def observe(self, s):
        return np.hypot(s[:, :1] + 4, np.linspace(0, 7, 8))
