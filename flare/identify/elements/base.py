"""What a physical element must say of itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import ClassVar, Literal

import numpy as np

from flare.identify.solvers.template.form import Constant

Port = Literal["input", "output", "rate", "position", "speed"]
Ports = tuple[Port, ...]
# At these ports an element is a force on the body. At the others it stands in series, in place of its signal.
FORCE_PORTS = ("position", "speed")


class Element(ABC):
    """A piece of physics with one signal `x` in and one out, which the search may attach to any model.

    Attributes:
        label: The field's name for it.
        ports: Where it may stand. At an `input`, an `output` or the `rate` of a state it replaces that signal. At a
            `position` or a `speed` it is a force, whose direction and strength are fitted.
        law: What it gives out: an expression of the term language in `x`, its state `h` and its constants.
        rate: The derivative of its state `h`, if it has one.
        state: What that state is called in the equation.
        substeps: The Runge-Kutta steps for each sample that its state needs at least.
        refines: A simpler element. This one is then only tried in the place of that, from the constants they share.
    """

    kind = "element"
    label: ClassVar[str]
    ports: Ports
    law: ClassVar[str]
    rate: ClassVar[str | None] = None
    state: ClassVar[str] = "memory"
    substeps: ClassVar[int] = 1
    refines: ClassVar["type[Element] | None"] = None

    @abstractmethod
    def starts(self, x: np.ndarray, dt: float) -> Iterable[Mapping[str, Constant]]:
        """A few sets of constants that suit the signal `x` (segments, samples), which is sampled every `dt`."""

    def title(self, values: Mapping[str, float]) -> str:
        """Its name, given the fitted `values` of its constants."""
        return self.label

    def describe(self, values: Mapping[str, float], unit: float) -> str:
        """Its name with its physical constants. `x * unit` is in the units of the column that it is nearest to."""
        return self.title(values)


def size(value: float, low: float = 0.0, high: float = np.inf) -> Constant:
    """A positive constant that is known only roughly."""
    return Constant(float(np.clip(max(value, 1e-300), low, high)), low, high, logarithmic=True)


def rms(x: np.ndarray) -> float:
    return float(np.sqrt(np.mean(x**2))) + 1e-300


def pace(x: np.ndarray) -> float:
    """The samples over which a signal (segments, samples) changes by its own size."""
    return max(1.0, float(x.std()) / rms(np.diff(x)))


def middle(x: np.ndarray) -> float:
    """Zero if the signal lies well on both sides of it, and else its median."""
    low, median, high = np.quantile(x, [0.1, 0.5, 0.9])
    return 0.0 if low < 0 < high else float(median)
