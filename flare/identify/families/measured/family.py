"""The family whose coordinates are the measured columns."""

import math
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import islice, repeat

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.families.measured import tolerances
from flare.identify.families.measured.choosing import Lexicon, improved, lengthened, thinned, weak_draft
from flare.identify.families.measured.draft import Draft
from flare.identify.families.measured.observations import Observations
from flare.identify.families.measured.rollout import Rollout
from flare.identify.families.measured.vocabulary import Vocabulary
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, model_of
from flare.identify.selection import Ranking
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import comparable_errors
from flare.model.estimation import Refinement
from flare.networks.expression import ExpressionDecoder


class MeasuredStates(ModelFamily):
    """Equations of first or second order in the measured columns, from a general vocabulary of physics."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if problem.library:
            return problem.restriction
        return super().skipped(problem)

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        fits = problem.channels == problem.scaling.shape[0] <= tolerances.MOST_COLUMNS
        fits = fits and problem.inputs <= tolerances.MOST_INPUTS
        return self.follow(_stages(problem, Ranking(problem, finished)), finished) if fits else []

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        data, order = Observations.of(problem, spec.interpolation, tolerances.SAMPLES), spec.settings["order"]
        lexicon = _lexicon(problem, Draft.empty(order, data.columns), tolerances.SHAPED_SEARCHES)
        if warm_start and lengthened(warm_start.state, data, data.states(order)).loss > warm_start.error**2:
            raise Abandoned("the other interpolation of the input fits better")
        return _fit_of(problem, lengthened(weak_draft(data, order, lexicon), data, data.states(order), lexicon))

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Where more than noise is left, every small term is significant, so each must earn its place in the error."""
        if fit.white:
            return
        rollout = _rollout_of(problem, fit)
        for price in tolerances.SIMPLIFYING_PRICES:
            before, rollout = rollout, improved(rollout, _lexicon(problem, rollout.draft, 0), price)
            if rollout is not before:
                yield _fit_of(problem, rollout)

    def alternatives(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        shorter = islice(thinned(_rollout_of(problem, fit)), tolerances.ALTERNATIVES)
        return () if problem.priors.required else (_fit_of(problem, rollout) for rollout in shorter)

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        data = Observations.of(problem, fit.model.equation.interpolation, tolerances.FINAL_SAMPLES)
        yield _fit_of(problem, lengthened(fit.state, data, data.states(fit.state.order)))


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    columns, (least_dimension, least_order, _) = problem.channels, problem.priors.needs(optional=False)
    field = tolerances.SENSORS_FOR_EACH * (problem.estimate or columns) <= columns
    cost = config.QUICK if columns <= tolerances.FEW_COLUMNS else config.LONG if field else config.USUAL
    # Fewer learned coordinates that settle show that the columns repeat each other.
    done = ranking.settled_by_name or (ranking.settled and ranking.settled.states < columns)
    tried = {trial.spec for trial in ranking.ranked}
    for order in [problem.order] if problem.order else range(least_order, 3):
        spec = Spec(f"order {order}", {"order": order}, cost, interpolation=problem.interpolations[0])
        allowed = problem.dimension in (None, columns) and least_dimension <= columns <= tolerances.MOST_STATES / order
        if allowed and (spec in tried or not done):
            (first,) = yield [spec]
            parent = first.key if first.terms else None
            yield [replace(spec, interpolation=way, parent=parent) for way in problem.interpolations[1:]]


def _rollout_of(problem: IdentificationProblem, fit: Fit) -> Rollout:
    data = Observations.of(problem, fit.model.equation.interpolation, tolerances.SAMPLES)
    return lengthened(fit.state, data, data.states(fit.state.order))


def _lexicon(problem: IdentificationProblem, draft: Draft, searches: int) -> Lexicon:
    periods = {f"z{at + 1}": period for at, period in enumerate(problem.scaling.periods.tolist()) if period}
    return partial(
        Vocabulary, states=draft.states, periods=periods, priors=problem.priors, tickets=repeat(True, searches)
    )


def _fit_of(problem: IdentificationProblem, rollout: Rollout) -> Fit:
    draft, data, kept = rollout.draft, rollout.data, rollout.bounded
    path, segments = rollout.path[kept], data.segments[kept]
    sizes = (Polynomial(1), draft.dimension, draft.order, problem.inputs, problem.dt)
    linear, texts = Equation(*sizes).terms, [term.text for term in draft.terms]
    equation = Equation(
        *sizes,
        [text for text in texts if text not in linear],
        substeps=rollout.substeps,
        interpolation=data.interpolation,
        names=problem.signals.response_names,
        magnitude=float(np.abs(path[..., : draft.dimension]).max()),
    )
    coefficients, mask = np.zeros(equation.mask.shape), np.zeros(equation.mask.shape, bool)
    at = [equation.terms.index(text) for text in texts]
    coefficients[at], mask[at] = draft.matrix
    equation.assign(coefficients, mask)
    window, budget = max(1, min(problem.history, config.SHORT_WINDOW, data.length // 2)), Budget(0, 6000, problem.rtol)
    model = model_of(problem, equation, path, segments, window, decoder=ExpressionDecoder(), budget=budget)
    if problem.direct_inputs:
        refined = deepcopy(model, {id(problem.scaling): problem.scaling})
        refined.refinement = Refinement(problem.history)
        plain_error, refined_error = comparable_errors(problem, [model, refined])
        model = refined if refined_error < config.WORTH_MORE_TERMS * plain_error else model
    # Over short segments, free first states can make up for a wrong equation.
    long = data.length >= min(2 * problem.first_horizon, problem.segments.length - window)
    constants = sum(len(term.constants) for term in draft.terms)
    return Fit(
        model,
        math.sqrt(rollout.loss),
        draft,
        extra_size=constants / 4,
        white=long and rollout.white,
        summary="in the measured columns",
    )
