"""The family of linear bodies with friction and hysteresis."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.families.friction.body import Body, Joint
from flare.identify.families.friction.elements import bouc_wen, coulomb, described, stribeck
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template import (
    Addition,
    Effort,
    Solution,
    best_fit,
    best_of,
    eliminate,
    extend,
    fit_of,
    long_segments,
    polish,
    refit,
)
from flare.identify.trials import Fit, Spec, Trial

# The most coordinates and inputs. The joints grow with the square of the first.
_MOST_COORDINATES, _MOST_INPUTS = 3, 4
# The data to fit: so many paces of the response, within these numbers of samples.
_PACES, _SAMPLES = 200, (2500, 20_000)
_ROUGH, _CAREFUL = Effort(10, 1e-2, 2500, caution=0.1), Effort(20, 2e-3, 5000)
# An element must lower the error of the linear body to this share, or the data are taken to show none.
_SHOWS = 0.85
# A first fit is developed further if its error is within these factors of the best of any family, and of a linear one.
_PROMISING, _PAYS = 4.0, 1.05


class FrictionHysteresis(ModelFamily):
    """Measured positions or speeds with Coulomb, Dahl, LuGre or Bouc-Wen elements, to the ground or between them."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        few = problem.channels == problem.scaling.shape[0] <= 2 * _MOST_COORDINATES and problem.inputs <= _MOST_INPUTS
        ranking = Ranking(problem, finished)
        return (
            self.follow(_stages(problem, ranking), finished) if few and not (ranking.settled or ranking.short) else []
        )

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        segments = long_segments(problem, int(np.clip(_PACES * problem.pace, *_SAMPLES)))
        body = Body.of(problem, segments, spec.settings["order"])
        if len(body.coordinates) > _MOST_COORDINATES:
            raise Abandoned(f"it has more than {_MOST_COORDINATES} coordinates")
        if warm_start:
            return _fit(problem, _developed(problem, body, warm_start.state))
        linear = polish(problem, body.start(problem, segments), _ROUGH)
        starts = sorted(_with_one_more(problem, body, linear), key=lambda one: -one.error)
        # Over short pieces, the free start of a hidden state flatters an element. So the best of each kind goes on.
        kinds = {len(one.template.rates): one for one in starts if one.error < _SHOWS * linear.error}
        if not kinds:
            raise Abandoned("the data show no friction or hysteresis")
        solutions = []
        for best in kinds.values():
            ways = [replace(best, template=replace(best.template, interpolation=way)) for way in problem.interpolations]
            solutions += _continued(problem, ways)
        return _fit(problem, solutions)

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [fit_of(problem, refit(problem, fit), fit.summary)])


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    kinds = {1: "speeds", 2: "positions"}
    trials = yield [Spec(f"{kind}, one element", {"order": order}, config.LONG) for order, kind in kinds.items()]
    best = min(trials, key=ranking.error)
    linear = min((ranking.error(one) for one in ranking.ranked if one.linear), default=math.inf)
    if best.terms and ranking.error(best) < min(_PROMISING * ranking.least_error, _PAYS * linear):
        yield [Spec(f"{kinds[best.spec.settings['order']]}, developed", best.spec.settings, config.LONG, best.key)]


def _continued(problem: IdentificationProblem, starts: list[Solution]) -> list[Solution]:
    """The best start on whole segments, as it is and as pruned on short pieces, over which no term can mend a drift."""
    best = min((polish(problem, one, _ROUGH) for one in starts), key=lambda one: one.error)
    pruned = eliminate(problem, best, _ROUGH)[1:][-1:]
    return [best_of(problem, [one], _ROUGH)[0] for one in (best, *pruned)]


def _with_one_more(problem: IdentificationProblem, body: Body, solution: Solution) -> Iterator[Solution]:
    """Rough fits with each element in each joint, on the solution's own horizon."""
    template = solution.template
    starts = [
        one for joint in body.joints for element in (coulomb, bouc_wen) for one in element(problem, solution, joint)
    ]
    # A hysteretic actuator or sensor: the loop is added to a response, and follows the motion behind that.
    for channel, coordinate in enumerate(body.coordinates if not body.rates else ()):
        joint = Joint(f"({template.rates[coordinate]})", (len(template.rates) + channel,))
        hidden = [
            "" if index % len(body.coordinates) == coordinate and index < len(body.states) else name
            for index, name in enumerate(template.names)
        ]
        starts += bouc_wen(problem, replace(solution, template=replace(template, names=hidden)), joint)
    for start in starts if math.isfinite(solution.error) else ():
        if not out_of_time():
            yield polish(problem, start, _ROUGH)


def _developed(problem: IdentificationProblem, body: Body, solution: Solution) -> list[Solution]:
    """The solution, and ever richer ones: with more elements, a Stribeck effect, and other terms of mechanics."""

    def cost(one: Solution) -> float:
        return problem.parsimony.cost(one.error, one.template.terms)

    def pruned(one: Solution) -> Solution:
        return eliminate(problem, polish(problem, one, _CAREFUL), _CAREFUL)[-1]

    path = [pruned(solution)]
    for _ in body.coordinates:
        short = replace(path[-1], horizon=problem.first_horizon)
        if not (starts := sorted(_with_one_more(problem, body, short), key=cost)):
            break
        if not cost(richer := pruned(best_of(problem, starts[:3], _ROUGH)[0])) < cost(path[-1]):
            break
        path.append(richer)
    for joint in body.joints:
        path += [one for one in map(pruned, stribeck(path[-1], joint)) if cost(one) < cost(path[-1])]
    return path + extend(problem, path[-1], _additions(problem, body), _CAREFUL)[1:]


def _additions(problem: IdentificationProblem, body: Body) -> list[Addition]:
    """Drag, friction that differs by direction, nonlinear springs, and a curved actuator."""
    d = len(body.coordinates)
    terms = [term for speed, _ in body.joints for term in (f"{speed}*abs({speed})", f"abs({speed})")]
    for speed, _ in body.joints if body.order == 2 else ():
        x = re.sub(r"z(\d+)", lambda found: f"z{int(found[1]) - d}", speed)
        terms += [f"{x}**2", f"{x}**3", f"{x}*{speed}"]
    terms += [term for index in range(1, problem.inputs + 1) for term in (f"abs(u{index})", f"u{index}*abs(u{index})")]
    return [Addition(row, term) for row in body.driven for term in terms]


def _fit(problem: IdentificationProblem, solutions: list[Solution]) -> Fit | None:
    fit = best_fit(problem, solutions)
    return fit and replace(fit, summary=described(fit.state.template))
