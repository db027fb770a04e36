"""The candidates so far, and how they rank."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify.candidates import Candidate, Workshop

_FINALISTS = 3
# The next three are in units of the cost, and so about shares of the error.
# What a network that sees the input, or an input that is not a spline, must gain.
_FEE = 0.05
# A difference in validation error that may be chance.
_CHANCE = 0.03
# The most that pruning is expected to change.
_IN_REACH = 0.3


def periodic(equation: Equation) -> bool:
    return getattr(equation.library, "trigonometric", False)


def _size(candidate: Candidate) -> float:
    """The number of terms. Of two equations with as many, the polynomial is the plainer reading."""
    return candidate.equation.active_terms + periodic(candidate.equation) / 2


class Standings:
    """`table` lists every candidate that was tried, and `contenders` holds those that may still win, best first.

    Attributes:
        enough: The relative error at which a candidate is judged by its terms alone.
        linear_error: The least error of any linear model.
    """

    def __init__(self, workshop: Workshop, enough: float, progress: Callable[[str], None]) -> None:
        self.workshop, self.enough, self._progress = workshop, enough, progress
        self.table: list[dict[str, Any]] = []
        self.contenders: list[Candidate] = []
        self.linear_error = np.inf

    def error(self, candidate: Candidate) -> float:
        """The validation error, unless the equation is as good as exact: then chaos or the encoder is at fault."""
        fit = candidate.fit
        exact = fit.error < self.enough / 20 and fit.segments.length > 2 * self.workshop.first_horizon
        return min(candidate.error, self.enough) if exact and not candidate.modes else candidate.error

    def cost(self, candidate: Candidate, error: float | None = None) -> float:
        """Lower is better."""
        model = candidate.model
        fees = model.past_inputs + model.feedthrough + (model.equation.interpolation != "cubic")
        error = float(np.clip(error or self.error(candidate), self.enough, 1e6))
        # No saving of terms is worth falling behind the best linear model.
        behind = np.log(max(1.0, error / (1.01 * max(self.linear_error, self.enough))))
        return self.workshop.parsimony.cost(error, _size(candidate)) + _FEE * fees + 5 * behind

    @property
    def least_error(self) -> float:
        return min(map(self.error, self.contenders), default=np.inf)

    @property
    def least_cost(self) -> float:
        return min(map(self.cost, self.contenders), default=np.inf)

    @property
    def satisfied(self) -> bool:
        return self.least_error <= self.enough

    def record(self, step: str, equation: Equation, candidate: Candidate | None) -> Candidate | None:
        """Add a row for `candidate` or, if there is none, for the `equation` that was given up."""
        equation = candidate.equation if candidate else equation
        library = str(equation.library) if isinstance(equation.library, Polynomial) else type(equation.library).__name__
        library += " + envelope" if candidate and candidate.memory else " + extra" * bool(equation.extra)
        error = 100 * candidate.error if candidate and np.isfinite(candidate.error) else None
        self.table.append(
            {
                "step": step,
                "start": candidate.start if candidate else "",
                "dimension": equation.dimension,
                "order": equation.order,
                "library": library,
                "terms": equation.active_terms,
                "error": error,
            }
        )
        outcome = "given up" if error is None else f"{error:.3g} %"
        self._progress(f"{step}: dimension {equation.dimension}, order {equation.order}, {library}: {outcome}")
        return candidate

    def enter(self, equation: Equation, candidate: Candidate | None) -> None:
        self.record("screen", equation, candidate)
        if candidate:
            # Each candidate holds its segments, so only those that may still matter are kept.
            ranked = sorted([*self.contenders, candidate], key=self.cost)
            closest = min(ranked, key=self.error)
            self.contenders = [one for place, one in enumerate(ranked) if place < 2 * _FINALISTS or one is closest]

    def finalists(self) -> list[Candidate]:
        """Those that might win once pruned. One that only adds terms to another must also be more accurate."""
        chosen: list[Candidate] = []
        for one in sorted(self.contenders, key=self.cost):
            repeats = any(
                (one.modes and other.modes)
                or (set(other.equation.terms) <= set(one.equation.terms) and one.error > 0.95 * other.error)
                for other in chosen
            )
            if self.cost(one) <= self.least_cost + _IN_REACH and not repeats:
                chosen.append(one)
        return chosen[:_FINALISTS]

    def winner(self, finalists: list[Candidate]) -> Candidate:
        """The one with the fewest terms among those that cannot be told from the best."""
        finalists = [one for one in finalists if not any(self._outfits(other, one) for other in finalists)]
        least = min(map(self.cost, finalists))
        level = [one for one in finalists if self.cost(one) <= least + _CHANCE]
        return min(level, key=lambda one: (_size(one), self.cost(one)))

    def _outfits(self, one: Candidate, other: Candidate) -> bool:
        """Whether `one` fits the training segments as well with fewer terms, and validation does not clearly object.

        Under noise a validation error is mostly the luck of a few first states, which that fit does not depend on.
        """
        comparable = not (one.modes or other.modes) and one.fit.segments.length >= 0.9 * other.fit.segments.length
        as_good = one.fit.error <= 1.01 * other.fit.error and one.error <= 1.5 * other.error
        return comparable and as_good and _size(one) < _size(other)
