"""The family of bodies in the measured columns, with physical elements."""

from collections.abc import Iterable, Sequence

from flare.identify import config
from flare.identify.elements.column_body import column_body
from flare.identify.families.base import Stages
from flare.identify.families.elements import Growing
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.trials import Fit, Spec, Trial

# More columns than three positions with their speeds are left to the families `elements` and `views`.
_MOST_COLUMNS = 6


class FrictionHysteresis(Growing):
    """Measured positions or speeds with friction, hysteresis and other elements, to the ground or between them."""

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        few = problem.channels == problem.scaling.shape[0] <= _MOST_COLUMNS
        return self.follow(_stages(Ranking(problem, finished)), finished) if few else []

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        return self.grow(problem, column_body(problem, spec.settings["order"]), spec.abort_above)


def _stages(ranking: Ranking) -> Stages:
    if not (ranking.settled_by_name or ranking.short or (ranking.settled and ranking.settled.linear)):
        give_up = config.ABORT_FACTOR * ranking.least_error
        kinds = {1: "speeds", 2: "positions"}
        yield [
            Spec(f"elements on {kind}", {"order": order}, config.GROWING, abort_above=give_up)
            for order, kind in kinds.items()
        ]
