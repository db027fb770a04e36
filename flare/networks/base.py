"""What an encoder and a decoder must do."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor, nn


class Layout(NamedTuple):
    """The sizes that a network is built for.

    Attributes:
        shape: One scaled response sample: (channels,), or (H, W) or (H, W, 3) for frames that are not compressed.
        window: The samples that the encoder sees for one state.
        dimension: The number of coordinates, which the decoder takes.
        states: What the encoder returns: the coordinates and, at second order, their rates.
        inputs: The input channels that this network sees. Zero unless the data needs them.
    """

    shape: tuple[int, ...]
    window: int
    dimension: int
    states: int
    inputs: int


class Encoder(nn.Module, ABC):
    """A causal map from a window of responses to the state. The constructor takes settings; `build` makes layers."""

    kind = "encoder"

    @abstractmethod
    def build(self, layout: Layout) -> None:
        """Create the layers."""

    @abstractmethod
    def forward(self, y: Tensor, u: Tensor) -> Tensor:
        """From `y` (batch, T, *shape) and `u` (batch, T, inputs), the states (batch, T - window + 1, states).

        State `k` belongs to the last of the samples `k` to `k + window - 1`, and depends on no others.
        """

    @staticmethod
    def windows(series: Tensor, window: int) -> Tensor:
        """(batch, T, ...) as flat windows (batch, T - window + 1, window * ...), oldest sample first."""
        return series.flatten(2).unfold(1, window, 1).transpose(2, 3).flatten(2)


class Decoder(nn.Module, ABC):
    """A map from the coordinates to the response. The constructor takes settings; `build` makes layers."""

    kind = "decoder"

    @abstractmethod
    def build(self, layout: Layout) -> None:
        """Create the layers."""

    @abstractmethod
    def forward(self, z: Tensor, u: Tensor) -> Tensor:
        """From `z` (samples, dimension) and `u` (samples, inputs), the scaled responses (samples, *shape)."""
