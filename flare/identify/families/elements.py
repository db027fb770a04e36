"""The family of bodies with physical elements, behind any number of channels."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from flare import registry
from flare.identify import config
from flare.identify.elements.base import Element
from flare.identify.elements.description import described, summary
from flare.identify.elements.grow import grown, pruned, shortest
from flare.identify.elements.modal_body import first_body, growing_segments, with_dead_times
from flare.identify.elements.model_body import body_of
from flare.identify.elements.moves import detached
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.solvers.template import Solution, fit_of, refit
from flare.identify.trials import Fit, Spec, Trial


class Growing(ModelFamily):
    """A family that proposes bodies, and leaves it to the grower to attach elements to them.

    Args:
        elements: The elements to try. Null takes all that are registered.
    """

    def __init__(self, elements: list[Element] | None = None) -> None:
        self.elements = elements

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or problem.restriction

    def grow(self, problem: IdentificationProblem, body: Solution, give_up: float = math.inf) -> Fit | None:
        """The fit of a body with the elements that pay. None if it blows up, or its error stays above `give_up`."""
        names = [name for name, entry in registry.entries("element").items() if entry.target]
        elements = [registry.resolve("element", name)() for name in names] if self.elements is None else self.elements
        solution = grown(problem, body, elements)
        return _fit(problem, pruned(problem, solution)) if solution.error < give_up else None

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Where more than noise is left, validation must confirm each element."""
        simpler = () if fit.white else (shortest(problem, one) for one in detached(problem, fit.state))
        return filter(None, (_fit(problem, one) for one in simpler if one.error < config.ABORT_FACTOR * fit.error))

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [_fit(problem, refit(problem, fit), final=True)])


class Elements(Growing):
    """Dead times, limits, backlash, springs and friction around linear modes, or around another family's best model."""

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        # Growing takes long, so the plainest sparse equations get their turn first.
        due = any(one.family == "sparse" and "straight" not in one.spec.settings for one in finished)
        cost = config.GROWING if due else config.LONG
        return self.follow(_stages(problem, Ranking(problem, finished), self.name, cost), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        if not warm_start:
            body = first_body(problem, tuple(spec.settings["orders"]))
            fit = self.grow(problem, body, spec.abort_above)
            return fit and replace(fit, notes={"began": len(body.template.rates)})
        equation = warm_start.model.equation
        lags = [delay / problem.dt for delay in equation.delays] or [0.0] * problem.inputs
        body = body_of(problem, warm_start.model, growing_segments(problem, lags))
        if not math.isfinite(body.error):
            raise Abandoned("the model that it was to start from blew up")
        return self.grow(
            problem, replace(body, template=with_dead_times(problem, body.template, lags)), spec.abort_above
        )


def _fit(problem: IdentificationProblem, solution: Solution, final: bool = False) -> Fit | None:
    if fit := fit_of(problem, solution, summary(solution), final):
        fit.model.equation.remarks = described(problem, solution)
    return fit


def _stages(problem: IdentificationProblem, ranking: Ranking, own: str, first_cost: float) -> Stages:
    def spec(label: str, cost: float, parent: str | None = None, **settings: object) -> list[Spec]:
        return [Spec(label, settings, cost, parent, abort_above=config.ABORT_FACTOR * ranking.least_error)]

    # A model that leaves only noise may still spend states on what an element says in a word.
    best = ranking.settled
    if ranking.short or (best and (best.named or best.family in (own, "linear") or best.error <= problem.enough)):
        return
    if problem.drives or problem.parameters:
        (first,) = yield spec("elements on linear modes", first_cost, orders=[*config.BODY_ORDERS])
        if ranking.settled:
            return
        if first.notes.get("began") != 2 and not first.white:
            yield spec("elements on one mode", config.LONG, orders=[2])
    others = [one for one in ranking.ranked if one.family in ("measured", "sparse") and one.step == "screen"]
    others = [one for one in others if one.states <= config.SMALL_ORDER and one.error < config.POOR]
    others = [one for one in others if one.terms <= config.MOST_BODY_TERMS]
    if not ranking.settled and others and ranking.in_reach(others[0]):
        yield spec(f"elements on {others[0].spec.label}", config.LONG, others[0].key)
