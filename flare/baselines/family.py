"""The linear reference as a candidate of the search."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from flare.baselines.references import Linear
from flare.data.trajectories import Trajectories
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.families.linear import long_segments, modal_fit, solve
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, Series
from flare.identify.selection import Ranking, blended
from flare.identify.solvers.subspace import Subspace
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import centred_errors, stretches, training_stretches, validation_error

# The numbers of states that the reference is reduced to, by round. More are tried until one is as accurate as it.
_LADDER = ((4, 8), (16, 32), (64, 128))
# What the reduction may lose, as a share of the reference's own error. The two add as squares.
_NEGLIGIBLE = 0.15


class ArxReference(ModelFamily):
    """The ridge ARX model that the verdict compares with, reduced to modal form so that it is an equation too.

    Output-error fits have more freedom than ARX, and on short or disturbed recordings they can validate worse.
    """

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if problem.dimension or problem.order == 2:
            return "it has a dimension and an order of its own"
        return super().skipped(problem)

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        ranking, own = Ranking(problem, finished), [trial for trial in finished if trial.family == self.name]
        target = min((trial.notes["reference_error"] for trial in own if trial.notes), default=np.inf)
        exact = any(trial.training_error < _NEGLIGIBLE * target for trial in own)
        if ranking.settled or exact or len(own) >= 2 * len(_LADDER) or (own and ranking.least_error <= target):
            return []
        orders = _LADDER[len(own) // 2]
        return [
            Spec(f"ARX, reduced to {n} states", {"states": n}, config.LAST, abort_above=ranking.least_error)
            for n in orders
        ]

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        error, measured, simulated = _simulated(problem)
        if error > config.ABORT_FACTOR * spec.abort_above:
            raise Abandoned(f"the ARX model itself is far behind, at {100 * error:.3g} %")
        subspace = Subspace(simulated.leading(min(problem.modes, 32)), problem.rtol)
        modes, direct = subspace.modes(min(spec.settings["states"], subspace.rank)), problem.direct_inputs
        state = solve(problem, simulated, modes, "hold", direct and problem.inputs > 0)
        fit = modal_fit(problem, state, problem.long_window, direct)
        # The decoder must give the simulation back, but the encoder will be shown measurements.
        seen = modal_fit(
            problem, state._replace(estimate=replace(state.estimate, segments=measured)), problem.long_window, direct
        )
        if not (fit and seen):
            return None
        fit.model.encoder = seen.model.encoder
        best = min(fit, seen, key=lambda one: validation_error(problem, one.model))
        return replace(
            best, state=spec, white=False, summary="linear, from the ARX reference", notes={"reference_error": error}
        )

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        again = self.fit(problem, replace(fit.state, abort_above=np.inf), None, np.inf)
        return [replace(again, notes={})] if again else []


def _recordings(series: Series, dt: float) -> Trajectories:
    y, u = (list(part) for part in zip(*series, strict=True))
    return Trajectories([np.arange(len(one)) * dt for one in y], u, y)


@lru_cache(maxsize=1)
def _simulated(problem: IdentificationProblem) -> tuple[float, Segments, Segments]:
    """The reference's validation error, training segments, and its free runs in their place."""
    reference, history = Linear(), problem.history
    reference.fit(_recordings(problem.train, problem.dt), _recordings(problem.val, problem.dt), history)

    def error_on(some: Segments) -> float:
        residuals = reference.forecast(some.y[:, :history], some.u) - some.y[:, history:]
        return float(np.nan_to_num(centred_errors(residuals, some.y[:, history:]).mean(), nan=np.inf))

    segments, known = long_segments(problem, config.MODAL_SAMPLES), training_stretches(problem)
    free = reference.forecast(segments.y[:, :history], segments.u)
    if not np.isfinite(free).all():
        raise Abandoned("the ARX model itself blows up")
    error = blended(error_on(stretches(problem)), error_on(known) if known else None)
    return error, segments.after(history), replace(segments.after(history), y=free, source=None)
