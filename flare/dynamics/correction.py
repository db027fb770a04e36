"""The small network that the phase `closure` adds to an equation, written in the term language."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from flare.errors import FlareError


class Correction(ABC):
    """One hidden layer. Each of its terms enters every equation, with a coefficient that starts at zero.

    As it is made of terms, a corrected model runs in the fused kernel, and is saved and exported like any other.

    Args:
        units: The affine forms of the states and the inputs, whose weights are trained.
    """

    kind = "correction"

    def __init__(self, units: int = 48) -> None:
        if units < 1:
            raise FlareError(f"A correction needs at least one unit, not {units}.")
        self.units = units

    @abstractmethod
    def terms(self, units: Sequence[str]) -> list[str]:
        """Expressions in the `units`, whose values are about one in size."""


class Tanh(Correction):
    """The hyperbolic tangent of each unit."""

    def terms(self, units: Sequence[str]) -> list[str]:
        return [f"tanh({unit})" for unit in units]
