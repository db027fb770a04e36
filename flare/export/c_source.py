"""The model as C source, which the FMU and the embedded export share."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flare.dynamics.operations import CALLS
from flare.export.source import Language
from flare.model.graph.description import Description
from flare.model.graph.nodes import Function


def model_values(description: Description, functions: Sequence[Function]) -> dict[str, Any]:
    """What the template `model.h` needs in order to hold the equation and these functions."""
    bodies, room = _bodies(functions)
    constants = {node.name: node.value for one in functions for node in one.nodes() if node.operation == "constant"}
    tables = {name: (array.dtype.kind, numbers(array)) for name, array in constants.items()}
    language = Language(description, "", {name: one.c for name, one in CALLS.items()}, "pow({}, {})")
    return {"bodies": bodies, "room": room, "tables": tables, **language.equations()}


def numbers(array: np.ndarray) -> Iterator[str]:
    values = array.ravel().tolist()
    return (", ".join(map(repr, values[start : start + 4])) for start in range(0, len(values), 4))


def _bodies(functions: Sequence[Function]) -> tuple[list[tuple[Function, list[str]]], int]:
    """The C statements of each function, and the most numbers that one of them keeps in its `work`."""
    bodies, room = [], 0
    for function in functions:
        places, statements, used = {}, [], 0
        for node in function.nodes():
            if not node.operands:
                places[node] = node.name if node.operation == "argument" else f"w_{node.name}"
                continue
            first, *others = (places[operand] for operand in node.operands)
            if node.operation == "part":
                places[node] = f"{first} + {node.value}"
                continue
            places[node] = f"work + {used}"
            if node.operation == "join":
                for operand in node.operands:
                    statements.append(f"copy(work + {used}, {operand.size}, {places[operand]});")
                    used += operand.size
                continue
            if node.operation in ("matmul", "matmul_transposed", "gaussians"):
                others.append(str(node.operands[0].size))
            elif node.operation == "monomials":
                others.append(str(node.operands[1].size))
            statements.append(f"{node.operation}({', '.join([places[node], str(node.size), first, *others])});")
            used += node.size
        statements.append(f"copy(out, {function.result.size}, {places[function.result]});")
        bodies.append((function, statements))
        room = max(room, used)
    return bodies, room
