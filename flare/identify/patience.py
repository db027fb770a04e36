"""Ending the long fits of a family that is behind, and makes no headway."""

import math
from collections import Counter

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.trials import Spec, Trial


class Patience:
    """Counts each family's rounds in vain. It sees results and never the clock, so the search stays repeatable."""

    def __init__(self, problem: IdentificationProblem) -> None:
        self._problem = problem
        self._in_vain: Counter[str] = Counter()

    def allows(self, family: str, spec: Spec) -> bool:
        return not _is_long(spec) or self._in_vain[family] < config.PATIENCE

    def note(self, trials: list[Trial], latest: list[Trial]) -> None:
        """Take in the `latest` round, which `trials` includes."""
        ranking = Ranking(self._problem, trials)
        leader = ranking.winner
        linear = min((ranking.error(one) for one in ranking.ranked if one.linear), default=0.0)
        if not leader or ranking.error(leader) >= config.BEYOND_LINEAR * linear:
            return
        new = {trial.key for trial in latest}
        for family in dict.fromkeys(trial.family for trial in latest if _is_long(trial.spec)):
            own = [one for one in ranking.ranked if one.family == family]
            before = min((ranking.cost(one) for one in own if one.key not in new), default=math.inf)
            gained = bool(own) and ranking.cost(own[0]) < before - config.HEADWAY
            if gained or family in (leader.family, ranking.ranked[0].family):
                self._in_vain[family] = 0
            else:
                self._in_vain[family] += 1

    def sentences(self) -> list[str]:
        return [
            f"The family {family} got no more long fits after {count} rounds without headway."
            for family, count in self._in_vain.items()
            if count >= config.PATIENCE
        ]


def _is_long(spec: Spec) -> bool:
    return config.LONG <= spec.cost < config.LAST
