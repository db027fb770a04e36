"""An encoder, a decoder and a correction."""

import math

import torch
from torch import nn

import flare


class Recurrent(flare.Encoder):
    """A GRU that reads each window afresh.

    Args:
        width: The size of its memory.
    """

    def __init__(self, width: int = 32):
        super().__init__()
        self.width = width

    def build(self, layout):
        self.window = layout.window
        self.gru = nn.GRU(math.prod(layout.shape) + layout.inputs, self.width, batch_first=True)
        self.head = nn.Linear(self.width, layout.states)

    def forward(self, y, u):
        windows = self.windows(torch.cat([y.flatten(2), u], dim=-1), self.window)
        _, memory = self.gru(windows.flatten(0, 1).unflatten(1, (self.window, -1)))
        return self.head(memory[0]).unflatten(0, windows.shape[:2])


class Residual(flare.Decoder):
    """A linear map, corrected by one hidden layer.

    Args:
        width: The size of that layer.
    """

    def __init__(self, width: int = 32):
        super().__init__()
        self.width = width

    def build(self, layout):
        self.shape, seen, channels = layout.shape, layout.dimension + layout.inputs, math.prod(layout.shape)
        self.linear = nn.Linear(seen, channels)
        self.correction = nn.Sequential(nn.Linear(seen, self.width), nn.Tanh(), nn.Linear(self.width, channels))

    def forward(self, z, u):
        seen = torch.cat([z, u], dim=-1)
        return (self.linear(seen) + self.correction(seen)).unflatten(1, self.shape)


class Bumps(flare.Correction):
    """A Gaussian of each unit, which is gone far from the data."""

    def terms(self, units):
        return [f"exp(-{unit}**2)" for unit in units]
