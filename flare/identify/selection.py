"""Model selection: one pure function of the trials.

A candidate costs `log(error) + penalty`, where errors below `enough` count as equal. One that is behind a linear model
is out, unless it is settled: it reaches `enough`, or leaves only noise. Of the candidates within one standard error of
the least cost, the smallest wins. On short data it must also hold its own against the reference on folds.
"""

import math
from collections.abc import Iterable

import numpy as np

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.trials import Trial

# The family of the regularised linear model.
REFERENCE = "reference"


class Ranking:
    """The trials that gave a model, in `ranked` by rising cost.

    Attributes:
        short: Whether short forecasts rank them, because free runs fail on this system.
        least_error: The lowest error of any.
    """

    def __init__(self, problem: IdentificationProblem, trials: Iterable[Trial]) -> None:
        self.problem, self.enough = problem, problem.enough
        trials = list(trials)
        fitted = [trial for trial in trials if trial.terms and trial.status in ("ok", "diverged")]
        if any(trial.notes.get("random") for trial in fitted):
            fitted = [trial for trial in fitted if trial.notes.get("random") or trial.error < config.UNFORECAST]
        self.short = _free_runs_fail(fitted)
        self._least_open = min((one.error for one in fitted if one.linear and not one.closed_loop), default=0.0)
        usable = [trial for trial in fitted if math.isfinite(self.error(trial))]
        self.least_error = min(map(self.error, usable), default=math.inf)
        self._folds = {one.key.removesuffix(".folds"): one.errors for one in trials if one.step == "folds"}

        # As in Mallows's criterion, the most accurate candidate tells how many of the errors are independent.
        memory = min(usable, key=lambda one: (self.error(one), one.key)).memory if usable else 1.0
        self._price = max(memory, math.log(problem.samples) / 2) / problem.samples
        # Without an input, validation data only goes on along the same orbit.
        self._repeated = problem.repeated if problem.inputs else 1.0
        self._held_out = problem.inputs > 0 and problem.val is not problem.train
        self._doubt = 0.0
        if problem.inputs and not self.short:
            paces = problem.novel.sum() / problem.pace
            self._doubt = problem.repeated * config.NONLINEAR_PENALTY / paces

        linear = [one for one in usable if one.linear and not self.short]
        self._least_linear = min(map(self._on_new_data, linear), default=math.inf)
        references = [one for one in linear if one.family == REFERENCE and one.step == "screen"]
        self._reference = min(references, key=self.error, default=None)
        self.ranked = sorted(usable, key=lambda trial: (self.cost(trial), trial.key))
        self._eligible = [trial for trial in self.ranked if not self.behind_linear(trial)]
        # Whoever tries candidates until one beats the reference on the folds will find one by chance.
        if sum(map(self._loses_on_folds, self.ranked)) >= config.CONTENDERS:
            self._eligible = [trial for trial in self._eligible if trial.family == REFERENCE]

    def error(self, trial: Trial) -> float:
        error = trial.short_error if self.short else trial.error
        if trial.training_run is not None and not self.short:
            error = (1 - config.TRAINING_SHARE) * error + config.TRAINING_SHARE * trial.training_run
        return error / self._allowance(trial)

    def _allowance(self, trial: Trial) -> float:
        """The factor by which free runs under feedback flatter the rivals of a model that allows for it."""
        least, most = config.FEEDBACK_BIAS
        return (most if trial.error < least * self._least_open else least) if trial.closed_loop else 1.0

    def settles(self, trial: Trial) -> bool:
        """Whether no model can be usefully more accurate than this one."""
        error = self.error(trial)
        explained = error <= self.enough or (trial.white and error <= config.ABORT_FACTOR * self.least_error)
        return explained and (trial.linear or self._doubt < config.UNPROVEN)

    def behind_linear(self, trial: Trial) -> bool:
        """Whether it should forecast worse than the reference or, if it is nonlinear, than any linear candidate."""
        if self.settles(trial):
            return False
        bar = self._on_new_data(self._reference) if self._reference else math.inf
        if not trial.linear:
            bar = min(bar, config.LINEAR_MARGIN * self._least_linear)
        return self._on_new_data(trial) > bar or self._loses_on_folds(trial)

    def cost(self, trial: Trial) -> float:
        """Lower is better. It is infinite for a trial without a model."""
        return math.log(max(self.error(trial), self.enough)) + self._penalty(trial) + self._optimism(trial)

    def _penalty(self, trial: Trial) -> float:
        """What a candidate's complexity costs its user."""
        penalty = self.problem.parsimony_weight * math.log(max(trial.size, 1))
        penalty += config.HANDICAP_PENALTY * trial.handicaps
        if not trial.named:
            penalty += config.LATENT_PENALTY
        # A model that leaves only noise is right, and the system itself may well blow up.
        if trial.blown_up and not self.settles(trial):
            penalty += config.BLOW_UP_PENALTY + config.BLOW_UP_SHARE_PENALTY * trial.blown_up
        return penalty

    def _optimism(self, trial: Trial) -> float:
        """What its complexity gains on motion that it was fitted to, as in Akaike's criterion."""
        seen = self._repeated
        if trial.training_run is not None:
            seen += (1 - seen) * config.TRAINING_SHARE
        if trial.family == REFERENCE and self._held_out:
            seen = 0.0  # Cross-validation has shrunk its coefficients already.
        return seen * self._price * trial.size + (0.0 if trial.linear else self._doubt)

    def _on_new_data(self, trial: Trial) -> float:
        return self.error(trial) * math.exp(min(self._optimism(trial), 100) if self._held_out else 0.0)

    def _loses_on_folds(self, trial: Trial) -> bool:
        if not (reference := self._reference) or trial.family == REFERENCE:
            return False
        own, theirs = self.fold_errors(trial), self.fold_errors(reference)
        if not own or len(own) != len(theirs):
            return False
        ratios = np.maximum([*own, trial.error], self.enough) / np.clip([*theirs, reference.error], self.enough, 1e9)
        ratios /= self._allowance(trial)
        return bool(np.log(ratios.clip(1 / config.FAR_BEHIND, config.FAR_BEHIND)).mean() > math.log(config.FOLD_MARGIN))

    def fold_errors(self, trial: Trial) -> tuple[float, ...]:
        """Its error on each fold, if it was cross-validated."""
        return self._folds.get(trial.key, ())

    def unconfirmed(self) -> list[Trial]:
        """Those to cross-validate next: the winner and the reference, if data is too short for validation to decide."""
        problem, winner = self.problem, self.winner
        short_data = self._held_out and problem.scarce and problem.samples <= config.FOLDED_SAMPLES
        if not (winner and self._reference and short_data) or self.settles(winner) or problem.signals.is_video:
            return []
        pair = [winner] if winner.family == REFERENCE else [winner, self._reference]
        return [one for one in pair if one.key not in self._folds]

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
                and other.summary == one.summary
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
        """Whether the final fit of the winner stands. It has seen more data, so validation must clearly object.

        Only data that it has not seen can vouch for a change of kind: a curve, or a mode that no longer decays.
        """
        close = self.error(finished) <= margin * self.error(winner) + self.enough / 20
        safe = self.settles(finished) or finished.blown_up <= winner.blown_up or winner.blown_up > 0
        behind = self.behind_linear(finished) and not self.behind_linear(winner)
        curved = winner.linear and not finished.linear
        lasts = finished.decay < config.LASTING < winner.decay / 2
        vouched = finished.step == "finish" and self.cost(finished) < self.cost(winner) - config.CHANCE[0]
        return close and safe and not behind and (vouched or not (curved or lasts))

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
        """The standard error of the relative difference of two validation errors, from their paired stretches.

        Stretches that overlap hide it, so the number of independent errors gives a least value.
        """
        if self.short or len(one.errors) < 2:
            return config.CHANCE[0]
        differences = np.maximum(one.errors, self.enough) - np.maximum(other.errors, self.enough)
        paired = differences.std(ddof=1) / math.sqrt(len(differences)) / max(other.error, self.enough)
        independent = sum(len(y) for y, _ in self.problem.val) / other.memory
        least = 0.5 / math.sqrt(independent) if other.error > self.enough else 0.0
        return float(np.clip(max(paired, least), *config.CHANCE))


def _free_runs_fail(trials: list[Trial]) -> bool:
    if not trials:
        return False
    free, short = min(trials, key=lambda one: one.error), min(trials, key=lambda one: one.short_error)
    works = short.short_error < min(config.SHORT_RUN_WORKS, config.SHORT_RUN_GAIN * free.short_error)
    unstable = (short.closed_loop or short.white) and short.error > 1
    return math.isinf(free.error) or (works and (unstable or free.error > config.FREE_RUN_FAILS))
