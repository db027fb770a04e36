"""Linear state-space models in modal form: N4SID or vector fitting, then output-error Gauss-Newton.

The modes may follow an envelope of the input, which makes the model linear parameter-varying (LPV).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flare.dynamics.forcing import Interpolation
from flare.identify import config
from flare.identify.families.base import ModelFamily, Stages
from flare.identify.families.variants import variants
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, fit_of
from flare.identify.segments import Segments, from_rest
from flare.identify.selection import Ranking
from flare.identify.simulation import settle_substeps
from flare.identify.solvers.modal import Modal, Modes
from flare.identify.solvers.realisation import realise
from flare.identify.solvers.relocation import relocated
from flare.identify.solvers.shooting import Estimate
from flare.identify.solvers.subspace import Subspace
from flare.identify.trials import Fit, Spec, Trial

# The numbers of states that are tried, by round.
_LADDER = ((1, 2), (3, 4), (6, 8), (10, 12), (16, 20), (24, 32), (40, 48), (64,), (96,), (128,))
# The memories of an envelope, in samples.
_MEMORIES = (16, 64, 256)
# More states count as a gain if they cut the error by this factor. The ladder ends after so many without a gain.
_GAIN, _PATIENCE = 0.97, 3
# A linear model that is this many times less accurate than the best will not catch up by more states or an envelope.
_FAR_BEHIND, _BEHIND = 3.0, 2.0
# Decimation leaves this many samples in a pace and in a segment, and is worth a second start from this stride on.
_SAMPLES_IN_A_PACE, _LEAST_DECIMATED, _LEAST_STRIDE = 3, 100, 4
# Vector fitting gives a further start for up to so many states, and states times inputs, from so many samples.
_MOST_RELOCATED, _MOST_RESIDUES, _RELOCATED_SAMPLES = 12, 48, 9000
# The Gauss-Newton steps after which the best start goes on alone.
_HEAT = 3


class ModalState(NamedTuple):
    """What a later fit goes on from. `memory` is that of the envelope, or 0."""

    modes: Modes
    memory: int
    estimate: Estimate


class LinearModal(ModelFamily):
    """Linear models of 1 to 128 states, which no single sample need show."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if problem.order == 2:
            return "its equations are of first order, and the order is set to 2"
        return super().skipped(problem)

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        return self.follow(_stages(problem, Ranking(problem, finished)), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        window, past_inputs = spec.window or problem.long_window, spec.settings.get("past_inputs", spec.feedthrough)
        if warm_start and spec.settings.get("vary") == "window":
            return modal_fit(problem, warm_start.state, window, past_inputs)
        segments, memory = long_segments(problem, config.MODAL_SAMPLES), spec.settings.get("memory", 0)
        if (modes := warm_start.state.modes if warm_start else _best_start(problem, segments, spec)) is None:
            return None
        state = solve(problem, segments, modes, spec.interpolation, spec.feedthrough, memory)
        return modal_fit(problem, state, window, past_inputs)

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Modal truncation: drop the modes that add least to the response, and fit the others again."""
        state, model = fit.state, fit.model
        while len(state.modes.paired) > 2 and not problem.dimension:
            weakest = np.argsort(_contributions(state))[: math.ceil(len(state.modes.paired) / 6)]
            modes = Modes(*(np.delete(part, weakest, axis=-1) for part in state.modes))
            smaller = solve(
                problem, state.estimate.segments, modes, model.equation.interpolation, model.feedthrough, state.memory
            )
            if not problem.parsimony.of(smaller.estimate) < problem.parsimony.of(state.estimate):
                return
            state = smaller
            yield from filter(None, [modal_fit(problem, state, model.window, model.past_inputs)])

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        old, model, segments = fit.state, fit.model, long_segments(problem, config.TRAINING_SAMPLES)
        state = solve(problem, segments, old.modes, model.equation.interpolation, model.feedthrough, old.memory, True)
        return filter(None, [modal_fit(problem, state, model.window, model.past_inputs, final=True)])


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    own: list[Trial] = []
    least, idle, ways = math.inf, 0, problem.interpolations
    for rung, orders in enumerate([(problem.dimension,)] if problem.dimension else _LADDER):
        # Where many channels show the coordinates, hidden states are the less likely explanation.
        cost = config.LONG if problem.channels > config.SMALL_ORDER else config.USUAL
        direct = problem.direct_inputs and problem.inputs > 0
        specs = [
            Spec(f"{order} state" + "s" * (order > 1), {"states": order}, cost, interpolation=way, feedthrough=direct)
            for order in orders
            for way in ways
        ]
        if not rung and cost == config.USUAL:
            specs = [replace(one, cost=config.QUICK) if one.interpolation == ways[0] else one for one in specs]
        settled = ranking.settled
        if settled and (settled.family != "linear" or settled.states < orders[0]):
            break
        trials = yield specs
        for order in orders:
            found = Ranking(problem, [one for one in trials if one.spec.settings["states"] == order]).ranked[:1]
            error = found[0].error if found else math.inf
            idle, least, own = 0 if error < _GAIN * least else idle + 1, min(least, error), own + found
        if orders[-1] >= config.SMALL_ORDER:
            ways = tuple(one.spec.interpolation for one in Ranking(problem, own).ranked[:1]) or ways
            if idle >= _PATIENCE - (orders[0] >= 40) or (
                orders[-1] >= 12 and least > _FAR_BEHIND * ranking.least_error
            ):
                break
    if not (best := next(iter(Ranking(problem, own).ranked), None)):
        return
    # A single transient shows the input at one size only.
    varies = problem.inputs and problem.val is not problem.train
    if varies and not (ranking.settled or problem.dimension) and best.error <= _BEHIND * ranking.least_error:
        tried = yield [_scheduled(best, memory) for memory in (0, *_MEMORIES)]
        first, best = best, Ranking(problem, [best, *tried]).ranked[0]
        # With that error gone, another number of modes may pay.
        place = own.index(first)
        for bases in (own[:place][::-1], own[place + 1 :]) if best.spec.settings.get("memory") else ():
            for base in bases:
                (trial,) = yield [_scheduled(base, best.spec.settings["memory"])]
                if Ranking(problem, [best, trial]).ranked[0] is best:
                    break
                best = trial
    if ranking.in_reach(best):
        yield from variants(problem, best, direct=True)


def _scheduled(base: Trial, memory: int) -> Spec:
    """With an envelope. A memory of 0 only fits on, so that an envelope gets no credit for further iterations."""
    label = base.spec.label + (f", envelope of {memory} samples" if memory else ", fitted on")
    settings = {**base.spec.settings, "memory": memory}
    return replace(base.spec, label=label, settings=settings, parent=base.key, cost=config.LONG)


def long_segments(problem: IdentificationProblem, samples: int) -> Segments:
    series = (
        [from_rest(y, u, problem.pace) for y, u in problem.train] if problem.val is problem.train else problem.train
    )
    length = Segments.cut(series, config.MODAL_LENGTH, 1).length
    return Segments.cut(series, length, int(np.clip(samples // length, 1, 32)))


def _best_start(problem: IdentificationProblem, segments: Segments, spec: Spec) -> Modes | None:
    """Of the modes that subspace methods and vector fitting give, those that are ahead after a few steps."""
    order = spec.settings["states"]
    starts = [subspace.modes(order) for subspace in _subspaces(problem) if subspace.rank >= order]
    if 0 < order * problem.inputs <= _MOST_RESIDUES and order <= _MOST_RELOCATED:
        starts.append(_relocated(problem, order))
    if len(starts) < 2:
        return next(iter(starts), None)
    modal = Modal(segments.leading(problem.modes), spec.interpolation, spec.feedthrough)
    heats = [modal.solve(modes, _HEAT, 0.005, problem.rtol) for modes in starts]
    return min(heats, key=lambda solution: solution.loss).modes


@lru_cache(maxsize=4)
def _relocated(problem: IdentificationProblem, order: int) -> Modes:
    return relocated(long_segments(problem, _RELOCATED_SAMPLES).leading(min(problem.modes, order)), order, problem.pace)


@lru_cache(maxsize=1)
def _subspaces(problem: IdentificationProblem) -> list[Subspace]:
    """One at the full rate and, if the response is much slower than that, one at a rate that suits it."""
    segments = long_segments(problem, config.SUBSPACE_SAMPLES).leading(min(problem.modes, 32))
    stride = int(min(problem.pace / _SAMPLES_IN_A_PACE, segments.length / _LEAST_DECIMATED))
    return [Subspace(segments, problem.rtol, one) for one in sorted({1, stride if stride >= _LEAST_STRIDE else 1})]


def solve(
    problem: IdentificationProblem,
    segments: Segments,
    modes: Modes,
    interpolation: Interpolation,
    feedthrough: bool,
    memory: int = 0,
    final: bool = False,
) -> ModalState:
    """The least output error on `segments` near `modes`, as a real equation."""
    modal = Modal(segments.leading(problem.modes), interpolation, feedthrough, memory)
    iterations, tolerance = (20, 0.001) if final else (10, 0.005)
    # Few modes are cheap to fit, and on clean data go on gaining for longer.
    iterations *= 4 if len(modes.paired) <= 12 else 1
    solution = modal.solve(modes, iterations, tolerance, problem.rtol)
    # A mode may outlast the recordings only if the data speaks for that.
    slowest = config.DECAYING / max(len(y) for y, _ in problem.train)
    if (solution.modes.poles[0].real > -slowest).any():
        decaying = modal.solve(solution.modes, iterations, tolerance, problem.rtol, slowest)
        if decaying.loss <= config.SHOWS_LASTING**2 * solution.loss:
            solution = decaying
    equation, starts = realise(modal, solution, problem.dt, interpolation)
    estimate = Estimate(equation, segments, starts, feedthrough, float(np.sqrt(solution.loss)))
    allowed = 0.3 * problem.rtol if final else 0.03 * estimate.error
    settle_substeps(equation, starts, estimate.pieces[:, :300], allowed, most=64)
    return ModalState(solution.modes, memory, estimate)


def modal_fit(
    problem: IdentificationProblem, state: ModalState, window: int, past_inputs: bool, final: bool = False
) -> Fit | None:
    budget = Budget.of(problem, state.estimate.equation.dimension, final)._replace(linear_decoder=True)
    fit = fit_of(problem, state.estimate, window, past_inputs, budget)
    return fit and replace(fit, state=state, summary="linear with an envelope" if state.memory else "linear")


def _contributions(state: ModalState) -> np.ndarray:
    """For each mode, about what the squared error would rise by if the decoder had to do without it."""
    estimate, (poles, _, paired) = state.estimate, state.modes
    owner = np.concatenate([np.arange(len(paired)), np.flatnonzero(paired)])
    owner = owner[np.lexsort((owner, np.abs(poles[0])[owner]))]  # the order of the states in `realise`
    z, y = (part.reshape(-1, part.shape[2]) for part in (estimate.simulation.path, estimate.segments.y))
    z = (z - z.mean(0))[:, : len(owner)]
    inverse = np.linalg.pinv(z.T @ z, hermitian=True)
    return np.bincount(owner, ((inverse @ (z.T @ y)) ** 2).sum(1) / (inverse.diagonal() + 1e-300))
