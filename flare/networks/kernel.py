"""The default networks: a map that least squares can fit, plus a small perceptron that starts at zero.

The fitted part lives in buffers, in float64; gradient phases train the perceptron alone. Before any fit the pair
keeps the leading channels, which after compression is principal component analysis.
"""

import math

import torch
from torch import Tensor, nn

from flare.networks.base import Decoder, Encoder, Layout
from flare.networks.basis import Basis
from flare.networks.mlp import perceptron

# The most channels that the Gaussians of a sample, and the filter over a whole window, take in.
_CURVED_CHANNELS = 48
_FILTER_TAPS = 800


class Correction(nn.Module):
    """A perceptron whose output is zero at first, and is scaled by `gain`: the size of the error left to correct."""

    gain: Tensor

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.layers = perceptron(inputs, width, width, outputs)
        for parameter in self.layers[-1].parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("gain", torch.ones(outputs, dtype=torch.float64))

    def forward(self, *parts: Tensor) -> Tensor:
        return self.layers(torch.cat([part.float() for part in parts], dim=-1)).double() * self.gain


class KernelEncoder(Encoder):
    """Gaussian features take each sample to its coordinates; a linear filter takes the window to the state.

    Args:
        centres: The most Gaussians. Held-out samples decide how many are used.
        width: The hidden layers of the correcting perceptron.
    """

    weights: Tensor
    filter: Tensor
    offset: Tensor

    def __init__(self, centres: int = 512, width: int = 64) -> None:
        super().__init__()
        self.centres, self.width = centres, width

    def build(self, layout: Layout) -> None:
        channels = math.prod(layout.shape)
        self.window = layout.window
        self.curved = min(channels, _CURVED_CHANNELS)
        self.direct = min(channels, max(1, _FILTER_TAPS // layout.window))
        self.basis = Basis(self.curved)
        per_sample = layout.dimension + self.direct + layout.inputs
        taps = torch.zeros(layout.window, per_sample, layout.states, dtype=torch.float64)
        taps[-1, : layout.dimension, : layout.dimension] = torch.eye(layout.dimension)
        weights = nn.functional.pad(torch.eye(self.curved, layout.dimension, dtype=torch.float64), (0, 0, 1, 0))
        self.register_buffer("weights", weights)
        self.register_buffer("filter", taps.flatten(0, 1))
        self.register_buffer("offset", torch.zeros(layout.states, dtype=torch.float64))
        self.correction = Correction(layout.states + self.curved, self.width, layout.states)

    def taps(self, y: Tensor, u: Tensor) -> Tensor:
        """What the filter sees of each sample: its coordinates, its leading channels and the input."""
        y = y.flatten(2).double()
        return torch.cat([self.basis(y[..., : self.curved]) @ self.weights, y[..., : self.direct], u.double()], dim=-1)

    def forward(self, y: Tensor, u: Tensor) -> Tensor:
        state = self.windows(self.taps(y, u), self.window) @ self.filter + self.offset
        return state + self.correction(state, y.flatten(2)[:, self.window - 1 :, : self.curved])


class KernelDecoder(Decoder):
    """A sum of monomials and Gaussians of the coordinates.

    Args:
        centres: The most Gaussians. Held-out samples decide how many are used, and the degree.
        width: The hidden layers of the correcting perceptron.
    """

    weights: Tensor
    feedthrough: Tensor

    def __init__(self, centres: int = 1024, width: int = 64) -> None:
        super().__init__()
        self.centres, self.width = centres, width

    def build(self, layout: Layout) -> None:
        self.shape, channels = layout.shape, math.prod(layout.shape)
        self.basis = Basis(layout.dimension)
        weights = nn.functional.pad(torch.eye(layout.dimension, channels, dtype=torch.float64), (0, 0, 1, 0))
        self.register_buffer("weights", weights)
        self.register_buffer("feedthrough", torch.zeros(layout.inputs, channels, dtype=torch.float64))
        self.correction = Correction(layout.dimension + layout.inputs, self.width, channels)

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        y = self.basis(z) @ self.weights + u.double() @ self.feedthrough + self.correction(z, u)
        return y.unflatten(-1, self.shape)
