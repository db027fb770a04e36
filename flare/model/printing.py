"""Equations laid out as plain text and as LaTeX."""

import re
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components
from sympy import Expr, Symbol
from sympy.core.function import AppliedUndef

from flare.model.modes import MODE_HEADINGS, Mode, columns, mode_cells
from flare.model.symbols import TEXT_DIGITS, rounded, unused, written

if TYPE_CHECKING:
    from flare.model.symbolic import Equations

# An output equation of more summands than this is left to the JSON.
_SHORT_OUTPUTS = 40
# Fewer modes or terms than this read well enough as equations.
_FEWEST_MODES, _FEWEST_TERMS = 4, 30
# A table of modes has a column for each of up to so many inputs. A term is long beyond so many characters.
_MOST_DRIVES, _LONG_TERM = 3, 30
_LATEX = {"\\": r"{\backslash}", "~": r"{\sim}", "^": r"{\wedge}", " ": "\\ "}
_LATEX |= {sign: "\\" + sign for sign in "_%#&${}"} | {sign: f"{{{sign}}}" for sign in "<>+-=*/:,'"}


def text(equations: "Equations", full: bool) -> str:
    """The equations or their table of modes, the output equation, the legend, and tables of what was fitted."""
    lines = (not full and _modal_lines(equations)) or _lines(equations)
    outputs = shown_outputs(equations, full)
    lines += [f"{symbol}{' (measured)' * (symbol in equations.states)} = {written(one)}" for symbol, one in outputs]
    lines += [f"# {' '.join(line.split())}" for line in equations.elements]
    lines += ["# The input is held between samples, which lags a smooth one by half a sample"] * equations.held
    lines += [f"# ... is {equations.correction}"] * bool(equations.correction)
    shown = {*equations.variables, *dict(outputs)}
    lines += [f"# {symbol} is the column {name!r}" for symbol, name in equations.names.items() if symbol in shown]
    used = {symbol.name for row in equations.rows for term in row for symbol in term.free_symbols}
    for state, rate in zip(equations.states, equations.derivatives(1), strict=True):
        if equations.order == 2 and rate in used and not re.fullmatch(r"d[zs]\d+", rate):
            lines.append(f"# {rate} is {state}'")
    lines += [
        f"# {name} is a fitted function with {len(spline.coefficients)} constants: a cubic spline from "
        f"{spline.low:.4g} to {spline.high:.4g}, and straight beyond"
        for name, spline in equations.functions.items()
    ]
    lines += ["", *_parameter_lines(equations)] if equations.parameters else []
    lines += ["", *columns(equations.table(), left=2)] if equations.intervals else []
    return "\n".join(lines)


def shown_outputs(equations: "Equations", full: bool = False) -> list[tuple[str, Expr]]:
    """The symbol and the expression of each response that is not simply a state, if all these together are short."""
    pairs = zip(equations.responses, (equations.outputs or {}).values(), strict=False)
    outputs = [(symbol, output) for symbol, output in pairs if output != Symbol(symbol)]
    return outputs if full or sum(len(sympy.Add.make_args(one)) for _, one in outputs) <= _SHORT_OUTPUTS else []


def latex(equations: "Equations", digits: int) -> str:
    lines = []
    for left, row in zip(equations.derivatives(equations.order), equations.rows, strict=True):
        parts = [
            (value, _latex_number(value, digits) + (rf"\,{latex_term(equations, term, digits)}" if term != 1 else ""))
            for term, value in row.items()
        ]
        lines.append(f"{_latex_symbol(*equations.meaning(left))} &= {_sum(parts)}")
    for symbol, output in shown_outputs(equations):
        lines.append(f"{_latex_symbol(*equations.meaning(symbol))} &= {_latex(equations, output, digits, False)}")
    return "\\begin{aligned}\n" + " \\\\\n".join(lines) + "\n\\end{aligned}"


def latex_term(equations: "Equations", term: Expr, digits: int) -> str:
    typeset = _latex(equations, term, digits, True)
    return rf"\left({typeset}\right)" if term.is_Add or typeset.startswith("-") else typeset


def _lines(equations: "Equations") -> list[str]:
    """The equations. A long term that stands in several of them is written once, by name."""
    counts = Counter(term for row in equations.rows for term in row)
    repeated = [term for term, count in counts.items() if count > 1 and len(written(term)) > _LONG_TERM]
    taken = {*equations.variables, *equations.responses}
    names = {term: unused(f"w{number}", taken) for number, term in enumerate(repeated, start=1)}
    lines = [_line(equations, row, names) for row in range(len(equations.rows))]
    return lines + [f"{name} = {written(equations.delayed(term))}" for term, name in names.items()]


def _line(equations: "Equations", index: int, names: dict[Expr, str] | None = None) -> str:
    def summand(value: float, term: Expr) -> str:
        number, factor = f"{abs(value):.{TEXT_DIGITS}g}", written(equations.delayed(term))
        if names and term in names:
            return f"{number}*{names[term]}"
        if term.is_Add or factor.startswith("-"):
            return f"{number}*({factor})"
        return number + (factor[1:] if term == 1 or factor.startswith("1/") else f"*{factor}")

    parts = [(value, summand(value, term)) for term, value in equations.rows[index].items()]
    return equations.states[index] + "'" * equations.order + " = " + _sum(parts) + " + ..." * bool(equations.correction)


def _modal_lines(equations: "Equations") -> list[str]:
    """A table of modes, if the linear terms couple the states in pairs at most. Else nothing."""
    d, n, inputs = len(equations.states), len(equations.states) * equations.order, equations.inputs
    symbols = list(map(Symbol, equations.variables))
    linear = np.array([[row.get(symbol, 0.0) for symbol in symbols] for row in equations.rows])
    linear = np.vstack([np.eye(n - d, len(symbols), d), linear])
    further = [[term for term in row if term != 1 and term not in symbols] for row in equations.rows]
    # A state that only scales the others' terms, such as an envelope of the input, is no mode. It is written out.
    factors = {symbol for terms in further for term in terms if term.is_Mul for symbol in term.args}
    apart = [i for i in range(d) if symbols[i] in factors and further[i] and not linear[n - d + i, n:].any()]
    apart = [i for i in apart if np.count_nonzero(linear[:, i]) > 2 or np.count_nonzero(linear[i]) == 1]
    kept = np.array([index for index in range(n) if index % d not in apart], int)
    count, labels = connected_components(linear[np.ix_(kept, kept)] != 0, directed=False)
    if count < _FEWEST_MODES or equations.active_terms < _FEWEST_TERMS or np.bincount(labels).max() > 2:
        return []
    modes = [
        (Mode(complex(value)), block)
        for block in (kept[labels == label] for label in range(count))
        for value in np.linalg.eigvals(linear[np.ix_(block, block)])
        if value.imag >= 0
    ]
    headings = [f"drive by {written(equations.delayed(one))}" for one in symbols[n:]]
    cells = [["states", *MODE_HEADINGS, *(headings if len(inputs) <= _MOST_DRIVES else ["most driven by"])]]
    for mode, block in sorted(modes, key=lambda pair: abs(pair[0].eigenvalue)):
        drives = np.linalg.norm(linear[block, n:], axis=0) if inputs else []
        names = ", ".join(equations.variables[index] for index in block)
        sizes = [f"{drive:.4g}" for drive in drives]
        cells.append(
            [names, *mode_cells(mode), *(sizes if len(sizes) <= _MOST_DRIVES else [inputs[np.argmax(drives)]])]
        )
    lines = [*columns(cells), *(_line(equations, index) for index in apart)]
    others = [term for index in range(d) if index not in apart for term in further[index]]
    if others:
        causes = {type(call).__name__ for term in others for call in term.atoms(AppliedUndef)}
        causes |= {equations.states[index] for index in apart}
        through = f", through {', '.join(sorted(causes))}," if causes else ""
        lines.append(f"# {len(others)} nonlinear terms{through} also act on these modes, and are not shown")
    return [
        *lines,
        f"# Frequencies are in cycles per unit of time. --full writes out all {equations.active_terms} terms",
    ]


def _parameter_lines(equations: "Equations") -> list[str]:
    cells, notes = [["constant", "value", "lower", "upper"]], []
    for name, found in equations.parameters.items():
        ends = ("unbounded" if found[end] is None else f"{found[end]:.5g}" for end in ("lower", "upper"))
        cells.append([name, f"{found['value']:.{TEXT_DIGITS}g}", *ends])
        if found.get("confounded_with"):
            notes.append(f"# The data cannot tell {', '.join(sorted({name, *found['confounded_with']}))} apart")
    return [*columns(cells), *dict.fromkeys(notes)]


def _latex(equations: "Equations", term: Expr, digits: int, late: bool) -> str:
    names = {symbol: _latex_symbol(*equations.meaning(symbol.name)) for symbol in term.free_symbols}
    for symbol in names:
        if late and (delay := equations.delays.get(symbol.name)):
            names[symbol] += f"(t - {_latex_number(delay, digits)})"
    return sympy.latex(rounded(term, digits), symbol_names=names, mul_symbol=r"\,")


def _latex_symbol(name: str, derivative: int) -> str:
    if numbered := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name):
        base, index = numbered[1], f"_{{{numbered[2]}}}" if numbered[2] else ""
    else:
        escaped = "".join(_LATEX.get(sign, sign if sign.isprintable() else "\\ ") for sign in name)
        base, index = rf"\mathrm{{{escaped}}}", ""
    return (rf"\{'d' * derivative}ot{{{base}}}" if derivative else base) + index


def _latex_number(value: float, digits: int) -> str:
    mantissa, _, exponent = f"{abs(value):.{digits}g}".partition("e")
    return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa


def _sum(parts: list[tuple[float, str]]) -> str:
    """Unsigned texts, joined by the signs of their values."""
    joined = " ".join(f"{'-' if value < 0 else '+'} {part}" for value, part in parts)
    return ("-" + joined[2:] if joined.startswith("-") else joined[2:]) or "0"
