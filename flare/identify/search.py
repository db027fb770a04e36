"""The search for the dimension, the order and the library, simplest first, on validation rollouts."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.library import Library, Polynomial
from flare.errors import FlareError
from flare.identify.candidates import SHORT_WINDOW, Candidate, Workshop
from flare.identify.segments import Series

_COMMON = (Polynomial(1), Polynomial(1, trigonometric=True), Polynomial(2), Polynomial(3))
# These are tried only at a dimension where a common library has come near the best.
_RARE = (
    Polynomial(2, coupling=True, input_degree=2),
    Polynomial(3, coupling=True, input_degree=3),
    Polynomial(3, trigonometric=True),
)
_LINEAR_ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128)
_MEMORIES = (64, 256)
_MOST_COEFFICIENTS = 200
_HIGHEST_DIMENSION = 12
_FINALISTS = 3
# What a network that sees the input, a longer window or another interpolation must gain, as a share of the error.
_FEE = 0.05
# A difference in validation error, as a share of it, that may be chance.
_CHANCE = 0.03


def _periodic(candidate: Candidate) -> bool:
    return getattr(candidate.equation.library, "trigonometric", False)


def _size(candidate: Candidate) -> float:
    """The number of terms. Of two equations with as many, the polynomial is the plainer reading."""
    return candidate.equation.active_terms + _periodic(candidate) / 2


@dataclass(frozen=True)
class Space:
    """What the user has fixed, and the geometric estimate of the dimension."""

    dimension: int | None = None
    order: int | None = None
    library: Library | None = None
    estimate: int | None = None
    direct_inputs: bool = True


class Search:
    """Tries candidates until one reaches the error `enough`, or more terms stop paying. `table` lists all it tried."""

    def __init__(self, workshop: Workshop, space: Space, enough: float, progress: Callable[[str], None]) -> None:
        self.workshop, self.space, self.enough, self.progress = workshop, space, enough, progress
        self.table: list[dict[str, Any]] = []
        self._found: list[Candidate] = []
        self._tried_hidden = False
        self._linear_error = 1e6

    def run(self) -> Candidate:
        """The winner, pruned and fitted in full."""
        if (needed := self.workshop.priors.needs(optional=True)[2]) > self.workshop.inputs:
            raise FlareError(f"A term uses u{needed}, but the data has {self.workshop.inputs} inputs.")
        # Candidates that blow up overflow on the way, and are then discarded.
        with np.errstate(all="ignore"):
            return self._run()

    def _run(self) -> Candidate:
        self._geometric()
        self._hidden()
        if not self._found:
            raise FlareError(
                "No equation could be fitted: every candidate blew up, or none fits the dimension, order and terms "
                "that were set. Leave more of these to the search, or check the inputs and the sampling rate."
            )
        finalists = [self._pruned(self._varied(one)) for one in self._finalists()]
        least = min(map(self.cost, finalists))
        winner = min(
            (one for one in finalists if self.cost(one) <= least + _CHANCE),
            key=lambda one: (_size(one), self.cost(one)),
        )
        finished = self.record("finish", winner.equation, self.workshop.finished(winner, self.workshop.train))
        # It has seen more data, so it stands unless validation is clearly against it.
        return finished if finished and self._error(finished) <= 1.2 * max(self._error(winner), self.enough) else winner

    def refitted(self, winner: Candidate, everything: Series) -> Candidate:
        """The winner fitted again with the validation data included, unless that makes it worse there."""
        with np.errstate(all="ignore"):
            found = self.record("with validation data", winner.equation, self.workshop.finished(winner, everything))
        return replace(found, trade_off=winner.trade_off) if found and found.error < winner.error else winner

    def _finalists(self) -> list[Candidate]:
        """The candidates that might win once pruned. One that only adds terms to another must also be more accurate."""
        chosen: list[Candidate] = []
        for one in sorted(self._found, key=self.cost):
            repeats = any(
                (one.modes and other.modes)
                or (set(other.equation.terms) <= set(one.equation.terms) and one.error > 0.95 * other.error)
                for other in chosen
            )
            if self.cost(one) <= self._least_cost + 0.2 and not repeats:
                chosen.append(one)
        return chosen[:_FINALISTS]

    def reason(self, winner: Candidate) -> str:
        """Why the winner won."""
        equation = winner.equation
        chosen = (
            f"Chose dimension {equation.dimension}, order {equation.order} and {equation.active_terms} terms, "
            f"with a validation error of {100 * winner.error:.3g} %"
        )
        if winner.error <= self.enough:
            return f"{chosen}: the simplest equation found that reaches {100 * self.enough:.3g} %."
        gain = 100 * (1 - 2**-self.workshop.parsimony.weight)
        return f"{chosen}: the best trade of error for terms, where twice the terms must cut the error by {gain:.0f} %."

    def _error(self, candidate: Candidate) -> float:
        """The validation error, unless the equation is as good as exact: then chaos or the encoder is at fault."""
        fit = candidate.fit
        exact = fit.error < self.enough / 20 and fit.segments.length > 2 * self.workshop.first_horizon
        return min(candidate.error, self.enough) if exact and not candidate.modes else candidate.error

    def cost(self, candidate: Candidate, error: float | None = None) -> float:
        """Lower is better. All candidates that reach `enough` are ranked by their terms alone."""
        model = candidate.model
        fees = model.past_inputs + model.feedthrough + (model.equation.interpolation != "cubic")
        error = max(min(error or self._error(candidate), 1e6), self.enough)
        # No saving of terms is worth falling behind the best linear candidate.
        behind = max(0.0, np.log(error / (1.01 * self._linear_error)))
        return self.workshop.parsimony.cost(error, _size(candidate)) + _FEE * fees + 5 * behind

    @property
    def _least_error(self) -> float:
        return min(map(self._error, self._found), default=np.inf)

    @property
    def _least_cost(self) -> float:
        return min(map(self.cost, self._found), default=np.inf)

    @property
    def _satisfied(self) -> bool:
        return self._least_error <= self.enough

    def record(self, step: str, equation: Equation, candidate: Candidate | None) -> Candidate | None:
        equation = candidate.equation if candidate else equation
        name = str(equation.library) if isinstance(equation.library, Polynomial) else type(equation.library).__name__
        error = 100 * candidate.error if candidate and np.isfinite(candidate.error) else None
        self.table.append(
            {
                "step": step,
                "start": candidate.start if candidate else "",
                "dimension": equation.dimension,
                "order": equation.order,
                "library": name
                + (" + envelope" if candidate and candidate.memory else " + extra" * bool(equation.extra)),
                "terms": equation.active_terms,
                "error": error,
            }
        )
        outcome = "given up" if error is None else f"{error:.3g} %"
        self.progress(f"{step}: dimension {equation.dimension}, order {equation.order}, {name}: {outcome}")
        return candidate

    def _enter(self, equation: Equation, candidate: Candidate | None) -> None:
        if self.record("screen", equation, candidate) and candidate:
            # Each candidate holds its segments, so only those that may still matter are kept.
            ranked = sorted([*self._found, candidate], key=self.cost)
            closest = min(ranked, key=self._error)
            self._found = [one for place, one in enumerate(ranked) if place < 2 * _FINALISTS or one is closest]

    def _equations(self, dimension: int, orders: tuple[int, ...] = (1, 2)) -> Iterator[Equation]:
        """The equations of one dimension that the user allows, fewest terms first."""
        priors, space, found = self.workshop.priors, self.space, {}
        libraries = [space.library] if space.library else _COMMON + _RARE
        for order, library, extras in product(orders, libraries, (False, True)):
            least_dimension, least_order, _ = priors.needs(extras)
            if space.order in (None, order) and dimension >= least_dimension and order >= least_order:
                equation = self.workshop.equation(library, dimension, order, extras)
                if library is libraries[0] or equation.mask.numel() <= _MOST_COEFFICIENTS:
                    found.setdefault((order, *equation.terms), equation)
        yield from sorted(found.values(), key=lambda equation: (equation.library in _RARE, len(equation.terms)))

    def _geometric(self) -> None:
        """Candidates whose coordinates can be read from one sample."""
        workshop, fixed = self.workshop, self.space.dimension
        highest = workshop.segments.y.shape[2] if fixed else min(workshop.modes, _HIGHEST_DIMENSION)
        dimensions = [d for d in ([fixed] if fixed else range(1, highest + 1)) if d <= highest]
        around = min(max(self.space.estimate or 2, workshop.priors.needs(optional=True)[0]), highest)
        # Dimensions that cannot even rebuild the responses wait until it is known what the others reach.
        bar = max(0.1, 2 * workshop.floor(around))
        postponed = [d for d in dimensions if d < around and not fixed and workshop.floor(d) > bar]
        idle = 0
        for dimension in (d for d in dimensions if d not in postponed):
            before = self._least_cost
            self._screen(
                dimension,
                narrow=dimension > around and self._least_error < max(0.1, 1.5 * workshop.floor(dimension - 1)),
            )
            idle = idle + 1 if self._least_cost > before - 0.1 else 0
            if dimension >= around and self._least_error > 0.3:
                self._hidden()
            if self._satisfied or (dimension >= around and idle >= 2):
                break
        for dimension in postponed:
            if workshop.floor(dimension) < self._least_error:
                self._screen(dimension, narrow=False)

    def _screen(self, dimension: int, narrow: bool) -> None:
        """With `narrow`, only the library that leads and the simplest are tried."""
        leader = min(self._found, key=self.cost).equation if narrow else None
        equations = list(self._equations(dimension))
        first_order: dict[Library, Candidate] = {}
        simplest: dict[int, Candidate] = {}
        least = np.inf
        for equation in equations:
            if leader and equation.library not in (leader.library, equations[0].library):
                continue
            if equation.library in _RARE and (self._satisfied or least > min(0.7, 2 * self._least_error)):
                continue
            simpler = first_order.get(equation.library)
            if simpler and simpler.error < 0.05 and "dz1" in equation.terms:
                found = self.workshop.lagged(simpler, equation)
            else:
                found = self.workshop.geometric(equation, hopeless=1.5 * self._least_error)
            # A rich library that starts from nothing may blow up, where one that starts from the simplest does not.
            plain = simplest.get(equation.order)
            if plain and plain.error < 0.3 and (not found or found.error > plain.error):
                found = self.workshop.extended(plain, deepcopy(equation), hopeless=1.5 * self._least_error)
            if found:
                simplest.setdefault(equation.order, found)
            if found and equation.order == 1:
                first_order[equation.library] = found
            self._enter(equation, found)
            least = min(least, found.error if found else np.inf)
            # A sine can stand in for a polynomial, so that is given its turn.
            settled = any(self._error(one) <= self.enough and not _periodic(one) for one in self._found)
            if settled or (found and self._short_of_coordinates(found)):
                return

    def _short_of_coordinates(self, candidate: Candidate) -> bool:
        """Whether its error is what its coordinates lose of the responses, which another one would mend and no library."""
        dimension, floor = candidate.equation.dimension, self.workshop.floor
        if dimension >= self.workshop.modes or not 0.7 * floor(dimension) < candidate.fit.error < 1.1 * floor(
            dimension
        ):
            return False
        return candidate.error < 1.5 * floor(dimension) and floor(dimension + 1) < 0.6 * floor(dimension)

    def _hidden(self) -> None:
        """Linear candidates whose states need a window to be seen, then nonlinear terms on top of the best."""
        workshop, space = self.workshop, self.space
        if space.order == 2 or self._satisfied or self._tried_hidden:
            return
        self._tried_hidden = True
        linear: list[Candidate] = []
        idle = 0
        for order in [space.dimension] if space.dimension else _LINEAR_ORDERS:
            if order > workshop.subspace.rank:
                break
            found = workshop.linear(workshop.subspace.modes(order), "cubic", space.direct_inputs)
            if found and space.dimension in (None, found.equation.dimension):
                idle = 0 if found.error < 0.97 * min((one.error for one in linear), default=np.inf) else idle + 1
                linear.append(found)
                if not space.library and not workshop.priors:
                    self._enter(found.equation, found)
                    self._linear_error = max(self.enough, min(self._linear_error, found.error))
            behind = min((one.error for one in linear), default=np.inf) > 3 * self._least_error
            if self._satisfied or idle >= (2 if order >= 40 else 3) or (behind and order >= 12):
                break
        if linear and workshop.inputs and not (self._satisfied or space.library or space.dimension or workshop.priors):
            self._scheduled(linear)
        small = [one for one in linear if one.equation.dimension <= 8 or space.dimension]
        if self._satisfied or not small or min(one.error for one in small) > max(4 * self._least_error, 0.0):
            return
        base = min(small, key=self.cost)
        for equation in self._equations(base.equation.dimension, orders=(1,)):
            if not self._satisfied and not getattr(equation.library, "trigonometric", False) or space.library:
                self._enter(equation, workshop.extended(base, equation, hopeless=1.5 * self._least_error))

    def _scheduled(self, linear: list[Candidate]) -> None:
        """The best linear candidates again, with modes that move with the size of the input."""
        workshop, best = self.workshop, min(linear, key=self.cost)
        if best.error > 2 * self._least_error:
            return

        def scheduled(base: Candidate, memory: int) -> Candidate | None:
            assert base.modes
            found = workshop.linear(base.modes, "cubic", base.fit.feedthrough, memory)
            self._enter(base.equation, found)
            return found if found and self.cost(found) < self.cost(best) else None

        for memory in _MEMORIES:
            if not (found := scheduled(best, memory)):
                break
            best = found
        # With that error gone, another number of modes may pay.
        size = best.equation.dimension - 1
        smaller = [one for one in linear[::-1] if one.equation.dimension < size]
        for bases in (smaller, [one for one in linear if one.equation.dimension > size]):
            for base in bases if best.memory and best.equation.dimension > size else ():
                if not (found := scheduled(base, best.memory)):
                    break
                best = found

    def _varied(self, candidate: Candidate) -> Candidate:
        """The candidate with the interpolation, the feed-through and the window that suit it best."""
        workshop = self.workshop

        def better(step: str, other: Candidate | None, fee: float = 0.0) -> Candidate:
            self.record(step, candidate.equation, other)
            return (
                other
                if other and self.cost(other, other.error) + fee < self.cost(candidate, candidate.error)
                else candidate
            )

        if candidate.error <= self.enough and not candidate.modes:
            return candidate
        # The variants get more iterations than the screening had, so the original must too.
        candidate = better("refit", workshop.resolved(candidate, "cubic", candidate.fit.feedthrough))
        if workshop.inputs and self.space.direct_inputs:
            feedthrough = not candidate.fit.feedthrough
            step = "with feed-through" if feedthrough else "without feed-through"
            candidate = better(step, workshop.resolved(candidate, candidate.equation.interpolation, feedthrough))
        for interpolation in ("hold", "linear") if workshop.inputs else ():
            candidate = better(
                f"{interpolation} input", workshop.resolved(candidate, interpolation, candidate.fit.feedthrough)
            )
        windows = {min(workshop.history, SHORT_WINDOW), workshop.long_window}
        for window, past_inputs in product(sorted(windows), {False, workshop.inputs > 0 and self.space.direct_inputs}):
            if (window, past_inputs) != (candidate.model.window, candidate.model.past_inputs):
                other = workshop.judged(candidate.start, candidate.fit, window, past_inputs)
                other = other and replace(candidate, model=other.model, error=other.error)
                fee = 0.01 * np.sign(window - candidate.model.window)
                candidate = better(f"window {window}" + " with inputs" * past_inputs, other, fee)
        return candidate

    def _pruned(self, candidate: Candidate) -> Candidate:
        if candidate.modes:
            return candidate
        sparse = self.record("prune", candidate.equation, self.workshop.sparse(candidate))
        return sparse if sparse and self.cost(sparse) < self.cost(candidate) + 0.05 else candidate
