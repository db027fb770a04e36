"""The phase that gives the model its error bars."""

from typing import TYPE_CHECKING

import numpy as np

from flare.errors import FlareError
from flare.identify.bands import calibrate
from flare.identify.ensemble import bootstrap
from flare.model.uncertainty import Uncertainty
from flare.training.phase import Phase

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
            calibrate(model, module.splits["val"])
        except FlareError as error:
            model.uncertainty = Uncertainty()
            module.evidence["warnings"].append(f"The model has no error bars. {error}")
        else:
            module.evidence[module.key]["members"] = len(model.uncertainty.shifts)
