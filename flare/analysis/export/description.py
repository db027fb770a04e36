"""The one description of a model from which every format is generated."""

import copy
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flare.analysis.export.graph import Function, Node, argument, constant, join
from flare.dynamics.equation import DIVERGED
from flare.errors import FlareError, FlareWarning
from flare.model.model import Model
from flare.networks.basis import Basis
from flare.networks.kernel import Correction, KernelDecoder, KernelEncoder
from flare.networks.mlp import MlpDecoder, MlpEncoder

# Each Jacobi sweep for the spline's curvatures halves their error.
SWEEPS = 50
# Butcher tableaus: the weights of the earlier slopes in each stage, and last in the step.
_TABLEAUS: dict[str, list[list[float]]] = {
    "fused": [[], [1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]],
    "rk4": [[], [1 / 3], [-1 / 3, 1], [1, -1, 1], [1 / 8, 3 / 8, 3 / 8, 1 / 8]],
    "heun3": [[], [1 / 3], [0, 2 / 3], [1 / 4, 0, 3 / 4]],
    "midpoint": [[], [1 / 2], [0, 1]],
    "euler": [[], [1]],
}
_FINER = 8


class Description(NamedTuple):
    """A model as three functions on vectors, the active terms of its equation, and its integrator."""

    features: Function
    encode: Function
    decode: Function
    terms: list[str]
    coefficients: np.ndarray
    tableau: list[list[float]]
    substeps: int
    limit: float = DIVERGED

    @property
    def functions(self) -> tuple[Function, ...]:
        return self.features, self.encode, self.decode

    def constants(self) -> dict[str, np.ndarray]:
        return {node.name: node.value for one in self.functions for node in one.nodes() if node.operation == "constant"}

    def refuse_foreign(self, format: str) -> None:
        for node in (node for one in self.functions for node in one.nodes() if node.operation == "foreign"):
            raise FlareError(
                f"The {format} format holds the kernel and mlp networks, and this model has a "
                f"{type(node.value.network).__name__}, which only torch can translate. Use --format onnx."
            )


class Foreign(nn.Module):
    """A network of unknown structure, between flat vectors. Each of its `samples` is `shape`, then the inputs."""

    def __init__(self, network: nn.Module, samples: tuple[int, ...], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.network, self.samples, self.shape = copy.deepcopy(network).cpu(), samples, shape

    def forward(self, flat: Tensor) -> Tensor:
        rows, size = flat.float().unflatten(1, (*self.samples, -1)), math.prod(self.shape)
        return self.network(rows[..., :size].unflatten(-1, self.shape), rows[..., size:]).flatten(1).double()


def describe(model: Model) -> Description:
    equation = model.equation
    if not equation.library.fusable:
        raise FlareError(
            f"The library {type(equation.library).__name__} computes its terms in Python, which no exported model "
            "can run. Fit with a library that names its terms as expressions, or with extra_terms."
        )
    if not all(tensor.isfinite().all() for tensor in model.parameters()):
        raise FlareError("This model has weights that are not finite, so it cannot forecast. Fit it again.")
    tableau, substeps = _TABLEAUS.get(equation.solver), equation.substeps
    if tableau is None:
        tableau, substeps = _TABLEAUS["fused"], _FINER * substeps
        message = f"The export takes {substeps} Runge-Kutta steps for each sample in place of {equation.solver}'s own."
        warnings.warn(message, FlareWarning, stacklevel=4)
    coefficients = (equation.coefficients * equation.mask).numpy(force=True)
    used = np.flatnonzero(coefficients.any(1))
    terms = [equation.terms[index] for index in used]
    return Description(*_encoding(model), _decoding(model), terms, coefficients[used], tableau, substeps)


def _encoding(model: Model) -> tuple[Function, Function]:
    scaling, encoder = model.scaling, model.encoder
    x = argument("x", scaling.mean.numel())
    u, seen = _inputs(model, model.past_inputs)
    y = (x - constant("mean", scaling.mean)) / constant("scale", scaling.scale)
    y = (y @ constant("modes", scaling.modes) if scaling.compressed else y).apply("single").named("y")
    if type(encoder) is KernelEncoder:
        curved = y[: encoder.curved].named("curved")
        z = (_basis("encoder", encoder.basis, curved) @ constant("encoder_weights", encoder.weights)).named("z")
        features = join(z, y[: encoder.direct], seen, curved)
        window = argument("window", model.window * features.size)
        # The filter passes over the copy of `curved`, which is there for the correction.
        taps = nn.functional.pad(encoder.filter.unflatten(0, (model.window, -1)), (0, 0, 0, curved.size)).flatten(0, 1)
        state = (window @ constant("filter", taps) + constant("offset", encoder.offset)).named("filtered")
        state = _corrected("encoder", encoder.correction, state, join(state, window[-curved.size :]))
    else:
        features = join(y, seen)
        window = argument("window", model.window * features.size)
        if type(encoder) is MlpEncoder:
            state = _perceptron("encoder", encoder.layers, window)
        else:
            foreign = Foreign(encoder, (model.window,), scaling.shape)
            state = Node("foreign", len(model.equation.states), (window,), foreign)
    state = state * constant("state_scale", model.state_scale)
    return (
        Function("features", "What the encoder keeps of one sample of the responses and the inputs.", (x, u), features),
        Function("encode", "The state, from the features of a window, joined oldest first.", (window,), state),
    )


def _decoding(model: Model) -> Function:
    scaling, decoder = model.scaling, model.decoder
    state = argument("state", len(model.equation.states))
    u, seen = _inputs(model, model.feedthrough)
    z = state[: model.equation.dimension].apply("single").named("z")
    if type(decoder) is KernelDecoder:
        y = _basis("decoder", decoder.basis, z) @ constant("decoder_weights", decoder.weights)
        y = y + seen @ constant("feedthrough", decoder.feedthrough) if seen.size else y
        y = _corrected("decoder", decoder.correction, y.named("fitted"), join(z, seen))
    elif type(decoder) is MlpDecoder:
        y = _perceptron("decoder", decoder.layers, join(z, seen))
    else:
        y = Node("foreign", math.prod(scaling.shape), (join(z, seen),), Foreign(decoder, (), (z.size,)))
    if scaling.compressed:
        y = Node("matmul_transposed", scaling.mean.numel(), (y.named("y"), constant("modes", scaling.modes)))
    x = y * constant("scale", scaling.scale) + constant("mean", scaling.mean)
    return Function("decode", "The responses, flattened, at a state and an input.", (state, u), x)


def _inputs(model: Model, visible: bool) -> tuple[Node, Node]:
    """The inputs, and what a network sees of them."""
    u, scaling = argument("u", len(model.signals.input_names)), model.scaling
    if not (visible and u.size):
        return u, argument("nothing", 0)
    scaled = (u - constant("input_mean", scaling.input_mean)) / constant("input_scale", scaling.input_scale)
    return u, scaled.apply("single").named("seen")


def _basis(owner: str, basis: Basis, points: Node) -> Node:
    def table(name: str, values: Tensor) -> Node:
        return constant(f"{owner}_{name}", values)

    placed = ((points - table("mean", basis.mean)) @ table("whitening", basis.whitening)).named("placed")
    parts = [Node("monomials", len(basis.factors), (placed, table("factors", basis.factors)))]
    if len(basis.centres):
        scaled = placed / table("width", basis.width.expand(placed.size))
        parts.append(Node("gaussians", len(basis.centres), (scaled, table("centres", basis.centres / basis.width))))
        parts[1].named("bumps")
    return join(*parts).named("basis")


def _corrected(owner: str, correction: Correction, fitted: Node, seen: Node) -> Node:
    if not any(torch.any(parameter) for parameter in correction.layers[-1].parameters()):
        return fitted
    change = _perceptron(owner, correction.layers, seen).named("correction")
    return fitted + change * constant(f"{owner}_gain", correction.gain)


def _perceptron(owner: str, layers: nn.Sequential, values: Node) -> Node:
    linear: list[Any] = list(layers)[::2]
    for number, layer in enumerate(linear, start=1):
        values = values @ constant(f"{owner}_w{number}", layer.weight.T) + constant(f"{owner}_b{number}", layer.bias)
        if number < len(linear):
            values = values.apply("elu").named(f"hidden{number}")
    return values
