"""The expressions of a user's equation, rewritten in the term language."""

import ast
import math
from collections.abc import Callable

import numpy as np

from flare.dynamics.program import FUNCTIONS
from flare.errors import suggest
from flare.identify.families.equation.text import Line
from flare.identify.solvers.template.algebra import NOTHING, Sum, expanded
from flare.identify.solvers.template.form import NAME

# The stand-in for the derivative that an equation is solved for.
HIGHEST = "_highest"
# Each function with the number of its arguments.
_ARGUMENTS = dict.fromkeys([*FUNCTIONS, "sqrt", "tan"], 1) | {"min": 2, "max": 2}
_OTHER_NAMES = {"ln": "log", "sgn": "sign", "fabs": "abs", "clip": "min", "sat": "min", "relu": "max"}
_SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_LARGEST_POWER = 16


def rewritten(line: Line, tree: ast.expr, value: Callable[[str, ast.expr | None], str], signals: set[str]) -> str:
    """An expression in the term language.

    A root or a broken power of a negative number is zero, so that a tank may run empty within one integration step.

    Args:
        line: Where it stands.
        tree: The expression.
        value: Gives the text for a name and, for `name(t - lag)`, the lag.
        signals: The names that may be written as functions of time.
    """

    def visit(node: ast.expr) -> str:
        match node:
            case ast.Constant(value=number):
                return repr(number)
            case ast.Name(id=name):
                return value(name, None)
            case ast.UnaryOp(op=op, operand=operand):
                return f"(-{visit(operand)})" if isinstance(op, ast.USub) else visit(operand)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return power(visit(left), visit(right))
            case ast.BinOp(left=left, op=op, right=right):
                return f"({visit(left)} {_SIGNS[type(op)]} {visit(right)})"
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                return call(name, arguments)
        raise line.mistake("it holds something that is no expression. Commas part the arguments of min and max only.")

    def call(name: str, arguments: list[ast.expr]) -> str:
        if name.rstrip("'") in signals and name not in _ARGUMENTS:
            match arguments:
                case [ast.Name(id="t")]:
                    return value(name, None)
                case [ast.BinOp(left=ast.Name(id="t"), op=ast.Sub(), right=lag)]:
                    return value(name, lag)
            raise line.mistake(f"write a product as {name}*(...), and a dead time as {name}(t - lag).")
        if (function := name.lower()) not in _ARGUMENTS:
            advice = suggest(_OTHER_NAMES.get(function, name), _ARGUMENTS)
            raise line.mistake(f"{name} is no function. {advice} For a product, write {name}*(...).")
        if len(arguments) != (count := _ARGUMENTS[function]):
            raise line.mistake(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        inside = ", ".join(map(visit, arguments))
        if function == "sqrt":
            return power(inside, "0.5")
        return f"(sin({inside})/cos({inside}))" if function == "tan" else f"{function}({inside})"

    def power(base: str, exponent: str) -> str:
        number = multiplied_out(exponent).number
        if number is not None and not abs(number) <= _LARGEST_POWER:
            raise line.mistake(f"the power {number:g} is too large. The limit is {_LARGEST_POWER}.")
        if number is not None and number % 1 == 0:
            return f"({base}**{int(number)})"
        base = base if _never_negative(multiplied_out(base)) else f"max({base}, 0)"
        return f"exp({exponent}*log({base} + {NOTHING}))" if number is None else f"({base}**{number})"

    return visit(tree)


@np.errstate(all="ignore")
def multiplied_out(text: str) -> Sum:
    return expanded(text, {name: name for name in NAME.findall(text)}, {})


def finite(line: Line, text: str) -> str:
    """`text`, unless its numbers alone already make it infinite or undefined."""
    total = multiplied_out(text)
    if not all(map(math.isfinite, total.terms.values())) or {"inf", "nan"} & set(NAME.findall(str(total))):
        raise line.mistake("it divides by zero, or takes the root or the logarithm of a negative number.")
    return text


def solved(line: Line, name: str, difference: str) -> str:
    """The value of `HIGHEST`, which the user calls `name`, at which `difference` is zero."""
    factor, rest = list[tuple](), list[tuple]()
    for monomial, number in multiplied_out(difference).terms.items():
        others = tuple(part for part in monomial if part != (HIGHEST, 1))
        if HIGHEST in str(others):
            raise line.mistake(f"it cannot be solved for {name}, which may only be multiplied by other things.")
        (rest if others == monomial else factor).append((others, -number if others == monomial else number))
    if not factor:
        raise line.mistake(f"{name} cancels out of it.")
    return f"({Sum(rest)})/({Sum(factor)})"


def _never_negative(total: Sum) -> bool:
    return all(
        number > 0 and all(power % 2 == 0 or name.startswith(("abs(", "exp(")) for name, power in monomial)
        for monomial, number in total.terms.items()
    )
