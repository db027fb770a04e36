"""What the user knows about the equation beforehand."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy

from flare.dynamics.equation import Equation
from flare.dynamics.program import translate
from flare.errors import FlareError

Terms = Sequence[str] | dict[str, list[str]]
_VARIABLE = re.compile(r"\b(d?z|u)([1-9]\d*)\b")


@lru_cache(maxsize=4096)
def canonical(term: str) -> object:
    """A value that is equal for two spellings of one term."""
    variables = {name: sympy.Symbol(name) for name in ("z1", "dz1", "u1", *map("".join, _VARIABLE.findall(term)))}
    return translate(term, variables, sympy.Rational, lambda name, *of: sympy.Function(name)(*of))


def _spelling(term: str) -> object:
    """`canonical`, but the terms of a library that computes its own need not be expressions."""
    try:
        return canonical(term)
    except FlareError:
        return term


def _by_coordinate(terms: Terms, key: str) -> list[tuple[int | None, str]]:
    if not isinstance(terms, dict):
        return [(None, str(term)) for term in terms]
    if wrong := [name for name in terms if not re.fullmatch(r"z[1-9]\d*", name)]:
        raise FlareError(f"{key} names the equation of {wrong[0]!r}, but equations are named z1, z2, ...")
    return [(int(name[1:]) - 1, str(term)) for name, listed in terms.items() for term in listed]


class Priors:
    """Extra candidate terms, and terms that every equation, or that of a named coordinate, must or must not have."""

    def __init__(self, extra: Sequence[str] = (), required: Terms = (), forbidden: Terms = ()) -> None:
        self.extra = [str(term) for term in extra]
        self.required = _by_coordinate(required, "required_terms")
        self.forbidden = _by_coordinate(forbidden, "forbidden_terms")
        for term in (*self.extra, *(term for _, term in self.required + self.forbidden)):
            canonical(term)
        for column, term in self.required:
            barred = [canonical(other) for at, other in self.forbidden if at == column or None in (at, column)]
            if canonical(term) in barred:
                raise FlareError(f"The term {term!r} is both required and forbidden. Remove it from one list.")

    def __bool__(self) -> bool:
        return bool(self.extra or self.required or self.forbidden)

    def needs(self, optional: bool) -> tuple[int, int, int]:
        """The least dimension, order and number of inputs for the required terms and, if `optional`, the extra ones."""
        used = _VARIABLE.findall(" ".join([term for _, term in self.required] + self.extra * optional))
        columns = [column + 1 for column, _ in self.required if column is not None]
        dimension = max([1, *columns, *(int(number) for name, number in used if name != "u")])
        inputs = max([0, *(int(number) for name, number in used if name == "u")])
        return dimension, 1 + any(name == "dz" for name, _ in used), inputs

    def additions(self, terms: Sequence[str], optional: bool = True) -> list[str]:
        """The required terms and, if `optional`, the extra ones, as far as they are not among `terms`."""
        wanted = {canonical(term): term for term in [term for _, term in self.required] + self.extra * optional}
        known = {_spelling(term) for term in terms} if wanted else set()
        return [term for key, term in wanted.items() if key not in known]

    def masks(self, equation: Equation) -> tuple[np.ndarray, np.ndarray]:
        """Which coefficients (terms, d) are required, and which are allowed."""
        required, forbidden = np.zeros((2, len(equation.terms), equation.dimension), bool)
        if not self.required and not self.forbidden:
            return required, ~forbidden
        row_of = {_spelling(term): row for row, term in enumerate(equation.terms)}
        for mask, listed in ((required, self.required), (forbidden, self.forbidden)):
            for column, term in listed:
                if canonical(term) in row_of and (column or 0) < equation.dimension:
                    mask[row_of[canonical(term)], slice(None) if column is None else column] = True
                elif mask is required:
                    raise FlareError(
                        f"The required term {term!r} has no place in this equation. Add it to extra_terms, "
                        "or raise the dimension or the order."
                    )
        return required, ~forbidden
