"""The family that lets the families of measured columns work on a few of many, and then explains them all."""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from flare import registry
from flare.errors import FlareError
from flare.identify import config
from flare.identify.columns import of_columns
from flare.identify.elements.model_body import body_of
from flare.identify.elements.moves import observed
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.problem import IdentificationProblem
from flare.identify.search import Resources, search
from flare.identify.segments import Segments, rows
from flare.identify.selection import Ranking
from flare.identify.solvers.template import Effort, Observation, Solution, fit_of, long_segments, polish, refit
from flare.identify.solvers.template.readout import in_transit
from flare.identify.trials import Fit, Spec, Trial
from flare.model.model import Model

# Of up to so many columns, one may be no state. Beyond the second number `blocks` needs a view too.
_FEW_COLUMNS, _MANY_COLUMNS = 6, 8
# The sensors that stand for many.
_SENSORS = (1, 2, 3)
_SAMPLES = 8000


class Views(ModelFamily):
    """Searches a view of the responses: all but one column, or a few well-placed sensors.

    The winner there is then fitted through all channels, of which the others get a fitted decoder.
    """

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        ranking = Ranking(problem, finished)
        idle = problem.signals.is_video or ranking.settled or _near_noise(problem, ranking)
        return [] if idle else self.follow(_stages(problem, ranking), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        columns = spec.settings["columns"]
        view = of_columns(problem, columns)
        families = [registry.resolve("family", name)() for name in spec.settings["families"]]
        try:
            found = search(view, families, Resources(seconds=deadline - time.monotonic(), finishes=False))
        except FlareError as error:
            raise Abandoned("no equation suits this view") from error
        if found.winner.linear and len(columns) < problem.channels - 1:
            raise Abandoned("this view shows no more than linear modes")
        solution = observed(problem, _lifted(problem, view, columns, found.fit.model))
        return _fit(problem, polish(problem, _unnamed_if_curved(solution), Effort(10, 5e-3, 4000)), found.fit.summary)

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [_fit(problem, refit(problem, fit), fit.summary, final=True)])


def _near_noise(problem: IdentificationProblem, ranking: Ranking) -> bool:
    """Whether some model is so accurate that a few sensors cannot show more than all did."""
    linear = min((ranking.error(one) for one in ranking.ranked if one.linear), default=0.0)
    return ranking.least_error < max(config.EXPLAINED, config.EXPLAINED_SHARE * linear)


def _stages(problem: IdentificationProblem, ranking: Ranking) -> Stages:
    def spec(label: str, columns: list[int], *families: str) -> Spec:
        return Spec(label, {"columns": columns, "families": list(families)}, config.ROUND_SPREAD * config.LAST)

    every, names = range(problem.channels), problem.signals.response_names
    if 2 < problem.channels <= _FEW_COLUMNS:
        if not any(one.family == "measured" and ranking.in_reach(one) for one in ranking.ranked):
            odd = _least_predictable(problem)
            yield [spec(f"without {names[odd] if names else odd + 1}", [at for at in every if at != odd], "measured")]
    elif problem.channels > _FEW_COLUMNS and (count := problem.estimate or _SENSORS[-1]) in _SENSORS:
        blocks = ["linear", "blocks"] if problem.channels > _MANY_COLUMNS else []
        label = f"{count} well-placed sensor{'s' * (count > 1)}"
        yield [spec(label, _well_placed(problem, count), "measured", "integrator", *blocks)]


def _least_predictable(problem: IdentificationProblem) -> int:
    """The column that the last two samples of all columns and the inputs foretell worst."""
    x, u = problem.responses(problem.segments.y), problem.segments.u
    x = (x - x.mean((0, 1))) / (x.std((0, 1)) + 1e-300)
    known = rows(np.dstack([x[:, 1:-1], x[:, :-2], u[:, 1:-1], u[:, 2:], np.ones_like(x[:, 2:, :1])]))
    return int((rows(x[:, 2:]) - known @ np.linalg.lstsq(known, rows(x[:, 2:]))[0]).std(0).argmax())


def _well_placed(problem: IdentificationProblem, count: int) -> list[int]:
    """The sensors that tell the leading modes apart best, by QR decomposition with pivoting."""
    return sorted(qr(problem.scaling.modes.numpy()[:, :count].T, mode="r", pivoting=True)[1][:count].tolist())


def _lifted(problem: IdentificationProblem, view: IdentificationProblem, columns: list[int], model: Model) -> Solution:
    """The model of a view as a solution of the whole problem."""
    body = body_of(view, model, long_segments(view, _SAMPLES, in_transit(view, model)))
    if not math.isfinite(body.error):
        raise Abandoned("the equation of the view blows up")
    template, written = body.template, dict(zip(columns, body.template.outputs, strict=False))
    outputs = tuple(written.get(at) for at in range(problem.channels)) if written else ()
    template = replace(template, outputs=outputs, assembly=replace(template.assembly, outputs=outputs))
    segments = Segments.at(problem.train, body.segments.places, body.segments.length)
    observation = Observation(tuple(range(len(template.rates))))
    return replace(body, template=template, segments=segments, observation=observation)


def _unnamed_if_curved(solution: Solution) -> Solution:
    """Behind a curved decoder, the coordinates are no longer the columns that they began as."""
    if not solution.observation.curved:
        return solution
    assembly = replace(solution.template.assembly, outputs=(), names=(), latent=True)
    return replace(solution, template=replace(solution.template, outputs=(), names=(), assembly=assembly))


def _fit(problem: IdentificationProblem, solution: Solution, summary: str, final: bool = False) -> Fit | None:
    return fit_of(problem, solution, summary.removesuffix(", from a view") + ", from a view", final)
