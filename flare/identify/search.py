"""The search: rounds of candidates from all model families, cheap fits of many before long fits of few.

A family sees finished rounds only, and each spec has a seed of its own. So, without a time limit, neither the number
of workers or ranks nor an interruption changes the result.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from flare.errors import FlareError
from flare.identify import config
from flare.identify.columns import independent_columns, with_redundancy, without_redundancy
from flare.identify.families.base import ModelFamily
from flare.identify.jobs import DIED, Job, Outcome, perform, unpack
from flare.identify.journal import Journal
from flare.identify.patience import Patience
from flare.identify.problem import IdentificationProblem
from flare.identify.ranks import Ranks
from flare.identify.schedule import Scheduler
from flare.identify.selection import Ranking
from flare.identify.simulation import load_kernel
from flare.identify.trials import Fit, Step, Trial
from flare.identify.workers import Workers

_TIME_SHARES = {"screen": config.SCREENING_SHARE, "simplify": config.SIMPLIFYING_SHARE, "folds": config.FOLDING_SHARE}


class Progress(NamedTuple):
    """The round, the jobs that are done and those known to be needed, and the best trial so far."""

    round: int
    done: int
    total: int
    best: Trial | None


@dataclass(frozen=True)
class Resources:
    """How a search runs.

    Attributes:
        workers: The processes on this machine. With 0, trials run in this one.
        seconds: The time for the whole search.
        trial_seconds: The time for one trial.
        ranks: The processes that share the trials.
        journal: Where trials are recorded and resumed from. Only the first rank has one.
        progress: Is told of each job that ends.
        finishes: Whether the winner is fitted in full, and gets alternatives.
    """

    workers: int = 0
    seconds: float = math.inf
    trial_seconds: float = math.inf
    ranks: Ranks = field(default_factory=Ranks)
    journal: Journal | None = None
    progress: Callable[[Progress], None] = lambda _: None
    finishes: bool = True


class Result(NamedTuple):
    """What a search found.

    Attributes:
        winner: The chosen trial, which has not seen the validation data. `fit` is its fit.
        refitted: The same equation fitted with the validation data included, if that was done.
        alternatives: The other fits on the curve of error against size, and the twins of the winner.
        trials: All trials, in an order that does not depend on the workers.
        short: Whether short forecasts decided, as free runs failed.
        skipped: Sentences on what was left out, and why.
        faults: Sentences on the families that raised an exception, or whose process died.
        fold_errors: The winner's errors on the folds, if it was cross-validated.
    """

    winner: Trial
    fit: Fit
    refitted: Fit | None
    alternatives: list[tuple[Trial, Fit]]
    trials: list[Trial]
    short: bool
    skipped: list[str]
    faults: list[str]
    fold_errors: tuple[float, ...] = ()


def search(
    problem: IdentificationProblem, families: Sequence[ModelFamily], resources: Resources | None = None
) -> Result:
    """Screen the families' candidates, simplify the best few, and finish the one that `Ranking` chooses."""
    if not problem.equation and (columns := independent_columns(problem)):
        return _for_all_columns(problem, columns, search(without_redundancy(problem, columns), families, resources))
    by_name, resources = {family.name: family for family in families}, resources or Resources()
    load_kernel()  # once, before the workers are forked
    with Workers(partial(perform, problem, by_name), resources.workers) as workers:
        return _Search(problem, by_name, resources, workers).run()


def _for_all_columns(problem: IdentificationProblem, columns: list[int], result: Result) -> Result:
    def whole(fit: Fit) -> Fit:
        return replace(fit, model=with_redundancy(problem, columns, fit.model))

    alternatives = [(trial, whole(fit)) for trial, fit in result.alternatives]
    refitted = result.refitted and whole(result.refitted)
    return result._replace(fit=whole(result.fit), refitted=refitted, alternatives=alternatives)


class _Search:
    def __init__(
        self, problem: IdentificationProblem, families: dict[str, ModelFamily], resources: Resources, workers: Workers
    ) -> None:
        self.problem = problem
        self.resources = resources
        self.scheduler = Scheduler(workers, resources.trial_seconds)
        self.began = time.monotonic()
        reasons = {name: family.skipped(problem) for name, family in families.items()}
        self.families = {name: family for name, family in families.items() if not reasons[name]}
        self.skipped = [f"The family {name} was skipped because {why}." for name, why in reasons.items() if why]
        self.skipped *= not problem.equation  # Whoever gives an equation expects no other.
        self.faults: list[str] = []
        self.trials: list[Trial] = []
        self.rounds, self.waiting = 0, 0
        self._screening = True
        self._patience = Patience(problem)
        self._jobs: dict[str, Job] = {}
        self._packed: dict[str, bytes] = {}
        self._recorded: dict[str, dict[str, Trial]] = {}
        for trial in resources.ranks.gather(resources.journal.read() if resources.journal else [])[0]:
            if trial.message != DIED:
                self._recorded.setdefault(_job_of(trial.key), {})[trial.key] = trial

    def run(self) -> Result:
        problem = self.problem
        self._screen()
        self._round([job for job in self._simplifying(self.trials) if job.key not in self._jobs])
        while jobs := self._folding(ranking := Ranking(problem, self.trials)):
            self._round(jobs)
        if not (winner := ranking.winner):
            raise FlareError(self._why_none())

        if not self.resources.finishes and (fit := self._fit(winner)):
            return Result(winner, fit, None, [], self.trials, ranking.short, self.skipped, self._faults())

        jobs = self._finishing(ranking, winner)
        trials = self._round(jobs)
        last = {trial.key: trial for trial in trials if trial.status != "failed" and trial.terms}
        finished, refitted = last.get(jobs[0].key), last.get(jobs[1].key) if len(jobs) > 2 else None
        folds = ranking.fold_errors(winner)
        if finished and ranking.confirms(finished, winner):
            winner = finished
        better = refitted and ranking.confirms(refitted, winner, config.REFIT_MARGIN)
        twins = [one for one in last.values() if one.notes.get("twin")]
        others = [one for one in self.trials if one.step != "with validation data" and one not in twins]
        curve = Ranking(problem, others).trade_off(winner) + twins
        self._restore([winner.key, *(trial.key for trial in curve), *([refitted.key] if refitted and better else [])])
        if not (fit := self._fit(winner)):
            raise FlareError("The best trial of the interrupted search cannot be fitted again. Delete trials.jsonl.")
        alternatives = [(trial, other) for trial in curve if (other := self._fit(trial))]
        refit = self._fit(refitted) if refitted and better else None
        faults = self._faults()
        return Result(winner, fit, refit, alternatives, self.trials, ranking.short, self.skipped, faults, folds)

    def _screen(self) -> None:
        while self.rounds < config.MOST_ROUNDS and (jobs := self._proposals()):
            due = [job for job in jobs if job.spec.cost <= 0.999 * config.ROUND_SPREAD * max(jobs[-1].spec.cost, 1e-9)]
            if leader := self._unsimplified_leader(due[0].spec.cost):
                self._round([leader])
                continue
            self.waiting = len(jobs) - len(due)
            trials = self._round(due)
            if missed := len(due) - len(trials):
                self.skipped.append(f"The time limit ended the search with {missed + self.waiting} candidates untried.")
                break
            self._patience.note(self.trials, trials)
        self.skipped += self._patience.sentences()
        self.waiting = 0
        self._screening = False

    def _unsimplified_leader(self, cost: float) -> Job | None:
        """Before long fits of this `cost`, a cheaper leader is simplified, so that families know what to beat."""
        leader = Ranking(self.problem, self.trials).winner
        if not leader or leader.step != "screen" or cost < config.LONG or leader.spec.cost >= cost:
            return None
        job = _next(leader, "simplify")
        return None if job.key in self._jobs else job

    def _proposals(self) -> list[Job]:
        """The new specs of all families, the most costly first. A family that cannot propose is dropped."""
        jobs: dict[str, Job] = {}
        for name in list(self.families):
            try:
                jobs |= self._proposed(name, self.trials)
            except FlareError:
                raise
            except Exception as error:
                del self.families[name]
                self.faults.append(f"The family {name} was dropped because it raised {type(error).__name__}: {error}")
                self.skipped.append(self.faults[-1])
        return sorted(jobs.values(), key=lambda job: -job.spec.cost)

    def _proposed(self, family: str, trials: list[Trial]) -> dict[str, Job]:
        jobs = [
            Job(family, spec, parent=spec.parent) for spec in self.families[family].propose(self.problem, trials[:])
        ]
        return {job.key: job for job in jobs if job.key not in self._jobs and self._patience.allows(family, job.spec)}

    def _simplifying(self, trials: list[Trial]) -> list[Job]:
        screened = Ranking(self.problem, [trial for trial in trials if trial.step == "screen"])
        return [_next(one, "simplify") for one in screened.finalists()]

    def _folding(self, ranking: Ranking) -> list[Job]:
        return [job for one in ranking.unconfirmed() if (job := _next(one, "folds")).key not in self._jobs]

    def _finishing(self, ranking: Ranking, winner: Trial) -> list[Job]:
        problem = self.problem
        held_out = sum(len(y) for y, _ in problem.val)
        scarce = held_out > config.WORTH_REFITTING * (problem.samples + held_out) and problem.val is not problem.train
        steps: list[Step] = ["finish", "alternatives"]
        if scarce and not problem.own_networks and ranking.error(winner) > problem.enough:
            steps.insert(1, "with validation data")
        return [_next(winner, step) for step in steps]

    def _foresee(self, outcomes: list[Outcome]) -> list[Job]:
        """The jobs that would follow if these outcomes were all that is still to come of the jobs under way."""
        packed = {trial.key: fit for trial, fit in outcomes if fit} | self._packed
        known = ({trial.key: trial for trial, _ in outcomes} | {trial.key: trial for trial in self.trials}).values()
        screened = [trial for trial in known if trial.step == "screen" or _job_of(trial.key) in self._jobs]
        jobs: list[Job] = []
        for name in self.families if self._screening else ():
            with suppress(Exception):  # A family may rely on whole rounds, and a true fault shows in its own round.
                jobs += self._proposed(name, screened).values()
        jobs.sort(key=lambda job: job.spec.cost)
        simplifying = self._simplifying(screened)
        keys = {job.key for job in simplifying} - self._jobs.keys()
        ranking = Ranking(self.problem, screened + [trial for trial in known if _job_of(trial.key) in keys])
        jobs += simplifying + (self._finishing(ranking, ranking.winner) if ranking.winner else [])
        new = [job for job in jobs if job.key not in self._recorded and (job.parent in packed or not job.parent)]
        return [self._ready(job, packed) for job in new]

    def _ready(self, job: Job, packed: dict[str, bytes]) -> Job:
        """The job with its warm start and its deadline."""
        deadline = self.began + _TIME_SHARES.get(job.step, 1.0) * self.resources.seconds
        return job._replace(warm_start=packed.get(job.parent or ""), deadline=deadline)

    def _round(self, jobs: list[Job]) -> list[Trial]:
        """Run the jobs that the journal does not have."""
        self.rounds += 1
        self._jobs |= {job.key: job for job in jobs}
        new = [job for job in jobs if job.key not in self._recorded]
        self._restore([job.parent for job in new if job.parent])
        for trial in self._run([self._ready(job, self._packed) for job in new], record=True):
            self._recorded.setdefault(_job_of(trial.key), {})[trial.key] = trial
        trials = [trial for job in jobs for trial in self._recorded.get(job.key, {}).values()]
        self.trials += trials
        return trials

    def _restore(self, keys: Iterable[str]) -> None:
        """Fit again what only the journal knows. It holds no models, since a stored pickle could run any code."""
        lacking = {_job_of(key) for key in keys if key not in self._packed}
        jobs = [job for key, job in self._jobs.items() if key in lacking and self._has_model(key)]
        if jobs:
            self._restore([job.parent for job in jobs if job.parent])
            self._run([self._ready(job, self._packed)._replace(deadline=math.inf) for job in jobs], record=False)

    def _has_model(self, job: str) -> bool:
        return any(trial.terms for trial in self._recorded.get(job, {}).values())

    def _run(self, jobs: list[Job], record: bool) -> list[Trial]:
        resources, ours, told = self.resources, list[Outcome](), 0
        # Until there is some model, a late trial is better than none.
        patient = not Ranking(self.problem, self.trials).ranked
        foresee = self._foresee if resources.ranks.size == 1 else None
        for outcomes in self.scheduler.run(resources.ranks.share(jobs), patient, foresee):
            ours, told = ours + outcomes, told + resources.ranks.size
            if record:
                if resources.journal:
                    resources.journal.write(trial for trial, _ in outcomes)
                best = Ranking(self.problem, self.trials + [trial for trial, _ in ours]).winner
                total = len(self._jobs) + self.waiting
                resources.progress(Progress(self.rounds, len(self._jobs) - max(0, len(jobs) - told), total, best))
        first, *others = resources.ranks.gather(ours)
        theirs = [outcome for outcomes in others for outcome in outcomes]
        if record and resources.journal:
            resources.journal.write(trial for trial, _ in theirs)
        self._packed |= {trial.key: packed for trial, packed in first + theirs if packed}
        return [trial for trial, _ in first + theirs]

    def _fit(self, trial: Trial) -> Fit | None:
        return unpack(self.problem, self._packed[trial.key]) if trial.key in self._packed else None

    def _faults(self) -> list[str]:
        failed = [trial for trial in self.trials if trial.status == "failed" and not trial.terms]
        first_causes = {trial.family: trial.message for trial in reversed(failed)}
        return self.faults + [
            f"The family {family} failed on some candidates, so a better model may have been missed: {cause}."
            for family, cause in first_causes.items()
        ]

    def _why_none(self) -> str:
        causes = list(dict.fromkeys(f"{trial.family}: {trial.message}." for trial in self.trials if trial.message))
        return "\n".join(
            [
                "No equation could be fitted: every candidate blew up, or none fits the dimension, order and terms "
                "that were set. Leave more of these to the search, or check the inputs and the sampling rate.",
                *causes[:4],
                *self.skipped * (not causes),
            ]
        )


def _next(trial: Trial, step: Step) -> Job:
    return Job(trial.family, trial.spec, step, trial.key)


def _job_of(key: str) -> str:
    job, mark, index = key.rpartition("#")
    return job if mark and index.isdigit() else key
