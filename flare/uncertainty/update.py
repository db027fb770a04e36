"""The same terms with constants that suit new data: Levenberg-Marquardt on multiple shooting, with the decoder held."""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from flare.data.completion import completed
from flare.data.split import split
from flare.data.trajectories import Trajectories
from flare.model.error_bars import LEVEL, normal_size
from flare.model.model import Model
from flare.model.noise_fit import estimate_noise
from flare.uncertainty.bands import calibrate
from flare.uncertainty.constants import names_of, normal_equations, values_of
from flare.uncertainty.ensemble import bootstrap
from flare.uncertainty.freedom import inner_numbers, with_numbers
from flare.uncertainty.sensitivity import (
    LONGEST,
    RIDGE,
    SEGMENTS,
    Stretches,
    cut,
    explicit,
    explicit_matrix,
    run_of,
    settled,
    solve,
    without_starts,
)

# The stretches grow, since long ones cannot be followed while a frequency is wrong.
_LENGTHS = (24, 100, LONGEST)
_ITERATIONS, _DAMPINGS, _TOLERANCE = 8, (1e-8, 1e-5, 1e-2, 1.0), 1e-3
# Longer stretches have lost the data, as under chaos, if the squared error grows by this factor.
_LOST = 25.0
# A constant has moved if it did so by this many standard errors, and by this share of its value.
_MOVED, _LEAST_SHARE = 3.0, 1e-3


class Move(NamedTuple):
    """A constant's value `before` and `after`, and half the width of the 90 % interval of the new one."""

    name: str
    before: float
    after: float
    margin: float

    def __str__(self) -> str:
        margin = f" ± {self.margin:.2g}" * bool(np.isfinite(self.margin))
        return f"{self.name} moved from {self.before:.4g} to {self.after:.4g}{margin}"


def updated(model: Model, data: Trajectories) -> Model:
    """A copy of the model with its constants, error bars and noises from `data`, in which NaN was not measured."""
    whole = zeroed(model, completed(data))
    new = refitted(model, whole)
    new.equation.constants, new.equation.remarks = {}, []  # They describe the old values.
    bootstrap(new, whole, np.random.default_rng(0))
    calibrate(new, split(data)[1])
    estimate_noise(new, whole, whole)
    return new


@torch.no_grad()
def refitted(model: Model, data: Trajectories) -> Model:
    """A copy of the model whose constants follow `data`. It has no error bars."""
    model, least = deepcopy(model), np.inf
    for length in _LENGTHS:
        trial = deepcopy(model)
        loss = _descend(trial, settled(trial, trial.equation, cut(trial, data, length, SEGMENTS[1])))
        if loss > _LOST * least:
            break
        model, least = trial, min(least, loss)
    return model


def zeroed(model: Model, data: Trajectories) -> Trajectories:
    """`data` without the offsets of its recordings, if the model has such."""
    if not model.offsets:
        return data
    offsets = (np.ravel(model._batch(x[:-1], u, None).offsets) for _, u, x, _ in data)
    return data.with_records([one._replace(x=one.x - offset) for one, offset in zip(data, offsets, strict=True)])


def moves(before: Model, after: Model) -> list[Move]:
    """The constants that differ by more than their error bars allow, the largest relative change first."""
    old, new = values_of(before), values_of(after)
    margins = [_margins(one, len(old)) for one in (before, after)]
    errors = np.hypot(*np.nan_to_num(margins, posinf=np.inf)) / normal_size(LEVEL)
    shares = np.abs(new - old) / (np.abs(old) + 1e-300)
    # The numbers inside the terms have no error bars, and so must move by ten times as much.
    moved = (np.abs(new - old) > _MOVED * errors) & (shares > _LEAST_SHARE * np.where(errors > 0, 1, 10))
    found = zip(names_of(before), old.tolist(), new.tolist(), margins[1].tolist(), strict=True)
    return [Move(*one) for _, one, has in sorted(zip(-shares, found, moved, strict=True)) if has]


def _margins(model: Model, count: int) -> np.ndarray:
    margins, mask = np.full(count, np.nan), model.equation.mask.numpy()
    if model.calibrated:
        matrix = np.zeros(mask.shape)
        matrix[mask] = model.uncertainty.margins.numpy()
        margins[: model.equation.explicit_terms] = matrix.T[explicit(model.equation).T]
    return margins


def _descend(model: Model, stretches: Stretches) -> float:
    """Move the model's constants to the nearest minimum, and return the mean square error there."""
    loss = _loss(model, stretches)
    for _ in range(_ITERATIONS):
        values, before = values_of(model), loss
        (blocks, gradients), count = normal_equations(model, stretches), len(values)
        hessian, gradient = (part.sum(0) for part in without_starts(blocks, gradients, count))
        for damping in _DAMPINGS:
            step = solve(hessian, gradient[:, None], damping)[:, 0]
            pulls = gradients[:, count:] - blocks[:, count:, :count] @ step
            starts = stretches.starts + solve(blocks[:, count:, count:], pulls[..., None], damping + RIDGE)[..., 0]
            _assign(model, values + step)
            if (error := _loss(model, moved := replace(stretches, starts=starts))) < loss:
                stretches, loss = moved, error
                break
            _assign(model, values)
        if loss > (1 - _TOLERANCE) * before:
            break
    return loss


def _assign(model: Model, values: np.ndarray) -> None:
    """Give the model these `values_of`. A number inside a term keeps its sign."""
    equation, count = model.equation, model.equation.explicit_terms
    equation.assign(np.where(explicit(equation), explicit_matrix(equation, values[:count]), equation.coefficients.data))
    if numbers := inner_numbers(equation):
        kept = np.clip(values[count:], np.array(numbers) / 10, 10 * np.array(numbers))
        model.equation = with_numbers(equation, dict(zip(numbers, kept.tolist(), strict=True)))


def _loss(model: Model, stretches: Stretches) -> float:
    return float(np.mean(run_of(model, stretches).errors.clip(max=10) ** 2))
