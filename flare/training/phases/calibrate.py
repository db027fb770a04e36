"""The phase that gives the model its error bars."""

import math
from typing import TYPE_CHECKING

import numpy as np

from flare.data.excerpts import excerpts
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.noise_fit import estimate_noise
from flare.model.uncertainty import Uncertainty
from flare.training.phase import Phase
from flare.training.validation import validation_error
from flare.uncertainty.bands import calibrate
from flare.uncertainty.ensemble import bootstrap

if TYPE_CHECKING:
    from flare.training.module import FlareModule

_FOR_ALTERNATIVES = 3000  # validation samples, so that all alternatives together cost about as much as the model


class Calibrate(Phase):
    """Builds an ensemble of equations from the training data, and fits the forecast bands to the validation errors."""

    def __init__(self) -> None:
        super().__init__()

    def start(self, module: "FlareModule") -> None:
        module.ensure_equation()
        module.model = model = (module.best.model or module.model).eval()
        val = module.conditioned.measured["val"]
        if fault := _with_error_bars(model, module, val, _optimism(module)):
            module.evidence["warnings"].append(f"The model has no error bars. {fault}")
        else:
            module.evidence[module.key]["members"] = len(model.uncertainty.shifts)
        estimate_noise(model, module.splits["train"], val)
        for name, other in module.kept.items():
            if name.startswith("alternative_"):
                _with_error_bars(other.eval(), module, val.with_records(excerpts(val, _FOR_ALTERNATIVES)), 1.0)


def _with_error_bars(model: Model, module: "FlareModule", val: Trajectories, optimism: float) -> str:
    """Give the model its error bars, or return why it can have none."""
    try:
        bootstrap(model, module.splits["train"], np.random.default_rng(module.seed))
        calibrate(model, val, optimism)
    except (FlareError, np.linalg.LinAlgError) as error:
        model.uncertainty = Uncertainty()
        return str(error)
    return ""


def _optimism(module: "FlareModule") -> float:
    """The factor by which the validation error fell when the structure phase fitted the validation data too."""
    if "validated" not in module.kept:
        return 1.0
    before = validation_error(module.kept["validated"], module.splits["val"])
    factor = before / (module.evidence.get("structure", {}).get("start") or math.inf)
    return factor if 1 < factor < math.inf else 1.0
