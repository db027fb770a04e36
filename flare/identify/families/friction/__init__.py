"""Dry friction and hysteresis on a linear body: Coulomb, Dahl, LuGre and Bouc-Wen."""

from flare.identify.families.friction.family import FrictionHysteresis

__all__ = ["FrictionHysteresis"]
