"""The validation error that phases are judged by, and the best model so far."""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np
import torch

from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.storage import structure

_STEPS, _RECORDS = 40_000, 16  # integrated in one validation
_SAMPLES, _VALUES = 2_000, 1_000_000  # decoded in one validation
# A sparser model wins while its error is within this factor of the lowest, plus a negligible error in %.
_NEARLY, _NEGLIGIBLE = 1.1, 0.01


@torch.no_grad()
def validation_error(model: Model, data: Trajectories) -> float:
    """The centred NRMSE, in %, of free runs from `window` samples, over a bounded number of evenly spread samples.

    The channels are weighted as in training, so that one in small units still counts.
    """
    records = [record for record in excerpts(data, _STEPS) if len(record.t) > model.window + 1]
    if not records:
        raise FlareError(
            f"Validation needs a recording of more than {model.window + 1} samples, and the longest has "
            f"{max(data.lengths)}. Give longer recordings or a shorter history."
        )
    records = records[:: math.ceil(len(records) / _RECORDS)]
    count = max(8, min(_SAMPLES, _VALUES // math.prod(data.shape)) // len(records))
    misses, sizes = [], []
    for record in records:
        # Uneven steps, which cannot fall in time with a periodic response.
        picked = np.unique((np.arange(count) * (math.sqrt(5) - 1) / 2 % 1 * (len(record.t) - model.window)).astype(int))
        past, x, u = map(model._tensor, (record.x[: model.window], record.x[model.window + picked], record.u))
        _, alive, y = model.predict(model.scaling(past)[None], u[None], picked)
        if not alive.all():
            return math.inf
        forecast = model.scaling.inverse(y[0])
        misses.append(((forecast - x).flatten(1) / model.scaling.scale).square().mean().sqrt())
        sizes.append(((x - x.mean(0)).flatten(1) / model.scaling.scale).square().mean().sqrt())
    miss, size = torch.stack(misses), torch.stack(sizes)
    # A recording at rest has no size of its own to be measured by.
    return 100 * float((miss / size.clamp(min=0.05 * float(size.mean()) + 1e-30)).mean().nan_to_num(math.inf, math.inf))


@dataclass
class Best:
    """The model to keep, its validation error, and the lowest error of any."""

    model: Model | None = None
    error: float = math.inf
    lowest: float = math.inf

    def consider(self, model: Model, error: float) -> bool:
        """Keep a copy of `model` if it is better, or sparser and nearly as good. Says whether it was kept."""
        self.lowest = min(self.lowest, error)
        good = _NEARLY * self.lowest + _NEGLIGIBLE
        if self.model is not None and self.error <= good:
            offered, held = (model.equation.active_terms, error), (self.model.equation.active_terms, self.error)
            if error > good or (offered >= held and math.isfinite(error)):
                return False
        self.model, self.error = copied(model), error
        return True

    def holds(self, model: Model) -> bool:
        """Whether `model` equals the one kept, so that its error is known."""
        if self.model is None or structure(self.model) != structure(model):
            return False
        held, offered = self.model.state_dict(), model.state_dict()
        return held.keys() == offered.keys() and all(torch.equal(held[name], offered[name]) for name in held)


def copied(model: Model) -> Model:
    """A copy that shares the scaling, which may be large and which no phase changes."""
    return deepcopy(model, {id(model.scaling): model.scaling})
