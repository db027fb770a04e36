"""Users' names as symbols that SymPy reads back, and terms as SymPy expressions."""

import builtins
import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from flare.dynamics.operations import CALLS
from flare.dynamics.program import translate
from flare.errors import FlareError

# Rounding shifts the phase of an oscillation by less than 1e-3 over 300 periods.
TEXT_DIGITS = 7
# A learned or an aligned coordinate, or one of its derivatives.
NUMBERED = re.compile(r"(d*)([zs])(\d+)")
_RESERVED = {*vars(sympy), *vars(builtins), *keyword.kwlist, "t"}


def symbols_for(names: Sequence[str], letter: str = "u", taken: Collection[str] = ()) -> list[str]:
    """Distinct symbols that SymPy reads as such: `force (N)` becomes `force_N`, and `gamma` becomes `u_gamma`.

    Args:
        names: The columns.
        letter: `u` for inputs or `x` for responses and states. It goes before a name that cannot stand alone.
        taken: Symbols that are in use already.
    """

    def is_safe(name: str) -> bool:
        plain = name.isidentifier() and name == unicodedata.normalize("NFKC", name) and re.fullmatch(r"\w+", name)
        # A state may be called like a numbered one, as long as `taken` does not hold that.
        return bool(plain) and name not in _RESERVED and not (letter == "u" and NUMBERED.fullmatch(name))

    symbols: list[str] = []
    for index, name in enumerate(names):
        symbol = name
        if not is_safe(name) or name in symbols or name in taken:
            words = "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name)))
            options = (words, words and f"{letter}_{words}", f"{letter}{index + 1}")
            symbol = unused(next(filter(is_safe, options)), {*names, *symbols, *taken})
        symbols.append(symbol)
    return symbols


def state_symbols(names: Sequence[str], taken: Collection[str], letter: str = "z") -> list[str]:
    """A symbol for each coordinate: that of its name or, if the name is empty, `letter` and its number."""
    latent = {index: unused(f"{letter}{index + 1}", {*taken, *names}) for index, name in enumerate(names) if not name}
    named = iter(symbols_for([name for name in names if name], "x", {*taken, *latent.values()}))
    return [latent.get(index) or next(named) for index in range(len(names))]


def unused(symbol: str, taken: Collection[str]) -> str:
    """`symbol`, with as many underscores after it as keep it apart from `taken` and from SymPy's own names."""
    while symbol in taken or symbol in _RESERVED:
        symbol += "_"
    return symbol


def expression(text: str, variables: Mapping[str, Expr], functions: Mapping[str, str] | None = None) -> Expr:
    """A term in SymPy, or a symbol named `text` if it is no expression in `variables`.

    `functions` maps the name by which the term calls a fitted function to the name that it is printed with.
    """
    fitted = functions or {}

    def call(name: str, *arguments: Expr) -> Expr:
        if name in fitted:
            return sympy.Function(fitted[name])(*arguments)
        return getattr(sympy, CALLS[name].sympy)(*arguments)

    try:
        term = translate(text, variables, _number, call, fitted)
    except FlareError:
        return Symbol(text)
    return term.replace(_is_root, lambda root: root.base ** sympy.Rational(root.exp))


def written(term: Expr, digits: int | None = TEXT_DIGITS) -> str:
    """A term as text that SymPy parses, with `digits` significant digits, or with all."""
    return sympy.sstr(term if digits is None else rounded(term, digits), full_prec=False)


def rounded(term: Expr, digits: int) -> Expr:
    return term.xreplace({number: sympy.Float(f"{float(number):.{digits}g}") for number in term.atoms(sympy.Float)})


def _number(value: float) -> Expr:
    return sympy.Integer(int(value)) if isinstance(value, int) or abs(value) == 1 else sympy.Float(value)


def _is_root(part: Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Float and abs(float(part.exp)) == 0.5)
