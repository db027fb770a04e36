"""The constants of a fitted equation as users know them, and how data bears on each."""

import numpy as np

from flare.model.model import Model
from flare.model.symbols import written
from flare.uncertainty.freedom import NUDGE, inner_numbers, nudged_constants
from flare.uncertainty.sensitivity import Stretches, explicit, explicit_values, linearised, run_of


def values_of(model: Model) -> np.ndarray:
    """The active coefficients, by equation and then by term, and then the numbers inside the terms."""
    return np.concatenate([explicit_values(model.equation), inner_numbers(model.equation)])


def names_of(model: Model) -> list[str]:
    """What to call each of the `values_of`, as in "the coefficient of u in y'"."""
    equation, shown = model.equation, model.equations()
    names = []
    for state, row, active in zip(shown.states, shown.rows, explicit(equation).T, strict=True):
        terms = [term for term, used in zip(equation.terms, active, strict=True) if used]
        # Terms that print alike are merged there.
        labels = [written(term) for term in row] if len(row) == len(terms) else terms
        left = state + "'" * equation.order
        names += [f"the constant in {left}" if one == "1" else f"the coefficient of {one} in {left}" for one in labels]
    return names + [f"the number {number:.7g} inside a term" for number in inner_numbers(equation)]


def normal_equations(model: Model, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
    """Each stretch's Gauss-Newton matrix and gradient, in the `values_of` and then its first state."""
    equation, count = model.equation, model.equation.explicit_terms
    blocks, gradients = linearised(
        model, equation, stretches, run_of(model, stretches), count, nudged_constants(equation)
    )
    units = np.concatenate([np.ones(count), NUDGE * np.array(inner_numbers(equation)), np.ones(len(equation.states))])
    return blocks / units / units[:, None], gradients / units
