"""Elements that a signal passes through: limits, dead zones, backlash, and the dynamics of an actuator."""

from collections.abc import Iterator, Mapping

import numpy as np

from flare.identify.elements.base import Element, Ports, middle, pace, rms, size
from flare.identify.solvers.template.form import Constant

Starts = Iterator[dict[str, Constant]]
Values = Mapping[str, float]


def band(centre: float, reach: float) -> dict[str, Constant]:
    return {"centre": Constant(centre, optional=True), "reach": size(reach)}


def ends(values: Values) -> str:
    """The ends of a band, in words."""
    centre, reach = values["centre"], values["reach"]
    return f"from {centre - reach:.3g} to {centre + reach:.3g}" if centre else f"of ±{reach:.3g}"


class Clip(Element):
    """Saturation on both sides."""

    label = "clip"
    ports: Ports = ("input", "output")
    law = "min(max(x, centre - reach), centre + reach)"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        for reach in np.quantile(np.abs(x - middle(x)), [0.4, 0.65, 0.88]):
            yield band(middle(x), reach)
        for low, high in np.quantile(x, [[0.08, 0.7], [0.3, 0.92]]):
            yield band((low + high) / 2, (high - low) / 2)

    def describe(self, values: Values, unit: float) -> str:
        low, high = values["centre"] - values["reach"], values["centre"] + values["reach"]
        # Nothing happens from zero up to the lower end, which is what an actuator's dead zone does.
        return f"dead zone of {low:.3g} and limit at {high:.3g}" if low > 0 else f"{self.label} {ends(values)}"


class RateLimit(Clip):
    """A state that cannot change faster than so much."""

    label = "rate limit"
    ports = ("rate",)

    def describe(self, values: Values, unit: float) -> str:
        return f"{self.label} {ends({name: value * unit for name, value in values.items()})}"


class Ceiling(Element):
    """Saturation above."""

    label = "upper limit"
    ports: Ports = ("input", "output")
    law = "min(x, level)"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return ({"level": Constant(level, optional=True)} for level in np.quantile(x, [0.15, 0.4, 0.6, 0.85]))

    def describe(self, values: Values, unit: float) -> str:
        return f"{self.label} at {values['level']:.3g}"


class Floor(Ceiling):
    """Saturation below."""

    label = "lower limit"
    law = "max(x, level)"


class DeadZone(Element):
    """Nothing passes within a band, and beyond it only the excess."""

    label = "dead zone"
    ports: Ports = ("input", "output")
    law = "max(x - centre - reach, min(x - centre + reach, 0))"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return (band(middle(x), reach) for reach in np.quantile(np.abs(x - middle(x)), [0.12, 0.3, 0.55, 0.8]))

    def describe(self, values: Values, unit: float) -> str:
        return f"{self.label} {ends(values)}"


class Backlash(Element):
    """The play operator: the output stays where it is until the signal has crossed the gap."""

    label = "backlash"
    ports: Ports = ("input", "output")
    law = "min(max(h, x - reach), x + reach)"
    # The state only remembers the output. It catches up within a sample, so it is right by the time that `x` turns.
    rate = "chase*max(x - h - reach, min(x - h + reach, 0))"
    state = "play"
    substeps = 3

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        for share in (0.08, 0.25, 0.6):
            yield {"reach": size(share * x.std()), "chase": Constant(6 / dt, fixed=True)}

    def describe(self, values: Values, unit: float) -> str:
        return f"backlash with a gap of {2 * values['reach']:.3g} (±{values['reach']:.3g})"


class Lag(Element):
    """An actuator or a sensor of first order."""

    label = "lag"
    ports: Ports = ("input", "output")
    law = "h"
    rate = "speed*(x - h)"
    state = "lagged"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return ({"speed": size(1 / (share * pace(x) * dt), high=1.5 / dt)} for share in (0.3, 1.0))

    def describe(self, values: Values, unit: float) -> str:
        return f"lag of {1 / values['speed']:.3g}"


class Servo(Element):
    """An actuator of first order with a rate limit."""

    label = "rate limit"
    ports = ("input",)
    law = "h"
    rate = "min(max(speed*(x - h), -reach), reach)"
    state = "actuator"
    substeps = 2

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        for share in (1.0, 0.4, 0.15):
            yield {"reach": size(share * rms(np.diff(x)) / dt), "speed": size(1.5 / dt, high=5 / dt)}

    def describe(self, values: Values, unit: float) -> str:
        return f"rate limit of ±{values['reach']:.3g} with a lag of {1 / values['speed']:.3g}"


class Curve(Element):
    """A cubic spline. It has no port of its own, but may take the place of elements without a state."""

    label = "fitted curve"
    ports = ()
    law = "curve(x)"

    def starts(self, x: np.ndarray, dt: float) -> Starts:
        return iter(())
