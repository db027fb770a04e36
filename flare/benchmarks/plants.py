"""Seeded plants that combine physical elements, seen directly, through mixed sensors or through curved ones."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from flare.data.trajectories import Trajectories

View = Literal["direct", "mixed", "curved"]
_DT, _SUBSTEPS, _SAMPLES, _BURN_IN = 0.05, 10, 400, 100
_TRAINING_RUNS, _TEST_RUNS, _CHANNELS = 8, 2, 24
_KINDS = ("dead time", "clip", "dead zone", "friction", "drag", "cubic spring", "gap")


class Plant(NamedTuple):
    """Recordings, and the truth behind them.

    Attributes:
        states: 1 for a motor, whose speed is seen, or 2 for a mass on a spring.
        elements: The size of each element that it has. A dead time is in the unit of time.
        noise: The centred error of the noise in the test runs.
    """

    train: Trajectories
    test: Trajectories
    states: int
    elements: dict[str, float]
    noise: float


def combined_plant(seed: int, view: View = "direct", noise: float = 0.01) -> Plant:
    """A motor or a mass with two or three elements, under sums of sines. `noise` is relative to each channel."""
    rng = np.random.default_rng(seed)
    states, runs = int(rng.choice([1, 2, 2])), _TRAINING_RUNS + _TEST_RUNS
    ranges = [(0.12, 0.7), (0.7, 1.4), (0.2, 0.5), (0.1, 0.3), (0.3, 0.8), (0.2, 0.6), (0.3, 0.8)]
    drawn = np.sort(rng.choice(5 if states == 1 else 7, rng.integers(2, 4), replace=False))
    elements = {_KINDS[at]: float(rng.uniform(*ranges[at])) for at in drawn}
    pace, damping = rng.uniform(1.5, 4), rng.uniform(0.15, 0.5)
    rates, phases = rng.uniform(0.1, 2.2, (16, runs)) * pace, rng.uniform(0, 2 * np.pi, (16, runs))
    level = rng.uniform(0.7, 1.2, runs) / np.sqrt(8)

    def command(t: float) -> np.ndarray:
        return level * np.sin(rates * t + phases).sum(0)

    def rate(t: float, s: np.ndarray) -> np.ndarray:
        size = {kind: elements.get(kind, 0.0) for kind in _KINDS}
        u = command(t - size["dead time"])
        u = np.clip(
            u - np.clip(u, -size["dead zone"], size["dead zone"]), *np.array([-1, 1]) * (size["clip"] or np.inf)
        )
        x, v = s[0], s[-1]
        force = u - size["friction"] * np.tanh(v / 0.05) - size["drag"] * v * np.abs(v)
        if states == 1:
            return pace * (force - 0.6 * v)[None]
        beyond = x - np.clip(x, -size["gap"], size["gap"]) if size["gap"] else 0.0
        return pace * np.array([v, force - 2 * damping * v - x - size["cubic spring"] * x**3 - 1.5 * beyond])

    t = _DT * np.arange(_SAMPLES)
    s = _integrated(rate, np.zeros((states, runs)))
    x = s[..., :1]
    if view != "direct":
        x = s / s.std((0, 1)) @ rng.normal(size=(states, _CHANNELS)) / np.sqrt(states)
    if view == "curved":
        x = np.tanh(0.6 * x + rng.uniform(-0.6, 0.6, _CHANNELS))
    added = noise * x.std((0, 1)) * rng.normal(size=x.shape)
    u, x = np.stack([command(one) for one in t], axis=1)[..., None], x + added
    train, test = (Trajectories(t, u[part], x[part]) for part in (slice(_TRAINING_RUNS), slice(_TRAINING_RUNS, None)))
    seen = x[_TRAINING_RUNS:]
    floors = np.linalg.norm(added[_TRAINING_RUNS:], axis=(1, 2)) / np.linalg.norm(
        seen - seen.mean(1)[:, None], axis=(1, 2)
    )
    return Plant(train, test, states, elements, float(floors.mean()))


def _integrated(rate: Callable[[float, np.ndarray], np.ndarray], s: np.ndarray) -> np.ndarray:
    """The states (runs, samples, n) after a burn-in, by the classical Runge-Kutta method."""
    h, path = _DT / _SUBSTEPS, []
    for step in range(-_BURN_IN * _SUBSTEPS, _SAMPLES * _SUBSTEPS):
        if step >= 0 and step % _SUBSTEPS == 0:
            path.append(s)
        a = rate(step * h, s)
        b = rate((step + 0.5) * h, s + h / 2 * a)
        c = rate((step + 0.5) * h, s + h / 2 * b)
        s = s + h / 6 * (a + 2 * b + 2 * c + rate((step + 1) * h, s + h * c))
    return np.transpose(path, (2, 0, 1))
