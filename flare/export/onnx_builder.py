"""Building ONNX graphs from expressions."""

import contextlib
import io
import itertools
import logging
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper

from flare.dynamics.operations import CALLS
from flare.dynamics.spline import Spline
from flare.errors import FlareError
from flare.model.graph.nodes import Expressions, Function, Node

OPSET = 18
# The oldest file version for that set of operators, so that older runtimes open it.
_IR_VERSION = 8
_DIRECT = {"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "matmul": "MatMul"}


class Value:
    """A tensor of a graph. Arithmetic adds nodes; Python's floats are float64 and its integers int64."""

    def __init__(self, builder: "Builder", name: str) -> None:
        self.builder, self.name = builder, name

    def __add__(self, other: Any) -> "Value":
        return self.builder("Add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return self.builder("Sub", self, other)

    def __mul__(self, other: Any) -> "Value":
        return self.builder("Mul", self, other)

    def __truediv__(self, other: Any) -> "Value":
        return self.builder("Div", self, other)

    def __pow__(self, exponent: float) -> "Value":
        return self.builder("Pow", self, float(exponent))

    def span(self, start: int, stop: int | None, axis: int) -> "Value":
        return self.builder("Slice", self, [start], [2**62 if stop is None else stop], [axis])

    def at(self, index: Any, axis: int) -> "Value":
        return self.builder("Gather", self, index, axis=axis)

    def reshape(self, *shape: int) -> "Value":
        """As in ONNX, 0 keeps an axis's length."""
        return self.builder("Reshape", self, list(shape))

    def after(self, first: "Value", axis: int) -> "Value":
        return self.at(self.builder("Range", first, self.length(axis), 1), axis)

    def rows_like(self, other: "Value", axes: int) -> "Value":
        """Reshaped to the first `axes` axes of `other`, and one more for the rest."""
        shape = self.builder("Concat", self.builder("Shape", other, end=axes), [-1], axis=0)
        return self.builder("Reshape", self, shape)

    def length(self, axis: int) -> "Value":
        return self.builder("Shape", self).at(axis, 0)


class Builder:
    """One model. `translated` remembers the graphs of foreign networks, which are slow to make."""

    def __init__(self, translated: dict[Node, onnx.GraphProto]) -> None:
        self.translated = translated
        self.nodes: list[onnx.NodeProto] = []
        self.inputs: list[onnx.ValueInfoProto] = []
        self.tensors: dict[Any, TensorProto] = {}
        self._names = (f"v{number}" for number in itertools.count())

    def __call__(self, operator: str, *operands: Any, **attributes: Any) -> Value:
        names = [(one if isinstance(one, Value) else self.constant(one)).name for one in operands]
        self.nodes.append(helper.make_node(operator, names, [name := next(self._names)], **attributes))
        return Value(self, name)

    def constant(self, values: Any) -> Value:
        array = np.asarray(values)
        array = array.astype({"f": np.float64, "i": np.int64, "b": bool}[array.dtype.kind])
        key = (array.dtype.kind, array.shape, array.tobytes())
        if key not in self.tensors:
            self.tensors[key] = numpy_helper.from_array(array, next(self._names))
        return Value(self, self.tensors[key].name)

    def input(self, name: str, shape: Sequence[int | str], kind: int = TensorProto.DOUBLE) -> Value:
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return Value(self, name)

    def loop(self, count: Any, start: Value, body: Callable[[Value, Value], Value], keep: bool = False) -> Value:
        """Repeat `value = body(index, value)`. With `keep`, the result is all the new values, on a new first axis."""
        outer, self.nodes = self.nodes, []
        index, going, value = (Value(self, next(self._names)) for _ in range(3))
        result = body(index, value)
        outputs = [self("Identity", one) for one in (going, *[result] * (1 + keep))]
        info = helper.make_tensor_value_info
        scalars = [info(index.name, TensorProto.INT64, []), info(going.name, TensorProto.BOOL, [])]
        results = [info(one.name, TensorProto.DOUBLE, None) for one in (value, *outputs[1:])]
        flag = info(outputs[0].name, TensorProto.BOOL, [])
        graph = helper.make_graph(self.nodes, "body", [*scalars, results[0]], [flag, *results[1:]])
        self.nodes = outer
        last = self("Loop", count, True, start, body=graph)
        if keep:
            self.nodes[-1].output.append(name := next(self._names))
            return Value(self, name)
        return last

    def finite(self, x: Value) -> Value:
        return self("Less", self("Abs", x), np.inf)

    def function(self, function: str | Spline, x: Value, *others: Value) -> Value:
        """A function that terms may use. Runtimes have the sine in float64 more often than the cosine."""
        if isinstance(function, str):
            return self("Sin", x + math.pi / 2) if function == "cos" else self(CALLS[function].onnx, x, *others)
        polynomials, place = function.polynomials(), (x - function.low) / function.spacing
        inside = self("Where", self("Greater", place, -1.0), self("Min", place + 1.0, len(polynomials) - 1.0), 0.0)
        index = self("Cast", inside, to=TensorProto.INT64)
        f = place - self("Cast", self("Max", index - 1, 0), to=TensorProto.DOUBLE)
        a, b, c, d = (self("Gather", column, index) for column in polynomials.T)
        return a + f * (b + f * (c + f * d))

    def expressions(self, expressions: Expressions, values: Value) -> Value:
        """The texts (rows, texts) at `values` (rows, variables)."""
        columns = [values.span(at, at + 1, 1) for at in range(len(expressions.variables))]
        shape = self("Shape", columns[0])
        results = expressions.translated(columns, lambda number: self("Expand", float(number), shape), self.function)
        return self("Concat", *results, axis=1)

    def call(self, function: Function, *arguments: Value | None) -> Value:
        """`function` of matrices with one row for each vector."""
        values: dict[Node, Any] = dict(zip(function.arguments, arguments, strict=True))
        for node in function.nodes():
            if node.operation == "constant":
                values[node] = node.value
            elif node.operation != "argument":
                values[node] = self._operation(node, *(values[operand] for operand in node.operands))
        return values[function.result]

    def finish(self, name: str, result: Value, shape: Sequence[int | str]) -> onnx.ModelProto:
        if sum(len(tensor.raw_data) for tensor in self.tensors.values()) > 2e9:
            raise FlareError("This model's weights exceed the 2 GB that an ONNX file can hold. Use --format numpy.")
        self.nodes.append(helper.make_node("Identity", [result.name], [name]))
        output = helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)
        graph = helper.make_graph(self.nodes, name, self.inputs, [output], list(self.tensors.values()))
        opsets = [helper.make_opsetid("", OPSET)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="FLARE")

    def _operation(self, node: Node, x: Value, *others: Any) -> Value:
        match node.operation:
            case "matmul_transposed":
                return self("Gemm", x, others[0], transB=1)
            case "join":
                return self("Concat", x, *others, axis=1)
            case "part":
                return x.span(node.value, node.value + node.size, 1)
            case "single":
                return self("Cast", self("Cast", x, to=TensorProto.FLOAT), to=TensorProto.DOUBLE)
            case "elu":
                return self("Where", self("Greater", x, 0.0), x, self("Exp", x) - 1.0)
            case "monomials":
                padded = self("Pad", x, [0, 1, 0, 0], 1.0)
                first, *rest = (padded.at(column, 1) for column in others[0].T)
                return math.prod(rest, start=first)  # type: ignore[call-overload]
            case "gaussians":
                squares = self("ReduceSum", x * x, [1]) + (others[0] ** 2).sum(1)
                return self("Exp", self("MatMul", x, others[0].T) - squares * 0.5)
            case "take":
                return x.at(others[0], 1)
            case "halve" | "double":
                # Runtimes convolve in float32 only, as the model does.
                operands = [self("Cast", one, to=TensorProto.FLOAT) for one in (x.reshape(0, *node.value), *others)]
                operator = "Conv" if node.operation == "halve" else "ConvTranspose"
                maps = self(operator, *operands, strides=[2, 2], pads=[1] * 4)
                return self("Cast", maps.reshape(0, -1), to=TensorProto.DOUBLE)
            case "outputs":
                return self.expressions(node.value, x)
            case "wrap":
                periods, origins = others
                return x - self("Floor", (x - origins) / np.where(periods > 0, periods, 1.0)) * periods
            case "foreign":
                return self._foreign(node, x)
        return self(_DIRECT[node.operation], x, *others)

    def _foreign(self, node: Node, x: Value) -> Value:
        if node not in self.translated:
            self.translated[node] = _translate(node.value, node.operands[0].size)
        graph = onnx.compose.add_prefix_graph(self.translated[node], next(self._names) + "_")
        self.nodes += [helper.make_node("Identity", [x.name], [graph.input[0].name]), *graph.node]
        self.tensors |= {tensor.name: tensor for tensor in graph.initializer}
        return Value(self, graph.output[0].name)


def _translate(module: Any, size: int) -> onnx.GraphProto:
    """A network by way of torch's exporter, whose chatter is of no use to the user."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            example, rows = torch.zeros(2, size, dtype=torch.float64), {0: torch.export.Dim.DYNAMIC}
            program = torch.onnx.export(
                module.eval(), (example,), dynamo=True, dynamic_shapes=(rows,), opset_version=OPSET, verbose=False
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise FlareError(f"torch cannot translate the {type(module.network).__name__} to ONNX: {cause}") from error
    finally:
        logger.setLevel(level)
    assert program is not None
    return program.model_proto.graph
