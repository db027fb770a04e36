"""What the formats that are source code share: their templates, and the equation as text."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from flare.dynamics.spline import Spline
from flare.model.graph.description import SWEEPS, Description
from flare.model.graph.nodes import Expressions
from flare.model.model import Model

# Characters. A longer call or power is computed once, however many terms hold it.
_LONG = 60


def render(template: str, model: Model, description: Description, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("flare.export"),
        autoescape=select_autoescape(["xml.jinja"]),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["literal"] = ascii
    shared = {"model": model, "equation": model.equation, "signals": model.signals, "description": description}
    return environment.get_template(template).render(shared | values, sweeps=SWEEPS, version=version("flare-dynamics"))


@dataclass
class Language:
    """How a programming language spells expressions. The text that it makes holds none of the user's own.

    Attributes:
        description: Gives the terms, and numbers the fitted functions.
        prefix: What stands before the name of a function.
        renamed: The functions that have another name than in the term language.
        power: The format of a power, with places for the base and the exponent.
    """

    description: Description
    prefix: str
    renamed: dict[str, str]
    power: str

    def spelled(self, expressions: Expressions, named: dict[str, str] | None = None) -> list[str]:
        """Each expression. With `named`, a long call or power stands by a name, entered there under its text."""
        power = self.power

        def short(text: str) -> str:
            return text if named is None or len(text) < _LONG else named.setdefault(text, f"w{len(named) + 1}")

        @dataclass
        class Text:
            text: str
            simple: bool = True

            def __add__(self, other: "Text") -> "Text":
                return Text(f"({self.text} + {other.text})")

            def __mul__(self, other: "Text") -> "Text":
                return Text(f"{self.text} * {other.text}", simple=False)

            def __pow__(self, exponent: float) -> "Text":
                return Text(short(power.format(self.text if self.simple else f"({self.text})", exponent)), simple=False)

        def call(function: str | Spline, *arguments: Text) -> Text:
            if isinstance(function, Spline):
                name = f"f{self.description.splines.index(function) + 1}"
            else:
                name = self.prefix + self.renamed.get(function, function)
            return Text(short(f"{name}({', '.join(one.text for one in arguments)})"))

        variables = list(map(Text, expressions.variables))
        return [one.text for one in expressions.translated(variables, lambda n: Text(repr(float(n)), n >= 0), call)]

    def equations(self) -> dict[str, Any]:
        """For a template: the signed summands of each coordinate's highest derivative, and the output equation."""
        named: dict[str, str] = {}
        texts, outputs = self.spelled(self.description.terms, named), self.description.outputs
        rows = [
            [
                f"{'-' if value < 0 else '+'} {abs(value)!r}" + f" * {text}" * (text != "1.0")
                for value, text in zip(row, texts, strict=True)
                if value
            ]
            or ["0.0"]
            for row in self.description.coefficients.T.tolist()
        ]
        return {"rows": rows, "named": named, "output_rows": outputs and self.spelled(outputs)}
