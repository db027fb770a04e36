"""Two libraries: one of expressions, and one that computes its own terms."""

import torch

import flare


class Drag(flare.Library):
    """Linear terms and quadratic drag."""

    def terms(self, states, inputs):
        return ["1", *states, *inputs, *(f"abs({state})*{state}" for state in states)]


class Saturating(flare.Library):
    """Linear terms, and each state through an error function.

    Args:
        slope: How soon that function saturates.
    """

    def __init__(self, slope: float = 1.0):
        self.slope = slope

    def terms(self, states, inputs):
        return ["1", *states, *inputs, *(f"erf({self.slope}*{state})" for state in states)]

    def evaluate(self, state, u, states, inputs):
        return torch.cat([torch.ones_like(state[..., :1]), state, u, torch.erf(self.slope * state)], dim=-1)
