"""Fitting and judging one candidate structure."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation
from flare.dynamics.library import Library
from flare.identify.priors import Priors
from flare.identify.readout import Blueprint, Budget, forecast_error, read_out
from flare.identify.regression import independent
from flare.identify.segments import Segments, Series, rows, thinned
from flare.identify.simulation import features, rates, settle_substeps
from flare.identify.solvers.coordinates import sparsest
from flare.identify.solvers.modal import Modal, Modes
from flare.identify.solvers.pruning import Parsimony, overprune, prune
from flare.identify.solvers.realisation import realise
from flare.identify.solvers.shooting import Effort, Estimate, Shooting, lengthen
from flare.identify.solvers.starts import Chart, charts, first_fit, smoothed
from flare.identify.solvers.subspace import Subspace
from flare.model.model import Model

# The paper's window. A longer one is used only where it pays.
SHORT_WINDOW = 5
# The most first states that one Gauss-Newton fit solves for.
_MOST_STARTS = 900
_MODAL = "subspace"


@dataclass(frozen=True)
class Candidate:
    """A fit with its model and the model's validation error. `modes` and `memory` describe a fit in modal form."""

    start: str
    fit: Estimate
    model: Model
    error: float
    modes: Modes | None = None
    memory: int = 0
    trade_off: tuple[tuple[int, float], ...] = ()

    @property
    def equation(self) -> Equation:
        return self.fit.equation


class Workshop:
    """The data and the sizes that all candidates share, and the steps that make or improve one."""

    def __init__(
        self, blueprint: Blueprint, train: Series, val: Series, history: int, priors: Priors, parsimony: Parsimony
    ) -> None:
        self.blueprint, self.train, self.priors, self.parsimony = blueprint, train, priors, parsimony
        # The relative error below which the solves take further gains not to matter.
        self.exact = min(1e-4, parsimony.floor / 10)
        self.validation = Segments.cut(val, 4000, 24)
        self.history = max(1, min(history, self.validation.length // 4, max(len(y) for y, _ in train) // 8))
        self.dt, self.inputs = blueprint.signals.dt, len(blueprint.signals.input_names)
        probe = Segments.cut(train, 500, 24)
        self.modes = probe.signal_modes(64, self.exact)
        # The samples over which the response changes by its own size.
        leading = smoothed(probe.y[..., :2])
        pace = np.sqrt(leading.var((0, 1)).sum() / (np.diff(leading, axis=1) ** 2).mean((0, 1)).sum())
        self.length = int(np.clip(16 * pace, 128, 400))
        samples = sum(len(y) for y, _ in train)
        self.segments = Segments.cut(train, min(self.length, max(32, samples // 8)), max(40, 10_000 // self.length))
        self.first_horizon = int(min(np.clip(3 * pace, 16, 64), self.segments.length))
        self._charts: dict[int, list[Chart]] = {}
        self.long_window = max(min(self.history, SHORT_WINDOW), min(self.history, 800 // (self.modes + self.inputs)))

    def features(self, dimension: int) -> int:
        return 256 if dimension == 1 else 128

    def effort(self, dimension: int) -> Effort:
        modes = max(min(self.modes, 24), dimension)
        return Effort(3000, modes, self.features(dimension), iterations=10, tolerance=0.02, exact=self.exact)

    def charts(self, dimension: int) -> list[Chart]:
        if dimension not in self._charts:
            leading = self.segments.leading(max(self.modes, dimension))
            self._charts[dimension] = charts(leading, dimension, self.features(dimension), self.exact)
        return self._charts[dimension]

    def floor(self, dimension: int) -> float:
        """The error of the responses rebuilt from `dimension` coordinates, which a forecast can hardly beat."""
        return self.charts(dimension)[0].error

    def equation(self, library: Library, dimension: int, order: int, extras: bool) -> Equation:
        plain = Equation(library, dimension, order, self.inputs, self.dt)
        return Equation(library, dimension, order, self.inputs, self.dt, self.priors.additions(plain.terms, extras))

    def judged(
        self, start: str, fit: Estimate, window: int, past_inputs: bool, final: bool = False
    ) -> Candidate | None:
        """The candidate of `fit`, or None if it did not hold."""
        if not np.isfinite(fit.error) or fit.simulation.bounded.mean() < 0.5:
            return None
        size, samples = (2048, 20_000) if final else (self.features(fit.equation.dimension), 6000)
        window, budget = min(window, fit.segments.length // 2), Budget(size, samples, self.exact)
        model = read_out(self.blueprint, fit, window, past_inputs, budget._replace(linear_decoder=start == _MODAL))
        return Candidate(start, fit, model, forecast_error(model, self.validation, self.history))

    def rejudged(self, candidate: Candidate, fit: Estimate, final: bool = False) -> Candidate | None:
        return self.judged(candidate.start, fit, candidate.model.window, candidate.model.past_inputs, final)

    def geometric(self, equation: Equation, hopeless: float) -> Candidate | None:
        """Start from coordinates that one sample shows."""
        start, fit = first_fit(equation, self.segments, self.charts(equation.dimension), self.priors.masks(equation)[1])
        effort, first = self.effort(equation.dimension), self.first_horizon
        if start.curved:
            # Along a winding manifold the responses have a false minimum at every turn, and its coordinates have none.
            on_chart = replace(fit, segments=replace(self.segments, y=start.z))
            fit = lengthen(on_chart, effort._replace(features=21), first, max(2 * hopeless, 0.1))
            if not np.isfinite(fit.error):
                return None
            kept = self.segments[fit.segments.index].first(fit.segments.length)
            fit, first = replace(fit, segments=kept), kept.length
        fit = lengthen(fit, effort, first, hopeless)
        return self.judged(start.name, fit, min(self.history, SHORT_WINDOW), past_inputs=False)

    def long_segments(self, series: Series, samples: int) -> Segments:
        segments = Segments.cut(series, 3000, 32)
        return Segments.cut(series, 3000, int(np.clip(samples // segments.length, 1, 32)))

    @cached_property
    def subspace(self) -> Subspace:
        return Subspace(self.long_segments(self.train, 60_000).leading(min(self.modes, 32)), self.exact)

    def linear(
        self,
        modes: Modes,
        interpolation: Interpolation,
        feedthrough: bool,
        memory: int = 0,
        series: Series | None = None,
        like: Model | None = None,
    ) -> Candidate | None:
        """A linear equation from `modes`. With `series`, the final fit on that; with `like`, with its window."""
        final = series is not None
        segments = self.long_segments(series or self.train, 100_000 if final else 36_000)
        problem = Modal(segments.leading(self.modes), interpolation, feedthrough, memory)
        iterations, tolerance = (20, 0.001) if final else (10, 0.005)
        # Few modes are cheap to fit, and on clean data go on gaining for longer.
        iterations *= 4 if len(modes.paired) <= 12 else 1
        solution = problem.solve(modes, iterations, tolerance, self.exact)
        equation, starts = realise(problem, solution, self.dt, interpolation)
        fit = Estimate(equation, segments, starts, feedthrough and self.inputs > 0, float(np.sqrt(solution.loss)))
        allowed = 0.3 * self.exact if final else 0.03 * fit.error
        settle_substeps(fit.equation, fit.starts, fit.pieces[:, :300], allowed, most=64)
        window, past_inputs = (like.window, like.past_inputs) if like else (self.long_window, feedthrough)
        found = self.judged(_MODAL, fit, window, past_inputs, final)
        return found and replace(found, modes=solution.modes, memory=memory)

    def restarted(self, model: Model, segments: Segments) -> Estimate:
        """The fit of a model's equation to other segments, from the states that its encoder gives."""
        y, u = (torch.from_numpy(part[:, : model.window]) for part in (segments.y, segments.u))
        with torch.no_grad():
            starts = model.states(y, u)[:, 0].numpy()
        later = replace(segments, y=segments.y[:, model.window - 1 :], u=segments.u[:, model.window - 1 :])
        return Estimate(
            deepcopy(model.equation), later, starts, model.feedthrough, lead=segments.first(model.window - 1)
        )

    def extended(self, candidate: Candidate, equation: Equation, hopeless: float) -> Candidate | None:
        """Start from a candidate with fewer terms, the new ones at zero."""
        old = candidate.equation
        fit = self.restarted(candidate.model, self.segments)
        fit = fit.only(fit.simulation.bounded)
        if len(fit.starts) < 2:
            return None
        coefficients = self._carried(old, equation)
        some = thinned(len(rows(fit.simulation.path)), 4000)
        terms = np.nan_to_num(features(equation, rows(fit.simulation.path)[some], rows(fit.segments.u)[some]))
        equation.assign(
            coefficients, self.priors.masks(equation)[1] & (independent(terms)[:, None] | (coefficients != 0))
        )
        equation.interpolation, equation.substeps = old.interpolation, min(old.substeps, 6)
        first = min(4 * self.first_horizon, fit.segments.length)
        fit = lengthen(replace(fit, equation=equation), self.effort(equation.dimension), first, hopeless)
        return self.rejudged(replace(candidate, start="linear fit"), fit)

    def lagged(self, candidate: Candidate, equation: Equation) -> Candidate | None:
        """Start a second-order equation from a first-order one, as `z'' = (old rate - z') / lag` with a short lag."""
        old, fit, lag = candidate.equation, candidate.fit, self.dt / 2
        coefficients = self._carried(old, equation)
        for column, state in enumerate(equation.states[old.dimension :]):
            coefficients[equation.terms.index(state), column] = -1.0
        equation.assign(coefficients / lag, self.priors.masks(equation)[1])
        equation.substeps = 2
        starts = np.column_stack([fit.starts, rates(old, fit.starts, fit.segments.u[:, 0])])
        fit = lengthen(replace(fit, equation=equation, starts=starts), self.effort(old.dimension), fit.segments.length)
        return self.rejudged(candidate, fit)

    @staticmethod
    def _carried(old: Equation, new: Equation) -> np.ndarray:
        coefficients = np.zeros(new.mask.shape)
        for term, row in zip(old.terms, old.coefficients.numpy(force=True), strict=True):
            if term in new.terms:
                coefficients[new.terms.index(term)] = row
        return coefficients

    def resolved(self, candidate: Candidate, interpolation: Interpolation, feedthrough: bool) -> Candidate | None:
        """The candidate fitted again with another way for the input to act."""
        if candidate.modes:
            return self.linear(candidate.modes, interpolation, feedthrough, candidate.memory)
        equation = deepcopy(candidate.equation)
        equation.interpolation = interpolation
        fit = replace(candidate.fit, equation=equation, feedthrough=feedthrough)
        return self.rejudged(candidate, lengthen(fit, self.effort(equation.dimension), fit.segments.length))

    def sparse(self, candidate: Candidate) -> Candidate | None:
        """The candidate in its sparsest coordinates, pruned."""
        fit, effort = candidate.fit.only(candidate.fit.simulation.bounded), self.effort(candidate.equation.dimension)
        required, allowed = self.priors.masks(fit.equation)
        turned = sparsest(fit)
        turned = turned.with_coefficients(
            turned.equation.coefficients.numpy(force=True), turned.equation.mask.numpy() & allowed
        )
        turned = lengthen(turned, effort, fit.segments.length)
        fit = turned if turned.error < 1.2 * np.hypot(fit.error, self.parsimony.floor) else fit
        path = prune(Shooting(fit, effort), fit, self.parsimony, required)
        found = self.rejudged(candidate, path[-1])
        return found and replace(found, trade_off=_trade_off(path))

    def finished(self, candidate: Candidate, series: Series) -> Candidate | None:
        """The candidate fitted in full to `series`: longer and more segments, finer steps and larger networks."""
        equation = candidate.equation
        if candidate.modes:
            return self.linear(
                candidate.modes,
                equation.interpolation,
                candidate.fit.feedthrough,
                candidate.memory,
                series,
                candidate.model,
            )
        count = min(200, _MOST_STARTS // len(equation.states))
        length = int(np.clip(sum(len(y) for y, _ in series) / count, candidate.fit.segments.length, 2000))
        segments = Segments.cut(series, max(length, 2 * candidate.fit.segments.length), count)
        fit = self.restarted(candidate.model, segments)
        settle_substeps(fit.equation, fit.starts, fit.pieces[:, :300], 0.3 * self.exact, most=32)
        effort = self.effort(equation.dimension)._replace(samples=10_000, features=256, iterations=8, tolerance=0.005)
        fit = lengthen(fit, effort, min(candidate.fit.segments.length // 2, fit.segments.length))
        if not np.isfinite(fit.error):
            return None
        problem, required = Shooting(fit, effort._replace(samples=5000)), self.priors.masks(equation)[0]
        path = prune(problem, fit, self.parsimony, required)
        fit = path[-1] if len(path) > 1 else fit
        found = self.rejudged(candidate, fit, final=True)
        trade_off = candidate.trade_off[:-1] + _trade_off(path + overprune(problem, path[-1], required))
        return found and replace(found, trade_off=trade_off)


def _trade_off(path: list[Estimate]) -> tuple[tuple[int, float], ...]:
    return tuple((fit.equation.active_terms, fit.error) for fit in path)
