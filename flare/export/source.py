"""What the formats that are source code share: their templates, and the equation as text."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from flare.dynamics.program import translate
from flare.export.description import SWEEPS, Description
from flare.model.model import Model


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


def summands(model: Model, description: Description, call: Callable[[str, str], str], power: str) -> list[list[str]]:
    """For each coordinate, the signed summands of its highest derivative. They hold none of the user's own text.

    Args:
        model: Its equation names the variables.
        description: Gives the terms.
        call: Spells a function, from its name and its argument.
        power: The format of a power, with places for the base and the exponent.
    """

    @dataclass
    class Text:
        text: str
        simple: bool = True

        def __add__(self, other: "Text") -> "Text":
            return Text(f"({self.text} + {other.text})")

        def __mul__(self, other: "Text") -> "Text":
            return Text(f"{self.text} * {other.text}", simple=False)

        def __pow__(self, exponent: float) -> "Text":
            return Text(power.format(self.text if self.simple else f"({self.text})", exponent), simple=False)

    variables = {name: Text(name) for name in model.equation.variables}
    texts = [
        translate(term, variables, lambda n: Text(repr(float(n)), n >= 0), lambda f, x: Text(call(f, x.text))).text
        for term in description.terms
    ]
    return [
        [
            f"{'-' if value < 0 else '+'} {abs(value)!r}" + f" * {text}" * (text != "1.0")
            for value, text in zip(row, texts, strict=True)
            if value
        ]
        or ["0.0"]
        for row in description.coefficients.T.tolist()
    ]
