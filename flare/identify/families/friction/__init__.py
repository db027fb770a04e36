"""Bodies in the measured columns, with friction, hysteresis and other elements."""

from flare.identify.families.friction.family import FrictionHysteresis

__all__ = ["FrictionHysteresis"]
