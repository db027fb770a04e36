"""The search among block-oriented models: one function around linear models of rising order, then greedy growth."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flare.dynamics.forcing import Interpolation
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.families.blocks import starts
from flare.identify.families.blocks.forms import modal, summary
from flare.identify.families.blocks.realisation import FirstState, realise
from flare.identify.families.blocks.simplify import CONSTANT_SIZE, Simplifier
from flare.identify.families.blocks.solver import Data, Fitted, data_of, moved_to, solve, tidied
from flare.identify.families.blocks.starts import FEW_STATES, akaike
from flare.identify.families.blocks.system import System
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.selection import Ranking
from flare.identify.solvers.marquardt import out_of_time
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import is_white

# With more channels the coordinates can be seen, and the sparse family finds their equation.
_MOST_CHANNELS, _MOST_INPUTS = 8, 6
# The numbers of states that are tried with one function, by round.
_LADDER = ((1, 2), (3, 4), (6,), (8,), (12,), (16,), (24,), (32,), (48,))
# An order is passed over if its linear model is this many times less accurate than the best linear one.
_TOO_FEW_STATES = 1.5
# A large one is not tried if it is this many times less accurate than the best model of any family.
_FAR_BEHIND = 3.0
# More states or functions count as a gain if they cut the validation error by this factor.
_GAIN = 0.95
# They are not even validated unless they cut the training error by this factor.
_SHOWS = 0.96
# Growth is given up once it cannot catch up with the best model of any family: at first by this much in cost, and then
# by so many times its last gain. A second model is grown beside the best if it is near that in cost.
_FIRST_HOPE, _STEPS_AHEAD, _NEAR = 1.0, 3.0, 0.1
_MOST_FUNCTIONS, _MOST_GROWTH, _MOST_GROWN_STATES = 6, 6, 16
# A structure has many weak modes, which pay only together: so many states are added at once.
_MANY_MORE = 8
# A race has this many samples, or so many for each state if that is more. Its winner is fitted to a multiple of that.
_RACE_SAMPLES, _FOR_EACH_STATE, _MORE_SAMPLES = 3000, 500, 4
# The starts of a race times their samples and states, and the fewest and the most starts.
_RACE_WORK, _STARTS = 250_000, (8, 60)
# A spline gets more coefficients, up to the last of these, while that cuts the error by the factor.
_SPLINE_SIZES, _FINER = (starts.COARSE, 15, 27, 39), 0.98


class BlockState(NamedTuple):
    """What a later fit goes on from: a system with the first states of `segments`."""

    system: System
    segments: Segments
    first: FirstState


class BlockOriented(ModelFamily):
    """Linear dynamics with static nonlinearities: Wiener, Hammerstein, both, or in feedback."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if not problem.direct_inputs:
            return "its state estimator sees past inputs, and direct_inputs is off"
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        ranking = Ranking(problem, finished)
        few = problem.channels <= _MOST_CHANNELS and problem.inputs <= _MOST_INPUTS and not problem.signals.is_video
        if not few or ranking.settled or ranking.short or not np.ptp(problem.segments.u, (0, 1)).any():
            return []
        return self.follow(_stages(problem, ranking), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        states, added, rng = spec.settings["states"], spec.settings["add"], np.random.default_rng(spec.seed)
        data = data_of(problem, _race_samples(states), spec.interpolation)
        count = int(np.clip(_RACE_WORK / (data.samples * states), *_STARTS))
        start: Fitted | None
        if warm_start and isinstance(warm_start.state, BlockState):
            start = moved_to(data, warm_start.state.system, warm_start.state.segments)
        else:
            start = starts.from_modes(data, warm_start.state.modes) if warm_start else starts.linear_start(data, states)
        if not start or not math.isfinite(start.loss):
            return None
        if added == "function":
            ranked = starts.race(data, starts.with_function(data, start, count, rng), states > FEW_STATES)
        elif added == "play":
            ranked = starts.race(data, starts.with_play(data, start, max(4, count // 3), rng), states > FEW_STATES)
        elif added == "states":
            new = states - start.system.n
            ranked = starts.race(data, starts.with_states(data, start, new, 1 if new > 2 else max(2, count // 8)))
        else:
            ranked = [start]
        if not ranked:
            raise Abandoned(f"no start with a further {added} could be fitted")
        more = data_of(problem, _MORE_SAMPLES * _race_samples(states), spec.interpolation)
        best = solve(more, moved_to(more, tidied(ranked[0]), data.segments).system, _iterations(states) // 4)
        # On disturbed data, one of many useless additions would else be lucky on the validation data.
        if added != "nothing":
            plain = solve(more, moved_to(more, start.system, data.segments).system, _iterations(states) // 8)
            if not best.error < min(_SHOWS, math.exp(-_chance_gain(more, plain, best))) * plain.error:
                raise Abandoned(f"the training data show no need for the further {added}")
        if (best := _polished(more, best, _iterations(states))).error > spec.abort_above:
            raise Abandoned("a linear model with as many states fits the training data as well")
        return _fit_of(problem, more, best, in_modes=False)

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterator[Fit]:
        system, segments, _ = fit.state
        data = data_of(problem, _MORE_SAMPLES * _race_samples(system.n), fit.model.equation.interpolation)
        simplifier = Simplifier(data, problem.parsimony, _iterations(system.n) // 4)
        for simpler in simplifier.stages(moved_to(data, system, segments)):
            yield from filter(None, [_fit_of(problem, data, simpler)])

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        system, segments, first = fit.state
        data = data_of(problem, 2 * config.TRAINING_SAMPLES, fit.model.equation.interpolation)
        # The further data may reach beyond the splines' knots.
        iterations = _iterations(system.n) // 2 * (1 if data.samples > _MORE_SAMPLES * _RACE_SAMPLES else _MORE_SAMPLES)
        whole = solve(data, moved_to(data, system, segments).system, iterations, 2e-4, 1e-6)
        whole = min(whole, solve(data, tidied(whole), iterations // 2, 2e-4, 1e-6), key=lambda one: one.loss)
        in_modes = fit.notes["modal"]
        return filter(None, [_fit_of(problem, data, whole, in_modes, first)])


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    linear = [one for one in ranking.ranked if one.family == "linear" and one.step == "screen" and not one.spec.parent]
    by_order = {one.states: one for one in sorted(linear, key=lambda one: -one.error)}
    floor = min((one.error for one in linear), default=math.inf)
    way = linear[0].spec.interpolation if linear else problem.interpolations[0]
    own: list[Trial] = []

    def against_linear(spec: Spec) -> Spec:
        """A function that only made up for missing states is useless once those are there."""
        errors = [one.training_error for one in linear if one.states <= spec.settings["states"]]
        return replace(spec, abort_above=_SHOWS * min(errors, default=math.inf))

    for orders in map(list, _LADDER):
        large = by_order.get(orders[0])
        if orders[0] > FEW_STATES and not (large and large.error < _FAR_BEHIND * ranking.least_error):
            break
        orders = [n for n in orders if n not in by_order or by_order[n].error <= _TOO_FEW_STATES * floor]
        parents = [by_order[n].key if n > FEW_STATES else None for n in orders]
        before = _least(own)
        own += yield [_spec(n, 1, "function", parent, way) for n, parent in zip(orders, parents, strict=True)]
        # A function may show only once the linear part is right.
        lacking = math.isinf(_least(own)) and all(_GAIN * by_order[n].error > floor for n in orders if n in by_order)
        if orders and not _least(own) < _GAIN * before and not (lacking and by_order):
            break

    # Where no function shows beside the best linear model, further ones will not either.
    if not (ranked := Ranking(problem, own).ranked) or _least(own) > floor:
        return
    beam, hope = [one for one in ranked[:2] if ranking.cost(one) <= ranking.cost(ranked[0]) + _NEAR], _FIRST_HOPE
    for step in range(_MOST_GROWTH):
        if (before := ranking.cost(beam[0])) - hope > ranking.least_cost + config.IN_REACH / 2:
            return
        grown = yield [against_linear(spec) for one in beam for spec in _grown(problem, one, not step)]
        beam = Ranking(problem, [one for one in grown if one.error < _GAIN * _least(own)]).ranked[:1]
        if not beam or (gain := before - ranking.cost(beam[0])) < 0:
            return
        own, hope = own + grown, _STEPS_AHEAD * gain


def _least(trials: list[Trial]) -> float:
    return min((one.error for one in trials), default=math.inf)


def _grown(problem: IdentificationProblem, trial: Trial, first: bool) -> Iterator[Spec]:
    n, q, way = trial.spec.settings["states"], trial.spec.settings["functions"], trial.spec.interpolation
    if n > _MOST_GROWN_STATES:
        return
    if q < _MOST_FUNCTIONS:
        yield _spec(n, q + 1, "function", trial.key, way)
        yield _spec(n + 1, q + 1, "play", trial.key, way)
    for more in (1, 2) * (n <= FEW_STATES) + (_MANY_MORE,) * (n >= _MANY_MORE // 2 and problem.channels > 1):
        yield _spec(n + more, q, "states", trial.key, way)
    for other in problem.interpolations if first else ():
        if other != way:
            yield _spec(n, q, "nothing", trial.key, other)


def _spec(states: int, functions: int, add: str, parent: str | None, way: Interpolation) -> Spec:
    label = f"{states} state{'s' * (states > 1)}, {functions} function{'s' * (functions > 1)}" + ", one a play" * (
        add == "play"
    )
    return Spec(label, {"states": states, "functions": functions, "add": add}, config.LONG, parent, way)


def _race_samples(states: int) -> int:
    return max(_RACE_SAMPLES, _FOR_EACH_STATE * states * (states > FEW_STATES))


def _iterations(states: int) -> int:
    return 40 if states <= FEW_STATES else 16


def _chance_gain(data: Data, plain: Fitted, fit: Fitted) -> float:
    """What the corrected Akaike criterion charges for the further unknowns of `fit`.

    The residuals of `plain` say how many samples are independent: those of a fit to the noise would look whiter.
    """
    if not (math.isfinite(fit.loss) and math.isfinite(plain.loss)):
        return 0.0
    residuals = plain.path[..., plain.system.outputs] - data.y
    independent = data.samples * min(1.0, np.diff(residuals, axis=1).std() / (residuals.std() + 1e-300))
    own, before = (one.system.terms + one.system.constants for one in (fit, plain))
    return (own - before) / max(independent - own - 1, independent / 2)


def _polished(data: Data, fit: Fitted, iterations: int) -> Fitted:
    """The fit to the end, with splines that are as fine as the data supports."""
    if not math.isfinite(fit.loss):
        return fit
    best = solve(data, tidied(fit), iterations, 1e-3, 1e-5)
    while math.isfinite(best.loss) and not out_of_time():
        sizes = [
            min([*(size for size in _SPLINE_SIZES if size > len(one)), _SPLINE_SIZES[-1]])
            for one in best.system.splines
        ]
        if sizes == list(map(len, best.system.splines)):
            break
        finer = solve(data, tidied(best, sizes), iterations // 2, 1e-3, 1e-5)
        if not (akaike(data, finer) < akaike(data, best) and finer.error < _FINER * best.error):
            break
        best = finer
    return best


def _fit_of(
    problem: IdentificationProblem, data: Data, fit: Fitted, in_modes: bool = True, first: FirstState | None = None
) -> Fit | None:
    """The search's `Fit`. A system that is not yet `in_modes` is shown in that form, and goes on as it is."""
    if not math.isfinite(fit.loss) or not math.isfinite(
        (shown := fit if in_modes else solve(data, modal(data, fit), 0)).loss
    ):
        return None
    model, first = realise(problem, data, shown, first)
    residuals = fit.path[..., fit.system.outputs] - data.y
    return Fit(
        model,
        fit.error,
        BlockState(fit.system, data.segments, first),
        extra_size=CONSTANT_SIZE * shown.system.constants,
        white=fit.error < config.LOUDEST_NOISE and is_white(residuals),
        summary=summary(shown.system),
        notes={"modal": in_modes},
    )
