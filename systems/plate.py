"""A thin plate with insulated edges, warmed by two heaters and cooled by the air."""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct
from scipy.signal import sawtooth

from flare import Record, System

from .signals import TURN, chirp, hann, plateaus, refine, sampled, sine, smoothstep

STEP = 0.1
STEPS_PER_SAMPLE = 4
TIME = STEP * np.arange(499 * STEPS_PER_SAMPLE + 1)[:, None]
FADE_IN = smoothstep(TIME / 18)

NODES, SPACING = 41, 0.005
CAPACITY = 2700 * 900 * 0.002  # J / (m² K)
CONDUCTANCE = 60 * 0.002  # W / K
COOLING = 12.0  # W / (m² K)
HEATERS, HEATER_WIDTH = [(0.055, 0.065), (0.145, 0.135)], 0.018
SENSORS = np.linspace(0.02, 0.18, 10)


class Plate(System):
    """A heated plate: two heater powers (W) raise 100 temperatures above the ambient one (K)."""

    def simulate(self, rng: np.random.Generator) -> Record:
        frequencies = rng.uniform([0.006, 0.012], [0.024, 0.040], (3, 2))
        while abs(frequencies[0, 1] - frequencies[0, 0]) < 0.004:
            frequencies[0, 1] = rng.uniform(0.012, 0.040)
        weights = [0.34, rng.uniform(0.12, 0.22, 2), rng.uniform(0.06, 0.14, 2)]
        wave = sum(a * sine(TIME, f, rng.uniform(0, TURN, 2)) for a, f in zip(weights, frequencies, strict=True))
        level = (wave - np.min(wave, axis=0)) / np.ptp(wave, axis=0)
        return _play(rng.uniform([4, 3.5], [9, 8]) * (0.06 + 0.94 * level) * FADE_IN)

    def simulate_unseen(self, rng: np.random.Generator) -> Iterator[Record]:
        return (_play(powers * FADE_IN) for powers in _unseen_powers(rng))

    def respond(self, u: ArrayLike) -> Record:
        """The recording under the powers `u` (T, 2), 0.4 s apart, from the ambient temperature."""
        return _play(refine(sampled(u, 2), STEPS_PER_SAMPLE))


def _unseen_powers(rng: np.random.Generator) -> Iterator[np.ndarray]:
    t = TIME

    def each(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, 2)

    def watts(low: float, high: float) -> np.ndarray:
        """A power for each heater, the second lower than the first."""
        return np.sort(each(low, high))[::-1]

    def wave(low: float, high: float) -> np.ndarray:
        return sine(t, each(low, high), each(0, TURN))

    def pulses(count: int, apart: float, width: float, lag: float) -> np.ndarray:
        return np.sum([hann(t, 35 + apart * index + np.array([0, lag]), width) for index in range(count)], axis=0)

    draw = rng.uniform
    yield watts(2.5, 3.5) + watts(0.5, 0.8) * sine(t, each(0.007, 0.015))
    yield watts(2.5, 3.5) + watts(0.4, 0.6) * wave(0.025, 0.04) + watts(0.15, 0.25) * wave(0.025, 0.04)
    yield watts(2.8, 3.5) + watts(0.6, 0.8) * chirp(t, each(0.007, 0.015), each(0.025, 0.04), each(0, TURN))
    yield watts(2.8, 3.5) + watts(0.6, 0.8) * chirp(t, each(0.025, 0.04), each(0.007, 0.015), each(0, TURN))
    yield watts(2, 2.5) + watts(1.8, 2.2) * (1 + sine(t, 1 / draw(80, 100), [0, np.pi])) / 2
    yield watts(1.8, 2.5) + watts(3.5, 4.5) * pulses(3, draw(45, 55), draw(20, 30), draw(10, 20))
    yield watts(2, 2.5) + watts(3.5, 5) * pulses(4, draw(40, 50), draw(15, 20), 0)
    levels = 3.5 + draw(0.5, 1.5, (5, 2)) * np.outer([1, -1, 1, -1, 1], [1, -1])
    yield plateaus(t, levels, 40 * np.arange(1, 5) + draw(-7.5, 7.5, 4), draw(5, 8))
    yield watts(1.8, 2.3) + watts(2, 2.7) * (1 + sawtooth(TURN * t / each(45, 65), each(0.3, 0.75))) / 2
    high, low = watts(4, 4.5), watts(2, 2.5)
    hand_over = plateaus(t, np.array([[high[0], low[1]], [low[0], high[1]]]), draw(90, 110, 1), draw(25, 35))
    yield hand_over + watts(0.2, 0.35) * wave(0.01, 0.02)


@cache
def _modes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One Euler step in the cosine modes, which make the five-point Laplacian with these edges exactly diagonal.

    Returns each mode's decay (modes,), its gain from the heaters (2, modes) and its readings (modes, 100).
    """
    place = SPACING * np.arange(NODES)
    cosines = dct(np.eye(NODES), axis=0, norm="ortho")
    curvature = (2 * np.sin(np.pi * np.arange(NODES) / (2 * NODES)) / SPACING) ** 2
    decay = 1 - STEP / CAPACITY * (CONDUCTANCE * np.add.outer(curvature, curvature).ravel() + COOLING)

    def heating(centre: float) -> np.ndarray:
        profile = np.exp(-((place - centre) ** 2) / (2 * HEATER_WIDTH**2))
        return cosines @ profile / (profile.sum() * SPACING)

    gain = STEP / CAPACITY * np.array([np.kron(heating(y), heating(x)) for x, y in HEATERS])
    readings = np.array([np.interp(SENSORS, place, cosine) for cosine in cosines])
    return decay, gain, np.kron(readings, readings)


def _play(u: np.ndarray) -> Record:
    """Run the plate under one pair of powers for each step."""
    decay, gain, readings = _modes()
    state, samples = np.zeros_like(decay), []
    for step, powers in enumerate(u):
        if step % STEPS_PER_SAMPLE == 0:
            samples.append(state)
        state = decay * state + powers @ gain
    return Record(STEP * STEPS_PER_SAMPLE * np.arange(len(samples)), u[::STEPS_PER_SAMPLE], samples @ readings)
