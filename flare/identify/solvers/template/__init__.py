"""Fitting an equation of a given form: its constants, fitted functions and dead times, in the user's units.

Write a `Template`, cut `Segments` from the training data, and call `solve` or `best_of`. Then `eliminate` drops the
optional constants that do not earn their place, `precision` gives standard errors, and `fit_of` makes the `Fit`.
"""

from flare.identify.solvers.template.continuation import best_of, first_states, solve
from flare.identify.solvers.template.elimination import eliminate
from flare.identify.solvers.template.form import Constant, Template
from flare.identify.solvers.template.precision import Precision, precision
from flare.identify.solvers.template.readout import fit_of
from flare.identify.solvers.template.shooting import Effort, Solution, polish

__all__ = [
    "Constant",
    "Effort",
    "Precision",
    "Solution",
    "Template",
    "best_of",
    "eliminate",
    "first_states",
    "fit_of",
    "polish",
    "precision",
    "solve",
]
