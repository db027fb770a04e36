"""A user's equation bound to the columns of the data: which names are states, inputs, outputs and constants."""

import ast
import math
import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from flare.data.signals import Signals
from flare.errors import FlareError, suggest
from flare.identify.families.equation.expressions import HIGHEST, finite, multiplied_out, rewritten, solved
from flare.identify.families.equation.text import Hint, Line, Statement, names_in, parse
from flare.identify.solvers.template import Constant, Template
from flare.identify.solvers.template.form import NAME
from flare.model.symbols import symbols_for, unused

# A name is taken for a slip of the pen if it is this much like another, of at least so many letters.
_ALIKE, _SHORTEST_SLIP = 0.8, 4
_LONGEST = 4000
# From so many responses without a line on, they are sensors of the states, and are fitted through a decoder.
FEWEST_DECODED = 4


class Sketch(NamedTuple):
    """A user's equation as a template, whose constants have no values yet.

    Attributes:
        labels: The user's name for each constant.
        hints: What the user says of constants and of states, by their names in the template.
        incomplete: The places among the rates, and then the outputs, that have `...`.
    """

    template: Template
    labels: dict[str, str]
    hints: dict[str, Hint]
    incomplete: list[int]


def bind(text: str, signals: Signals) -> Sketch:
    """The sketch for data with these signals. A mistake raises a `FlareError` with its line."""
    try:
        return _Binding(*parse(text), signals).sketch()
    except RecursionError as error:
        raise FlareError("The equation is nested too deeply. Give parts of it names, as in drag = c*v.") from error


def _spellings(columns: Sequence[str], letter: str) -> dict[str, int]:
    """The ways to write each column: its name, its symbol, its name without a unit, and its number."""
    bare = [re.sub(r"\W+", "_", re.sub(r"\s*[\[(].*", "", name).strip()) for name in columns]
    numbered = [f"u{index + 1}" for index in range(len(columns))] if letter == "u" else []
    ways = (numbered, [name * (bare.count(name) == 1) for name in bare], symbols_for(columns, letter), columns)
    return {name: index for way in ways for index, name in enumerate(way) if name}


def _slip(name: str, others: Iterable[str]) -> str | None:
    """The one of `others` that `name` was probably meant to be."""
    by_form = {re.sub(r"^[uxy]_", "", other).lower(): other for other in others}
    near = get_close_matches(form := re.sub(r"^[uxy]_", "", name).lower(), by_form, 1, _ALIKE)
    numbered = near and form != near[0] and form.rstrip("0123456789") == near[0].rstrip("0123456789")
    return by_form[near[0]] if near and len(near[0]) >= _SHORTEST_SLIP and not numbered else None


class _Binding:
    def __init__(self, statements: list[Statement], hints: dict[str, Hint], signals: Signals) -> None:
        self.hints, self.signals = hints, signals
        self.columns = list(signals.response_names)
        if not (self.columns or signals.is_video):
            self.columns = [f"x{index + 1}" for index in range(signals.shape[0])]
        self.responses = _spellings(self.columns, "x")
        self.inputs = {
            name: at
            for name, at in _spellings(signals.input_names, "u").items()
            if name in signals.input_names or name not in self.responses
        }
        self.statements: dict[str, Statement] = {}
        self.orders: dict[str, int] = {}
        for statement in statements:
            self._declare(statement)
        if not self.orders:
            raise statements[0].line.mistake("there is no derivative here or below. Mark one with a prime: x' = -k*x.")
        self.constants: dict[str, Line] = {}
        self.lags: dict[int, str] = {}
        self.used: set[str] = set()
        self.open: list[str] = []

    def _declare(self, statement: Statement) -> None:
        line, left, right, _ = statement
        bare = isinstance(left, ast.Name) and left.id not in self.inputs
        names = names_in(left) + ([] if bare or "'" in ast.unparse(left) else names_in(right))
        names += [
            node.func.id for node in ast.walk(left) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        ]
        highest = max(names, key=lambda name: len(name) - len(name.rstrip("'")), default="")
        name, order = highest.rstrip("'"), len(highest) - len(highest.rstrip("'"))
        if not order and not bare:
            raise line.mistake("its left side must hold a derivative, or be one name that is not an input.")
        if name in self.inputs or name == "t":
            raise line.mistake(f"{name} is {'the time' if name == 't' else 'an input'}, so it cannot be a state.")
        same = [
            other for other in self.statements if self.responses.get(other, other) == self.responses.get(name, name)
        ]
        if same:
            raise line.mistake(f"{name} has an equation already, on line {self.statements[same[0]].line.number}.")
        self.statements[name] = statement
        self.orders |= {name: order} if order else {}

    def sketch(self) -> Sketch:
        measured = {self.responses[name]: name for name in self.statements if name in self.responses}
        self.places = {
            (name, primes): f"_{at}_{primes}"
            for at, name in enumerate(self.orders)
            for primes in range(self.orders[name])
        }
        rates = {name: self._definition(name) for name in self.orders}
        lags, self.lags = self.lags, {}
        outputs = [
            self._value(self.statements[measured[at]].line, measured[at], None) if at in measured else None
            for at in range(len(self.columns))
        ]
        self._check(measured)
        second = set(self.orders.values()) == {2} and not re.search(r"\b_\d+_1\b", " ".join(filter(None, outputs)))
        coordinates = [key for key in self.places if not (second and key[1])]
        symbols = {self.places[key]: f"z{index + 1}" for index, key in enumerate(coordinates)}
        symbols |= {self.places[name, 1]: f"dz{index + 1}" for index, name in enumerate(self.orders) if second}

        def final(text: str) -> str:
            return NAME.sub(lambda found: symbols.get(found[0], found[0]), text)

        rows = [
            rates[name] if second else self.places.get((name, primes + 1), rates[name]) for name, primes in coordinates
        ]
        labels = {f"c{index}": name for index, name in enumerate(self.constants)}
        constants = {symbol: Constant(1.0) for symbol in labels}
        delays = {index: lag if lag in labels else f"lag{index}" for index, lag in lags.items() if lag != "0.0"}
        constants |= {name: Constant(float(lags[at]), fixed=True) for at, name in delays.items() if name not in labels}
        titles = {name: self.columns[self.responses[name]] if name in self.responses else name for name in self.orders}
        template = Template(
            [final(row) for row in rows],
            [output and final(output) for output in outputs],
            constants,
            1 + second,
            delays=[delays.get(index) for index in range(len(self.signals.input_names))] if delays else (),
            names=[
                unused(f"{name}_{'d' * (k - 1)}dot", self.statements) if k else titles[name] for name, k in coordinates
            ],
        )
        known = {name: symbol for symbol, name in labels.items()} | {
            name: symbols[self.places[name, 0]] for name in self.orders
        }
        last = {name: index for index, (name, _) in enumerate(coordinates)}
        incomplete = [
            last[name] if name in last else len(rows) + self.responses[name]
            for name, statement in self.statements.items()
            if statement.incomplete
        ]
        return Sketch(template, labels, {known[name]: hint for name, hint in self.hints.items()}, incomplete)

    def _definition(self, name: str) -> str:
        """The text of an output, of a named part, or of a state's highest derivative."""
        line, left, right, _ = self.statements[name]
        defined = name + "'" * self.orders.get(name, 0)
        if name in self.open:
            circle = " and ".join(self.open[self.open.index(name) :])
            raise line.mistake(f"the definition of {circle} goes round in a circle. Solve it for {defined} yourself.")
        self.open.append(name)
        self.used.add(name)

        def value(other: str, lag: ast.expr | None) -> str:
            return HIGHEST if other == defined != name and not lag else self._value(line, other, lag)

        signals = {*self.inputs, *self.responses, *self.orders}
        first = rewritten(line, left, value, signals) if name in self.orders else HIGHEST
        second = rewritten(line, right, value, signals)
        self.open.pop()
        if len(first + second) > _LONGEST:
            raise line.mistake("it is too long once the named parts are put in.")
        explicit = first == HIGHEST and HIGHEST not in second
        return finite(line, second if explicit else solved(line, defined, finite(line, f"{first} - {second}")))

    def _value(self, line: Line, written: str, lag: ast.expr | None) -> str:
        name, primes = written.rstrip("'"), len(written) - len(written.rstrip("'"))
        if (
            self.orders.get(name[1:], 0) > 1
            and name[0] == "d"
            and name not in (*self.statements, *self.hints, *self.inputs)
        ):
            name, primes = name[1:], primes + 1  # a rate, as FLARE prints it
        name = next(
            (other for other in self.statements if self.responses.get(other, -1) == self.responses.get(name)), name
        )
        if name in self.inputs:
            if primes:
                raise line.mistake(f"{name} is an input, whose derivative is not known. Record that as a column.")
            return self._input(line, name, lag)
        if lag:
            raise line.mistake(f"only an input can have a dead time, and {name} is none.")
        if (name, primes) in self.places:
            return self.places[name, primes]
        if name in self.statements and primes == self.orders.get(name, 0):
            if self.statements[name].incomplete and self.open:
                raise line.mistake(f"it uses {written}, whose own equation has ... Write its terms out here.")
            return f"({self._definition(name)})"
        if primes:
            raise line.mistake(
                f"no line says what {written} is. {suggest(name, self.orders) * (name not in self.orders)}"
            )
        if name in self.responses:
            raise line.mistake(f"the column {name} has no equation. If it drives the system, name it with --inputs.")
        if name == "t":
            raise line.mistake(
                "the time t may only stand in a dead time, as in u(t - lag). Record a drive as an input."
            )
        if name == "pi" and name not in self.hints:
            return repr(math.pi)
        self.constants.setdefault(name, line)
        return f"c{list(self.constants).index(name)}"

    def _input(self, line: Line, name: str, tree: ast.expr | None) -> str:
        index, lag = self.inputs[name], "0.0"
        if tree:
            total = multiplied_out(rewritten(line, tree, lambda other, late: self._value(line, other, late), set()))
            lag = str(total) if total.number is None else repr(total.number)
            if not (re.fullmatch(r"c\d+", lag) or 0 <= (total.number if total.number is not None else -1) < math.inf):
                raise line.mistake("a dead time must be one constant, or a number that is not negative.")
            if self.open[0] not in self.orders and lag != "0.0":
                raise line.mistake("an output cannot have a dead time. Put it on the input in the state's equation.")
        if self.lags.setdefault(index, lag) != lag:
            raise line.mistake(f"{name} has another dead time elsewhere. Each input has one, in all state equations.")
        self.used.add(f"u{index + 1}")
        return f"u{index + 1}"

    def _check(self, measured: dict[int, str]) -> None:
        """Refuse what is most likely a slip: a misspelt name would quietly become a constant or a hidden state."""
        unexplained = [name for name, index in self.responses.items() if index not in measured]
        for name, (line, *_) in self.statements.items():
            if name not in self.responses and name not in self.hints and (meant := _slip(name, unexplained)):
                raise line.mistake(
                    f"{name} is no column, and the column {meant} has no equation. Did you mean {meant}?"
                )
        latent = all(re.fullmatch(r"z\d+", name) for name in self.orders)
        if not (measured or latent or self.signals.is_video or len(self.columns) >= FEWEST_DECODED):
            line = self.statements[first := next(iter(self.orders))].line
            raise line.mistake(f"no state or output is a response column. {suggest(first, self.columns)}")
        for name, (line, _, _, incomplete) in self.statements.items():
            if name not in self.used:
                advice = suggest(name, [*self.constants, *unexplained] or self.columns)
                raise line.mistake(f"{name} is no column, and is not used. {advice}")
            if incomplete and name not in self.orders and name not in self.responses:
                raise line.mistake("... belongs in the equation of a state or of a column, not in a named part.")
        idle = [name for name, index in self.inputs.items() if f"u{index + 1}" not in self.used]
        for name, line in self.constants.items():
            alike = [
                other
                for other in self.statements
                if not name.startswith(other + "_") and not name.endswith("_" + other)
            ]
            if name not in self.hints and (meant := _slip(name, [*idle, *alike])):
                advice = f"If {name} is a constant, give it a starting value: {name} ~ 1."
                raise line.mistake(f"{name} is no column and no state. Did you mean {meant}? {advice}")
        for name, hint in self.hints.items():
            if name not in self.constants and name not in self.orders:
                advice = suggest(name, self.constants) if self.constants else "The equation has none."
                raise hint.line.mistake(f"{name} is no constant to fit. {advice}")
            if name in self.orders and (
                name in self.responses or hint.start is None or (hint.low, hint.high) != (-math.inf, math.inf)
            ):
                raise hint.line.mistake(
                    f"{name} is a state. Only a hidden one takes a typical value, and none takes bounds."
                )
