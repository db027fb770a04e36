"""Which candidates are tried, and in what order."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from itertools import product

import numpy as np

from flare import registry
from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Library, Polynomial
from flare.identify.candidates import Candidate, Workshop
from flare.identify.standings import Standings, periodic

_COMMON = (Polynomial(1), Polynomial(1, trigonometric=True), Polynomial(2), Polynomial(3))
# These are tried only at a dimension where a common library has come near the best.
_RARE = (
    Polynomial(2, coupling=True, input_degree=2),
    Polynomial(3, coupling=True, input_degree=3),
    Polynomial(3, trigonometric=True),
)
_LINEAR_ORDERS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 96, 128)
# Linear candidates of up to this many states are cheap enough to be given nonlinear terms.
_SMALL = 8
_MEMORIES = (16, 64, 256)
_MOST_COEFFICIENTS = 200
_HIGHEST_DIMENSION = 20
# An equation with a larger relative error than this has missed the point, and is nothing to build on.
_POOR = 0.3


@dataclass(frozen=True)
class Space:
    """What the user has fixed, and the geometric estimate of the dimension.

    `rival` gives the validation error of a linear model that the winner should not fall behind.
    """

    dimension: int | None = None
    order: int | None = None
    library: Library | None = None
    estimate: int | None = None
    direct_inputs: bool = True
    rival: Callable[[Workshop], float] | None = None


def _alike(one: Library, other: Library) -> bool:
    return registry.describe(one) == registry.describe(other)


class Screening:
    """Enters dense candidates, simplest first, until one is accurate enough or more terms stop paying."""

    def __init__(self, standings: Standings, space: Space) -> None:
        self.standings, self.workshop, self.space = standings, standings.workshop, space
        self._tried_hidden = False

    def run(self) -> None:
        """First the dimensions whose coordinates one sample shows, from the geometric estimate outwards."""
        standings, workshop, fixed = self.standings, self.workshop, self.space.dimension
        highest = workshop.segments.y.shape[2] if fixed else min(workshop.modes, _HIGHEST_DIMENSION)
        dimensions = [d for d in ([fixed] if fixed else range(1, highest + 1)) if d <= highest]
        around = min(max(fixed or self.space.estimate or 2, workshop.priors.needs(optional=True)[0]), highest)
        # Dimensions that cannot even rebuild the responses wait until it is known what the others reach.
        postponed = [d for d in dimensions if d < around and workshop.floor(d) > max(0.1, 2 * workshop.floor(around))]
        idle = 0
        for dimension in (d for d in dimensions if d not in postponed):
            before = standings.least_cost
            close = dimension > around and standings.least_error < max(0.1, 1.5 * workshop.floor(dimension - 1))
            self._visible(dimension, leading=standings.contenders[0].equation.library if close else None)
            idle = idle + 1 if standings.least_cost > before - 0.1 else 0
            if dimension >= around and standings.least_error > max(_POOR, 3 * workshop.floor(dimension)):
                self._hidden()
            if standings.satisfied or (dimension >= around and idle >= 2):
                break
        for dimension in postponed:
            if workshop.floor(dimension) < standings.least_error:
                self._visible(dimension)
        self._hidden()

    @property
    def _hopeless(self) -> float:
        return 1.5 * self.standings.least_error

    def _equations(self, dimension: int, orders: tuple[int, ...] = (1, 2)) -> list[Equation]:
        """The equations of one dimension that the user allows, fewest terms first."""
        priors, space = self.workshop.priors, self.space
        libraries = [space.library] if space.library else _COMMON + _RARE
        most = _MOST_COEFFICIENTS if not space.library else np.inf if space.dimension else 3 * _MOST_COEFFICIENTS
        found: dict[tuple, Equation] = {}
        for order, library, extras in product(orders, libraries, (False, True)):
            least_dimension, least_order, _ = priors.needs(extras)
            if space.order in (None, order) and dimension >= least_dimension and order >= least_order:
                equation = self.workshop.equation(library, dimension, order, extras)
                if library is _COMMON[0] or equation.mask.numel() <= most:
                    found.setdefault((order, *equation.terms), equation)
        return sorted(found.values(), key=lambda equation: (equation.library in _RARE, len(equation.terms)))

    def _visible(self, dimension: int, leading: Library | None = None) -> None:
        """Candidates whose coordinates one sample shows. With `leading`, only that library and the simplest."""
        standings, equations = self.standings, self._equations(dimension)
        tried: list[Candidate] = []
        for equation in equations:
            near = min((one.error for one in tried), default=np.inf) <= min(0.7, 2 * standings.least_error)
            if leading and not (_alike(equation.library, leading) or equation.library is equations[0].library):
                continue
            if equation.library in _RARE and (standings.satisfied or not near):
                continue
            found = self._fitted(equation, tried)
            standings.enter(equation, found)
            tried += [found] if found else []
            # A sine can stand in for a polynomial, so that is given its turn.
            if any(standings.error(one) <= standings.enough and not periodic(one.equation) for one in tried):
                return
            if found and self._short_of_coordinates(found):
                return

    def _fitted(self, equation: Equation, tried: list[Candidate]) -> Candidate | None:
        """The equation fitted from the best start that the candidates `tried` at its dimension offer."""
        lower = [one for one in tried if _alike(one.equation.library, equation.library) and one.equation.order == 1]
        if equation.order == 2 and lower and lower[-1].error < 0.05 and "dz1" in equation.terms:
            found = self.workshop.lagged(lower[-1], equation)
        else:
            found = self.workshop.geometric(equation, self._hopeless)
        if found and self.standings.error(found) <= self.standings.enough:
            return found
        # A rich library that starts from nothing may blow up or stop short, where one that starts from a linear fit
        # does not.
        plain = self._plain(equation, tried)
        if plain and plain.error < _POOR and (not found or found.error > 0.5 * plain.error):
            grown = self.workshop.extended(plain, deepcopy(equation), self._hopeless)
            return min((one for one in (found, grown) if one), key=lambda one: one.error, default=None)
        return found

    def _plain(self, equation: Equation, tried: list[Candidate]) -> Candidate | None:
        """The simplest fit of the equation's dimension and order. If the user's library left none, a linear one."""
        plain = next((one for one in tried if one.equation.order == equation.order), None)
        if plain or not self.space.library or self.workshop.priors:
            return plain
        linear = self.workshop.equation(_COMMON[0], equation.dimension, equation.order, extras=False)
        return self.workshop.geometric(linear, np.inf) if set(linear.terms) < set(equation.terms) else None

    def _short_of_coordinates(self, candidate: Candidate) -> bool:
        """Whether its error is what its coordinates lose of the responses, which no library can mend."""
        dimension = candidate.equation.dimension
        floor = self.workshop.floor(dimension)
        at_floor = 0.7 * floor < candidate.fit.error < 1.1 * floor and candidate.error < 1.5 * floor
        return at_floor and dimension < self.workshop.modes and self.workshop.floor(dimension + 1) < 0.6 * floor

    def _hidden(self) -> None:
        """Linear candidates whose states need a window to be seen, then nonlinear terms on top of the best."""
        standings, space = self.standings, self.space
        if space.order == 2 or standings.satisfied or self._tried_hidden:
            return
        self._tried_hidden = True
        unconstrained = not (space.library or self.workshop.priors)
        if unconstrained and space.rival:
            standings.linear_error = space.rival(self.workshop)
        linear = self._linear(enter=unconstrained)
        if linear and self.workshop.inputs and unconstrained and not (standings.satisfied or space.dimension):
            self._scheduled(linear)
        small = [one for one in linear if one.equation.dimension <= _SMALL or space.dimension]
        if not small or min(one.error for one in small) > 4 * standings.least_error:
            return
        base = min(small, key=standings.cost)
        for equation in self._equations(base.equation.dimension, orders=(1,)):
            if not standings.satisfied and (space.library or not periodic(equation)):
                standings.enter(equation, self.workshop.extended(base, equation, self._hopeless))

    def _linear(self, enter: bool) -> list[Candidate]:
        standings, workshop, fixed = self.standings, self.workshop, self.space.dimension
        linear: list[Candidate] = []
        least, idle = np.inf, 0
        for order in (order for order in ([fixed] if fixed else _LINEAR_ORDERS) if order <= workshop.subspace.rank):
            found = self._modal(order)
            if found and fixed in (None, found.equation.dimension):
                idle, least = 0 if found.error < 0.97 * least else idle + 1, min(least, found.error)
                linear.append(found)
                if enter:
                    standings.linear_error = min(least, standings.linear_error)
                    standings.enter(found.equation, found)
            behind = order >= 12 and least > 3 * standings.least_error
            if standings.satisfied or behind or idle >= (2 if order >= 40 else 3):
                break
        return linear

    def _modal(self, order: int) -> Candidate | None:
        """The linear candidate of one order. A small one is also tried with a held input, which saves it states."""
        workshop, modes = self.workshop, self.workshop.subspace.modes(order)
        ways: list[Interpolation] = ["cubic", "hold"] if workshop.inputs and order <= _SMALL else ["cubic"]
        found = [one for way in ways if (one := workshop.linear(modes, way, self.space.direct_inputs))]
        return min(found, key=lambda one: self.standings.cost(one, one.error), default=None)

    def _scheduled(self, linear: list[Candidate]) -> None:
        """The best linear candidates again, with modes that move with the size of the input."""
        standings = self.standings
        first = best = min(linear, key=standings.cost)

        def improves(base: Candidate, memory: int) -> bool:
            nonlocal best
            assert base.modes
            found = self.workshop.linear(base.modes, base.equation.interpolation, base.fit.feedthrough, memory)
            standings.enter(base.equation, found)
            best = min(best, found or best, key=standings.cost)
            return best is found

        if first.error > 2 * standings.least_error:
            return
        # An envelope must not get the credit for the further iterations that it comes with.
        improves(first, 0)
        plain = best
        for memory in () if standings.satisfied else _MEMORIES:
            improves(plain, memory)
        if best is plain:
            return
        # With that error gone, another number of modes may pay.
        place = next(index for index, one in enumerate(linear) if one is first)
        for bases in (linear[:place][::-1], linear[place + 1 :]):
            for base in bases:
                if not improves(base, best.memory):
                    break
