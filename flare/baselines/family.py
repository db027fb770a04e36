"""The regularised linear model as a candidate of the search: the floor that every other must reach."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.families.linear import long_segments
from flare.identify.problem import IdentificationProblem
from flare.identify.repeats import folds
from flare.identify.segments import Segments, Series, rows
from flare.identify.selection import Ranking
from flare.identify.simulation import settle_substeps
from flare.identify.solvers.arx import CrossValidation
from flare.identify.solvers.drives import Drives
from flare.identify.solvers.modal import Modes
from flare.identify.solvers.realisation import RealForm, equation_of
from flare.identify.solvers.truncation import Reduced, Sampled, Truncation
from flare.identify.trials import Fit, Spec, Trial
from flare.model.model import Model

_FOLDS, _SAMPLES, _REDUCED_SAMPLES = 5, 24_000, 6000
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128)
# What a truncation may lose, as a share of the model's own error: at first, and when it is simplified. The two add as
# squares, so the first costs 1 %.
_NEGLIGIBLE, _SIMPLER = 0.15, (0.3, 0.5)
# Products are tried for at most so many inputs, since their number grows as the square.
_MOST_MULTIPLIED = 16


class _Average(NamedTuple):
    """The mean of the best ARX models, and its cross-validated `error`."""

    system: Sampled
    drives: Drives
    error: float


class _State(NamedTuple):
    """What a later fit goes on from. `allowed` is what the truncation could lose."""

    average: _Average
    products: bool
    allowed: float


class ArxReference(ModelFamily):
    """The mean of the ridge ARX models that cross-validate best, reduced to modal form so that it is an equation too.

    Output-error fits have no penalty, so on short or disturbed recordings, or with many inputs, they forecast worse.
    """

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if problem.dimension or problem.order == 2:
            return "it has a dimension and an order of its own"
        return super().skipped(problem)

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        ranking = Ranking(problem, finished)
        if ranking.settled:
            return []
        own = [trial for trial in finished if trial.family == self.name]
        if not own:
            return [Spec("ARX", {}, config.LONG, interpolation="hold")]
        if 0 < problem.inputs <= _MOST_MULTIPLIED and ranking.error(own[0]) <= config.FAR_BEHIND * ranking.least_error:
            return [Spec("ARX with products of inputs", {"products": True}, config.LONG, interpolation="hold")]
        return []

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        products = spec.settings.get("products", False)
        return next(iter(_truncated(problem, _average(problem, products), products, [_NEGLIGIBLE])))

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        simpler = _truncated(problem, fit.state.average, fit.state.products, _SIMPLER)
        return [one for one in simpler if one.model.equation.dimension < fit.model.equation.dimension]

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        _, products, allowed = fit.state
        return _truncated(problem, _average(problem, products), products, [allowed])


@lru_cache(maxsize=2)
def _average(problem: IdentificationProblem, products: bool) -> _Average:
    series = _bounded(problem)
    drives = Drives(np.concatenate([u for _, u in series]), problem.scaling, products)
    # Where the networks may not see the inputs, these act on the next sample alone.
    direct = problem.inputs if problem.direct_inputs else 0
    driven = [np.split(drives(u), [direct], axis=1) for _, u in series]
    search = CrossValidation(
        [(y[:, : problem.modes].astype(float), u) for (y, _), (u, _) in zip(series, driven, strict=True)],
        [extra for _, extra in driven],
        folds(series, problem.pace, _FOLDS),
        problem.history,
    )
    if not (members := search.best()):
        raise Abandoned("no ARX model is stable")
    return _Average(Sampled.mean_of(members), drives, min(search.errors.values()))


def _bounded(problem: IdentificationProblem) -> Series:
    if problem.samples <= _SAMPLES:
        return problem.train
    segments = long_segments(problem, _SAMPLES)
    return list(zip(segments.y, segments.u, strict=True))


def _truncated(problem: IdentificationProblem, average: _Average, products: bool, shares: Sequence[float]) -> list[Fit]:
    """For each share of the model's own error, the smallest truncation that loses no more, or else the nearest."""
    segments = long_segments(problem, _REDUCED_SAMPLES)
    truncation = Truncation(average.system, segments.y, average.drives(segments.u), segments.weight)
    losses: dict[int, float] = {}
    for order in sorted({min(order, truncation.rank) for order in _ORDERS}):
        losses[order] = truncation.loss(truncation.modes(order)) / average.error
        if losses[order] <= min(shares):
            break
    # Poles that had to be moved leave a loss that no number of states makes up for.
    least = min(losses.values()) if min(losses.values()) > min(shares) else 0.0
    orders = {next(n for n in losses if losses[n] <= np.hypot(share, least)): share for share in shares}
    return [
        Fit(
            _model(problem, average, truncation.modes(order), segments),
            average.error,
            _State(average, products, share),
            summary="linear modes behind products of the inputs" if products else "linear, from the ARX reference",
        )
        for order, share in orders.items()
    ]


def _model(problem: IdentificationProblem, average: _Average, reduced: Reduced, segments: Segments) -> Model:
    """The networks are linear, and follow from the ARX models without another fit."""
    drives, direct = average.drives, average.system.d
    gains = drives.matrix @ reduced.gains.T
    modes = Modes(reduced.poles[None], gains[None, 1:], reduced.poles.imag > 0)
    sizes = rows(drives.monomials(segments.u)).std(0)[1:]
    form = RealForm(modes, gains[:1], drives.terms, sizes, reduced.z.std((0, 1)))
    states, window = form.states(reduced.z), reduced.reading.shape[1]
    equation = equation_of(form.table, problem.inputs, problem.dt, "hold")
    pieces = equation.pieces(segments.u[:, window - 1 : window + 300], 0)
    settle_substeps(equation, states[:, 0], pieces, 0.03 * average.error, most=64)

    encoder, decoder = deepcopy((problem.encoder, problem.decoder))
    n, (rank, inputs) = states.shape[2], direct.shape
    model = Model(problem.signals, problem.scaling, encoder, equation, decoder, window, inputs > 0, inputs > 0)
    model.state_range = torch.from_numpy(np.array([states.min((0, 1)), states.max((0, 1))]))
    reading = torch.from_numpy(form.real(np.moveaxis(reduced.reading, 0, -1) * form.turn))
    taps, seen = encoder.filter.zero_().view(window, -1, n), min(rank, encoder.direct)
    taps[:, n : n + seen] = reading[:, :seen]
    taps[:, n + encoder.direct :] = reading[:, rank:]
    encoder.offset = torch.from_numpy(form.real(-form.rest))
    shapes = (reduced.shapes / form.turn).T
    decoder.weights.zero_()[:, :rank] = torch.from_numpy((np.vstack([form.rest, form.axes]) @ shapes).real)
    decoder.feedthrough[:, :rank] = torch.from_numpy(direct.T)
    for network in (encoder, decoder):
        network.correction.gain.fill_(average.error)
    return model.eval()
