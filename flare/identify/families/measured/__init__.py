"""Equations in the measured columns, by name and in the user's units."""

from flare.identify.families.measured.family import MeasuredStates

__all__ = ["MeasuredStates"]
