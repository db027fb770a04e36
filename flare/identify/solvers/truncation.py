"""The mean of some ARX models as a few continuous-time modes, by balanced truncation.

States are weighed by their covariance in free runs of the data, and by the observability Gramian. The second makes each
truncation stable.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.signal import lfilter

from flare.identify.segments import rows
from flare.identify.solvers.arx import Arx
from flare.identify.solvers.modal import stable_poles

# The observability Gramian sums 2**this samples at most.
_DOUBLINGS = 20


class Sampled(NamedTuple):
    """`x[k + 1] = a @ x[k] + b @ drive[k]` and `y[k] = c @ x[k] + d @ u[k]`, where `drive` is `u` and the extra ones.

    `reading` (states, window, modes + inputs) takes the latest responses and inputs, oldest first, to the state.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    reading: np.ndarray

    @classmethod
    def mean_of(cls, members: list[Arx]) -> "Sampled":
        """The members side by side, each in observer form."""
        window = max(len(one.a) for one in members)
        modes = max(one.a.shape[1] for one in members)
        a, b, c, d, reading = zip(*(_observer_form(one, window, modes) for one in members), strict=True)
        return cls(block_diag(*a), np.vstack(b), np.hstack(c) / len(members), np.mean(d, axis=0), np.vstack(reading))

    def first_states(self, y: np.ndarray, drive: np.ndarray) -> np.ndarray:
        """The state at the end of the first window of each segment."""
        window, (modes, inputs) = self.reading.shape[1], self.d.shape
        seen = np.concatenate([y[:, :window, :modes], drive[:, :window, :inputs]], axis=2)
        return np.tensordot(seen, self.reading, ([1, 2], [1, 2]))


class Reduced(NamedTuple):
    """`z' = poles * z + gains @ drive` under a held drive, with time in samples, and `y = Re(shapes @ z)`.

    One mode stands for each conjugate pair. `reading` is that of `Sampled`, and `z` the free runs of the data.
    """

    poles: np.ndarray
    gains: np.ndarray
    shapes: np.ndarray
    reading: np.ndarray
    z: np.ndarray


class Truncation:
    """The truncations of `system`, for responses `y` and a `drive` that are both (segments, length, channels).

    Attributes:
        rank: The most states that are worth keeping.
    """

    def __init__(self, system: Sampled, y: np.ndarray, drive: np.ndarray, weight: np.ndarray) -> None:
        self._system, self._weight = system, weight[:, None, None]
        self._first = system.first_states(y, drive)
        self._drive = drive[:, system.reading.shape[1] - 1 :]
        x = self._drive @ system.b.T
        state = self._first
        for step in range(x.shape[1]):
            state, x[:, step] = state @ system.a.T + x[:, step], state
        self._output = x @ system.c.T
        self._size = np.linalg.norm(self._weight * (y - y.mean(1, keepdims=True)))
        weighted = rows(self._weight * x)
        energies, axes = eigh(weighted.T @ weighted, driver="evd")
        reached = axes * np.sqrt(np.maximum(energies, 0))
        seen = _observability(system.a, system.c) @ reached
        energies, axes = (part[..., ::-1] for part in eigh(reached.T @ seen, driver="evd"))
        self.rank = int(np.sum(energies > 1e-12 * energies[0]))
        scaled = axes[:, : self.rank] / np.sqrt(energies[: self.rank])
        self._expand, self._project = reached @ scaled, (seen @ scaled).T

    def modes(self, order: int) -> Reduced:
        """With `order` states, and one more for each negative root. A pole that must be moved keeps its static gain."""
        system, expand, project = self._system, self._expand[:, :order], self._project[:order]
        roots, vectors = (part.astype(complex) for part in np.linalg.eig(project @ system.a @ expand))
        kept = roots.imag >= 0
        project = (np.linalg.inv(vectors) @ project)[kept]
        shapes = (system.c @ expand @ vectors * np.where(roots.imag > 0, 2, 1))[:, kept]
        poles = stable_poles(roots[kept])
        gains = (-poles / (1 - roots[kept]))[:, None] * (project @ system.b)
        added = self._drive @ (gains.T * np.expm1(poles) / poles)
        added = np.concatenate([(self._first @ project.T)[:, None], added[:, :-1]], axis=1)
        z = np.stack([lfilter([1], [1, -root], added[..., at]) for at, root in enumerate(np.exp(poles))], axis=2)
        return Reduced(poles, gains, shapes, np.tensordot(project, system.reading, 1), z)

    def loss(self, modes: Reduced) -> float:
        """How far their free runs are from those of the whole system, relative to the responses' motion."""
        return float(np.linalg.norm(self._weight * ((modes.z @ modes.shapes.T).real - self._output)) / self._size)


def _observer_form(model: Arx, window: int, modes: int) -> Sampled:
    """The first states are the responses less their feed-through. The others hold what the past adds to later ones."""
    (lags, rank, _), direct = model.a.shape, model.b[0]
    extra = np.pad(model.e, ((0, (lags - 1) * rank), (0, 0)))
    b = np.hstack([np.concatenate(model.b[1:] + model.a @ direct), extra])
    reading = np.zeros((lags, rank, window, modes + direct.shape[1]))
    reading[0, :, -1] = np.hstack([np.eye(rank, modes), -direct])
    for block in range(1, lags):
        for age in range(1, lags - block + 1):
            reading[block, :, -1 - age, :rank] = model.a[block + age - 1]
            reading[block, :, -1 - age, modes:] = model.b[block + age]
    c = np.eye(modes, rank) @ np.eye(rank, lags * rank)
    return Sampled(model.transition, b, c, np.eye(modes, rank) @ direct, np.concatenate(reading))


def _observability(a: np.ndarray, c: np.ndarray) -> np.ndarray:
    """The Gramian, by Smith's doubling."""
    gramian = c.T @ c
    for _ in range(_DOUBLINGS):
        gramian += a.T @ gramian @ a
        a = a @ a
        if np.abs(a).max() < 1e-6:
            break
    return gramian
