"""The paper's networks for video: convolutions over each frame, and a causal one over time."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from flare.errors import FlareError
from flare.networks.base import Decoder, Encoder, Layout
from flare.networks.mlp import perceptron


def _sizes(layout: Layout, levels: int) -> tuple[int, int, int]:
    """The colours of a frame, and its height and width after halving `levels` times."""
    if len(layout.shape) < 2:
        raise FlareError("The conv networks need whole frames. Use them on video, and set `compress: false`.")
    height, width = (-(-size // 2**levels) for size in layout.shape[:2])
    return math.prod(layout.shape[2:]), height, width


def _through(layers: nn.Sequential, x: Tensor) -> Tensor:
    """Apply the layers with the channels last in memory, in which order convolutions over few of them are faster."""
    for layer in layers:
        x = layer(x.contiguous(memory_format=torch.channels_last) if x.ndim == 4 else x)
    return x


class Readout(nn.Linear):
    """A linear layer that is zero until least squares fits it. Its weights are buffers, which gradients leave alone."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs)
        del self.weight, self.bias
        self.register_buffer("weight", torch.zeros(outputs, inputs))
        self.register_buffer("bias", torch.zeros(outputs))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        """Models of release 0.1.0 have no such layer."""
        for name, value in self.named_buffers():
            state_dict.setdefault(prefix + name, torch.zeros_like(value))
        super()._load_from_state_dict(state_dict, prefix, *others)


class ConvEncoder(Encoder):
    """Strided convolutions take each frame to a few features; a causal convolution takes the window to the state.

    A velocity is a small difference between the features of successive frames, which gradient descent finds only
    roughly. So a last layer, for least squares, sees all of these features directly.

    Args:
        channels: The channels after each halving of the frame.
        features: The features of one frame, and of the window.
    """

    def __init__(self, channels: Sequence[int] = (8, 16, 32), features: int = 64) -> None:
        super().__init__()
        self.channels, self.features = list(channels), features

    def build(self, layout: Layout) -> None:
        colours, height, width = _sizes(layout, len(self.channels))
        self.frame = (*layout.shape[:2], colours)
        halvings = [nn.Conv2d(*sizes, 3, 2, 1) for sizes in pairwise([colours, *self.channels])]
        self.spatial = nn.Sequential(
            *(layer for halving in halvings for layer in (halving, nn.ELU())),
            nn.Flatten(),
            perceptron(self.channels[-1] * height * width, self.features, self.features),
        )
        self.temporal = nn.Conv1d(self.features + layout.inputs, self.features, layout.window)
        self.head = perceptron(self.features, self.features, layout.states)
        self.shortcut = nn.Linear(self.features, layout.states)
        self.window = layout.window
        self.readout = Readout(layout.window * (self.features + layout.inputs) + self.features, layout.states)

    def forward(self, y: Tensor, u: Tensor) -> Tensor:
        frames = y.reshape(-1, *self.frame).permute(0, 3, 1, 2)
        features = torch.cat([_through(self.spatial, frames).unflatten(0, y.shape[:2]), u], dim=-1)
        # Without padding, each output sees its own window and nothing later.
        mixed = self.temporal(features.transpose(1, 2)).transpose(1, 2)
        hidden = self.head[:-1](mixed)
        state = self.shortcut(mixed) + self.head[-1](hidden)
        return state + self.readout(torch.cat([self.windows(features, self.window), hidden], dim=-1))


class ConvDecoder(Decoder):
    """A perceptron draws a coarse map, and transposed convolutions double it to the frame.

    Args:
        channels: The channels before each doubling.
        features: The hidden layers of the perceptron.
    """

    def __init__(self, channels: Sequence[int] = (32, 16, 8), features: int = 128) -> None:
        super().__init__()
        self.channels, self.features = list(channels), features

    def build(self, layout: Layout) -> None:
        colours, height, width = _sizes(layout, len(self.channels))
        self.shape, coarse = layout.shape, (self.channels[0], height, width)
        doublings = [nn.ConvTranspose2d(*sizes, 4, 2, 1) for sizes in pairwise([*self.channels, colours])]
        self.layers = nn.Sequential(
            perceptron(layout.dimension + layout.inputs, self.features, self.features, math.prod(coarse)),
            nn.Unflatten(1, coarse),
            *(layer for doubling in doublings for layer in (nn.ELU(), doubling)),
        )

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        frames = _through(self.layers, torch.cat([z, u], dim=-1))[..., : self.shape[0], : self.shape[1]]
        return frames.permute(0, 2, 3, 1).reshape(-1, *self.shape)
