"""Terms written as expressions, compiled to a list of operations that torch and the fused kernel can both run.

Expressions are parsed into a syntax tree and translated node by node. They are never evaluated as Python.
"""

import ast
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flare.dynamics.operations import (
    ABS,
    ADD,
    AFFINE,
    CONSTANT,
    FUNCTIONS,
    MULTIPLY,
    PARAMETER,
    POWER,
    SPLINE,
    function_of,
)
from flare.dynamics.spline import Spline, blend
from flare.errors import FlareError, suggest

_ARITHMETIC: dict[type, Callable] = {ast.Add: operator.add, ast.Mult: operator.mul}
_LONGEST = 5000


def translate(
    text: str, variables: Mapping[str, Any], number: Callable, function: Callable, fitted: Collection[str] = ()
) -> Any:
    """Build an expression from `variables`, `number(value)` and `function(name, *arguments)` with +, * and **.

    `function` gets a name in `operations.CALLS` or one of the `fitted` functions. `min` and `max` have two arguments.
    """

    def visit(node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return number(value)
            case ast.Name(id=name):
                if name not in variables:
                    raise FlareError(f"The term {text!r} uses the unknown name {name!r}. {suggest(name, variables)}")
                return variables[name]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return number(-1) * visit(operand)
            case ast.BinOp(left=left, op=ast.Add() | ast.Mult() as op, right=right):
                return _ARITHMETIC[type(op)](visit(left), visit(right))
            case ast.BinOp(left=left, op=ast.Sub(), right=right):
                return visit(left) + number(-1) * visit(right)
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return visit(left) * visit(right) ** -1
            case ast.BinOp(left=left, op=ast.Pow(), right=right) if (exponent := _exponent(right)) is not None:
                return visit(left) ** exponent
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in fitted:
                return function(name, visit(argument))
            case ast.Call(func=ast.Name(id="min" | "max" | "Min" | "Max" as name), args=[left, right], keywords=[]):
                return function(name.lower(), visit(left), visit(right))
            case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
                return visit(argument) ** 0.5
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name.lower() in FUNCTIONS:
                return function(name.lower(), visit(argument))
        raise FlareError(
            f"The term {text!r} holds {ast.unparse(node)!r}, which is not allowed. A term is made of numbers, "
            f"variables, + - * /, powers of at most 16 and the functions {', '.join(FUNCTIONS)}, sqrt, min and max."
        )

    if len(text) > _LONGEST:
        raise FlareError(f"The term {text[:40]!r}... is longer than {_LONGEST} characters. Split it.")
    try:
        return visit(ast.parse(text.replace("^", "**").strip(), mode="eval").body)
    except (SyntaxError, RecursionError) as error:
        raise FlareError(f"The term {text!r} is not an expression. Write it like 'abs(z1)*u1'.") from error


def _exponent(node: ast.expr) -> float | None:
    match node:
        case ast.Constant(value=int() | float() as value) if abs(value) <= 16:
            return value
        case ast.UnaryOp(op=ast.USub(), operand=operand) if (positive := _exponent(operand)) is not None:
            return -positive
    return None


class _Register:
    def __init__(self, program: "Program", index: int) -> None:
        self.program, self.index = program, index

    def __add__(self, other: "_Register") -> "_Register":
        return self.program.emit(ADD, *sorted((self.index, other.index)))

    def __mul__(self, other: "_Register") -> "_Register":
        return self.program.emit(MULTIPLY, *sorted((self.index, other.index)))

    def __pow__(self, exponent: float) -> "_Register":
        if exponent == int(exponent) >= 1:
            return self if exponent == 1 else self ** (exponent - 1) * self
        return self.program.emit(POWER, self.index, value=exponent)


class Program:
    """Operations that compute `terms`. The registers hold `variables`, then the result of each operation.

    Args:
        terms: Expressions.
        variables: The names of the states and the inputs.
        constants: Named constants inside the terms, with their values.
        functions: Fitted functions of one variable that the terms call.
        forms: Named affine forms that the terms use, each as the weight of every variable and then an offset.

    Attributes:
        operations: (operations, 3), each a code and the registers of its two operands. The second operand of
            `PARAMETER`, `SPLINE` and `AFFINE` is a place in `inner` instead.
        values: (operations,), an operation's number, exponent, or count of spline coefficients or of variables.
        outputs: (terms,), the register of each term.
        inner: The constants, each function's coefficients and each form's weights: all that can be fitted in the terms.
    """

    def __init__(
        self,
        terms: Sequence[str],
        variables: Sequence[str],
        constants: Mapping[str, float] | None = None,
        functions: Mapping[str, Spline] | None = None,
        forms: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        constants, self._functions = constants or {}, functions or {}
        self._first = len(variables)
        self._known: dict[tuple[int, int, int, float], int] = {}
        self._places, inner = {}, list(constants.values())
        for name, spline in self._functions.items():
            self._places[name] = len(inner)
            inner += spline.coefficients
        registers = {name: _Register(self, index) for index, name in enumerate(variables)}
        registers |= {name: self.emit(PARAMETER, right=index) for index, name in enumerate(constants)}
        for name, weights in (forms or {}).items():
            registers[name] = self.emit(AFFINE, right=len(inner), value=len(variables))
            inner += weights
        self.inner = np.array(inner, dtype=np.float64)
        results = [translate(term, registers, self._number, self._call, self._functions) for term in terms]
        self.outputs = np.array([result.index for result in results], dtype=np.int64)
        self.operations = np.array([key[:3] for key in self._known], dtype=np.int64).reshape(-1, 3)
        self.values = np.array([key[3] for key in self._known], dtype=np.float64)

    def emit(self, code: int, left: int = 0, right: int = 0, value: float = 0.0) -> _Register:
        """The register of an operation, which is added unless the program has it already."""
        return _Register(self, self._known.setdefault((code, left, right, value), self._first + len(self._known)))

    def _number(self, value: float) -> _Register:
        return self.emit(CONSTANT, value=value)

    def _call(self, name: str, x: _Register, y: _Register | None = None) -> _Register:
        if y is not None:  # max and min are (x + y + |x - y|) / 2 and (x + y - |x - y|) / 2
            gap = self.emit(ABS, (x + self._number(-1) * y).index)
            return self._number(0.5) * (x + y + (gap if name == "max" else self._number(-1) * gap))
        if spline := self._functions.get(name):
            place = (x + self._number(-spline.low)) * self._number(1 / spline.spacing)
            return self.emit(SPLINE, place.index, self._places[name], len(spline.coefficients))
        return self.emit(FUNCTIONS[name].code, x.index)

    def __call__(self, variables: Tensor, inner: Tensor | None = None) -> Tensor:
        """The terms (..., terms) at `variables` (..., variables). `inner` stands in for the program's own."""
        if inner is None:
            inner = variables.new_tensor(self.inner)
        registers = list(variables.unbind(-1))
        for code, left, right, value in self._known:
            if code == MULTIPLY:
                registers.append(registers[left] * registers[right])
            elif code == ADD:
                registers.append(registers[left] + registers[right])
            elif code == CONSTANT:
                registers.append(torch.full_like(registers[0], value))
            elif code == POWER:
                registers.append(registers[left] ** value)
            elif code == PARAMETER:
                registers.append(inner[right].expand_as(registers[0]))
            elif code == SPLINE:
                registers.append(_spline(registers[left], inner[right : right + int(value)]))
            elif code == AFFINE:
                registers.append(variables @ inner[right : right + int(value)] + inner[right + int(value)])
            else:
                registers.append(getattr(torch, function_of(code).numpy)(registers[left]))
        if not len(self.outputs):
            return variables[..., :0]
        return torch.stack([registers[index] for index in self.outputs.tolist()], dim=-1)


def _spline(place: Tensor, coefficients: Tensor) -> Tensor:
    inside = place.clamp(0, len(coefficients) - 3).nan_to_num()
    first = inside.detach().long().clamp(max=len(coefficients) - 4)
    weights = blend(inside - first, place - inside)[0]
    return torch.stack([weight * coefficients[first + offset] for offset, weight in enumerate(weights)]).sum(0)
