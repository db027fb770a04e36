"""The equation as MathML, which browsers typeset offline. Each summand stands alone, so that long lines can wrap."""

import re
from functools import cache

import sympy
from markupsafe import Markup
from sympy import Expr
from sympy.core.function import AppliedUndef

from flare.model.printing import shown_outputs
from flare.model.symbolic import Equations

_MINUS = "\N{MINUS SIGN}"
_SPACE = Markup('<mspace width="0.17em"></mspace>')


def typeset(equations: Equations) -> list[tuple[Markup, list[Markup]]]:
    """For each coordinate, its highest derivative and the summands that it equals. A short output equation follows."""
    known = cache(lambda expression: term(equations, expression))

    def summands(row: dict[Expr, float]) -> list[Markup]:
        parts = []
        for index, (one, value) in enumerate(row.items()):
            factors = [_number(abs(value))] * (abs(value) != 1 or one == 1) + [known(one)] * (one != 1)
            parts.append(_sign(value < 0, first=not index) + _SPACE.join(factors))
        return parts or [_number(0)]

    lines = [
        (_symbol(equations, left), summands({equations.delayed(one): value for one, value in row.items()}))
        for left, row in zip(equations.derivatives(equations.order), equations.rows, strict=True)
    ]
    for symbol, output in shown_outputs(equations):
        row = {one: float(value) for value, one in (part.as_coeff_Mul() for part in output.as_ordered_terms())}
        measured = _tag("mtext", "\N{NO-BREAK SPACE}(measured)") if symbol in equations.states else ""
        lines.append((_symbol(equations, symbol) + measured, summands(row)))
    return lines


def term(equations: Equations, expression: Expr) -> Markup:
    """One key of `equations.rows`, as the content of a `math` element."""

    def factor(part: Expr) -> Markup:
        return _fenced(visit(part)) if part.is_Add or part.could_extract_minus_sign() else visit(part)

    def visit(part: Expr) -> Markup:
        if part.is_Symbol:
            return _symbol(equations, part.name)
        if part.is_Add:
            signed = [(one.could_extract_minus_sign(), one) for one in part.as_ordered_terms()]
            parts = (_sign(minus, not at) + visit(-one if minus else one) for at, (minus, one) in enumerate(signed))
            return _tag("mrow", *parts)
        if part.could_extract_minus_sign():
            return _tag("mrow", _sign(True, first=True), factor(-part))
        if part.is_Number:
            return _number(float(part))
        if (part.is_Mul or part.is_Pow) and (fraction := sympy.fraction(part))[1] != 1:
            return _tag("mfrac", *(_tag("mrow", visit(one)) for one in fraction))
        if part.is_Mul:
            product = _tag("mrow", _SPACE.join(map(factor, part.as_ordered_factors())))
            return _fenced(product) if part is expression and part.args[0].is_Number else product
        if part.is_Pow and float(part.exp) == 0.5:
            return _tag("msqrt", visit(part.base))
        if part.is_Pow:
            return _tag("msup", visit(part.base) if part.base.is_Symbol else _fenced(visit(part.base)), visit(part.exp))
        if isinstance(part, sympy.Abs):
            return _fenced(visit(part.args[0]), "||")
        if isinstance(part, AppliedUndef):  # a fitted function, or an input with a dead time
            return _tag("mrow", _symbol(equations, part.name), _fenced(visit(part.args[0])))
        if part.is_Function or isinstance(part, sympy.Min | sympy.Max):
            arguments = _tag("mo", ",").join(map(visit, sorted(part.args, key=lambda one: bool(one.is_Number))))
            return _tag("mrow", _tag("mi", type(part).__name__.lower()), _fenced(arguments))
        return _tag("mi", str(part))

    return factor(expression)


def _tag(name: str, *content: str) -> Markup:
    """An element. Content that is plain text is escaped."""
    return Markup("<{0}>{1}</{0}>").format(name, Markup().join(content))


def _sign(minus: bool, first: bool) -> Markup:
    if first:
        return Markup('<mo form="prefix">{}</mo>').format(_MINUS) if minus else Markup()
    return Markup('<mo form="infix">{}</mo>').format(_MINUS if minus else "+")


def _fenced(content: Markup, fences: str = "()") -> Markup:
    left, right = (Markup('<mo stretchy="false" lspace="0" rspace="0">{}</mo>').format(sign) for sign in fences)
    return _tag("mrow", left, content, right)


def _number(value: float) -> Markup:
    mantissa, _, exponent = f"{value:.4g}".partition("e")
    if not exponent:
        return _tag("mn", mantissa)
    power = _tag("msup", _tag("mn", "10"), _tag("mn", str(int(exponent)).replace("-", _MINUS)))
    return _tag("mrow", _tag("mn", f"{mantissa}\N{MULTIPLICATION SIGN}"), power)


def _symbol(equations: Equations, symbol: str) -> Markup:
    name, derivative = equations.meaning(symbol)
    if not (match := re.fullmatch(r"([A-Za-z])([0-9]*)", name)):
        return _tag("mtext", name + "\N{PRIME}" * derivative)
    letter, number = match.groups()
    base = _tag("mi", letter)
    if derivative:
        # Browsers put a true accent on top of the letter unless they have a font for mathematics. Full stops are safe.
        base = _tag("mover", base, Markup('<mtext class="dots">{}</mtext>').format("." * derivative))
    return _tag("msub", base, _tag("mn", number)) if number else base
