"""The one description of a model from which every format is generated."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from flare.dynamics.equation import DIVERGED
from flare.dynamics.forcing import delay_taps
from flare.dynamics.spline import Spline
from flare.errors import FlareError, FlareWarning
from flare.model.forecaster import Forecaster
from flare.model.graph import networks
from flare.model.graph.nodes import Expressions, Function, Node, argument, constant, join
from flare.networks.base import Layout
from flare.networks.expression import ExpressionDecoder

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
    """A model as functions on vectors, the active terms of its equation, and its integrator.

    Attributes:
        scaled: With a refined first state, the responses as the networks see them.
        observe: With a refined first state, `decode` to those scaled responses.
        splines: Every fitted function. Generated code calls them by their place here, never by the user's names.
        taps: For each input, its dead time as a filter `{lag: weight}`.
        angles: Whether some responses are wrapped angles.
    """

    features: Function
    encode: Function
    decode: Function
    scaled: Function | None
    observe: Function | None
    terms: Expressions
    coefficients: np.ndarray
    splines: list[Spline]
    taps: list[dict[int, float]]
    angles: bool
    tableau: list[list[float]]
    substeps: int
    limit: float

    @property
    def functions(self) -> tuple[Function, ...]:
        return tuple(filter(None, (self.features, self.encode, self.decode, self.scaled, self.observe)))

    def constants(self) -> dict[str, np.ndarray]:
        return {node.name: node.value for one in self.functions for node in one.nodes() if node.operation == "constant"}

    @property
    def outputs(self) -> Expressions | None:
        """The output equation, if the decoder is one."""
        return next((node.value for node in self.decode.nodes() if node.operation == "outputs"), None)

    def refuse_foreign(self, format: str) -> None:
        for function in self.functions:
            function.refuse_foreign(format)


def describe(model: Forecaster) -> Description:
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
    spelled = equation.spelled()
    terms = Expressions([spelled[index] for index in used], equation.variables, equation.functions)
    splines = list(dict.fromkeys([*equation.functions.values(), *getattr(model.decoder, "splines", {}).values()]))
    taps = [delay_taps(lag, equation.interpolation) for lag in equation.lags]
    x, angles = argument("x", model.scaling.mean.numel()), bool(model.scaling.periods.any())
    scaled = Function("scaled", "The responses as the networks see them.", (x,), _scaled(model, x).apply("single"))
    decode, observe = _decoding(model)
    fitted = (scaled, observe) if model.refinement else (None, None)
    parts: tuple[Any, ...] = (*_encoding(model), decode, *fitted, terms, coefficients[used], splines, taps, angles)
    return Description._make([*parts, tableau, substeps, float(DIVERGED * equation.magnitude)])


def _scaled(model: Forecaster, x: Node) -> Node:
    y = (x - constant("mean", model.scaling.mean)) / constant("scale", model.scaling.scale)
    return y @ constant("modes", model.scaling.modes) if model.scaling.compressed else y


def _encoding(model: Forecaster) -> tuple[Function, Function]:
    scaling, equation = model.scaling, model.equation
    x = argument("x", scaling.mean.numel())
    u, seen = _inputs(model, model.past_inputs)
    y = _scaled(model, x).apply("single").named("y")
    layout = Layout(scaling.shape, model.window, equation.dimension, len(equation.states), seen.size)
    features, window, state = networks.encoding(model.encoder, layout, y, seen)
    state = state * constant("state_scale", model.state_scale)
    return (
        Function("features", "What the encoder keeps of one sample of the responses and the inputs.", (x, u), features),
        Function("encode", "The state, from the features of a window, joined oldest first.", (window,), state),
    )


def response(model: Forecaster) -> Function:
    """The decoder in double precision throughout, and with angles that are not wrapped."""
    state, u, x, _ = _decoded(model, rounded=False)
    return Function("respond", "The responses, flattened and not wrapped, at a state and an input.", (state, u), x)


def _decoding(model: Forecaster) -> tuple[Function, Function]:
    """From a state and an input to the responses, and to the scaled responses."""
    scaling = model.scaling
    state, u, x, y = _decoded(model, rounded=True)
    if scaling.periods.any():
        x = Node("wrap", x.size, (x, constant("periods", scaling.periods), constant("origins", scaling.origins)))
    return (
        Function("decode", "The responses, flattened, at a state and an input.", (state, u), x),
        Function("observe", "The scaled responses at a state and an input.", (state, u), y),
    )


def _decoded(model: Forecaster, rounded: bool) -> tuple[Node, Node, Node, Node]:
    """The state, the input, the responses and the scaled responses. A network's arguments may be `rounded`."""
    scaling, decoder = model.scaling, model.decoder
    state = argument("state", len(model.equation.states))
    u, seen = _inputs(model, model.feedthrough, rounded)
    z = state[: model.equation.dimension]
    if type(decoder) is ExpressionDecoder:
        outputs = Expressions(decoder.expressions, decoder.variables, decoder.splines)
        x = Node("outputs", len(outputs.texts), (join(z, u if seen.size else seen),), outputs)
        return state, u, x, _scaled(model, x)
    z = z.apply("single") if rounded else z
    x = y = networks.decoding(decoder, scaling.shape, z.named("z"), seen).named("y")
    if scaling.compressed:
        x = Node("matmul_transposed", scaling.mean.numel(), (y, constant("modes", scaling.modes)))
    return state, u, x * constant("scale", scaling.scale) + constant("mean", scaling.mean), y


def _inputs(model: Forecaster, visible: bool, rounded: bool = True) -> tuple[Node, Node]:
    """The inputs, and what a network sees of them."""
    u, scaling = argument("u", len(model.signals.input_names)), model.scaling
    if not (visible and u.size):
        return u, argument("nothing", 0)
    scaled = (u - constant("input_mean", scaling.input_mean)) / constant("input_scale", scaling.input_scale)
    return u, (scaled.apply("single") if rounded else scaled).named("seen")
