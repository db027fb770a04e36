"""Expressions on vectors. Each format translates these few operations, and knows nothing of the networks."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from flare.dynamics.program import translate
from flare.dynamics.spline import Spline
from flare.errors import FlareError


@dataclass(eq=False)
class Node:
    """A vector of float64, or a batch of such.

    Attributes:
        operation: `argument`, `constant`, `add`, `subtract`, `multiply`, `divide`, `matmul`, `matmul_transposed`,
            `join`, `part`, `single` (round to float32, where the model does), `elu`, `monomials` and `gaussians` (as in
            `Basis`), `take` (by indices), `halve` and `double` (the conv networks' layers), `outputs` (the output
            equation), `wrap` (angles, by their periods and origins), or `foreign`.
        size: The length of the vector.
        operands: What the operation works on.
        value: A constant's array, where a `part` starts, the shape that a convolution takes, the `Expressions` of
            `outputs`, or a `foreign` module.
        name: What generated code calls it.
    """

    operation: str
    size: int
    operands: tuple["Node", ...] = ()
    value: Any = field(default=None, repr=False)
    name: str = ""

    def __add__(self, other: "Node") -> "Node":
        return Node("add", self.size, (self, other))

    def __sub__(self, other: "Node") -> "Node":
        return Node("subtract", self.size, (self, other))

    def __mul__(self, other: "Node") -> "Node":
        return Node("multiply", self.size, (self, other))

    def __truediv__(self, other: "Node") -> "Node":
        return Node("divide", self.size, (self, other))

    def __matmul__(self, matrix: "Node") -> "Node":
        return Node("matmul", matrix.size, (self, matrix))

    def __getitem__(self, span: slice) -> "Node":
        start, stop, _ = span.indices(self.size)
        return self if stop - start == self.size else Node("part", stop - start, (self,), start)

    def apply(self, operation: str) -> "Node":
        return Node(operation, self.size, (self,))

    def named(self, name: str) -> "Node":
        self.name = self.name or name
        return self


class Expressions(NamedTuple):
    """Texts in the term language, the names of their variables, and the fitted functions that they call."""

    texts: Sequence[str]
    variables: Sequence[str]
    functions: Mapping[str, Spline]

    def translated(self, values: Sequence[Any], number: Callable, call: Callable) -> list[Any]:
        """As `translate`, with `values` for the variables. `call` gets a `Spline` in place of a fitted one's name."""

        def function(name: str, *arguments: Any) -> Any:
            return call(self.functions.get(name, name), *arguments)

        variables = dict(zip(self.variables, values, strict=True))
        return [translate(text, variables, number, function, self.functions) for text in self.texts]


class Function(NamedTuple):
    name: str
    summary: str
    arguments: tuple[Node, ...]
    result: Node

    def nodes(self) -> list[Node]:
        """All that the result depends on, each after its operands."""
        ordered: dict[Node, None] = {}

        def visit(node: Node) -> None:
            if node not in ordered:
                for operand in node.operands:
                    visit(operand)
                ordered[node] = None

        visit(self.result)
        return list(ordered)

    def refuse_foreign(self, format: str) -> None:
        for node in (node for node in self.nodes() if node.operation == "foreign"):
            raise FlareError(
                f"The {format} format holds only FLARE's own networks, and this model has a "
                f"{type(node.value.network).__name__}, which only torch can translate. Use --format onnx."
            )


def argument(name: str, size: int) -> Node:
    return Node("argument", size, name=name)


def constant(name: str, values: Tensor) -> Node:
    array = np.ascontiguousarray(values.numpy(force=True))
    return Node("constant", array.shape[-1], value=array, name=name)


def join(*parts: Node) -> Node:
    parts = tuple(part for part in parts if part.size)
    return parts[0] if len(parts) == 1 else Node("join", sum(part.size for part in parts), parts)
