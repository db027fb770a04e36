"""Process models: a linear equation of first or second order in the measured channels, with dead times.

They are fitted by the prediction-error method, so they also come out right from a closed loop or an unstable plant.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation, delayed
from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.base import ModelFamily, Stages
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent, least_squares
from flare.identify.segments import Segments, rows
from flare.identify.selection import Ranking
from flare.identify.solvers.kalman import Plant, PredictionError, Solution, forcing, kalman
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import is_white
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder

# The likelihood is differentiated numerically, which limits the states, the inputs and the measured values.
_MOST_STATES, _MOST_INPUTS, _VALUES = 4, 6, 6000
# A Kalman filter needs about this many samples to forget its start.
_SHORTEST = 12
# Dead times are looked for up to this share of a recording, and this many samples.
_LONGEST_DELAY = (0.25, 400)
# A fraction of a sample is left to the likelihood, which needs a start above zero.
_LEAST_DELAY = 0.3
# The input reacts to the response if the innovations explain this share of what its own past does not.
_REACTION = 0.02


class ProcessModel(ModelFamily):
    """First or second order plus dead time, with or without a model of the disturbance."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if not problem.direct_inputs:
            return "its state estimator sees past inputs, and direct_inputs is off"
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        fits = 0 < problem.inputs <= _MOST_INPUTS and problem.channels == problem.scaling.shape[0] <= _MOST_STATES
        fits = fits and problem.segments.length >= _SHORTEST
        return self.follow(_stages(problem, Ranking(problem, finished)), finished) if fits else []

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        data, order = _Data(problem), spec.settings["order"]
        delays = _dead_times(data, order, problem.interpolations[0])
        likelihood = PredictionError(data.y, data.u, skip=math.ceil(1.2 * delays.max()))
        # The likelihood chooses the interpolation too, as a free run under feedback could not.
        starts = [_regression(data, order, delays, way)[0] for way in problem.interpolations]
        if delays.max() > 1:
            starts += [_regression(data, order, np.minimum(delays, _LEAST_DELAY), problem.interpolations[-1])[0]]
        if spec.settings["disturbed"]:
            starts = [_disturbed(plant, problem.pace, level) for plant in starts for level in (1.0, 0.1)]
        best = min((likelihood.solve(plant, 6) for plant in starts), key=_cost)
        if not math.isfinite((solution := likelihood.solve(best.plant)).loss):
            return None
        while simpler := next(_simpler(problem, likelihood, solution), None):
            solution = simpler
        return replace(_fit_of(problem, data, solution.plant, likelihood.skip), state=spec)

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [self.fit(problem, fit.state, None, math.inf)])


def _cost(solution: Solution) -> float:
    """A hold must be clearly better. Else it only stands in for half a sample of the dead time."""
    return solution.loss * math.exp(2 * config.HANDICAP_PENALTY * (solution.plant.interpolation == "hold"))


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    orders = [order for order in (1, 2) if order * problem.channels <= _MOST_STATES]
    for disturbed in (False, True):
        if ranking.settled_by_name or (disturbed and ranking.settled):
            return
        label = ", dead time" + ", disturbance" * disturbed
        yield [Spec(f"order {order}{label}", {"order": order, "disturbed": disturbed}) for order in orders]


class _Data:
    """The training data as channels `y` and inputs `u` of unit spread, with those spreads.

    They keep their zero, so that a constant term is needed only where the user's own units need it.
    """

    def __init__(self, problem: IdentificationProblem) -> None:
        samples = _VALUES // problem.channels
        length = Segments.cut(problem.train, min(samples, _VALUES // 2), 1).length
        segments = Segments.cut(problem.train, length, samples // length)
        both = np.concatenate([problem.responses(segments.y), segments.u], axis=2)
        self.spread = np.where(np.ptp(both, (0, 1)) > 0, both.std((0, 1)), 1.0)
        self.y, self.u = np.split(both / self.spread, [problem.channels], axis=2)
        self.width = int(np.clip(2 * problem.pace, 5, max(5, length // 8))) | 1


def _regression(data: _Data, order: int, delays: np.ndarray, interpolation: Interpolation) -> tuple[Plant, float]:
    """Least squares on the weak form, in which a bump takes the derivatives. Also gives the relative residual."""
    at = np.linspace(-1, 1, data.width + 2)
    bump = np.polynomial.Polynomial([1, 0, -1]) ** 3
    kernels = [bump.deriv(k)(at) * (at[0] - at[1]) ** k / bump(at).sum() for k in range(order + 1)]
    lags = (delays + 0.5 * (interpolation == "hold")).tolist()
    y, u = (
        rows(sliding_window_view(part, len(at), axis=1)[:, :: max(1, data.width // 4)])
        for part in (data.y, delayed(data.u, lags, "linear"))
    )
    terms = np.column_stack([np.ones(len(y)), *(y @ kernel for kernel in kernels[:order]), u @ kernels[0]])
    target, active = y @ kernels[order], independent(terms)
    weights = np.zeros((terms.shape[1], y.shape[1]))
    weights[active] = least_squares(terms[:, active], target)
    misfit = float(np.mean((terms @ weights - target).var(0) / (target.var(0) + 1e-300)))
    noise = np.log(np.median(np.abs(np.diff(data.y, 2, axis=1)), (0, 1)) / 1.65 + 1e-4)  # of white noise, by its MAD
    return Plant(weights, np.tile(active[:, None], y.shape[1]), delays, noise[None], interpolation), misfit


def _dead_times(data: _Data, order: int, interpolation: Interpolation) -> np.ndarray:
    """The dead times under which the regression fits best: a scan of each input in turn, coarse and then fine."""
    longest = int(min(_LONGEST_DELAY[0] * data.y.shape[1], _LONGEST_DELAY[1]))
    delays, stride = np.zeros(data.u.shape[2]), max(1, min(data.width // 4, longest // 40))

    def scan(column: int, lags: Iterable[int]) -> None:
        tried = [np.where(np.arange(len(delays)) == column, float(lag), delays) for lag in lags]
        delays[:] = min(tried, key=lambda one: _regression(data, order, one, interpolation)[1])

    for column in [*range(len(delays))] * min(2, len(delays)):
        scan(column, range(0, longest + 1, stride))
        scan(column, range(max(0, int(delays[column]) - stride), int(delays[column]) + stride + 1))
    return np.maximum(delays, _LEAST_DELAY)


def _disturbed(plant: Plant, pace: float, level: float) -> Plant:
    """With a disturbance as slow as the response, at `level` times the size of the highest derivative."""
    order = plant.states // plant.weights.shape[1]
    disturbance = np.log([[level / pace**order], [1 / pace]]) + 0 * plant.noise
    return replace(plant, noise=np.vstack([plant.noise, disturbance]))


def _simpler(problem: IdentificationProblem, likelihood: PredictionError, solution: Solution) -> Iterator[Solution]:
    """Fits without the least significant weight, or without a dead time, that the information criterion prefers."""
    plant, (hessian, _, scale) = solution.plant, likelihood.normal(solution)
    size = np.sqrt(scale) + 1e-150
    variances = np.linalg.inv(hessian / size / size[:, None] + 1e-12 * np.eye(len(size))).diagonal() / size**2
    ratios = (plant.values**2 / (np.abs(variances) * solution.loss + 1e-300))[: -plant.noise.size]
    weights, count = int(plant.active.sum()), solution.residuals.size
    # On long records even a negligible term is significant, so each must also earn its place as in any other family.
    allowance = 2 * count * problem.parsimony_weight / max(weights, 1) / 4
    for index in [at for at in np.argsort(ratios) if ratios[at] < 3 * (math.log(count) + allowance)][:3]:
        active, delays = plant.active.copy(), plant.delays.copy()
        if index < weights:
            active[tuple(np.argwhere(active)[index])] = False
        else:
            delays[np.flatnonzero(delays)[index - weights]] = 0.0
        trial = likelihood.solve(replace(plant, weights=plant.weights * active, active=active, delays=delays), 12)
        if active.any(0).all() and trial.information < solution.information + allowance:
            yield trial


def _fit_of(problem: IdentificationProblem, data: _Data, plant: Plant, skip: int) -> Fit:
    innovations, log_variance, states = kalman(plant, data.y, forcing(plant, data.u), skip)
    model, disturbed, white = _model(problem, data, plant, states), len(plant.noise) > 1, is_white(innovations)
    closed_loop, findings = disturbed and white and _reacts(plant, innovations, data.u[:, -innovations.shape[1] :]), []
    if closed_loop:
        reason = "The input reacts to the response, so the equation was fitted by prediction error with a noise model."
        advice = "Its free-run error is mostly the unmeasured disturbance. Check it on an open-loop test."
        findings.append({"code": "disturbance", "reason": reason, "advice": advice, "grade": "fair"})
    if (needed := math.ceil(plant.delays.max()) + 1) > model.window:
        reason = f"The dead time of {needed - 1} samples is longer than the {model.window} samples of history."
        advice = f"Raise the history to {math.ceil(1.25 * needed)} samples with --history."
        findings.append({"code": "history", "reason": reason, "advice": advice, "grade": "fair"})
    return Fit(
        model,
        float(innovations.std() * math.exp(log_variance / 2)),
        extra_size=np.count_nonzero(plant.delays) / 4,
        # A noise model would whiten a missing nonlinearity too.
        white=white and not disturbed,
        closed_loop=closed_loop,
        summary="linear" + " with dead time" * bool(plant.delays.any()),
        findings=tuple(findings),
    )


def _reacts(plant: Plant, innovations: np.ndarray, u: np.ndarray) -> bool:
    """Whether some input moves against what it cannot have caused: the innovations of a response that it drives."""
    lags = min(8, u.shape[1] // 4)
    spans = rows(sliding_window_view(u, lags + 1, axis=1))
    past = np.column_stack([np.ones(len(spans)), spans[..., :-1].reshape(len(spans), -1)])
    # Signs, so that the steps of a set point do not drown the rest.
    news = spans[..., -1] - past @ least_squares(past, spans[..., -1])
    news = np.sign(news - np.median(news, axis=0)) * (news.std(0) > 1e-3)
    recent = rows(sliding_window_view(innovations, lags + 1, axis=1))[..., -2:]
    correlations = np.einsum("ni,njl->lij", news, recent / (recent.std(0) + 1e-300)) / len(news)
    # Direct feed-through also correlates the two, but with the sign of the plant's gain.
    against = -np.sign(plant.weights[1 + plant.states :]) * correlations
    return bool(against.max() > max(math.sqrt(_REACTION), 5 / math.sqrt(len(news))))


def _model(problem: IdentificationProblem, data: _Data, plant: Plant, states: np.ndarray) -> Model:
    """The plant in the user's units. Its encoder is the Kalman filter over the window, from an unknown state."""
    p, n, dt, scaling = problem.channels, plant.states, problem.dt, problem.scaling
    units = np.concatenate([data.spread[:p] / dt**power for power in range(n // p)])
    rates = plant.weights * data.spread[:p] / dt ** (n // p)
    slopes = rates[1:] / np.concatenate([units, data.spread[p:]])[:, None]
    coefficients, states = np.vstack([rates[0], slopes]), units * states
    equation = Equation(
        Polynomial(1),
        p,
        n // p,
        problem.inputs,
        dt,
        substeps=int(np.clip(np.ceil(5 * np.abs(plant.weights[1 : 1 + n]).max() ** (p / n)), 1, 32)),
        interpolation=plant.interpolation,
        delays=(dt * plant.delays).tolist() if plant.delays.any() else (),
        names=problem.signals.response_names,
        magnitude=float(np.abs(states[..., :p]).max()),
    )
    equation.assign(coefficients, plant.active)

    window = problem.long_window
    model = Model(problem.signals, scaling, deepcopy(problem.encoder), equation, ExpressionDecoder(), window, True)
    model.state_scale = torch.from_numpy(states.std((0, 1)) + 1e-300)
    model.state_range = torch.from_numpy(np.array([states.min((0, 1)), states.max((0, 1))]))
    # The filter is affine in what the encoder sees, so its responses to zero and to each unit sample are its taps.
    count = window * (p + problem.inputs)
    y, u = np.split(np.eye(count + 1, count, -1).reshape(count + 1, window, -1), [p], axis=2)
    both = np.concatenate([problem.responses(y), u * scaling.input_scale.numpy() + scaling.input_mean.numpy()], axis=2)
    skip = max(0, min(math.ceil(plant.delays.max()), window - 2 * n - 2))
    y, u = np.split(both / data.spread, [p], axis=2)
    last = kalman(plant, y, forcing(plant, u), skip).states[:, -1]
    scaled = torch.from_numpy(units * last) / model.state_scale
    taps = model.encoder.get_buffer("filter").zero_().view(window, -1, n)
    taps[:, p:] = (scaled[1:] - scaled[0]).view(window, -1, n)
    model.encoder.get_buffer("offset").copy_(scaled[0])
    return model.eval()
