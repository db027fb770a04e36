"""A physical element."""

import flare


class Magnet(flare.Element):
    """The pull of a magnet on a mass that swings past it. It fades beyond the distance `reach`."""

    label = "magnet"
    ports = ("position",)
    law = "x*exp(-(x/reach)**2)"

    def starts(self, x, dt):
        return [{"reach": flare.Constant(share * x.std(), low=0, logarithmic=True)} for share in (0.3, 1.0)]

    def describe(self, values, unit):
        return f"magnet with a reach of {values['reach'] * unit:.3g}"
