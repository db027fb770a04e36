"""The phase that keeps the state from running away."""

from typing import TYPE_CHECKING

import torch

from flare.dynamics.equation import Equation
from flare.model.model import Model
from flare.training import latent
from flare.training.phase import Phase
from flare.training.validation import Best, copied, validation_error

if TYPE_CHECKING:
    from flare.training.module import FlareModule

_POWER = 9
# The size of a wall at the edge of the training range, as a share of the RMS of the rate.
_STRENGTHS = (1.0, 0.3, 0.1, 0.03, 0.01)
_HARMLESS = 1.02


class Confine(Phase):
    """For a system that is known to stay bounded: gives each state a wall, a term in minus its ninth power.

    A polynomial that fits the data may still blow up just outside it. A wall is next to nothing inside the training
    range, and outgrows every lower power beyond it. The strongest that leaves the validation error alone is taken.
    """

    def __init__(self) -> None:
        super().__init__()

    def start(self, module: "FlareModule") -> None:
        module.ensure_equation()
        model, val = (module.best.model or module.model).eval(), module.splits["val"]
        rates = latent.rms(latent.rates(model, latent.encode(model, module.splits["train"]))[0])
        allowed = _HARMLESS * validation_error(model, val)
        for strength in _STRENGTHS:
            module.model = walled(model, strength * rates[-model.equation.dimension :])
            if validation_error(module.model, val) <= allowed:
                break
        module.best = Best()
        module.evidence[module.key]["strength"] = strength


def walled(model: Model, heights: torch.Tensor) -> Model:
    """A copy whose walls add at most `heights` (d,) to the highest derivatives within the training range."""
    old = model.equation
    walls = [f"{state}**{_POWER}" for state in old.states]
    extra = [*old.extra, *(wall for wall in walls if wall not in old.terms)]
    equation = Equation.from_structure(old.structure() | {"extra": extra})
    coefficients = torch.zeros_like(equation.coefficients)
    coefficients[: len(old.terms)] = old.coefficients.detach() * old.mask
    for index, (wall, reach) in enumerate(zip(walls, model.state_range.abs().amax(0), strict=True)):
        column = index % old.dimension
        coefficients[equation.terms.index(wall), column] -= heights[column] / reach**_POWER
    equation.assign(coefficients, coefficients != 0)
    model = copied(model)
    model.equation = equation
    return model
