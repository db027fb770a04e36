"""Where to put a few sensors: a greedy choice by the Kalman filter's Riccati recursion, and then exchanges."""

from typing import NamedTuple

import numpy as np

from flare.dynamics.stepper import Stepper
from flare.errors import FlareError
from flare.model.forecaster import Forecaster
from flare.model.graph.numeric import Readout
from flare.model.noise import Noises, noises_of

# The filter is judged from no knowledge, between these samples, about so many states of the training data.
_SETTLING, _SAMPLES, _POINTS = 20, 80, 6
# The secants span this share of the states' spread.
_SPAN = 0.1
# Of more responses than this, an evenly spaced choice is tried, and those that the states move most beyond their noise.
_CANDIDATES = 192
# Exchanges are tried among at most so many sensors. More leave little to gain.
_EXCHANGED = 4


class _Linear(NamedTuple):
    """The sampled model about several states, in coordinates whose prior covariance is the identity.

    Attributes:
        transitions: (points, n, n).
        process: (n, n).
        sensors: (points, channels, n), the responses' slopes over their noise.
        importance: (points, n, n), from a covariance to its share of the responses' variance.
    """

    transitions: np.ndarray
    process: np.ndarray
    sensors: np.ndarray
    importance: np.ndarray


def best_sensors(model: Forecaster, count: int) -> dict[str, float]:
    """The best `count` responses, each with the centred error in % to expect of all, from it and those before it."""
    names = model.signals.response_names
    if not names:
        raise FlareError("This model's responses are frames, so it has no sensors to choose from.")
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 1 <= count <= len(names):
        raise FlareError(
            f"The count must be a whole number from 1 to {len(names)}, the model's responses, not {count!r}."
        )
    linear = _linearised(model, noises_of(model))
    strongest = np.argsort(-(linear.sensors**2).sum((0, 2)))[: max(count, _CANDIDATES // 3)]
    candidates = np.union1d(strongest, np.linspace(0, len(names) - 1, _CANDIDATES).round().astype(int)).tolist()

    def best(chosen: list[int], among: list[int]) -> tuple[int, float]:
        others = [index for index in among if index not in chosen]
        errors = _errors(linear, chosen, others)
        return others[errors.argmin()], errors.min()

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best(chosen, candidates)[0])
    for _ in range(count if 1 < count <= _EXCHANGED else 0):
        chosen = [*chosen[1:], best(chosen[1:], candidates)[0]]
    ranked: dict[int, float] = {}
    for _ in range(count):
        index, ranked[index] = best(list(ranked), chosen)
    return {names[index]: 100 * float(np.sqrt(error)) for index, error in ranked.items()}


@np.errstate(all="ignore")
def _linearised(model: Forecaster, noises: Noises) -> _Linear:
    root = np.linalg.cholesky(noises.prior)
    inverse = np.linalg.inv(root)
    n = len(root)
    readout, stepper = Readout(model), Stepper(model.equation, 2 * n)
    u = model.scaling.input_mean.numpy(force=True)
    piece = np.outer([1, 0, 0, 0], u)
    offsets = np.resize(_SPAN * np.vstack([root.T, -root.T]), (stepper.count, n))
    found = []
    for state in noises.examples:
        ends = stepper(state + offsets, piece) @ inverse.T, readout(state + offsets, u)
        secants = [(one[:n] - one[n : 2 * n]).T / (2 * _SPAN) for one in ends]
        if all(np.isfinite(one).all() for one in secants):
            found.append(secants)
        if len(found) == _POINTS:
            break
    if not found:
        raise FlareError("The equation diverges within one sample, so no sensor can follow it. Fit it again.")
    transitions, slopes = map(np.array, zip(*found, strict=True))
    # The state does not stay where the equation is locally unstable, so growth there is taken out.
    growth = np.abs(np.linalg.eigvals(transitions)).max(1).clip(min=1)
    scaled = slopes / model.scaling.scale.numpy(force=True)[:, None]
    importance = scaled.swapaxes(1, 2) @ scaled
    importance /= importance.trace(axis1=1, axis2=2).mean()
    process = inverse @ noises.process @ inverse.T
    return _Linear(transitions / growth[:, None, None], process, slopes / noises.sensors[:, None], importance)


def _errors(linear: _Linear, chosen: list[int], others: list[int]) -> np.ndarray:
    """For each of the `others` beside the `chosen`, the mean square error of all responses over their variance."""
    sets = np.array([[*chosen, other] for other in others])
    sensors = linear.sensors[:, sets].swapaxes(0, 1)
    if sensors.shape[2] > sensors.shape[3]:
        sensors = np.asarray(np.linalg.qr(sensors, mode="r"))
    covariance = np.tile(np.eye(len(linear.process)), (*sensors.shape[:2], 1, 1))
    total = np.zeros(len(others))
    for sample in range(_SAMPLES):
        cross = sensors @ covariance
        gain = np.linalg.solve(cross @ sensors.mT + np.eye(sensors.shape[2]), cross)
        covariance = covariance - cross.mT @ gain
        if sample >= _SETTLING:
            total += np.einsum("opij,pij->o", covariance, linear.importance)
        covariance = linear.transitions @ ((covariance + covariance.mT) / 2) @ linear.transitions.mT + linear.process
    return np.abs(total) / (_SAMPLES - _SETTLING) / len(linear.transitions)
