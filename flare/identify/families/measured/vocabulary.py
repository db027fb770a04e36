"""The candidate terms: monomials, and the functions that physics, chemistry and biology are written in.

The constants inside a function start on a grid that follows the range of its variable, so no unit is preferred.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np

from flare.dynamics.library import monomials
from flare.identify.families.measured import tolerances
from flare.identify.families.measured.terms import Points, Term
from flare.identify.families.measured.tolerances import (
    CONSTANT_COST,
    FACTOR_COST,
    FUNCTION_COST,
    FURTHER_CONSTANT_COST,
    RARE_COST,
)
from flare.identify.priors import Priors, canonical

_DEGREE = math.pi / 180
_meaning = lru_cache(maxsize=4096)(canonical)


def _times(factor: str, term: Term) -> Term:
    degree = sum(int(power or 1) for power in re.findall(r"[zu]\d+(?:\*\*(\d))?", factor))
    return term._replace(factor=factor, cost=term.cost + FACTOR_COST * degree)


def _monomial(text: str) -> Term:
    return _times(text, Term("1", cost=1 - FACTOR_COST))


def _fixed(shape: str, rare: int = 0) -> Term:
    return Term("1", shape, 1 + FUNCTION_COST + RARE_COST * rare)


def _gridded(shape: str, grid: Sequence[Sequence[float]] | np.ndarray, rare: int = 0, power: int = 1) -> list[Term]:
    """A shape at each row of constants in `grid`. The first keeps its sign, and is of the given `power` of a scale."""
    sizes, slack = np.abs(np.array(grid)[:, 0]), tolerances.BEYOND_GRID**power
    low, high = float(sizes.min() / slack), float(sizes.max() * slack)
    cost = _fixed(shape, rare).cost + CONSTANT_COST + FURTHER_CONSTANT_COST * (len(grid[0]) - 1)
    free = ((-math.inf, math.inf),) * (len(grid[0]) - 1)
    return [
        Term("1", shape, cost, tuple(map(float, row)), ((low, high) if row[0] > 0 else (-high, -low), *free))
        for row in grid
    ]


class Range(NamedTuple):
    """What a variable spans in the data."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def reach(self) -> float:
        return max(-self.low, self.high)

    @property
    def positive(self) -> bool:
        """Whether it is an amount: above zero, but for noise."""
        return self.low > -0.05 * self.high

    @property
    def one_sided(self) -> bool:
        return self.low > 0 or self.high < 0

    @property
    def crosses_zero(self) -> bool:
        return min(-self.low, self.high) > 0.05 * self.reach

    @property
    def radians(self) -> list[str]:
        """The prefixes that turn it to radians if it is an angle, in those or in degrees, over which a sine bends."""
        units = (("", 1.0, 0.3), (f"{_DEGREE!r}*", _DEGREE, 1.0))
        return [text for text, unit, least in units if least < unit * self.width < 300]

    def at(self, *shares: float) -> np.ndarray:
        return self.low + self.width * np.array(shares)


class Vocabulary:
    """The terms that the equations of some states may have.

    Args:
        points: The values of each state and input in the data.
        states: Which of them are states.
        periods: The period of each state that is a wrapped angle. Terms depend on those only periodically.
        priors: The user's extra and forbidden terms.
        tickets: Searches among the `shaped` terms use these up. Several vocabularies may share them.
    """

    def __init__(
        self, points: Points, states: Sequence[str], periods: Mapping[str, float], priors: Priors, tickets: Iterator
    ) -> None:
        self.ranges = {name: Range(float(one.min()), float(one.max())) for name, one in points.items() if np.ptp(one)}
        self.turns = {name: f"{2 * math.pi / period!r}*".removeprefix("1.0*") for name, period in periods.items()}
        self.states = [name for name in states if name in self.ranges and name not in periods]
        self.inputs = [name for name in self.ranges if name not in states]
        # A rate is no angle, and of angles only the states are worth their sines in every regression.
        angles = {name: self.ranges[name].radians for name in self.states if not name.startswith("d")}
        self.angles = angles | {name: [turn] for name, turn in self.turns.items()}
        self.priors, self.known, self.tickets = priors, set(points), tickets

    def allowed(self, terms: Sequence[Term], column: int) -> list[Term]:
        """Those that the equation of a coordinate may have. To forbid `sin(z1)` forbids `sin(k0*z1 + k1)` too."""
        if barred := [_meaning(text) for at, text in self.priors.forbidden if at in (None, column)]:
            terms = [term for term in terms if _meaning(term.spelled((1, 0, 0))) not in barred]
        return list(terms)

    def required(self, column: int) -> list[Term]:
        """Those that the equation of a coordinate must have."""
        wanted = [_meaning(text) for at, text in self.priors.required if at in (None, column)]
        return [term for term in self.plain if _meaning(term.text) in wanted] if wanted else []

    @cached_property
    def plain(self) -> list[Term]:
        """The terms without constants inside that every equation is offered."""
        states, inputs = self.states, self.inputs
        degree = max(p for p in (1, 2, 3, 4) if math.comb(len(states) + p, p) <= (tolerances.MOST_MONOMIALS, 40)[p > 3])
        texts = ["1", *monomials(states, degree), *(f"{x}**{p}" for x in states for p in (3, 4, 5))]
        texts += [*monomials(inputs, 2), *(f"{u}**3" for u in inputs)]
        texts += [f"{x}*{u}" for x in monomials(states, 2 if len(states) * len(inputs) < 9 else 1) for u in inputs]
        terms = list(map(_monomial, dict.fromkeys(texts)))
        terms += [term for x in [*self.turns, *states, *inputs] for term in self._fixed_in(x)]
        terms += [term for pair in combinations([*self.turns, *states], 2) for term in self._differences(*pair)]
        # The user's own terms are as cheap as any, and replace other spellings of themselves.
        given = [*self.priors.extra, *(text for _, text in self.priors.required)]
        if own := {_meaning(text): Term(text) for text in given if Term(text).variables <= self.known}:
            known = {_meaning(term.text): term for term in terms}
            terms = list((known | {key: known.get(key, term)._replace(cost=1.0) for key, term in own.items()}).values())
        return terms

    def shaped(self, curved: Collection[str], present: Collection[str]) -> list[Term]:
        """Functions of the `curved` variables, alone and times one of the variables that are `present`."""
        factors = ["1", *(x for x in [*self.states, *self.inputs] if x in present)]
        variables = [x for x in self.ranges if x in curved]
        pairs = [pair for pair in combinations([x for x in self.ranges if x in present], 2) if set(pair) & set(curved)]
        alone = [term for pair in pairs for term in self._joint(*pair)]
        shapes = [term for x in variables for term in self._fixed_in(x)]
        shapes += [term for x in variables if x not in self.turns for term in self._with_constants(x)]
        ordered = list(permutations([x for x in self.ranges if x in present], 2))
        shapes += [term for pair in ordered for term in self._between(*pair)]
        # Not times a further variable: a product of cosines would then stand in for a cubic.
        alone += [term for pair in ordered for term in self._sines(*pair)]
        products = [_times(x, term) for x in factors for term in shapes if x == "1" or len(term.constants) < 2]
        return sorted(alone + products, key=lambda term: (term.factor != "1", term.cost))[: tolerances.MOST_SHAPED]

    def _fixed_in(self, x: str) -> Iterator[Term]:
        """Sines, roots, reciprocals, quadratic drag and Coulomb friction."""
        for unit in self.angles.get(x, ()):
            sine, cosine = f"sin({unit}{x})", f"cos({unit}{x})"
            yield from (_fixed(sine), _fixed(cosine), _fixed(f"{sine}*{cosine}", 1), _fixed(f"{sine}**2", 2))
        if x in self.turns or x not in self.ranges:
            return
        if (span := self.ranges[x]).crosses_zero:
            yield from (_fixed(f"{x}*abs({x})"), _fixed(f"sign({x})"), _fixed(f"abs({x})", 1))
            yield from (_fixed(f"max({x}, 0)", 1), _fixed(f"min({x}, 0)", 1), _fixed(f"sign({x})*sqrt(abs({x}))", 2))
        elif span.positive:
            # A level that comes near zero must not end a forecast by passing it.
            yield _fixed(f"sqrt({x})" if span.low > 0.1 * span.high else f"sqrt(max({x}, 0))")
        if span.one_sided:
            yield from (_fixed(f"{x}**-1"), _fixed(f"{x}**-2", 1))

    def _differences(self, x: str, y: str) -> Iterator[Term]:
        """The coupling of two phases. It costs more than `x` and `y`, so that it does not stand in for a spring."""
        for unit in (unit for unit in self.angles.get(x, ()) if unit in self.angles.get(y, ())):
            yield _fixed(f"sin({unit}({x} - {y}))")._replace(cost=2 + FACTOR_COST)

    def _sines(self, x: str, y: str) -> Iterator[Term]:
        """The products and ratios that polar and spherical coordinates bring."""
        for one, other in product(self.angles.get(x, ()), self.angles.get(y, ())):
            sin_x, cos_x, sin_y, cos_y = (f"{f}({of})" for of in (one + x, other + y) for f in ("sin", "cos"))
            yield from (_fixed(f"{sin_x}*{cos_y}", 1), _fixed(f"{sin_x}*{cos_y}**2", 2))
            yield _fixed(f"{cos_x}*{cos_y}/{sin_y}", 2)
            yield from (_fixed(f"{sin_x}*{sin_y}", 1), _fixed(f"{cos_x}*{cos_y}", 3)) if x < y else ()
        if y not in self.turns and self.ranges[y].one_sided:
            yield from (_fixed(f"{f}({unit}{x})/{y}", 1) for unit in self.angles.get(x, ()) for f in ("sin", "cos"))

    def _between(self, x: str, y: str) -> Iterator[Term]:
        """Drag and flow between two speeds or levels."""
        if x > y and x not in self.turns and y not in self.turns:
            yield _fixed(f"({x} - {y})*abs({x} - {y})", 1)
            yield _fixed(f"sign({x} - {y})*sqrt(abs({x} - {y}))", 1)

    def _with_constants(self, x: str) -> Iterator[Term]:
        """Saturation, exponentials, logarithms, powers, sigmoids, sines of any period, and dead zones."""
        span = self.ranges[x]
        knees = span.reach * np.geomspace(0.04, 2.5, 7)[:, None]
        yield from _gridded(f"{x}**2/(k0 + {x}**2)", knees**2, power=2)
        yield from _gridded(f"{x}/(k0 + {x}**2)", knees**2, power=2)
        yield from _gridded(f"(k0 + {x}**2)**-1", knees**2, power=2)
        bends = np.array([[0.7], [1.5], [3.0], [6.0], [12.0]]) / span.width
        if len(bends := bends[bends[:, 0] * span.reach < 200]):
            yield from _gridded(f"exp(k0*{x})", np.vstack([bends, -bends]))
        steps = [(k / span.width, -k / span.width * at) for k in (3, 7, 16) for at in span.at(0.1, 0.3, 0.5, 0.7, 0.9)]
        yield from _gridded(f"(1 + exp(k0*{x} + k1))**-1", np.vstack([steps, np.negative(steps)]))
        yield from _gridded(f"tanh(k0*{x} + k1)", np.divide(steps, 2), rare=1)
        if not x.startswith("d"):
            waves = np.arange(tolerances.LEAST_ARC, 26, 1.25)[:, None] / span.width
            phases = [(k, phase - k * span.at(0.5)[0]) for k in waves[:, 0] for phase in np.arange(4) * math.pi / 4]
            for shape, grid in ((f"sin(k0*{x} + k1)", phases), (f"sin(k0*{x})", waves), (f"cos(k0*{x})", waves)):
                for term in _gridded(shape, grid, rare=1):
                    yield term._replace(bounds=((float(waves.min()), term.bounds[0][1]), *term.bounds[1:]))
        if span.crosses_zero:
            yield from _gridded(f"tanh(k0*{x})", 1 / knees, rare=1)
            yield from _gridded(f"max(-k0, min({x}, k0))", span.reach * np.arange(0.1, 0.9, 0.1)[:, None], rare=1)
            gaps = span.reach * np.arange(0.05, 0.7, 0.1)[:, None]
            yield from _gridded(f"({x} - max(-k0, min({x}, k0)))", gaps, rare=1)
        if span.positive:
            yield from self._of_amount(x, span, knees[knees[:, 0] > -2 * tolerances.BEYOND_GRID * span.low])

    def _of_amount(self, x: str, span: Range, knees: np.ndarray) -> Iterator[Term]:
        """Michaelis-Menten, Hill, Gompertz, power laws and Arrhenius."""
        yield from _gridded(f"{x}/(k0 + {x})", knees)
        yield from _gridded(f"(k0 + {x})**-1", knees)
        for n in (3, 4, 5, 6):
            halves = np.abs(span.at(0.1, 0.25, 0.45, 0.7, 1.0))[:, None] ** n + 1e-6 * span.high**n
            yield from _gridded(f"{x}**{n}/(k0 + {x}**{n})", halves, rare=1, power=n)
            yield from _gridded(f"(k0 + {x}**{n})**-1", halves, rare=1, power=n)
        if span.low > 0:
            yield from _gridded(f"log(k0*{x})", 1 / (span.high * np.geomspace(0.02, 8, 6)[:, None]))
            yield from _gridded(f"exp(k0*log({x}))", [[-1.5], [-0.5], [0.3], [0.7], [1.3], [1.7], [2.5], [3.5]], rare=1)
        if span.low > 0.3 * span.high:
            heights = np.array([[1.5], [3.0], [6.0]]) / (1 / span.low - 1 / span.high)
            yield from _gridded(f"exp(k0/{x})", -np.minimum(heights, 50 * span.low), rare=1)

    def _joint(self, x: str, y: str) -> Iterator[Term]:
        """A sigmoid of a weighted sum, as in a neuron."""
        if x not in self.turns and y not in self.turns:
            one, other = self.ranges[x], self.ranges[y]
            weights = [(a / one.width, b / other.width) for a, b in product((-5, -2, 2, 5), repeat=2)]
            grid = [(a, b, c - a * one.at(0.5)[0] - b * other.at(0.5)[0]) for a, b in weights for c in (-1, 1)]
            yield from _gridded(f"(1 + exp(k0*{x} + k1*{y} + k2))**-1", grid)
