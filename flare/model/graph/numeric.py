"""The decoder in NumPy and in double precision, for a few points at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flare.dynamics.operations import CALLS
from flare.dynamics.spline import Spline
from flare.model.forecaster import Forecaster
from flare.model.graph.description import response
from flare.model.graph.nodes import Expressions, Node

# A decoder is affine if a plane fits it to rounding at points that are this far out, in sizes of the states.
_REACHES = (0.1, 1.0, 3.0, 1e3)
_ROUNDING = 1e-11
_PROBES = 4


def _monomials(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones((len(values), 1)), values], axis=1)[:, factors].prod(2)


def _gaussians(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    squares = np.einsum("ij,ij->i", values, values)[:, None] + np.einsum("ij,ij->i", centres, centres)
    return np.exp(np.maximum(values @ centres.T - squares / 2, -100.0))


_OPERATIONS: dict[str, Callable] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "matmul": np.matmul,
    "matmul_transposed": lambda values, matrix: values @ matrix.T,
    "join": lambda *parts: np.concatenate(parts, axis=1),
    "elu": lambda values: np.maximum(values, np.expm1(np.minimum(values, 0))),
    "monomials": _monomials,
    "gaussians": _gaussians,
}


class Readout:
    """From states (points, n) and inputs (points, inputs) or (inputs,) to the flattened responses, never wrapped.

    Attributes:
        affine: If the decoder is affine, its slopes by the states and by the inputs, and its offset.
        size: About how many multiplications one point takes.
    """

    def __init__(self, model: Forecaster) -> None:
        self._model = model
        self._function = response(model)
        nodes = self._function.nodes()
        self._constants = {node: node.value for node in nodes if node.operation == "constant"}
        self._steps = [(node, _operation(node)) for node in nodes if node.operands]
        self._in_torch = not all(operation for _, operation in self._steps)
        self.affine: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        if not self._in_torch:
            self.affine = self._plane()
        self.size = sum(one.size for one in self.affine or self._constants.values())

    def __call__(self, states: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self.affine:
            by_states, by_inputs, offset = self.affine
            return states @ by_states + (u @ by_inputs + offset)
        u = np.broadcast_to(u, (len(states), u.shape[-1]))
        if self._in_torch:  # convolutions, and the networks of plugins
            return self._model.decode(states, u).reshape(len(states), -1)
        values = self._constants | dict(zip(self._function.arguments, (states, u), strict=True))
        for node, operation in self._steps:
            values[node] = operation(*[values[operand] for operand in node.operands])
        return values[self._function.result]

    @np.errstate(all="ignore")
    def _plane(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        model = self._model
        n = len(model.state_size)
        middle = np.concatenate([model.state_range.mean(0).tolist(), model.scaling.input_mean.tolist()])
        sizes = np.concatenate([model.state_size, model.scaling.input_scale.tolist()])

        def at(offsets: np.ndarray) -> np.ndarray:
            return self(*np.hsplit(middle + offsets * sizes, [n]))

        centre = at(np.zeros((1, len(sizes))))[0]
        slopes = (at(_REACHES[-1] * np.eye(len(sizes))) - centre) / _REACHES[-1]
        draws = np.random.default_rng(0).normal(size=(_PROBES, len(sizes)))
        for reach in _REACHES:
            allowed = _ROUNDING * (np.abs(centre) + (1 + reach) * np.abs(slopes).sum(0))
            if not (np.abs(at(reach * draws) - centre - reach * draws @ slopes) <= allowed).all():
                return None
        slopes = slopes / sizes[:, None]
        return slopes[:n], slopes[n:], centre - middle @ slopes


def _operation(node: Node) -> Any:
    if node.operation == "part":
        return lambda values: values[:, node.value : node.value + node.size]
    if node.operation == "outputs":
        return _outputs(node.value)
    return _OPERATIONS.get(node.operation)


@dataclass
class _Formula:
    """An expression as a function of the variables (variables, points), so that its text is parsed only once."""

    at: Callable

    def __add__(self, other: "_Formula") -> "_Formula":
        return _Formula(lambda values: self.at(values) + other.at(values))

    def __mul__(self, other: "_Formula") -> "_Formula":
        return _Formula(lambda values: self.at(values) * other.at(values))

    def __pow__(self, exponent: float) -> "_Formula":
        return _Formula(lambda values: self.at(values) ** float(exponent))


def _outputs(expressions: Expressions) -> Callable:
    def number(value: float) -> _Formula:
        return _Formula(lambda _: np.float64(value))

    def variable(index: int) -> _Formula:
        return _Formula(lambda values: values[index])

    def call(function: str | Spline, *arguments: _Formula) -> _Formula:
        apply = _piecewise(function) if isinstance(function, Spline) else CALLS[function].value
        return _Formula(lambda values: apply(*[one.at(values) for one in arguments]))

    formulas = expressions.translated([variable(index) for index in range(len(expressions.variables))], number, call)

    def outputs(values: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), len(formulas)))
        for index, formula in enumerate(formulas):
            out[:, index] = formula.at(values.T)
        return out

    return outputs


def _piecewise(spline: Spline) -> Callable:
    polynomials = spline.polynomials().T
    joints = np.arange(polynomials.shape[1] - 1)
    origins = np.concatenate([[0], joints])

    def value(x: np.ndarray) -> np.ndarray:
        place = (x - spline.low) / spline.spacing
        index = joints.searchsorted(place, "right")
        f = place - origins[index]
        a, b, c, d = polynomials[:, index]
        return a + f * (b + f * (c + f * d))

    return value
