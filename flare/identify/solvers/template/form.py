"""An equation of a given form, whose constants have names."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Library, Polynomial
from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.solvers.template.algebra import Sum, expanded, written

NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


def renamed(text: str, names: Mapping[str, str]) -> str:
    """An expression with other texts in place of some of its names."""
    return NAME.sub(lambda found: names.get(found[0], found[0]), text)


class Constant(NamedTuple):
    """A named constant of a template.

    Attributes:
        value: Where the fit starts, or where it ended.
        low: Its lower bound. Likewise `high`.
        fixed: Whether it is known.
        optional: Whether `eliminate` may fix it at zero.
        logarithmic: Whether it keeps its sign and moves by factors, as suits a scale that is known only roughly.
    """

    value: float
    low: float = -math.inf
    high: float = math.inf
    fixed: bool = False
    optional: bool = False
    logarithmic: bool = False


@dataclass(frozen=True)
class Template:
    """Expressions in constants, the inputs `u1, ...`, the coordinates `z1, ...` and, at second order, `dz1, ...`.

    Attributes:
        rates: The highest derivative of each coordinate, such as `(u1 - k*z1 - f1(dz1))/m`.
        outputs: Each response channel, in the coordinates and the present inputs. One that is None, or all if there are
            none, are left to the `Observation`. If that has no decoder, they are read from the coordinates afterwards.
        constants: By name. A constant may stand anywhere, and in several places.
        order: 1 or 2.
        functions: Splines by name, all of whose coefficients are fitted.
        delays: For each input, the name of the constant that is its dead time in `rates`, or None. Empty means none.
        names: What each coordinate is called, as in an `Equation`.
        interpolation: The input between its samples.
        substeps: Runge-Kutta steps for each sample. `solve` raises it where it must.
        smoothing: The weight of the splines' second differences, relative to that of the data on a coefficient.
        assembly: The body and the elements that the expressions were put together from, if they were.
        library: That of the `equation`, whose terms come first there.
    """

    rates: Sequence[str]
    outputs: Sequence[str | None]
    constants: Mapping[str, Constant]
    order: int = 1
    functions: Mapping[str, Spline] = field(default_factory=dict)
    delays: Sequence[str | None] = ()
    names: Sequence[str] = ()
    interpolation: Interpolation = "cubic"
    substeps: int = 1
    smoothing: float = 1e-4
    assembly: Any = None
    library: Library = field(default_factory=lambda: Polynomial(1), compare=False)

    @property
    def states(self) -> list[str]:
        return [f"{prefix}{index + 1}" for prefix in ("z", "dz")[: self.order] for index in range(len(self.rates))]

    @property
    def values(self) -> dict[str, float]:
        return {name: constant.value for name, constant in self.constants.items()}

    @property
    def known(self) -> dict[str, float]:
        """The values of the constants that are fixed."""
        return {name: constant.value for name, constant in self.constants.items() if constant.fixed}

    @property
    def free(self) -> list[str]:
        """The constants that are fitted."""
        return [name for name, constant in self.constants.items() if not constant.fixed]

    @property
    def unknowns(self) -> np.ndarray:
        """The values of the `free` constants, and then the coefficients of each function."""
        coefficients = [value for spline in self.functions.values() for value in spline.coefficients]
        return np.array([*(self.constants[name].value for name in self.free), *coefficients], np.float64)

    @cached_property
    def terms(self) -> int:
        """The terms of the `equation`, and those of the outputs beyond one for each."""
        outputs = [self.multiplied_out(text) for text in self.outputs if text]
        return sum(len(self.multiplied_out(text).terms) for text in self.rates) + sum(
            max(len(output.terms) - 1, 0) for output in outputs
        )

    @property
    def size(self) -> float:
        """How much there is to read, in terms. Each unknown counts a little too."""
        return self.terms + config.CONSTANT_SIZE * len(self.unknowns)

    def with_values(self, values: Mapping[str, float]) -> "Template":
        changed = {name: self.constants[name]._replace(value=float(value)) for name, value in values.items()}
        return replace(self, constants={**self.constants, **changed})

    def with_unknowns(self, unknowns: np.ndarray) -> "Template":
        rest = iter(unknowns.tolist())
        template = self.with_values({name: next(rest) for name in self.free})
        functions = {
            name: spline._replace(coefficients=tuple(next(rest) for _ in spline.coefficients))
            for name, spline in self.functions.items()
        }
        return replace(template, functions=functions)

    def with_terms(self, terms: Iterable[tuple[int, str]]) -> "Template":
        """With each term added to its row, where the rates are counted first and then the outputs."""
        texts, d = [*self.rates, *self.outputs], len(self.rates)
        for row, term in terms:
            texts[row] = f"{texts[row]} + {term}"
        return replace(self, rates=[str(text) for text in texts[:d]], outputs=texts[d:])

    def without(self, *names: str) -> "Template":
        """With these constants fixed at zero, and without the constants and functions that are then not used."""
        template = replace(self, constants={**self.constants, **dict.fromkeys(names, Constant(0.0, fixed=True))})
        known = template.known
        texts = [str(template.multiplied_out(text, known)) for text in (*self.rates, *self.outputs) if text]
        used = {*NAME.findall(" ".join(texts)), *self.delays}
        constants = {
            name: one if name in used else one._replace(fixed=True) for name, one in template.constants.items()
        }
        return replace(template, constants=constants)

    def multiplied_out(self, text: str, known: Mapping[str, float] | None = None) -> Sum:
        """One of the expressions, with numbers for the `known` constants, by default for all."""
        known = self.values if known is None else known
        names = {name: name for name in NAME.findall(text) if name not in known}
        return expanded(text, names, known, self.functions)

    def called(self, texts: Sequence[str]) -> dict[str, Spline]:
        """The functions that these expressions call."""
        used = set(NAME.findall(" ".join(texts)))
        return {name: spline for name, spline in self.functions.items() if name in used}

    def equation(self, inputs: int, dt: float, magnitude: float = 1.0) -> Equation:
        """The equation with numbers in place of the constants."""
        plain = self.library.terms(self.states, [f"u{index + 1}" for index in range(inputs)])
        spelling = {monomial: term for term in plain for monomial in self.multiplied_out(term).terms}
        rows = [
            {spelling.get(term) or written(term): value for term, value in self.multiplied_out(text).terms.items()}
            for text in self.rates
        ]
        terms = list(dict.fromkeys(term for row in rows for term in row))
        delays = [self.constants[name].value if name else 0.0 for name in self.delays]
        equation = Equation(
            self.library,
            len(self.rates),
            self.order,
            inputs,
            dt,
            [term for term in terms if term not in plain],
            self.substeps,
            self.interpolation,
            functions=self.called(terms),
            delays=delays if any(delays) else (),
            names=self.names,
            magnitude=magnitude,
        )
        coefficients = np.array([[row.get(term, 0.0) for row in rows] for term in equation.terms])
        equation.assign(coefficients, coefficients != 0)
        return equation
