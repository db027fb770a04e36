"""The user's own equation: its text is read, bound to the columns of the data, and fitted as a template."""

from flare.identify.families.equation.family import OwnEquation

__all__ = ["OwnEquation"]
