"""Integrators and slow states: a store, such as a battery's charge, on which the responses and their gains depend."""

from flare.identify.families.integrator.family import Integrator

__all__ = ["Integrator"]
