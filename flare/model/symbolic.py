"""The equation as text, LaTeX, SymPy and JSON."""

import builtins
import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy
from sympy import Eq, Expr, Symbol

from flare.dynamics.equation import Equation
from flare.dynamics.program import translate
from flare.errors import FlareError
from flare.model.uncertainty import LEVEL, Uncertainty

# Rounding shifts the phase of an oscillation by less than 1e-3 over 300 periods.
_TEXT_DIGITS = 7
_RESERVED = {*vars(sympy), *vars(builtins), *keyword.kwlist, "t"}
_STATE = re.compile(r"(d*)([zs])(\d+)")
_LATEX = {"\\": r"{\backslash}", "~": r"{\sim}", "^": r"{\wedge}", " ": "\\ "}
_LATEX |= {sign: "\\" + sign for sign in "_%#&${}"} | {sign: f"{{{sign}}}" for sign in "<>+-=*/:,'"}


class TermInterval(NamedTuple):
    """The 90 % interval of a coefficient, and the share of bootstrap draws that keep its term."""

    lower: float
    upper: float
    inclusion: float


@dataclass(frozen=True, repr=False)
class Equations:
    """One equation for each coordinate, in the user's units of time and input.

    Attributes:
        order: 1 or 2. At second order, `dz1` is the rate of `z1`.
        states: The coordinates: `z1, ...` or, after alignment, `s1, ...`.
        inputs: The symbol of each input: its column's name, changed only if SymPy would misread that.
        rows: For each coordinate, the coefficient of each active term. A plugin's term that is no expression is a
            symbol with the term's name.
        names: The column that a symbol stands for, where the two differ.
        intervals: If they were asked for, a `TermInterval` for each entry of `rows`.
    """

    order: int
    states: list[str]
    inputs: list[str]
    rows: list[dict[Expr, float]]
    names: dict[str, str]
    intervals: list[dict[Expr, TermInterval]] | None = None

    @classmethod
    def of(cls, equation: Equation, input_names: Sequence[str], uncertainty: Uncertainty | None = None) -> "Equations":
        inputs = symbols_for(input_names)
        variables = dict(zip(equation.variables, map(Symbol, [*equation.states, *inputs]), strict=True))
        coefficients, mask = equation.coefficients.numpy(force=True), equation.mask.numpy(force=True)
        rows: list[dict[Expr, float]] = [{} for _ in range(equation.dimension)]
        places = []
        for text, values, active in zip(equation.terms, coefficients, mask, strict=True):
            for index in active.nonzero()[0]:
                term = expression(text, variables)
                rows[index][term] = rows[index].get(term, 0.0) + float(values[index])
                places.append((index, term))
        names = {symbol: name for symbol, name in zip(inputs, input_names, strict=True) if symbol != name}
        intervals: list[dict[Expr, TermInterval]] | None = None
        if uncertainty is not None:
            intervals, found = [{} for _ in rows], (uncertainty.margins.tolist(), uncertainty.inclusion.tolist())
            for (index, term), margin, inclusion in zip(places, *found, strict=True):
                intervals[index][term] = TermInterval(rows[index][term] - margin, rows[index][term] + margin, inclusion)
        return cls(equation.order, equation.states[: equation.dimension], inputs, rows, names, intervals)

    @property
    def variables(self) -> list[str]:
        """The coordinates, their rates at second order, and the inputs."""
        return [prefix + state for prefix in ("", "d")[: self.order] for state in self.states] + self.inputs

    def __repr__(self) -> str:
        lines = [
            state + "'" * self.order + " = " + _sum([(value, _text(value, term)) for term, value in row.items()])
            for state, row in zip(self.states, self.rows, strict=True)
        ]
        lines += [f"# {symbol} is the column {name!r}" for symbol, name in self.names.items()]
        return "\n".join(lines + (["", *self._table_lines()] if self.intervals else []))

    def table(self) -> list[tuple[str, ...]]:
        """The intervals as text: a row of headings, and a row for each term."""
        cells: list[tuple[str, ...]] = [("equation", "term", "coefficient", f"{100 * LEVEL:g} % margin", "inclusion")]
        for state, row, intervals in zip(self.states, self.rows, self.intervals or [], strict=False):
            for term, (lower, upper, inclusion) in intervals.items():
                name = sympy.sstr(_rounded(term, _TEXT_DIGITS), full_prec=False)
                numbers = f"{row[term]:.{_TEXT_DIGITS}g}", f"+/- {(upper - lower) / 2:.2g}", f"{inclusion:.2f}"
                cells.append((state + "'" * self.order, name, *numbers))
        return cells

    def latex(self, digits: int = 4) -> str:
        """An `aligned` environment for math mode, with `digits` significant digits."""
        return "\\begin{aligned}\n" + " \\\\\n".join(self._latex_lines(digits)) + "\n\\end{aligned}"

    def latex_term(self, term: Expr, digits: int = 4) -> str:
        """One key of `rows`, for math mode."""
        names = {symbol: self._latex_symbol(symbol.name) for symbol in term.free_symbols}
        text = sympy.latex(_rounded(term, digits), symbol_names=names, mul_symbol=r"\,")
        return rf"\left({text}\right)" if term.is_Add or text.startswith("-") else text

    def sympy(self) -> list[Eq]:
        """`Eq(dz1, ...)`, or `Eq(ddz1, ...)` at second order, for each coordinate. Symbols have no assumptions."""
        return [
            Eq(
                Symbol("d" * self.order + state),
                sympy.Add(*(sympy.Float(value, 17) * term for term, value in row.items())),
                evaluate=False,
            )
            for state, row in zip(self.states, self.rows, strict=True)
        ]

    def json(self) -> dict[str, Any]:
        """Data for `json.dumps`, with one mapping of term to coefficient for each coordinate."""
        equations = [{sympy.sstr(term, full_prec=False): value for term, value in row.items()} for row in self.rows]
        data = {"order": self.order, "states": list(self.states), "inputs": list(self.inputs), "equations": equations}
        if self.intervals:
            data["level"] = LEVEL
            data["intervals"] = [
                {name: interval._asdict() for name, interval in zip(names, row.values(), strict=True)}
                for names, row in zip(equations, self.intervals, strict=True)
            ]
        return data | ({"names": dict(self.names)} if self.names else {})

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _table_lines(self) -> list[str]:
        cells = self.table()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return ["  ".join(map("{:{}{}}".format, row, "<<>>>", widths)) for row in cells]

    def _latex_lines(self, digits: int) -> list[str]:
        lines = []
        for state, row in zip(self.states, self.rows, strict=True):
            parts = [
                (value, _latex_number(value, digits) + (rf"\,{self.latex_term(term, digits)}" if term != 1 else ""))
                for term, value in row.items()
            ]
            lines.append(f"{self._latex_symbol('d' * self.order + state)} &= {_sum(parts)}")
        return lines

    def _latex_symbol(self, symbol: str) -> str:
        if state := _STATE.fullmatch(symbol):
            rates, letter, number = state.groups()
            return (rf"\{rates}ot{{{letter}}}" if rates else letter) + f"_{{{number}}}"
        if numbered := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name := self.names.get(symbol, symbol)):
            return numbered[1] + (f"_{{{numbered[2]}}}" if numbered[2] else "")
        return r"\mathrm{" + "".join(_LATEX.get(sign, sign if sign.isprintable() else "\\ ") for sign in name) + "}"


def symbols_for(names: Sequence[str]) -> list[str]:
    """Distinct symbols that SymPy reads as such: `force (N)` becomes `force_N`, and `gamma` becomes `u_gamma`."""

    def is_safe(name: str) -> bool:
        plain = name.isidentifier() and name == unicodedata.normalize("NFKC", name) and re.fullmatch(r"\w+", name)
        return bool(plain) and name not in _RESERVED and not _STATE.fullmatch(name)

    symbols: list[str] = []
    for index, name in enumerate(names):
        symbol = name
        if not is_safe(name) or name in symbols:
            words = "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name)))
            symbol = next(one for one in (words, words and f"u_{words}", f"u{index + 1}") if is_safe(one))
            while symbol in names or symbol in symbols:
                symbol += "_"
        symbols.append(symbol)
    return symbols


def expression(text: str, variables: Mapping[str, Expr]) -> Expr:
    """A term in SymPy, or a symbol named `text` if it is no expression in `variables`."""
    try:
        return translate(
            text,
            variables,
            lambda value: sympy.Integer(value) if isinstance(value, int) else sympy.Float(value),
            lambda name, argument: (sympy.Abs if name == "abs" else getattr(sympy, name))(argument),
        )
    except FlareError:
        return Symbol(text)


def _rounded(term: Expr, digits: int) -> Expr:
    return term.xreplace({number: sympy.Float(f"{float(number):.{digits}g}") for number in term.atoms(sympy.Float)})


def _text(value: float, term: Expr) -> str:
    number, text = f"{abs(value):.{_TEXT_DIGITS}g}", sympy.sstr(_rounded(term, _TEXT_DIGITS), full_prec=False)
    return number if term == 1 else f"{number}*({text})" if term.is_Add or text.startswith("-") else f"{number}*{text}"


def _latex_number(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{abs(value):.{digits}g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def _sum(parts: list[tuple[float, str]]) -> str:
    """Unsigned texts, joined by the signs of their values."""
    text = " ".join(f"{'-' if value < 0 else '+'} {part}" for value, part in parts)
    return ("-" + text[2:] if text.startswith("-") else text[2:]) or "0"
