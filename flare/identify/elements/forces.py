"""Elements that push on a body: springs, stops, drag, friction and hysteresis."""

import numpy as np

from flare.identify.elements.base import Element, Ports, pace, rms, size
from flare.identify.elements.series import Ceiling, DeadZone, Starts, Values
from flare.identify.solvers.template.form import Constant


class Gap(DeadZone):
    """A spring that is met beyond a clearance, on both sides."""

    label = "gap"
    ports = ("position",)

    def describe(self, values: Values, unit: float) -> str:
        return f"gap of ±{values['reach'] * unit:.3g}"


class Stop(Ceiling):
    """A spring that is met on one side."""

    label = "stop"
    ports = ("position",)
    law = "max(x - level, 0)"

    def describe(self, values: Values, unit: float) -> str:
        return "stop on one side"


class CubicSpring(Element):
    """A spring that hardens or softens, as in Duffing's equation."""

    label = "cubic spring"
    ports: Ports = ("position",)
    law = "x**3"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        yield {}


class Square(CubicSpring):
    """A spring or a loss that differs by side."""

    label = "quadratic term"
    law = "x**2"


class Gravity(Element):
    """The moment on a pendulum. Its angle must span four radians, or it would stand in for a cubic."""

    label = "pendulum"
    ports = ("position",)
    law = "sin(turn*x)"
    refines = CubicSpring

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return ({"turn": size(span / np.ptp(x), low=4 / np.ptp(x))} for span in (5.0, 8.0))


class Drag(CubicSpring):
    """A force that grows with the square of the speed."""

    label = "quadratic drag"
    ports = ("speed",)
    law = "x*abs(x)"


class Coulomb(Element):
    """Dry friction, with a sign that is smooth enough to integrate."""

    label = "Coulomb friction"
    ports = ("speed",)
    law = "tanh(sharpness*x)"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        yield {"sharpness": size(10 / rms(x), 1 / rms(x), 1000 / rms(x))}

    def describe(self, values: Values, unit: float) -> str:
        return f"{self.title(values)} that is full from a speed of {2 * unit / values['sharpness']:.2g}"


def _stribeck(x: np.ndarray) -> dict[str, Constant]:
    return {"rise": Constant(0.0, -0.9, optional=True), "fade": size(3 / rms(x))}


class Stribeck(Coulomb):
    """Dry friction that is higher near rest."""

    label = "Stribeck friction"
    law = "tanh(sharpness*x)*group(1 + rise*exp(-(fade*x)**2))"
    refines = Coulomb

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return (start | _stribeck(x) for start in super().starts(x, dt))

    def describe(self, values: Values, unit: float) -> str:
        return f"{self.label}, {100 * values['rise']:.0f} % higher below a speed of {unit / values['fade']:.2g}"


class BoucWen(Element):
    """A joint that sticks like a spring and then slips. Without `shape`, this is Dahl's model."""

    label = "Bouc-Wen joint"
    ports = ("speed",)
    law = "h"
    rate = "x - loss*abs(x)*h - shape*x*abs(h)"
    state = "hysteresis"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        for share in (1.0, 0.2):
            yield {"loss": size(1 / (share * rms(x) * pace(x) * dt)), "shape": Constant(0.0, optional=True)}

    def title(self, values: Values) -> str:
        return self.label if values["shape"] else "Dahl friction"

    def describe(self, values: Values, unit: float) -> str:
        saturation = values["loss"] + values.get("shape", 0.0)
        return self.title(values) + (f" that slips after {unit / saturation:.3g}" if saturation > 0 else "")


class LuGre(BoucWen):
    """Dahl's model with a Stribeck effect."""

    label = "LuGre friction"
    rate = "x - loss*abs(x)*h/(1 + rise*exp(-(fade*x)**2))"
    refines = BoucWen

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return ({"loss": start["loss"]} | _stribeck(x) for start in super().starts(x, dt))

    def title(self, values: Values) -> str:
        return self.label
