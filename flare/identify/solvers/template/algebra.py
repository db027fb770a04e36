"""Expressions of the term language multiplied out into sums of terms, with known constants folded into numbers."""

import math
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from flare.dynamics.operations import CALLS
from flare.dynamics.program import translate

# Names or calls, each with its exponent, in sorted order.
Monomial = tuple[tuple[str, float], ...]
# Added to the argument of a logarithm, it keeps the slopes of `exp(n*log(x))` finite at zero.
NOTHING = 1e-250
# `group(sum)` is the sum, kept in its brackets.
GROUP = "group"
# A product of sums with more terms than this stays a product.
_MOST_TERMS = 64


class Sum:
    """A sum of numbers times monomials. No number is zero.

    Attributes:
        logarithm_of: The argument, if this is a multiple of one logarithm. So `exp(2.5*log(x))` is written `x**2.5`.
    """

    def __init__(self, terms: Iterable[tuple[Monomial, float]], logarithm_of: "Sum | None" = None) -> None:
        summed: dict[Monomial, float] = {}
        for monomial, value in terms:
            summed[monomial] = summed.get(monomial, 0.0) + float(value)
        self.terms = {monomial: value for monomial, value in summed.items() if value}
        self.logarithm_of = logarithm_of

    @property
    def number(self) -> float | None:
        """Its value, if it holds no name."""
        return None if any(self.terms) else self.terms.get((), 0.0)

    def __add__(self, other: "Sum") -> "Sum":
        return Sum([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: "Sum") -> "Sum":
        if min(sizes := (len(self.terms), len(other.terms))) > 1 and math.prod(sizes) > _MOST_TERMS:
            return Sum([(_product(((f"({self})", 1.0),), ((f"({other})", 1.0),)), 1.0)])
        products = [(_product(a, b), x * y) for a, x in self.terms.items() for b, y in other.terms.items()]
        scaled = self if other.number is not None else other if self.number is not None else None
        return Sum(products, scaled and scaled.logarithm_of)

    def __pow__(self, exponent: float) -> "Sum":
        if self.number is not None:
            return _number(np.float64(self.number) ** exponent)
        if len(self.terms) == 1:
            ((monomial, value),) = self.terms.items()
            # The root of a square is not the thing itself.
            if exponent == int(exponent) or (value > 0 and [power for _, power in monomial] == [1]):
                return Sum([(_product(tuple((name, power * exponent) for name, power in monomial)), value**exponent)])
        return self if exponent == 1 else Sum([(((f"({self})", exponent),), 1.0)])

    def __str__(self) -> str:
        parts = [
            written(monomial) if value == 1 else repr(value) + f"*{written(monomial)}" * bool(monomial)
            for monomial, value in self.terms.items()
        ]
        return " + ".join(parts) or "0"


def written(monomial: Monomial) -> str:
    factors = [name if power == 1 else f"{name}**{int(power) if power % 1 == 0 else power}" for name, power in monomial]
    return "*".join(factors) or "1"


def expanded(text: str, names: Mapping[str, str], known: Mapping[str, float], fitted: Collection[str] = ()) -> Sum:
    """`text` multiplied out.

    Args:
        text: An expression of the term language.
        names: What each name that stays a name is called in the result.
        known: The names that stand for numbers.
        fitted: The fitted functions that `text` may call.
    """

    def call(name: str, *arguments: Sum) -> Sum:
        numbers, first = [argument.number for argument in arguments], arguments[0]
        if name == GROUP:
            return first if len(first.terms) < 2 else Sum([(((f"({first})", 1.0),), 1.0)])
        if name not in fitted and None not in numbers:
            return _number(CALLS[name].value(*numbers))
        if name == "exp" and first.logarithm_of and first.terms and abs(power := sum(first.terms.values())) <= 16:
            return Sum(term for term in first.logarithm_of.terms.items() if term != ((), NOTHING)) ** power
        return Sum([(((f"{name}({', '.join(map(str, arguments))})", 1.0),), 1.0)], first if name == "log" else None)

    variables = {name: Sum([(((new, 1.0),), 1.0)]) for name, new in names.items()}
    variables |= {name: _number(value) for name, value in known.items()}
    return translate(text, variables, _number, call, {*fitted, GROUP})


def monomial_slopes(monomial: Monomial, values: Mapping[str, np.float64]) -> dict[str, float]:
    """The derivatives of a monomial by each of its names."""
    return {
        name: power
        * values[name] ** (power - 1)
        * math.prod(values[other] ** p for other, p in monomial if other != name)
        for name, power in monomial
    }


def _number(value: float) -> Sum:
    return Sum([((), value)])


def _product(*monomials: Monomial) -> Monomial:
    powers: dict[str, float] = {}
    for monomial in monomials:
        for name, power in monomial:
            powers[name] = powers.get(name, 0.0) + power
    return tuple(sorted((name, power) for name, power in powers.items() if power))
