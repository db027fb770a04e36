"""A cantilever of unit length, stiffness and mass in three bending modes, filmed."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import butter, lsim, sosfiltfilt

from flare import FlareError, Record, System

from .signals import plateaus, sampled

INTERVAL, SAMPLES, BURN_IN = 24 / 399, 400, 166
WAVENUMBERS = np.array([1.875104068711961, 4.694091132974174, 7.854757438237612])
DAMPING_RATIOS = np.array([0.03, 0.04, 0.05])
POINTS = np.linspace(0, 1, 96)


class Beam(System):
    """A cantilever under a force at its tip, filmed from the side (32 x 32 pixels)."""

    def simulate(self, rng: np.random.Generator) -> Record:
        t = INTERVAL * np.arange(BURN_IN + SAMPLES)
        force = _noise(rng, t) if rng.random() < 0.55 else _steps(rng, t)
        force -= force.mean()
        u = force[:, None] * rng.uniform(0.12, 0.24) / np.abs(force).max()
        return self.respond(u[BURN_IN:], _states(u, np.zeros(6))[BURN_IN])

    def respond(self, u: ArrayLike, start: ArrayLike = (0.0,) * 6) -> Record:
        """The recording under the force `u` (T, 1), linear between samples, from three modal positions and rates."""
        if np.shape(start) != (6,):
            raise FlareError(f"start must hold three modal positions and their rates, but has shape {np.shape(start)}.")
        u = sampled(u, 1)
        s = _states(u, start)
        return Record(INTERVAL * np.arange(len(u)), u, _film(s[:, :3] @ _shapes()), s)


def _noise(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    return sosfiltfilt(butter(4, rng.uniform(0.22, 0.42), fs=1 / INTERVAL, output="sos"), rng.standard_normal(len(t)))


def _steps(rng: np.random.Generator, t: np.ndarray) -> np.ndarray:
    levels = rng.uniform(-1, 1, rng.integers(5, 9))
    if np.abs(levels).max() < 0.15:
        levels[0] = 1
    return plateaus(t, levels, np.linspace(0, t[-1], len(levels) + 1)[1:-1], rng.uniform(0.7, 1.4))


def _states(u: np.ndarray, start: ArrayLike) -> np.ndarray:
    frequencies = np.diag(WAVENUMBERS**2)
    dynamics = np.block([[np.zeros((3, 3)), np.eye(3)], [-(frequencies**2), -2 * DAMPING_RATIOS * frequencies]])
    tip = np.r_[np.zeros(3), _shapes()[:, -1]][:, None]
    return lsim((dynamics, tip, np.eye(6), np.zeros((6, 1))), u, INTERVAL * np.arange(len(u)), start)[2]


def _shapes() -> np.ndarray:
    """The modes (3, points), of unit mean square and positive at the tip."""
    k = WAVENUMBERS[:, None]
    ratio, angle = (np.cosh(k) + np.cos(k)) / (np.sinh(k) + np.sin(k)), k * POINTS
    shapes = np.cosh(angle) - np.cos(angle) - ratio * (np.sinh(angle) - np.sin(angle))
    return shapes * np.sign(shapes[:, -1:])


def _film(deflection: np.ndarray) -> np.ndarray:
    """The frames for the deflections (T, points)."""
    pixels = np.arange(32)[:, None]
    down = pixels - (16 - 62 * np.clip(deflection[:, None], -0.17, 0.17))
    across = pixels - (3.5 + 24 * POINTS)

    def spots(points: slice, width: float) -> np.ndarray:
        rows, columns = (np.exp(-(offset[..., points] ** 2) / (2 * width**2)) for offset in (down, across))
        return rows @ columns.T

    line = spots(slice(None), 0.52)
    line /= line.max(axis=(1, 2), keepdims=True) + 1e-8
    support = np.zeros((32, 32))
    support[:, 2:4] = 0.33
    support[14:19, 3:7] = 0.45
    return np.clip(0.035 + support + 0.94 * line + 0.92 * spots(slice(-1, None), 1.05), 0, 1)
