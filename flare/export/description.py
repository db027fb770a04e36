"""The one description of a model from which every format is generated."""

import warnings
from typing import NamedTuple

import numpy as np

from flare.dynamics.equation import DIVERGED
from flare.errors import FlareError, FlareWarning
from flare.export import networks
from flare.export.graph import Function, Node, argument, constant
from flare.model.model import Model
from flare.networks.base import Layout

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
                f"The {format} format holds only FLARE's own networks, and this model has a "
                f"{type(node.value.network).__name__}, which only torch can translate. Use --format onnx."
            )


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
    scaling, equation = model.scaling, model.equation
    x = argument("x", scaling.mean.numel())
    u, seen = _inputs(model, model.past_inputs)
    y = (x - constant("mean", scaling.mean)) / constant("scale", scaling.scale)
    y = (y @ constant("modes", scaling.modes) if scaling.compressed else y).apply("single").named("y")
    layout = Layout(scaling.shape, model.window, equation.dimension, len(equation.states), seen.size)
    features, window, state = networks.encoding(model.encoder, layout, y, seen)
    state = state * constant("state_scale", model.state_scale)
    return (
        Function("features", "What the encoder keeps of one sample of the responses and the inputs.", (x, u), features),
        Function("encode", "The state, from the features of a window, joined oldest first.", (window,), state),
    )


def _decoding(model: Model) -> Function:
    scaling = model.scaling
    state = argument("state", len(model.equation.states))
    u, seen = _inputs(model, model.feedthrough)
    z = state[: model.equation.dimension].apply("single").named("z")
    y = networks.decoding(model.decoder, scaling.shape, z, seen).named("y")
    if scaling.compressed:
        y = Node("matmul_transposed", scaling.mean.numel(), (y, constant("modes", scaling.modes)))
    x = y * constant("scale", scaling.scale) + constant("mean", scaling.mean)
    return Function("decode", "The responses, flattened, at a state and an input.", (state, u), x)


def _inputs(model: Model, visible: bool) -> tuple[Node, Node]:
    """The inputs, and what a network sees of them."""
    u, scaling = argument("u", len(model.signals.input_names)), model.scaling
    if not (visible and u.size):
        return u, argument("nothing", 0)
    scaled = (u - constant("input_mean", scaling.input_mean)) / constant("input_scale", scaling.input_scale)
    return u, scaled.apply("single").named("seen")
