"""The linear model of small motions about a point, and the choice of that point."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flare.errors import FlareError, FlareWarning
from flare.model.arguments import numbers
from flare.model.equilibria import INSIDE, constant_input, equilibria, jacobians, resting_input
from flare.model.forecaster import Forecaster
from flare.model.noise import noises_of
from flare.model.state_space import Linearization

# An input of zero is near the data if at least this share of the input's range lies on either side of it.
_WELL_INSIDE = 0.1
# A point is at rest if no state would move by more than this share of its size in a sample.
_STILL = 1e-7
_TRIM_STEPS = 30


def linearize(model: Forecaster, state: Any = None, u: Any = None) -> Linearization:
    """See `Model.linearize`."""
    from flare.model.symbolic import Equations  # SymPy is slow to import

    equation, d, n = model.equation, model.equation.dimension, len(model.equation.states)
    inputs = _inputs_near_data(model) if u is None else [constant_input(model, u)]
    state, u = _operating_point(model, inputs, u is None) if state is None else (_state(model, state), inputs[0])
    (highest,), (slopes,) = jacobians(equation, state[None], u)
    response, sensed = _output_slopes(model, state, u)
    if not all(np.isfinite(one).all() for one in (highest, slopes, response, sensed)):
        raise FlareError("The model has no finite slope at this point, as at the foot of a root. Choose another.")
    rates = np.concatenate([state[d:], highest])
    whole = np.vstack([np.eye(n - d, n + len(u), d), slopes])
    symbols = Equations.of(equation, model.signals.input_names)
    names = (symbols.meaning(symbol) for symbol in symbols.variables[:n])
    noises = noises_of(model)
    return Linearization(
        A=whole[:, :n],
        B=whole[:, n:],
        C=np.pad(sensed[:, :d], ((0, 0), (0, n - d))),
        D=sensed[:, d:],
        delays=np.array(list(symbols.delays.values()), float),
        state=state,
        u=u,
        response=response,
        at_rest=bool((np.abs(rates) * equation.dt <= _STILL * model.state_size).all()),
        inside=bool((np.abs(state - _middle(model)) <= 2 * INSIDE * model.state_size)[:d].all()),
        states=[name + "'" * derivative for name, derivative in names],
        inputs=list(model.signals.input_names),
        outputs=list(model.signals.response_names),
        dt=equation.dt,
        Q=noises.process / equation.dt,
        noise=noises.sensors,
    )


def _middle(model: Forecaster) -> np.ndarray:
    return model.state_range.numpy(force=True).mean(0)


def _state(model: Forecaster, given: Any) -> np.ndarray:
    state, d, n = np.atleast_1d(numbers(given, "state")).astype(float), model.equation.dimension, len(_middle(model))
    if state.shape not in ((d,), (n,)) or not np.isfinite(state).all():
        rates = ", and may go on with their rates" * (n > d)
        raise FlareError(f"The state must hold one number for each of the model's {d} coordinates{rates}.")
    return np.pad(state, (0, n - len(state)))


def _inputs_near_data(model: Forecaster) -> list[np.ndarray]:
    """Constant inputs to look for an equilibrium under, the likeliest first."""
    (low, high), mean = model.scaling.input_range.numpy(force=True), model.scaling.input_mean.numpy(force=True)
    central = np.where(np.minimum(-low, high) >= _WELL_INSIDE * (high - low), 0.0, mean)
    return [np.array(one) for one in dict.fromkeys(map(tuple, (central, mean, resting_input(model))))]


def _operating_point(model: Forecaster, inputs: list[np.ndarray], free: bool) -> tuple[np.ndarray, np.ndarray]:
    """The best equilibrium under one of `inputs`: inside the training range, and then stable.

    An integrator rests under one input only. If the input is `free`, that one is sought too.
    """
    found = []
    for u in inputs:
        found += equilibria(model, u)
        if any(one.inside and one.stability == "stable" for one in found):
            break
    ranks = ("stable", "marginal", "unstable")
    best = min(found, key=lambda one: (not one.inside, ranks.index(one.stability)), default=None)
    if free and not (best and best.inside) and (trimmed := _trimmed(model, inputs[0])):
        return trimmed
    if best:
        return best.state, best.u
    message = "No equilibrium was found, so the model is linearised at the middle of the training range."
    warnings.warn(message, FlareWarning, stacklevel=4)
    return _state(model, _middle(model)[: model.equation.dimension]), inputs[0]


def _trimmed(model: Forecaster, u: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A state and an input at rest inside the training range, by Newton steps of least length from its middle."""
    d, n, (low, high) = model.equation.dimension, len(model.equation.states), model.scaling.input_range.tolist()
    start = np.concatenate([_state(model, _middle(model)[:d]), u])
    sizes = np.concatenate([model.state_size[:d], np.zeros(n - d), np.subtract(high, low) / 4])
    point, rates = start, model.state_size[-d:] / model.equation.dt
    for _ in range(_TRIM_STEPS):
        (highest,), (slopes,) = jacobians(model.equation, point[None, :n], point[n:])
        if not np.isfinite(slopes).all() or not np.isfinite(highest).all():
            return None
        if np.abs(highest / rates).max() < _STILL**2:
            inside = (np.abs(point - start) <= 2 * INSIDE * sizes)[:n].all() and (low <= point[n:]).all()
            return (point[:n], point[n:]) if inside and (point[n:] <= high).all() else None
        point = point - sizes * np.linalg.lstsq(slopes * sizes / rates[:, None], highest / rates)[0]
    return None


@torch.inference_mode(False)
def _output_slopes(model: Forecaster, state: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flattened response, and its slopes (channels, d + inputs) by the coordinates and the inputs."""
    d = model.equation.dimension
    point = model._tensor(np.concatenate([state[:d], u]))

    def decoded(points: Tensor) -> Tensor:
        return model.scaling.inverse(model.observe(points[:, :d], points[:, d:])).flatten(1)

    directions = torch.eye(len(point), dtype=point.dtype, device=point.device)
    responses, slopes = torch.autograd.functional.jvp(decoded, point.repeat(len(point), 1), directions)
    return responses[0].numpy(force=True), slopes.T.numpy(force=True)
