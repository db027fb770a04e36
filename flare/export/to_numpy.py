"""The model as one Python file that needs only NumPy."""

import base64
import inspect
import io
from pathlib import Path
from typing import Any

import numpy as np

from flare.dynamics.operations import CALLS
from flare.errors import FlareError
from flare.export.source import Language, render
from flare.files import write_text
from flare.model import estimation
from flare.model.graph.description import describe
from flare.model.graph.nodes import Function, Node
from flare.model.model import Model

# An operator's sign, and how tightly it binds.
_OPERATORS = {"add": ("+", 1), "subtract": ("-", 1), "multiply": ("*", 2), "divide": ("/", 2), "matmul": ("@", 2)}
_OPERATORS["matmul_transposed"] = _OPERATORS["matmul"]


def write(model: Model, path: Path) -> list[Path]:
    if path.suffix != ".py":
        raise FlareError(f"The numpy format is one Python file, so its name must end in .py, and {path} does not.")
    description = describe(model)
    description.refuse_foreign("numpy")
    packed = io.BytesIO()
    constants: dict[str, Any] = description.constants()
    np.savez_compressed(packed, **constants)
    text = render(
        "module.py.jinja",
        model,
        description,
        bodies=[(function, _statements(function)) for function in description.functions],
        operations={node.operation for function in description.functions for node in function.nodes()},
        weights=base64.encodebytes(packed.getvalue()).decode(),
        estimation=model.refinement and inspect.getsource(estimation).partition("import numpy as np\n")[2].strip(),
        **Language(description, "np.", {name: one.numpy for name, one in CALLS.items()}, "{}**{}").equations(),
    )
    write_text(path, text)
    return [path]


def _statements(function: Function) -> list[str]:
    steps = [node for node in function.nodes() if node.name and node.operands and node is not function.result]
    return [*(f"{node.name} = {_expression(node)}" for node in steps), f"return {_expression(function.result)}"]


def _expression(node: Node) -> str:
    if node.operation in _OPERATORS:
        sign, binding = _OPERATORS[node.operation]
        left, right = _operand(node.operands[0], binding), _operand(node.operands[1], binding + 1)
        return f"{left} {sign} {right}" + ".T" * (node.operation == "matmul_transposed")
    if node.operation == "part":
        return f"{_operand(node.operands[0], 3)}[..., {node.value}:{node.value + node.size}]"
    if node.operation == "outputs":
        return f"outputs({_operand(node.operands[0], 0)})"
    arguments = [_operand(operand, 0) for operand in node.operands] + ([str(node.value)] if node.value else [])
    return f"_{node.operation}({', '.join(arguments)})"


def _operand(node: Node, binding: int) -> str:
    if node.name:
        return "W." * (node.operation == "constant") + node.name
    loose = node.operation in _OPERATORS and _OPERATORS[node.operation][1] < binding
    return f"({_expression(node)})" if loose else _expression(node)
