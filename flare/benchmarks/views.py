"""Systems of known equations, shown through many curved channels or as video."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from flare.data.trajectories import Trajectories
from flare.dynamics.program import Program
from flare.errors import FlareError

# From states (..., n) of zero mean and unit spread to what is recorded. The generator fixes the sensors.
View = Callable[[np.ndarray, np.random.Generator], np.ndarray]
_CHANNELS, _PIXELS = 32, 24


def _tanh(s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Saturating sensors, each of a random mixture of the states."""
    n = s.shape[-1]
    return np.tanh(0.5 * (s @ rng.normal(size=(n, _CHANNELS)) / np.sqrt(n) + rng.normal(size=_CHANNELS)))


def _bumps(s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sensors that each respond most near a state of their own, so that none is monotone."""
    n = s.shape[-1]
    centres = 1.5 * rng.normal(size=(_CHANNELS, n))
    widths = np.sqrt(n) * rng.uniform(1.2, 2.0, _CHANNELS)
    return np.exp(-np.sum((s[..., None, :] - centres) ** 2, axis=-1) / (2 * widths**2))


def _video(s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A bob that swings on an arc with the first state. No frame shows the others."""
    angle = 2.2 * s[..., 0, None, None] / np.abs(s[..., 0]).max()
    down, across = np.meshgrid(*[np.linspace(-1, 1, _PIXELS)] * 2, indexing="ij")
    return np.exp(-((across - 0.65 * np.sin(angle)) ** 2 + (down - 0.65 * np.cos(angle)) ** 2) / (2 * 0.18**2))


VIEWS: dict[str, View] = {"tanh": _tanh, "bumps": _bumps, "video": _video}


def solved(data: Trajectories, rates: Sequence[str]) -> Trajectories:
    """`data`, whose responses are noisy states, with true states `s`: its own, or solutions from its first samples."""
    if data.s is not None:
        return data
    program = Program(rates, [*data.response_names, *data.input_names])
    if len(set(data.lengths)) > 1:
        raise FlareError("Recordings of unequal lengths need their true states. Add an array s to the file.")
    t, first = data[0].t - data[0].t[0], np.array([one.x[0] for one in data], float)
    drive = CubicSpline(t, np.array([one.u for one in data]), axis=1)

    def rate(time: float, flat: np.ndarray) -> np.ndarray:
        return program(torch.from_numpy(np.hstack([flat.reshape(first.shape), drive(time)]))).numpy().ravel()

    solution = solve_ivp(rate, t[[0, -1]], first.ravel(), "DOP853", t, rtol=1e-8, atol=1e-10)
    if not solution.success:
        raise FlareError("The true equations blow up from the first samples. Add an array s to the file.")
    states = solution.y.reshape(*first.shape, -1).transpose(0, 2, 1)
    return data.with_records([one._replace(s=s) for one, s in zip(data, states, strict=True)])


def shown(sets: Sequence[Trajectories], view: View, noise: float, seed: int) -> list[Trajectories]:
    """The true states of some sets through the same sensors, with `noise` times its spread. Pixels share theirs."""
    rng = np.random.default_rng(seed)
    records = [one for data in sets for one in data]
    states = np.concatenate([one.s for one in records])
    x = view((states - states.mean(0)) / states.std(0), rng)
    x += noise * (x.std(0) if x.ndim == 2 else x.std()) * rng.normal(size=x.shape)
    parts = iter(np.split(x, np.cumsum([len(one.t) for one in records])))
    return [
        Trajectories([one.t for one in data], list(data.u), [next(parts) for _ in data], [one.s for one in data])
        for data in sets
    ]
