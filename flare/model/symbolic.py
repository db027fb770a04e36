"""A model's equations in the user's names and units, as SymPy expressions and as JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Eq, Expr, Symbol
from sympy.core.function import AppliedUndef

from flare.dynamics.equation import Equation
from flare.dynamics.spline import Spline
from flare.model import printing
from flare.model.forecaster import Forecaster
from flare.model.outputs import output_expressions
from flare.model.symbols import TEXT_DIGITS, expression, state_symbols, symbols_for, unused, written
from flare.model.uncertainty import LEVEL, Uncertainty

__all__ = ["Equations", "TermInterval", "expression", "symbols_for"]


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
        states: The symbol of each coordinate: that of its name if it has one, or else `z1, ...`.
        inputs: The symbol of each input: its column's name, changed only if SymPy would misread that.
        rows: For each coordinate, the coefficient of each active term. A plugin's term that is no expression is a
            symbol with the term's name. An input stands for its value one dead time ago.
        names: The column that a symbol stands for, where the two differ.
        intervals: If they were asked for, a `TermInterval` for each entry of `rows`.
        delays: The dead time of each input.
        functions: The fitted functions of one variable that `rows` and `outputs` call.
        parameters: The constants of a user's equation, each with its `value`, `lower`, `upper` and, where the data
            cannot tell it from others, `confounded_with`.
        outputs: The expression of each response column, or None if the decoder is a network.
        responses: The symbol of each entry of `outputs`.
        elements: A line for each physical element, with its constants and its place.
        held: Whether each input stays as it is from one sample to the next.
        correction: What is added to each equation beyond its `rows`, if a network was learned for the rest.
    """

    order: int
    states: list[str]
    inputs: list[str]
    rows: list[dict[Expr, float]]
    names: dict[str, str]
    intervals: list[dict[Expr, TermInterval]] | None = None
    delays: dict[str, float] = field(default_factory=dict)
    functions: dict[str, Spline] = field(default_factory=dict)
    parameters: dict[str, dict[str, Any]] = field(default_factory=dict)
    outputs: dict[str, Expr] | None = None
    responses: list[str] = field(default_factory=list)
    elements: list[str] = field(default_factory=list)
    held: bool = False
    correction: str = ""

    @classmethod
    def of(cls, equation: Equation, input_names: Sequence[str], uncertainty: Uncertainty | None = None) -> "Equations":
        """The differential equations alone, with the intervals of `uncertainty` if that is given."""
        inputs = symbols_for(input_names)
        labels = equation.names or [""] * equation.dimension
        states = state_symbols(labels, inputs)
        pairs = zip([*states, *inputs], [*labels, *input_names], strict=True)
        empty = cls(
            equation.order,
            states,
            inputs,
            [{} for _ in states],
            {symbol: name for symbol, name in pairs if name and symbol != name},
            delays=dict(zip(inputs, map(float, equation.delays or [0] * len(inputs)), strict=True)),
            parameters={name: _plain(found) for name, found in equation.constants.items()},
            elements=list(equation.remarks),
            held=bool(inputs) and equation.interpolation == "hold",
            correction=f"a learned correction of {equation.units} units" * bool(equation.units),
        )
        variables = dict(zip(equation.variables, map(Symbol, empty.variables), strict=True))
        calls, functions = empty._with_functions(equation.functions)
        coefficients, mask = equation.coefficients.numpy(force=True), equation.mask.numpy(force=True)
        rows, places = empty.rows, []
        for text, values, active in zip(equation.terms[: equation.explicit], coefficients, mask, strict=False):
            term = expression(text, variables, calls) if active.any() else None
            for index in active.nonzero()[0]:
                rows[index][term] = rows[index].get(term, 0.0) + float(values[index])
                places.append((index, term))
        intervals: list[dict[Expr, TermInterval]] | None = None
        if uncertainty is not None:
            intervals, found = [{} for _ in rows], (uncertainty.margins.tolist(), uncertainty.inclusion.tolist())
            for (index, term), margin, inclusion in zip(places, *found, strict=False):
                intervals[index][term] = TermInterval(rows[index][term] - margin, rows[index][term] + margin, inclusion)
        return replace(empty, intervals=intervals, functions=_called(functions, [term for _, term in places]))

    @classmethod
    def of_model(cls, model: Forecaster, intervals: bool = False) -> "Equations":
        """The differential equations, and the output equation if the decoder has one."""
        equations = cls.of(model.equation, model.signals.input_names, model.uncertainty if intervals else None)
        if (texts := output_expressions(model)) is None:
            return equations
        columns = list(model.signals.response_names) or [f"x{index + 1}" for index in range(len(texts))]
        variables = dict(zip(model.equation.variables, map(Symbol, equations.variables), strict=True))
        calls, functions = equations._with_functions(getattr(model.decoder, "splines", {}))
        outputs = {column: expression(text, variables, calls) for column, text in zip(columns, texts, strict=True)}
        measured = dict(zip(model.equation.names, equations.states, strict=False))
        taken = {*equations._meanings, *equations.inputs, *functions}
        others = iter(symbols_for([column for column in columns if column not in measured], "x", taken))
        responses = [measured.get(column) or next(others) for column in columns]
        names = {symbol: column for symbol, column in zip(responses, columns, strict=True) if symbol != column}
        functions, names = equations.functions | _called(functions, list(outputs.values())), equations.names | names
        return replace(equations, outputs=outputs, responses=responses, functions=functions, names=names)

    @property
    def variables(self) -> list[str]:
        """The coordinates, their rates at second order, and the inputs."""
        return [*self.states, *(self.derivatives(1) if self.order == 2 else ()), *self.inputs]

    @property
    def active_terms(self) -> int:
        """The entries of `rows`. A fitted function is one term wherever it stands, however many constants it has."""
        return sum(map(len, self.rows))

    def derivatives(self, order: int) -> list[str]:
        """The symbols of the coordinates' first or second derivatives, such as `dz1` or `ddangle`."""
        return [symbol for symbol, (_, derivative) in self._meanings.items() if derivative == order]

    def meaning(self, symbol: str) -> tuple[str, int]:
        """The user's name for what a symbol stands for, and how often that is differentiated."""
        state, derivative = self._meanings.get(symbol, (symbol, 0))
        return self.names.get(state, state), derivative

    def delayed(self, term: Expr) -> Expr:
        """A key of `rows`, with `u(t - 25)` in place of an input `u` whose dead time is 25."""
        late = {name: int(delay) if delay == int(delay) else delay for name, delay in self.delays.items() if delay}
        return term.xreplace({Symbol(name): sympy.Function(name)(Symbol("t") - late[name]) for name in late})

    def text(self, full: bool = False) -> str:
        """Plain text. Unless `full`, many uncoupled modes are a table, and a long output equation is left out."""
        return printing.text(self, full)

    def __repr__(self) -> str:
        return self.text()

    def table(self) -> list[tuple[str, ...]]:
        """The intervals as text: a row of headings, and a row for each term."""
        cells: list[tuple[str, ...]] = [("equation", "term", "coefficient", f"{100 * LEVEL:g} % margin", "inclusion")]
        for state, row, intervals in zip(self.states, self.rows, self.intervals or [], strict=False):
            for term, (lower, upper, inclusion) in intervals.items():
                numbers = f"{row[term]:.{TEXT_DIGITS}g}", f"+/- {(upper - lower) / 2:.2g}", f"{inclusion:.2f}"
                cells.append((state + "'" * self.order, written(self.delayed(term)), *numbers))
        return cells

    def latex(self, digits: int = 4) -> str:
        """An `aligned` environment for math mode, with `digits` significant digits."""
        return printing.latex(self, digits)

    def latex_term(self, term: Expr, digits: int = 4) -> str:
        """One key of `rows`, for math mode."""
        return printing.latex_term(self, term, digits)

    def sympy(self) -> list[Eq]:
        """`Eq(dz1, ...)`, or `Eq(ddz1, ...)` at second order, for each coordinate. Symbols have no assumptions.

        A fitted function is an undefined `Function`, and so is an input with a dead time, as in `u(t - 25)`.
        """
        return [
            Eq(
                Symbol(left),
                sympy.Add(*(sympy.Float(value, 17) * self.delayed(term) for term, value in row.items())),
                evaluate=False,
            )
            for left, row in zip(self.derivatives(self.order), self.rows, strict=True)
        ]

    def json(self) -> dict[str, Any]:
        """Data for `json.dumps`, with one mapping of term to coefficient for each coordinate."""
        equations = [{written(term, None): value for term, value in row.items()} for row in self.rows]
        data: dict[str, Any] = {"order": self.order, "states": list(self.states), "inputs": list(self.inputs)}
        data["equations"] = equations
        data["outputs"] = self.outputs and {column: written(one, None) for column, one in self.outputs.items()}
        data |= {"delays": dict(self.delays), "active_terms": self.active_terms}
        if self.intervals:
            data["level"] = LEVEL
            data["intervals"] = [
                {name: interval._asdict() for name, interval in zip(names, row.values(), strict=True)}
                for names, row in zip(equations, self.intervals, strict=True)
            ]
        optional = {
            "elements": list(self.elements),
            "held": self.held,
            "correction": self.correction,
            "rates": self.derivatives(1) if self.order == 2 else [],
            "functions": {name: _described(spline) for name, spline in self.functions.items()},
            "parameters": {name: dict(found) for name, found in self.parameters.items()},
            "names": {symbol: name for symbol, name in self.names.items() if symbol in self.variables},
        }
        return data | {key: value for key, value in optional.items() if value}

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    @cached_property
    def _meanings(self) -> dict[str, tuple[str, int]]:
        meanings = {state: (state, 0) for state in self.states}
        for derivative in (1, 2):
            for state in self.states:
                meanings[unused("d" * derivative + state, {*meanings, *self.inputs})] = (state, derivative)
        return meanings

    def _with_functions(self, splines: Mapping[str, Spline]) -> tuple[dict[str, str], dict[str, Spline]]:
        """The name by which each of `splines` is printed, and all functions by those names."""
        calls, functions = {}, dict(self.functions)
        for name, spline in splines.items():
            taken = {*self._meanings, *self.inputs, *(other for other in functions if functions[other] != spline)}
            calls[name] = unused(name, taken)
            functions[calls[name]] = spline
        return calls, functions


def _called(functions: dict[str, Spline], terms: Sequence[Expr]) -> dict[str, Spline]:
    called = {type(call).__name__ for term in set(terms) for call in term.atoms(AppliedUndef)} if functions else set()
    return {name: spline for name, spline in functions.items() if name in called}


def _described(spline: Spline) -> dict[str, Any]:
    """`scipy.interpolate.BSpline(knots, coefficients, degree)` is the function from `low` to `high`."""
    size = len(spline.coefficients)
    knots = spline.low + spline.spacing * np.arange(-3, size + 1)
    limits = {"constants": size, "low": spline.low, "high": spline.high}
    return limits | {"degree": 3, "knots": knots.tolist(), "coefficients": list(spline.coefficients)}


def _plain(found: Mapping[str, Any]) -> dict[str, Any]:
    """A stored constant as strict JSON, which has no infinity."""
    ends = {end: found.get(end) for end in ("lower", "upper")}
    return dict(found) | {end: one if one is not None and math.isfinite(one) else None for end, one in ends.items()}
