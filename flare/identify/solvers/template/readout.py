"""The whole model around a fitted template: its output expressions, and the best way to a forecast's first state."""

import math
from collections.abc import Iterator
from copy import copy

import numpy as np

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import model_of
from flare.identify.regression import least_squares
from flare.identify.segments import rows
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.solvers.template.form import NAME
from flare.identify.solvers.template.shooting import Effort, Shooting, Solution
from flare.identify.trials import Fit
from flare.identify.validation import is_white, short_error, validation_error
from flare.model.estimation import Refinement
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder

# How far the refinement may trust the encoder: hardly, or closely.
_SPREADS = (0.3, 0.03)
# The refinement makes a forecast slower, so it must lower the logarithm of the error by this much.
_REFINEMENT_PENALTY = 0.01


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
