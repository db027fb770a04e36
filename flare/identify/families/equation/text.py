"""The text of an equation file as statements. It is parsed into syntax trees, and never evaluated."""

import ast
import math
import re
from typing import NamedTuple

from flare.errors import FlareError

_LONGEST_LINE = 2000
_TYPOGRAPHY = {"\u2032": "'", "\u2033": "''", "\u2019": "'", "\u2212": "-", "\u00d7": "*", "\u00b7": "*"}
_TYPOGRAPHY |= {"\u2026": "...", "\u00b2": "^2", "\u00b3": "^3", "\u2264": "<=", "\u2265": ">="}
_NAME = r"`[^`]+`|[^\W\d]\w*"
_DIGITS = r"(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_NUMBER = rf"[-+]?(?:{_DIGITS}|inf)"
_TOKEN = re.compile(rf"(?P<number>{_DIGITS})|(?P<name>{_NAME})(?P<primes>'*)|(?P<sign>\.\.\.|\*\*|[-+*/^(),])|\S")
_HINT = re.compile(
    rf"(?:(?P<above>{_NUMBER})\s*<=?\s*)?(?P<name>{_NAME})\s*(?:~\s*(?P<start>{_NUMBER})\s*)?"
    rf"(?:in\s*[\[(]\s*(?P<low>{_NUMBER})\s*,\s*(?P<high>{_NUMBER})\s*[\])]|<=?\s*(?P<below>{_NUMBER})|"
    rf">=?\s*(?P<over>{_NUMBER}))?"
)
# The headings of the tables that follow a printed equation.
_TABLE = re.compile(r"constant\s+value\s+lower\s|equation\s+term\s+coefficient\s")
_FORMS = "Write an equation as x' = -k*x, a starting value as k ~ 2, and bounds as k > 0 or k in [1, 5]."


class Line(NamedTuple):
    number: int
    text: str

    def mistake(self, message: str) -> FlareError:
        shown = "".join(sign if sign.isprintable() else " " for sign in self.text[:200])
        return FlareError(f"Line {self.number} of the equation: {message}\n    {shown}")


class Statement(NamedTuple):
    """`left = right`. A name in the trees ends with its primes. `incomplete` says that `...` stood among the terms."""

    line: Line
    left: ast.expr
    right: ast.expr
    incomplete: bool


class Hint(NamedTuple):
    """What is said of a name's value: where to start, and its bounds."""

    line: Line
    start: float | None = None
    low: float = -math.inf
    high: float = math.inf


def parse(text: str) -> tuple[list[Statement], dict[str, Hint]]:
    """The equations and definitions of a text, and the hints by name. Lines and semicolons part them."""
    statements, hints = list[Statement](), dict[str, Hint]()
    in_table = False
    for number, whole in enumerate(re.split(r"\r\n?|\n", text), start=1):
        line = Line(number, whole.strip())
        if re.match(r"states\s+frequency\s+damping", line.text):
            raise line.mistake("this is a table of modes. `flare equations RUN --full` writes their equations.")
        if in_table := bool(line.text and (in_table or _TABLE.match(line.text))):
            continue
        whole = re.sub(r"^(\s*\w+) \(measured\) =", r"\1 =", whole)
        if len(whole) > _LONGEST_LINE:
            raise line.mistake("it is too long. Give parts of it names, as in drag = c*v*abs(v).")
        code = (
            re.split(r"#(?=(?:[^`]*`[^`]*`)*[^`]*$)", whole)[0]
            if "`" in whole.partition("#")[0]
            else whole.partition("#")[0]
        )
        for part in filter(str.strip, re.findall(r"(?:`[^`]*`|[^;])+", code)):
            part = re.sub(r"`[^`]*`|.", lambda found: _TYPOGRAPHY.get(found[0], found[0]), part).strip()
            if len(sides := re.split(r"(?<![<>])=(?=(?:[^`]*`[^`]*`)*[^`]*$)", part)) == 2:
                statements.append(_statement(line, *sides))
            elif len(sides) > 2:
                raise line.mistake("it has more than one =. Write one equation on each line.")
            else:
                _add_hint(line, part, hints)
    if not statements:
        raise FlareError(f"The equation's text holds no equation. {_FORMS}")
    return statements, hints


def names_in(tree: ast.expr) -> list[str]:
    """The names of values, with their primes, from left to right."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    found = [node for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    return [node.id for node in sorted(found, key=lambda node: node.col_offset)]


def _statement(line: Line, left: str, right: str) -> Statement:
    if leibniz := re.match(r"\s*d(?:\^?(2))?\s*(\w+)\s*/\s*dt", left):
        primes = "'" * int(leibniz[1] or 1)
        raise line.mistake(f"a derivative is written with primes. Did you mean {leibniz[2]}{primes}?")
    (first, open_left), (second, open_right) = (_without_dots(_tree(line, side)) for side in (left, right))
    if any(isinstance(node, ast.Constant) and node.value is ... for tree in (first, second) for node in ast.walk(tree)):
        raise line.mistake("... stands for further terms of the sum. Put it at the end, as in x' = -k*x + ...")
    return Statement(line, first, second, open_left or open_right)


def _tree(line: Line, text: str) -> ast.expr:
    """Only numbers, signs and stand-ins for the names reach Python's parser, so `lambda` is a name like any other."""
    names, tokens, before = list[str](), list[str](), ""
    for token in _TOKEN.finditer(text):
        if not token.lastgroup:
            advice = "A prime follows a name, as in x'." if token[0] == "'" else "Use + - * / ^ and round brackets."
            raise line.mistake(f"{token[0]!r} has no meaning here. {advice}")
        value = token.lastgroup != "sign"
        if before and (value or (token[0] == "(" and not re.match(_NAME, before))):
            raise line.mistake(f"a sign is missing after {before}. Did you mean {before}*{token[0]}?")
        before = token[0] if value or token[0] == ")" else ""
        if token["name"]:
            names.append(token["name"].strip("`") + token["primes"])
        if token["number"] and not float(token[0]) < 1e300:
            raise line.mistake(f"the number {token[0]} is too large.")
        tokens.append(f"_{len(names) - 1}" if token["name"] else repr(float(token[0])) if value else token[0])
    if (excess := tokens.count("(") - tokens.count(")")) != 0:
        raise line.mistake(f"a bracket is {'not closed' if excess > 0 else 'closed but never opened'}.")
    try:
        tree = ast.parse(" ".join(tokens).replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        found = f"{text.strip()!r} is not a complete expression" if tokens else "one side of = is empty"
        raise line.mistake(f"{found}. Each equation must stand on one line, with a term after each sign.") from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
    return tree


def _without_dots(tree: ast.expr) -> tuple[ast.expr, bool]:
    """A sum with zero in place of its term `...`, and whether it had one."""
    match tree:
        case ast.Constant(value=value) if value is ...:
            return ast.Constant(0.0), True
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            (left, open_left), (right, open_right) = _without_dots(left), _without_dots(right)
            return ast.BinOp(left, op, right), open_left or open_right
    return tree, False


def _add_hint(line: Line, text: str, hints: dict[str, Hint]) -> None:
    found = _HINT.fullmatch(text)
    if not found or text == found["name"]:
        raise line.mistake(f"it is no equation, starting value or bound. {_FORMS}")
    name = found["name"].strip("`")
    old = hints.get(name, Hint(line))
    if found["start"] and old.start is not None:
        raise line.mistake(f"{name} has a starting value already, on line {old.line.number}.")
    start = float(found["start"]) if found["start"] else old.start
    low = max([old.low, *(float(found[key]) for key in ("above", "low", "over") if found[key])])
    high = min([old.high, *(float(found[key]) for key in ("high", "below") if found[key])])
    if not low < high:
        raise line.mistake(f"the bounds leave {name} no room. To fix it, write {name} = {low:g}.")
    if start is not None and not (low <= start <= high and math.isfinite(start)):
        raise line.mistake(f"the starting value of {name} is not a number within its bounds, {low:g} to {high:g}.")
    hints[name] = Hint(line, start, low, high)
