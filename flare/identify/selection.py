"""Model selection: one pure function of the trials.

A candidate costs `log(error) + parsimony * log(size)`, where errors below `enough` count as equal, plus penalties for
learned coordinates, for handicaps and for blowing up under stress. One that is less accurate than the linear
reference is out, and so is a nonlinear one behind the best linear candidate, unless it is settled: it reaches `enough`,
or leaves only noise. Of the candidates within one standard error of the least cost, the smallest wins.
"""

import math
from collections.abc import Iterable

import numpy as np

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.trials import Trial


class Ranking:
    """The trials that gave a model, in `ranked` by rising cost.

    Attributes:
        short: Whether short forecasts rank them, because free runs fail on this system.
        least_error: The lowest error of any.
    """

    def __init__(self, problem: IdentificationProblem, trials: Iterable[Trial]) -> None:
        self.enough, self._weight, self._price = problem.enough, problem.parsimony_weight, problem.term_price
        self._optimism = problem.pace / problem.samples / 2
        fitted = [trial for trial in trials if trial.terms and trial.status in ("ok", "diverged")]
        self.short = _free_runs_fail(fitted)
        usable = [trial for trial in fitted if math.isfinite(self.error(trial))]
        self.least_error = min(map(self.error, usable), default=math.inf)
        # A nonlinear model must match the best linear one, and any must match the reference, if some candidate does.
        linear = min((self.error(one) for one in usable if one.linear), default=math.inf)
        references = [one.notes["reference_error"] for one in fitted if "reference_error" in one.notes]
        reference = max(min(references), self.least_error) if references and not self.short else math.inf
        self._bars = {True: reference, False: min(reference, config.LINEAR_MARGIN * linear)}
        self.ranked = sorted(usable, key=lambda trial: (self.cost(trial), trial.key))
        self._eligible = [trial for trial in self.ranked if not self.behind_linear(trial)]

    def error(self, trial: Trial) -> float:
        error = trial.short_error if self.short else blended(trial.error, trial.training_run)
        return error / config.FEEDBACK_BIAS if trial.closed_loop else error

    def settles(self, trial: Trial) -> bool:
        """Whether no model can be usefully more accurate than this one."""
        error = self.error(trial)
        return error <= self.enough or (trial.white and error <= config.ABORT_FACTOR * self.least_error)

    def behind_linear(self, trial: Trial) -> bool:
        return self.error(trial) > self._bars[trial.linear] and not self.settles(trial)

    def cost(self, trial: Trial) -> float:
        """Lower is better. It is infinite for a trial without a model."""
        cost = math.log(max(self.error(trial), self.enough)) + self._weight * math.log(max(trial.size, 1))
        # Where training runs have a say, Akaike's penalty makes up for their optimism.
        cost += trial.size * max(self._price, self._optimism * (trial.training_run is not None))
        cost += config.HANDICAP_PENALTY * trial.handicaps + config.LATENT_PENALTY * (not trial.named)
        # A model that leaves only noise is right, and the system itself may well blow up.
        if trial.blown_up and not self.settles(trial):
            cost += config.BLOW_UP_PENALTY + config.BLOW_UP_SHARE_PENALTY * trial.blown_up
        return cost

    @property
    def settled(self) -> Trial | None:
        """The cheapest trial that settles, if there is one."""
        return next(filter(self.settles, self.ranked), None)

    @property
    def settled_by_name(self) -> bool:
        """Whether an equation in the user's own variables settles. Until then, one could still win a tie."""
        return any(trial.named and self.settles(trial) for trial in self.ranked)

    @property
    def least_cost(self) -> float:
        return self.cost(self._eligible[0]) if self._eligible else math.inf

    @property
    def abort_above(self) -> float:
        """The training error beyond which a new fit has no chance."""
        return math.inf if self.short else max(config.ABORT_FACTOR * self.least_error, config.NEAR_GOAL * self.enough)

    def best(self, trials: Iterable[Trial]) -> Trial | None:
        """The cheapest of some trials."""
        keys = {trial.key for trial in trials}
        return next((trial for trial in self.ranked if trial.key in keys), None)

    def finalists(self) -> list[Trial]:
        """Those that might win once simplified. One that only adds terms to another must also be more accurate."""
        chosen: list[Trial] = []
        for one in sorted(self.ranked, key=self.behind_linear):
            repeats = any(
                other.family == one.family
                and (
                    set(other.vocabulary) <= set(one.vocabulary)
                    or (one.linear and other.linear and one.states >= other.states)
                )
                and max(self.error(one), self.enough) > config.WORTH_MORE_TERMS * max(self.error(other), self.enough)
                for other in chosen
            )
            if self.in_reach(one) and not repeats:
                chosen.append(one)
        return chosen[: config.FINALISTS]

    @property
    def winner(self) -> Trial | None:
        """The smallest candidate among those that cannot be told from the cheapest."""
        if not self._eligible:
            return None
        best = self._eligible[0]
        level = [one for one in self._eligible if self.cost(one) <= self.cost(best) + self._chance(one, best)]
        return min(level, key=lambda one: (not one.named, one.size, self.cost(one)))

    def in_reach(self, trial: Trial) -> bool:
        """Whether it might win once polished and simplified."""
        return self.cost(trial) <= self.least_cost + config.IN_REACH

    def confirms(self, finished: Trial, winner: Trial, margin: float = config.FINISH_MARGIN) -> bool:
        """Whether the final fit of the winner stands. It has seen more data, so validation must clearly object."""
        close = self.error(finished) <= margin * self.error(winner) + self.enough / 20
        safe = self.settles(finished) or finished.blown_up <= winner.blown_up or winner.blown_up > 0
        return close and safe and not self.behind_linear(finished)

    def trade_off(self, winner: Trial) -> list[Trial]:
        """The other trials on the Pareto front of error against terms: the few that are nearest to the winner."""
        front: list[Trial] = []
        for one in sorted(self.ranked, key=lambda one: (one.terms, self.error(one))):
            if not front or self.error(one) < config.WORTH_MORE_TERMS * self.error(front[-1]):
                front.append(one)
        others = [one for one in front if one.terms != winner.terms]
        nearest = sorted(others, key=lambda one: abs(math.log(one.terms / winner.terms)))[: config.ALTERNATIVES]
        return [one for one in others if one in nearest]

    def _chance(self, one: Trial, other: Trial) -> float:
        """The standard error of the relative difference of two validation errors, from their paired stretches."""
        if self.short or len(one.errors) < 2:
            return config.CHANCE[0]
        differences = np.maximum(one.errors, self.enough) - np.maximum(other.errors, self.enough)
        standard_error = differences.std(ddof=1) / math.sqrt(len(differences)) / max(other.error, self.enough)
        return float(np.clip(standard_error, *config.CHANCE))


def blended(validation: float, training: float | None) -> float:
    """The error that counts, given that of free runs on the training data if validation data is scarce."""
    return (
        validation if training is None else (1 - config.TRAINING_SHARE) * validation + config.TRAINING_SHARE * training
    )


def _free_runs_fail(trials: list[Trial]) -> bool:
    if not trials:
        return False
    free, short = min(trials, key=lambda one: one.error), min(trials, key=lambda one: one.short_error)
    works = short.short_error < min(config.SHORT_RUN_WORKS, config.SHORT_RUN_GAIN * free.short_error)
    unstable = (short.closed_loop or short.white) and short.error > 1
    return math.isinf(free.error) or (works and (unstable or free.error > config.FREE_RUN_FAILS))
