"""The phase that gives the model its error bars."""

import math
from typing import TYPE_CHECKING

import numpy as np

from flare.errors import FlareError
from flare.model.uncertainty import Uncertainty
from flare.training.phase import Phase
from flare.training.validation import validation_error
from flare.uncertainty.bands import calibrate
from flare.uncertainty.ensemble import bootstrap

if TYPE_CHECKING:
    from flare.training.module import FlareModule


class Calibrate(Phase):
    """Builds an ensemble of equations from the training data, and fits the forecast bands to the validation errors."""

    def __init__(self) -> None:
        super().__init__()

    def start(self, module: "FlareModule") -> None:
        module.ensure_equation()
        module.model = model = (module.best.model or module.model).eval()
        try:
            bootstrap(model, module.splits["train"], np.random.default_rng(module.seed))
            calibrate(model, module.splits["val"], _optimism(module))
        except (FlareError, np.linalg.LinAlgError) as error:
            model.uncertainty = Uncertainty()
            module.evidence["warnings"].append(f"The model has no error bars. {error}")
        else:
            module.evidence[module.key]["members"] = len(model.uncertainty.shifts)


def _optimism(module: "FlareModule") -> float:
    """The factor by which the validation error fell when the structure phase fitted the validation data too."""
    if "validated" not in module.kept:
        return 1.0
    before = validation_error(module.kept["validated"], module.splits["val"])
    factor = before / (module.evidence.get("structure", {}).get("start") or math.inf)
    return factor if 1 < factor < math.inf else 1.0
