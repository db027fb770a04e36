"""The whole model around a fitted template: its output expressions, and the best way to a forecast's first state."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import torch

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, model_of
from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template.continuation import best_of, long_segments
from flare.identify.solvers.template.form import NAME
from flare.identify.solvers.template.orders import second_order
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution, polish
from flare.identify.trials import Fit
from flare.identify.validation import is_white, short_error, validation_error
from flare.model.estimation import Refinement
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder

# How far the refinement may trust the encoder: hardly, or closely.
_SPREADS = (0.3, 0.03)
# The refinement makes a forecast slower, so it must lower the logarithm of the error by this much.
_REFINEMENT_PENALTY = 0.01
_FINAL_SAMPLES = 48_000
# No other first state can gain much once the validation error is within this factor of the training data's noise.
_AT_NOISE = 1.05


@np.errstate(all="ignore")
def fit_of(problem: IdentificationProblem, solution: Solution, summary: str = "", final: bool = False) -> Fit | None:
    """The `Fit` whose `state` is the solution, or None if that blows up.

    Validation chooses how a forecast gets its first state: from a short window of responses, or a long one with the
    inputs, and with or without refinement through the equation. The `final` fit gets a larger decoder.
    """
    if not math.isfinite(solution.error) or not (point := Shooting(problem, solution, Effort()).start):
        return None
    whole, template = solution.horizon >= solution.segments.length, solution.template
    if template.assembly:
        template = second_order(template, solution.observation.states)
    complete = bool(solution.observation.states) or None not in template.outputs
    long = solution.horizon >= min(2 * problem.first_horizon, solution.segments.length) and complete
    noise = solution.error < problem.rtol or (solution.error < config.LOUDEST_NOISE and is_white(point.residuals))
    costs: dict[Model, float] = {}
    for model in _models(problem, replace(solution, template=template), final):
        error = (validation_error if whole else short_error)(problem, model)
        costs[model] = math.log(math.hypot(error, problem.enough / 2)) + config.HANDICAP_PENALTY * model.past_inputs
        if model.refinement:
            costs[model] += _REFINEMENT_PENALTY
        if whole and noise and error < _AT_NOISE * solution.error:
            break
    model = min(costs, key=costs.__getitem__)
    # The outputs' further terms count in full. The unknowns that are no coefficient of a term count a quarter.
    inside = max(0, len(template.unknowns) - template.terms)
    extra = template.terms - model.equation.active_terms + config.CONSTANT_SIZE * inside
    return Fit(model, solution.error, solution, extra, white=long and noise, summary=summary)


def best_fit(problem: IdentificationProblem, solutions: Iterable[Solution], summary: str = "") -> Fit | None:
    """The `Fit` of the solution with the least `log(validation error) + weight * log(size)`."""

    def cost(fit: Fit) -> float:
        error = (validation_error if whole else short_error)(problem, fit.model)
        return problem.parsimony.cost(error, fit.model.equation.active_terms + fit.extra_size)

    fits = [fit for solution in solutions if (fit := fit_of(problem, solution, summary))]
    whole = any(fit.state.horizon >= fit.state.segments.length for fit in fits)
    return min(fits, key=cost, default=None)


def refit(problem: IdentificationProblem, fit: Fit, segments: Segments | None = None) -> Solution:
    """The solution of `fit` carried over to other `segments`, by default most of the training data, and fitted in full.

    The model's encoder guesses their states, which are fitted alone before the template moves.
    """
    old = fit.state
    samples = _FINAL_SAMPLES // (config.SMALL_ORDER if old.observation.states else 1)
    segments = segments or long_segments(problem, samples, in_transit(problem, fit.model))
    solution = placed(problem, replace(old, segments=segments), fit.model)
    if old.horizon < old.segments.length:
        solution = replace(solution, horizon=min(solution.horizon, old.horizon))
    return polish(problem, solution, Effort(40, 1e-5, _FINAL_SAMPLES, robust=True))


def in_transit(problem: IdentificationProblem, model: Model) -> int:
    """The samples at the start of a recording that inputs from before it still act on. A single transient has none."""
    shortest = Segments.cut(problem.train, config.LONGEST_STRETCH, 1).length
    return 0 if problem.val is problem.train else min(model.equation.in_transit, shortest // 3)


@torch.no_grad()
def placed(problem: IdentificationProblem, solution: Solution, model: Model) -> Solution:
    """The solution with the states that follow its segments, from the guess of the encoder of `model`."""
    segments = solution.segments
    guess = model.states(torch.from_numpy(segments.y), torch.from_numpy(segments.u)).numpy()
    states = np.pad(guess, [(0, 0), (model.window - 1, 0), (0, 0)], mode="edge")
    start = replace(solution, states=states, horizon=problem.first_horizon)
    return best_of(problem, [start], Effort(6, 1e-2, states_only=True))[0]


def _models(problem: IdentificationProblem, solution: Solution, final: bool) -> Iterator[Model]:
    template, segments, states, observation = (
        solution.template,
        solution.segments,
        solution.states,
        solution.observation,
    )
    z = rows(states)[:, : len(template.rates)]
    equation = template.equation(problem.inputs, problem.dt, float(np.abs(z).max()) or 1.0)
    decoder, feedthrough, budget = None, observation.feedthrough, None
    few = problem.channels <= config.WRITTEN_CHANNELS or not observation.states
    if any(template.outputs) and few and not (observation.curved or feedthrough):
        x = rows(problem.responses(segments.y))
        outputs = [
            str(template.multiplied_out(text)) if text else _regressed(z, x[:, channel])
            for channel, text in enumerate(template.outputs)
        ]
        decoder = ExpressionDecoder(outputs, {name: one._asdict() for name, one in template.called(outputs).items()})
        feedthrough = bool(set(equation.inputs) & set(NAME.findall(" ".join(outputs))))
    else:
        budget = Budget.of(problem, len(observation.states), final and observation.curved)
        budget = budget._replace(linear_decoder=not observation.curved)
    longest = max(1, min(problem.long_window, segments.length // 2))
    encoders = [(min(config.SHORT_WINDOW, longest), False), (longest, problem.direct_inputs and problem.inputs > 0)]
    for window, past_inputs in dict.fromkeys(encoders):
        arguments = (window, past_inputs, feedthrough, decoder, budget)
        model = model_of(problem, equation, states, segments, *arguments, read=observation.states)
        yield model
        for spread in _SPREADS if problem.history > 1 and not out_of_time() else ():
            refined = copy(model)
            refined.refinement = Refinement(problem.history, spread)
            yield refined


def _regressed(z: np.ndarray, x: np.ndarray) -> str:
    """The affine function of the coordinates that is nearest to a response."""
    *slopes, offset = least_squares(np.column_stack([z, np.ones(len(z))]), x[:, None])[:, 0].tolist()
    return " + ".join([*(f"{slope!r}*z{index + 1}" for index, slope in enumerate(slopes)), repr(offset)])
