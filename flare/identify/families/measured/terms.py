"""A candidate term, and its values."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from flare.dynamics.operations import CALLS
from flare.dynamics.program import translate
from flare.identify.families.measured import tolerances

# The values of each state and input.
Points = Mapping[str, np.ndarray]
_CONSTANT, _VARIABLE = re.compile(r"\bk(\d)\b"), re.compile(r"\b(?:d?z|u)\d+\b")


class Term(NamedTuple):
    """The monomial `factor` times `shape`, an expression whose constants `k0, k1, ...` stay within `bounds`."""

    factor: str
    shape: str = "1"
    cost: float = 1.0
    constants: tuple[float, ...] = ()
    bounds: tuple[tuple[float, float], ...] = ()

    @property
    def form(self) -> str:
        """The term, whatever its constants."""
        return "*".join(part for part in (self.factor, self.shape) if part != "1") or "1"

    @property
    def kind(self) -> str:
        """The form, and for a function with constants whatever its variables."""
        return _VARIABLE.sub("x", self.form) if self.constants else self.form

    @property
    def again(self) -> float:
        """Its cost where another equation has a term of its kind. Flows that leave one state enter another."""
        return self.cost - tolerances.SHARED_DISCOUNT * (self.cost - 1)

    @property
    def variables(self) -> set[str]:
        return set(_VARIABLE.findall(self.form))

    @property
    def linear(self) -> bool:
        return self.form == "1" or self.form in self.variables

    def spelled(self, constants: Sequence[object]) -> str:
        """The form with names or numbers in place of its constants."""
        return _CONSTANT.sub(lambda found: f"({constants[int(found[1])]})", self.form)

    @property
    def text(self) -> str:
        """The term as an equation holds it. A fitted exponent is written as one."""
        return re.sub(r"exp\((\([^()]+\))\*log\((\w+)\)\)", r"\2**\1", self.spelled(self.constants))

    def moved(self, step: np.ndarray) -> "Term":
        low, high = np.reshape(self.bounds, (-1, 2)).T
        return self._replace(constants=tuple(np.clip(self.constants + step, low, high).tolist()))


def evaluate(terms: Sequence[Term], points: Points) -> np.ndarray:
    """The values (terms, points) of terms, which share the work on equal factors and shapes."""
    count = len(next(iter(points.values())))

    @cache
    def part(text: str, constants: tuple[float, ...] = ()) -> np.ndarray:
        names = {**points, **{f"k{index}": np.float64(value) for index, value in enumerate(constants)}}
        return translate(text, names, np.float64, lambda name, *of: CALLS[name].value(*of))

    values = np.empty((len(terms), count))
    for row, term in zip(values, terms, strict=True):
        np.multiply(part(term.factor), part(term.shape, term.constants), out=row)
    return values


def slopes(term: Term, points: Points) -> np.ndarray:
    """The derivatives (constants, points) of a term by its constants, as central differences."""
    nudges = np.diag([1e-5 * (abs(value) or 1.0) for value in term.constants])
    nudged = [term._replace(constants=tuple(term.constants + sign * row)) for row in nudges for sign in (1, -1)]
    values = evaluate(nudged, points)
    return (values[::2] - values[1::2]) / (2 * nudges.diagonal()[:, None])
