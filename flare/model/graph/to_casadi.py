"""A model as CasADi functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import numpy as np

from flare.dynamics.operations import CALLS
from flare.dynamics.spline import Spline
from flare.model.forecaster import Forecaster
from flare.model.graph.description import Description, describe, response
from flare.model.graph.networks import doubling_matrix
from flare.model.graph.nodes import Expressions, Node
from flare.model.inputs import in_transit

# Keeps the slope of a root finite at zero, where a solver would otherwise meet 0 * inf.
_TINY = 1e-100


class CasadiModel(NamedTuple):
    """Functions of the state `x` and the input `u`, in the user's units.

    `x` is the observer's `state`: that of the equation, and then the past inputs that dead times still hold.

    Attributes:
        rate: The derivative of `x` by time. That of the past inputs is zero, as they move only from sample to sample.
        step: `x` one sample later, with `u` held until then.
        output: The responses, flattened. Angles are not wrapped.
        states: The names of the entries of `x`. Likewise `inputs` and `outputs`.
        dt: The sampling interval.
    """

    rate: casadi.Function
    step: casadi.Function
    output: casadi.Function
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    dt: float


def translated(model: Forecaster) -> CasadiModel:
    """See `Model.to_casadi`."""
    description = describe(model)
    decoder = response(model)
    decoder.refuse_foreign("CasADi")
    equation, signals = model.equation, model.signals
    n = len(equation.states)
    past = in_transit(equation)
    x = casadi.SX.sym("x", n + len(past))
    u = casadi.SX.sym("u", len(equation.inputs))
    line = {(0, column): u[column] for column in range(u.numel())} | {key: x[n + at] for at, key in enumerate(past)}
    acting = [sum(w * line[lag, column] for lag, w in taps.items()) for column, taps in enumerate(description.taps)]

    def rate(state: Any) -> Any:
        terms = _column(_expressions(description.terms, [*casadi.vertsplit(state), *acting]))
        highest = casadi.sparsify(casadi.DM(description.coefficients.T)) @ terms if terms.numel() else None
        rates = casadi.vertsplit(state)[equation.dimension :]
        return _column([*rates, casadi.SX.zeros(equation.dimension) if highest is None else highest])

    values = dict(zip(decoder.arguments, (x[:n], u), strict=True))
    for node in decoder.nodes():
        if node not in values:
            values[node] = _value(node, [values[operand] for operand in node.operands])
    results = {
        "rate": _column([rate(x[:n]), casadi.SX.zeros(len(past))]),
        "step": _column([_stepped(description, rate, x[:n], equation.dt), *(line[lag - 1, at] for lag, at in past)]),
        "output": _column([values[decoder.result]]),
    }
    functions = {name: casadi.Function(name, [x, u], [one], ["x", "u"], [name]) for name, one in results.items()}
    labels = [name or state for name, state in zip(equation.names, equation.states, strict=False)] or equation.states
    states = [name + "'" * order for order in range(equation.order) for name in labels[: equation.dimension]]
    states += [f"{signals.input_names[column]}[-{lag}]" for lag, column in past]
    names = [*signals.input_names], [*signals.response_names]
    return CasadiModel(functions["rate"], functions["step"], functions["output"], states, *names, equation.dt)


def _column(parts: list[Any]) -> Any:
    return casadi.densify(casadi.vertcat(casadi.SX(0, 1), *parts))


def _stepped(description: Description, rate: Callable, state: Any, dt: float) -> Any:
    point = casadi.SX.sym("state", state.numel())
    slope = rate(point)
    h = dt / description.substeps
    for _ in range(description.substeps):
        slopes: list[Any] = []
        for weights in description.tableau:
            moved = state + h * sum(weight * one for weight, one in zip(weights, slopes, strict=True))
            if len(slopes) < len(description.tableau) - 1:
                slopes.append(casadi.substitute(slope, point, moved))
        state = moved
    return state


class _Term(NamedTuple):
    value: Any

    def __add__(self, other: Any) -> "_Term":
        return _Term(self.value + other.value)

    def __mul__(self, other: Any) -> "_Term":
        return _Term(self.value * other.value)

    def __pow__(self, exponent: float) -> "_Term":
        return _Term((self.value + _TINY if exponent % 1 else self.value) ** exponent)


def _expressions(expressions: Expressions, values: list[Any]) -> list[Any]:
    def call(function: str | Spline, *arguments: _Term) -> _Term:
        if isinstance(function, Spline):
            return _Term(_spline(function, arguments[0].value))
        return _Term(getattr(casadi, CALLS[function].casadi)(*(one.value for one in arguments)))

    terms = expressions.translated([_Term(one) for one in values], lambda number: _Term(casadi.SX(number)), call)
    return [term.value for term in terms]


def _spline(spline: Spline, x: Any) -> Any:
    """The polynomial of the interval that `x` is in. CasADi's own splines have neither straight ends nor SX."""
    place = (x - spline.low) / spline.spacing
    below, *others = spline.polynomials().tolist()
    value = below[0] + below[1] * place
    for joint, (a, b, c, d) in enumerate(others):
        f = place - joint
        value = casadi.if_else(f >= 0, a + f * (b + f * (c + f * d)), value)
    return value


def _value(node: Node, operands: list[Any]) -> Any:
    """A node as a column, or as an array if it is a constant."""
    match node.operation, operands:
        case "constant", _:
            return node.value.astype(float) if node.value.dtype.kind == "f" else node.value
        case "add", [a, b]:
            return a + casadi.SX(b)
        case "subtract", [a, b]:
            return a - casadi.SX(b)
        case "multiply", [a, b]:
            return a * casadi.SX(b)
        case "divide", [a, b]:
            return a / casadi.SX(b)
        case "matmul", [a, matrix]:
            return casadi.DM(matrix.T) @ a
        case "matmul_transposed", [a, matrix]:
            return casadi.DM(matrix) @ a
        case "join", parts:
            return _column(parts)
        case "part", [a]:
            return a[node.value : node.value + node.size]
        case "take", [a, indices]:
            return a[indices.tolist()]
        case "elu", [a]:
            return casadi.if_else(a > 0, a, casadi.exp(casadi.fmin(a, 0)) - 1)
        case "monomials", [a, factors]:
            padded = _column([1, a])
            product = casadi.SX.ones(node.size)
            for indices in factors.T.tolist():
                product = product * padded[indices]
            return product
        case "gaussians", [a, centres]:
            return casadi.exp(-casadi.sum2((casadi.repmat(a.T, len(centres), 1) - casadi.DM(centres)) ** 2) / 2)
        case "double", [a, weights, bias]:
            return casadi.DM(doubling_matrix(weights, node.value)) @ a + np.repeat(bias, node.size // len(bias))
        case "outputs", [a]:
            return _column(_expressions(node.value, casadi.vertsplit(a)))
    raise ValueError(f"A decoder holds the operation {node.operation}, which has no form in CasADi.")
