"""Fitting an equation of a given form: its constants, fitted functions and dead times, in the user's units.

Write a `Template`, cut `Segments` from the training data, and call `solve` or `best_of`. Then `eliminate` drops the
optional constants that do not earn their place, `extend` adds the terms that do, `precision` gives standard errors,
`fit_of` makes the `Fit`, and `refit` carries that over to all the data.
"""

from flare.identify.solvers.template.continuation import best_of, first_states, long_segments, solve
from flare.identify.solvers.template.elimination import eliminate
from flare.identify.solvers.template.extension import Addition, extend
from flare.identify.solvers.template.form import Constant, Template
from flare.identify.solvers.template.observation import Observation
from flare.identify.solvers.template.precision import Precision, precision
from flare.identify.solvers.template.readout import best_fit, fit_of, refit
from flare.identify.solvers.template.shooting import Effort, Solution, polish

__all__ = [
    "Addition",
    "Constant",
    "Effort",
    "Observation",
    "Precision",
    "Solution",
    "Template",
    "best_fit",
    "best_of",
    "eliminate",
    "extend",
    "first_states",
    "fit_of",
    "long_segments",
    "polish",
    "precision",
    "refit",
    "solve",
]
