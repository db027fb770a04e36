"""The whole model around a fitted template: its output expressions, and the best way to a forecast's first state."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np
import torch

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import model_of
from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template.continuation import best_of, long_segments
from flare.identify.solvers.template.form import NAME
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


@np.errstate(all="ignore")
def fit_of(problem: IdentificationProblem, solution: Solution, summary: str = "") -> Fit | None:
    """The `Fit` whose `state` is the solution, or None if that blows up.

    Validation chooses how a forecast gets its first state: from a short window of responses, or a long one with the
    inputs, and with or without refinement through the equation.
    """
    if not math.isfinite(solution.error) or not (point := Shooting(problem, solution, Effort()).start):
        return None
    whole = solution.horizon >= solution.segments.length

    def cost(model: Model) -> float:
        error = (validation_error if whole else short_error)(problem, model)
        penalty = config.HANDICAP_PENALTY * model.past_inputs + _REFINEMENT_PENALTY * bool(model.refinement)
        return math.log(math.hypot(error, problem.enough / 2)) + penalty

    model, template = min(_models(problem, solution), key=cost), solution.template
    long = solution.horizon >= min(2 * problem.first_horizon, solution.segments.length) and None not in template.outputs
    noise = solution.error < problem.rtol or (solution.error < config.LOUDEST_NOISE and is_white(point.residuals))
    # The outputs' further terms count in full. The unknowns that are no coefficient of a term count a quarter.
    inside = max(0, len(template.unknowns) - template.terms)
    extra = template.terms - model.equation.active_terms + inside / 4
    return Fit(model, solution.error, solution, extra, white=long and noise, summary=summary)


def best_fit(problem: IdentificationProblem, solutions: Iterable[Solution], summary: str = "") -> Fit | None:
    """The `Fit` of the solution with the least `log(validation error) + weight * log(size)`."""

    def cost(fit: Fit) -> float:
        error = (validation_error if whole else short_error)(problem, fit.model)
        return problem.parsimony.cost(error, fit.model.equation.active_terms + fit.extra_size)

    fits = [fit for solution in solutions if (fit := fit_of(problem, solution, summary))]
    whole = any(fit.state.horizon >= fit.state.segments.length for fit in fits)
    return min(fits, key=cost, default=None)


@torch.no_grad()
def refit(problem: IdentificationProblem, fit: Fit, segments: Segments | None = None) -> Solution:
    """The solution of `fit` carried over to other `segments`, by default most of the training data, and fitted in full.

    The model's encoder guesses their states, which are fitted alone before the template moves.
    """
    old, model, segments = fit.state, fit.model, segments or long_segments(problem, _FINAL_SAMPLES)
    guess = model.states(torch.from_numpy(segments.y), torch.from_numpy(segments.u)).numpy()
    states = np.pad(guess, [(0, 0), (model.window - 1, 0), (0, 0)], mode="edge")
    start = replace(old, segments=segments, states=states, horizon=problem.first_horizon)
    placed = best_of(problem, [start], Effort(6, 1e-2, states_only=True))[0]
    if old.horizon < old.segments.length:
        placed = replace(placed, horizon=min(placed.horizon, old.horizon))
    return polish(problem, placed, Effort(40, 1e-5, _FINAL_SAMPLES))


def _models(problem: IdentificationProblem, solution: Solution) -> Iterator[Model]:
    template, segments, states = solution.template, solution.segments, solution.states
    z = rows(states)[:, : len(template.rates)]
    equation = template.equation(problem.inputs, problem.dt, float(np.abs(z).max()) or 1.0)
    outputs = [
        str(template.multiplied_out(text)) if text else _regressed(z, rows(problem.responses(segments.y))[:, channel])
        for channel, text in enumerate(template.outputs)
    ]
    decoder = ExpressionDecoder(outputs, {name: one._asdict() for name, one in template.called(outputs).items()})
    feedthrough = bool(set(equation.inputs) & set(NAME.findall(" ".join(outputs))))
    longest = max(1, min(problem.long_window, segments.length // 2))
    encoders = [(min(config.SHORT_WINDOW, longest), False), (longest, problem.direct_inputs and problem.inputs > 0)]
    for window, past_inputs in dict.fromkeys(encoders):
        model = model_of(problem, equation, states, segments, window, past_inputs, feedthrough, decoder)
        yield model
        for spread in _SPREADS if problem.history > 1 and not out_of_time() else ():
            refined = copy(model)
            refined.refinement = Refinement(problem.history, spread)
            yield refined


def _regressed(z: np.ndarray, x: np.ndarray) -> str:
    """The affine function of the coordinates that is nearest to a response."""
    *slopes, offset = least_squares(np.column_stack([z, np.ones(len(z))]), x[:, None])[:, 0].tolist()
    return " + ".join([*(f"{slope!r}*z{index + 1}" for index, slope in enumerate(slopes)), repr(offset)])
