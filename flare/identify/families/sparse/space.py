"""Which dimensions, orders and libraries are tried, and in what order."""

import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from flare.dynamics.equation import Equation
from flare.dynamics.library import Library, Polynomial
from flare.identify import config
from flare.identify.families.base import Stages
from flare.identify.families.sparse import straight
from flare.identify.families.variants import variants, varied
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.trials import Spec, Trial

_LIBRARIES = (
    Polynomial(1),
    Polynomial(1, trigonometric=True),
    Polynomial(2),
    Polynomial(3),
    Polynomial(2, coupling=True, input_degree=2),
    Polynomial(3, coupling=True, input_degree=3),
    Polynomial(3, trigonometric=True),
)
# The libraries from this one on are tried only at a dimension where a plainer one has come near the best.
_FIRST_RARE, _NEAR = 4, 2.0
# Gauss-Newton on more coefficients takes minutes. A user's library may have three times as many.
_MOST_COEFFICIENTS, _HIGHEST_DIMENSION = 200, 20
# A further coordinate counts as a gain if it lowers the cost by this much. The search ends after two that do not.
_GAIN = 0.1
# Below this error a model has the gist of the system, so its library is a guide for other dimensions.
_GIST = 0.1
# A linear model is given nonlinear terms only if its error is within this factor of the best.
_PROMISING = 4.0
TOO_FEW = "so few coordinates cannot rebuild the responses"


def equation_of(problem: IdentificationProblem, settings: Mapping[str, Any]) -> Equation:
    """The dense equation, still zero, that the settings of a spec stand for."""
    sizes = (_library(problem, settings), settings["dimension"], settings["order"], problem.inputs, problem.dt)
    return Equation(*sizes, problem.priors.additions(Equation(*sizes).terms, settings["extras"]))


def _library(problem: IdentificationProblem, settings: Mapping[str, Any]) -> Library:
    return problem.library if problem.library and settings["library"] is None else _LIBRARIES[settings["library"]]


def periodic(library: Library) -> bool:
    return getattr(library, "trigonometric", False)


class Screening:
    """Proposes the straightened law, and then dense ones, simplest first, until one settles or more terms stop paying.

    `ranking` holds the trials of all families, and only ever ends or skips work. `own` holds the dense ones so far.
    """

    def __init__(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> None:
        self.problem = problem
        self.ranking = ranking = Ranking(problem, finished)
        self.own: list[Trial] = []
        self.most_states = math.inf
        self._straight = next((one.spec for one in finished if "straight" in one.spec.settings), None)
        # A linear model that leaves only noise under an input shows that nonlinear terms have nothing to explain.
        settled_linear = any(one.linear and ranking.settles(one) for one in ranking.ranked)
        self.only_linear = bool(settled_linear and problem.inputs and not problem.priors)
        # Once another family has settled, only an equation with fewer states is of interest.
        if rival := next((one for one in ranking.ranked if ranking.settles(one) and one.family != "sparse"), None):
            self.most_states = rival.states // 2 if rival.named else rival.states
            self.most_states *= not rival.named or (problem.estimate or math.inf) <= self.most_states

    def stages(self) -> Stages:
        if spec := self._straight or self._straightening():
            trials = yield [spec]
            if any(one in self.ranking.ranked and self.ranking.settles(one) for one in trials):
                return
        yield from self._fully_observed()
        yield from self._partly_observed()
        for best in self._ranked().finalists()[:2]:
            if self.ranking.in_reach(best) and self.ranking.error(best) > self.problem.enough:
                yield from variants(self.problem, best, direct=self.ranking.least_error > self.problem.enough)

    def _straightening(self) -> Spec | None:
        most_states = int(min(self.most_states, straight.MOST_STATES))
        if self.only_linear or not straight.dimensions(self.problem, most_states):
            return None
        return Spec("straightened coordinates", {"straight": most_states})

    def _fully_observed(self) -> Stages:
        """Coordinates that one sample shows: first the plainest equations from the estimated dimension down."""
        problem = self.problem
        highest = problem.train[0][0].shape[1] if problem.dimension else min(problem.modes, _HIGHEST_DIMENSION)
        dimensions = [d for d in ([problem.dimension] if problem.dimension else range(1, highest + 1)) if d <= highest]
        around = min(max(problem.dimension or problem.estimate or 2, problem.priors.needs(True)[0]), highest)
        below, floors = [d for d in dimensions[::-1] if d <= around], dict[int, float]()
        # Fewer coordinates rebuild the responses no better, so the descent ends where that alone rules a model out.
        while below and (not floors or max(floors.values()) <= self.ranking.abort_above):
            yield from self._fit([spec for d in below[:2] for spec in self._plainest(d)])
            floors |= {
                one.spec.settings["dimension"]: math.inf if one.message == TOO_FEW else one.notes["floor"]
                for one in self.own
                if "floor" in one.notes or one.message == TOO_FEW
            }
            below = below[2:]
        dimensions = [d for d in dimensions if d not in below]
        # Dimensions that cannot even rebuild the responses wait until it is known what the others reach.
        postponed = [d for d in dimensions if d < around and floors.get(d, 0) > max(_GIST, 2 * floors.get(around, 1))]
        idle = 0
        for dimension in (d for d in dimensions if d not in postponed):
            before = self._ranked(dimension - 1)
            if dimension > around:
                yield from self._fit(self._plainest(dimension))
            yield from self._other_input(dimension)
            yield from self._richer(dimension, before)
            yield from self._other_input(dimension)
            gained = self._ranked(dimension).least_cost < before.least_cost - _GAIN
            too_few = any(one.message == TOO_FEW for one in self.own if one.spec.settings["dimension"] == dimension)
            idle = 0 if gained or too_few or not self.ranking.ranked else idle + 1
            if any(map(self.ranking.settles, self._ranked(dimension).ranked)) or (dimension >= around and idle >= 2):
                break
        for dimension in postponed:
            if floors[dimension] < self.ranking.least_error:
                yield from self._richer(dimension, Ranking(problem, []))

    def _other_input(self, dimension: int) -> Stages:
        """A new leader under the other interpolation, lest further terms or coordinates make up for a wrong one."""
        leader = None if self._settled(dimension) else next(iter(self._ranked(dimension).ranked), None)
        if leader and leader.error < config.POOR and "vary" not in leader.spec.settings:
            others = [one for one in self.problem.interpolations if one != leader.spec.interpolation]
            yield from self._fit([varied(leader, f"{one} input", interpolation=one) for one in others])

    def _richer(self, dimension: int, before: Ranking) -> Stages:
        """The other libraries at one dimension, two at a time. `before` holds the lower dimensions."""
        if self.only_linear:
            return
        plainest = self._plainest(dimension)
        specs = [spec for spec in self._specs(dimension) if spec not in plainest]
        # A leader that was short of coordinates says nothing about the library.
        if before.least_error < _GIST and not (leader := before.ranked[0]).notes.get("at_floor"):
            specs = [spec for spec in specs if spec.settings["library"] == leader.spec.settings["library"]]
        while specs and not self._settled(dimension):
            here = [trial for trial in self.own if trial.spec.settings["dimension"] == dimension]
            if any(trial.notes.get("at_floor") or trial.message == TOO_FEW for trial in here):
                return
            near = min(map(self.ranking.error, here), default=math.inf) <= min(0.7, _NEAR * self.ranking.least_error)
            if (specs[0].settings["library"] or 0) >= _FIRST_RARE and (self._ranked().settled or not near):
                break
            yield from self._fit([replace(spec, parent=self._plain_parent(spec, here)) for spec in specs[:2]])
            specs = specs[2:]
        # A lag of about a sample is beyond the weak form, but near the first-order equation.
        first = Ranking(self.problem, [one for one in self.own if (one.dimension, one.order) == (dimension, 1)]).ranked
        if first and first[0].error < _GIST / 2 and not self._settled(dimension):
            wanted = {key: first[0].spec.settings[key] for key in ("dimension", "library", "extras")} | {"order": 2}
            for spec in (one for one in self._specs(dimension) if one.settings == wanted):
                lagged: dict[str, Any] = {
                    "settings": wanted | {"start": "lag"},
                    "label": f"{spec.label}, from first order",
                }
                yield from self._fit([replace(spec, parent=first[0].key, **lagged)])

    def _partly_observed(self) -> Stages:
        """Nonlinear terms on top of a small linear model, whose states need a window to be seen."""
        problem, ranking = self.problem, self.ranking
        small = [
            one
            for one in ranking.ranked
            if one.family == "linear"
            and one.spec.parent is None
            and one.step == "screen"
            and (one.dimension <= config.SMALL_ORDER or problem.dimension)
        ]
        if not small or self._ranked().settled or (ranking.settled and ranking.settled.family != "sparse"):
            return
        base = small[0]
        specs = [spec for spec in self._specs(base.dimension, (1,)) if not periodic(_library(problem, spec.settings))]
        common: dict[str, Any] = {"parent": base.key, "cost": config.LAST, "feedthrough": base.spec.feedthrough}
        rivals = [one.error for one in ranking.ranked if one.spec.settings.get("start") != "linear"]
        specs = [
            replace(one, label=f"{one.label}, from linear", settings={**one.settings, "start": "linear"}, **common)
            for one in specs
            if base.error <= _PROMISING * min(rivals) and (one.settings["library"] != 0 or problem.priors)
        ]
        while specs and not self._ranked().settled:
            yield from self._fit([replace(one, interpolation=base.spec.interpolation) for one in specs[:2]])
            specs = specs[2:]
            # Where the first nonlinear terms leave it far behind, richer ones have no chance.
            grown = [self.ranking.error(one) for one in self.own if one.spec.settings.get("start") == "linear"]
            if min(grown, default=math.inf) > _NEAR * ranking.least_error:
                return

    def _fit(self, specs: list[Spec]) -> Generator[list[Spec], list[Trial], None]:
        trials = yield [replace(spec, abort_above=self.ranking.abort_above) for spec in specs]
        self.own += [trial for trial in trials if trial not in self.own]

    def _ranked(self, highest: float = math.inf) -> Ranking:
        return Ranking(self.problem, [trial for trial in self.own if trial.dimension <= highest])

    def _settled(self, dimension: int) -> bool:
        """A sine can stand in for a polynomial, so that is given its turn."""
        return any(
            self.ranking.settles(trial) and not periodic(_library(self.problem, trial.spec.settings))
            for trial in self._ranked(dimension).ranked
        )

    def _plain_parent(self, spec: Spec, here: list[Trial]) -> str | None:
        plain = [one for one in here if one.order == spec.settings["order"] and one.error < config.POOR]
        return min(plain, key=lambda one: (one.terms, one.error)).key if plain else None

    def _plainest(self, dimension: int) -> list[Spec]:
        specs = self._specs(dimension)
        return [spec for order in (1, 2) for spec in [one for one in specs if one.settings["order"] == order][:1]]

    def _specs(self, dimension: int, orders: tuple[int, ...] = (1, 2)) -> list[Spec]:
        """The equations of one dimension that the user allows, fewest terms first, with the best interpolation."""
        problem, inputs = self.problem, [f"u{index + 1}" for index in range(self.problem.inputs)]
        most = _MOST_COEFFICIENTS if not problem.library else math.inf if problem.dimension else 3 * _MOST_COEFFICIENTS
        way = next((one.spec.interpolation for one in self._ranked().ranked), problem.interpolations[0])
        found: dict[tuple, Spec] = {}
        for order, index, extras in product(
            orders, [None] if problem.library else range(len(_LIBRARIES)), (False, True)
        ):
            settings = {"dimension": dimension, "order": order, "library": index, "extras": extras}
            (least_dimension, least_order, _), library = problem.priors.needs(extras), _library(problem, settings)
            if problem.order not in (None, order) or dimension < least_dimension or order < least_order:
                continue
            terms = library.terms([f"{d}z{at + 1}" for d in ("", "d")[:order] for at in range(dimension)], inputs)
            added = problem.priors.additions(terms, extras)
            if dimension * order <= self.most_states and (index == 0 or (len(terms) + len(added)) * dimension <= most):
                name = str(library) if isinstance(library, Polynomial) else type(library).__name__
                label = f"dimension {dimension}, order {order}, {name}" + " + extra" * bool(added)
                found.setdefault((order, *terms, *added), Spec(label, settings, interpolation=way))
        return [
            found[key]
            for key in sorted(found, key=lambda key: ((found[key].settings["library"] or 0) >= _FIRST_RARE, len(key)))
        ]
