"""The paper's networks for sensor data."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from flare.networks.base import Decoder, Encoder, Layout


def perceptron(*widths: int) -> nn.Sequential:
    """Linear layers between the `widths`, with an ELU after all but the last."""
    layers = [layer for sizes in pairwise(widths) for layer in (nn.Linear(*sizes), nn.ELU())]
    return nn.Sequential(*layers[:-1])


class MlpEncoder(Encoder):
    """A multilayer perceptron on the flattened window.

    Args:
        widths: The hidden layers.
    """

    def __init__(self, widths: Sequence[int] = (128, 64, 32)) -> None:
        super().__init__()
        self.widths = list(widths)

    def build(self, layout: Layout) -> None:
        self.window = layout.window
        self.layers = perceptron(layout.window * (math.prod(layout.shape) + layout.inputs), *self.widths, layout.states)

    def forward(self, y: Tensor, u: Tensor) -> Tensor:
        return self.layers(self.windows(torch.cat([y.flatten(2), u], dim=-1), self.window))


class MlpDecoder(Decoder):
    """A multilayer perceptron.

    Args:
        widths: The hidden layers.
    """

    def __init__(self, widths: Sequence[int] = (32, 64, 128)) -> None:
        super().__init__()
        self.widths = list(widths)

    def build(self, layout: Layout) -> None:
        self.shape = layout.shape
        self.layers = perceptron(layout.dimension + layout.inputs, *self.widths, math.prod(layout.shape))

    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        return self.layers(torch.cat([z, u], dim=-1)).unflatten(-1, self.shape)
