"""FLARE's networks as expressions. Any other network stays a torch module, which only ONNX can take."""

import copy
import itertools
import math
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from flare.model.graph.nodes import Node, argument, constant, join
from flare.networks.base import Decoder, Encoder, Layout
from flare.networks.basis import Basis
from flare.networks.conv import ConvDecoder, ConvEncoder
from flare.networks.kernel import Correction, KernelDecoder, KernelEncoder
from flare.networks.mlp import MlpDecoder, MlpEncoder


class Foreign(nn.Module):
    """A network of unknown structure, between flat vectors. Each of its `samples` is `shape`, then the inputs."""

    def __init__(self, network: nn.Module, samples: tuple[int, ...], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.network, self.samples, self.shape = copy.deepcopy(network).cpu(), samples, shape

    def forward(self, flat: Tensor) -> Tensor:
        rows, size = flat.float().unflatten(1, (*self.samples, -1)), math.prod(self.shape)
        return self.network(rows[..., :size].unflatten(-1, self.shape), rows[..., size:]).flatten(1).double()


def encoding(encoder: Encoder, layout: Layout, y: Node, u: Node) -> tuple[Node, Node, Node]:
    """The features of one scaled sample, an argument for those of a window, and the state in terms of that."""
    if type(encoder) is KernelEncoder:
        curved = y[: encoder.curved].named("curved")
        z = (_basis("encoder", encoder.basis, curved) @ constant("encoder_weights", encoder.weights)).named("z")
        features = join(z, y[: encoder.direct], u, curved)
    elif type(encoder) is ConvEncoder:
        *layers, _, dense = encoder.spatial
        planes = torch.arange(y.size).reshape(encoder.frame).permute(2, 0, 1)
        maps, _ = _convolutions("halve", layers[::2], _take("planes", y, planes), planes.shape)
        features = join(_perceptron("frame", dense, maps.apply("elu")), u)
    else:
        features = join(y, u)
    window = argument("window", layout.window * features.size)
    if type(encoder) is KernelEncoder:
        # The filter passes over the copy of `curved`, which is there for the correction.
        taps = nn.functional.pad(encoder.filter.unflatten(0, (layout.window, -1)), (0, 0, 0, curved.size))
        state = (window @ constant("filter", taps.flatten(0, 1)) + constant("offset", encoder.offset)).named("filtered")
        state = _corrected("encoder", encoder.correction, state, join(state, window[-curved.size :]))
    elif type(encoder) is ConvEncoder:
        mixed = _linear("temporal", encoder.temporal, window).named("mixed")
        state = _linear("shortcut", encoder.shortcut, mixed) + _perceptron("head", encoder.head, mixed)
    elif type(encoder) is MlpEncoder:
        state = _perceptron("encoder", encoder.layers, window)
    else:
        state = Node("foreign", layout.states, (window,), Foreign(encoder, (layout.window,), layout.shape))
    return features, window, state


def decoding(decoder: Decoder, shape: tuple[int, ...], z: Node, u: Node) -> Node:
    """The scaled responses of this `shape`, flattened."""
    if type(decoder) is KernelDecoder:
        y = _basis("decoder", decoder.basis, z) @ constant("decoder_weights", decoder.weights)
        y = y + u @ constant("feedthrough", decoder.feedthrough) if u.size else y
        return _corrected("decoder", decoder.correction, y.named("fitted"), join(z, u))
    if type(decoder) is ConvDecoder:
        layers: list[Any] = list(decoder.layers)
        coarse = _perceptron("decoder", layers[0], join(z, u)).apply("elu")
        maps, sizes = _convolutions("double", layers[3::2], coarse, layers[1].unflattened_size)
        return _take("pixels", maps, torch.arange(maps.size).reshape(sizes).permute(1, 2, 0)[: shape[0], : shape[1]])
    if type(decoder) is MlpDecoder:
        return _perceptron("decoder", decoder.layers, join(z, u))
    return Node("foreign", math.prod(shape), (join(z, u),), Foreign(decoder, (), (z.size,)))


def doubling_matrix(weights: np.ndarray, shape: tuple[int, ...]) -> sparse.csc_matrix:
    """The layer `double`, without its bias, as a matrix on flattened maps of `shape` (channels, height, width)."""

    def shift(size: int, tap: int) -> sparse.csc_matrix:
        return sparse.eye(2 * size, k=1 - tap, format="csc")[:, ::2]

    taps = itertools.product(*map(range, weights.shape[2:]))
    parts = (sparse.kron(weights[..., i, j].T, sparse.kron(shift(shape[1], i), shift(shape[2], j))) for i, j in taps)
    return sparse.csc_matrix(sum(parts))


def _basis(owner: str, basis: Basis, points: Node) -> Node:
    def table(name: str, values: Tensor) -> Node:
        return constant(f"{owner}_{name}", values)

    placed = ((points - table("mean", basis.mean)) @ table("whitening", basis.whitening)).named("placed")
    parts = [Node("monomials", len(basis.factors), (placed, table("factors", basis.factors)))]
    if len(basis.centres):
        scaled = placed / table("width", basis.width.expand(placed.size))
        centres = table("centres", basis.centres / basis.width)
        parts.append(Node("gaussians", len(basis.centres), (scaled, centres), name="bumps"))
    return join(*parts).named("basis")


def _corrected(owner: str, correction: Correction, fitted: Node, seen: Node) -> Node:
    if not any(torch.any(parameter) for parameter in correction.layers[-1].parameters()):
        return fitted
    change = _perceptron(owner, correction.layers, seen).named("correction")
    return fitted + change * constant(f"{owner}_gain", correction.gain)


def _linear(name: str, layer: Any, values: Node) -> Node:
    """A linear layer, or a convolution over time that spans its whole window."""
    weights = layer.weight.transpose(0, -1).flatten(0, -2)
    return values @ constant(f"{name}_weights", weights) + constant(f"{name}_bias", layer.bias)


def _perceptron(owner: str, layers: Any, values: Node) -> Node:
    for number, layer in enumerate(list(layers)[::2]):
        values = _linear(f"{owner}{number}", layer, values.apply("elu").named(f"hidden{number}") if number else values)
    return values


def _convolutions(operation: str, layers: list[Any], maps: Node, shape: Any) -> tuple[Node, tuple[int, ...]]:
    """Layers that all `halve` or all `double` maps of `shape` (channels, height, width), with ELUs between them."""
    for number, layer in enumerate(layers):
        tables = [constant(f"{operation}{number}_{name}", values) for name, values in layer.named_parameters()]
        after = (layer.out_channels, *(2 * size if operation == "double" else -(-size // 2) for size in shape[1:]))
        operands = (maps.apply("elu") if number else maps, *tables)
        maps, shape = Node(operation, math.prod(after), operands, tuple(shape), f"maps{number}"), after
    return maps, shape


def _take(name: str, values: Node, indices: Tensor) -> Node:
    return Node("take", indices.numel(), (values, constant(name, indices.flatten())))
