"""The search: rounds of candidates from all model families, cheap fits of many before long fits of few.

A family sees finished rounds only, and each spec has a seed of its own. So, without a time limit, neither the number
of workers or ranks nor an interruption changes the result.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from flare.errors import FlareError
from flare.identify import config
from flare.identify.families.base import ModelFamily
from flare.identify.jobs import Job, Outcome, perform, unpack
from flare.identify.journal import Journal
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.simulation import load_kernel
from flare.identify.trials import Fit, Step, Trial
from flare.identify.workers import Lost, Ranks, Workers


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
    """

    workers: int = 0
    seconds: float = math.inf
    trial_seconds: float = math.inf
    ranks: Ranks = field(default_factory=Ranks)
    journal: Journal | None = None
    progress: Callable[[Progress], None] = lambda _: None


class Result(NamedTuple):
    """What a search found.

    Attributes:
        winner: The chosen trial, which has not seen the validation data. `fit` is its fit.
        refitted: The same equation fitted with the validation data included, if that was done.
        alternatives: The other fits on the curve of error against size.
        trials: All trials, in an order that does not depend on the workers.
        short: Whether short forecasts decided, as free runs failed.
        skipped: Sentences on what was left out, and why.
    """

    winner: Trial
    fit: Fit
    refitted: Fit | None
    alternatives: list[tuple[Trial, Fit]]
    trials: list[Trial]
    short: bool
    skipped: list[str]


def search(
    problem: IdentificationProblem, families: Sequence[ModelFamily], resources: Resources | None = None
) -> Result:
    """Screen the families' candidates, simplify the best few, and finish the one that `Ranking` chooses."""
    by_name, resources = {family.name: family for family in families}, resources or Resources()
    load_kernel()  # once, before the workers are forked
    with Workers(partial(perform, problem, by_name), resources.workers) as workers:
        return _Search(problem, by_name, resources, workers).run()


class _Search:
    def __init__(
        self, problem: IdentificationProblem, families: dict[str, ModelFamily], resources: Resources, workers: Workers
    ) -> None:
        self.problem, self.resources, self.workers, self.began = problem, resources, workers, time.monotonic()
        reasons = {name: family.skipped(problem) for name, family in families.items()}
        self.families = {name: family for name, family in families.items() if not reasons[name]}
        self.skipped = [f"The family {name} was skipped because {why}." for name, why in reasons.items() if why]
        self.skipped *= not problem.equation  # Whoever gives an equation expects no other.
        self.trials: list[Trial] = []
        self.rounds, self.waiting = 0, 0
        self._jobs: dict[str, Job] = {}
        self._packed: dict[str, bytes] = {}
        self._recorded: dict[str, dict[str, Trial]] = {}
        for trial in resources.ranks.gather(resources.journal.read() if resources.journal else [])[0]:
            self._recorded.setdefault(_job_of(trial.key), {})[trial.key] = trial

    def run(self) -> Result:
        problem = self.problem
        self._screen()
        finalists = Ranking(problem, self.trials).finalists()
        self._round([_next(one, "simplify") for one in finalists], config.SIMPLIFYING_SHARE)
        ranking = Ranking(problem, self.trials)
        if not (winner := ranking.winner):
            raise FlareError(self._why_none())

        held_out = sum(len(y) for y, _ in problem.val) / (problem.samples + sum(len(y) for y, _ in problem.val))
        scarce = held_out > config.WORTH_REFITTING and problem.val is not problem.train and not problem.own_networks
        steps: list[Step] = ["finish", "with validation data"]
        jobs = [_next(winner, step) for step in steps[: 1 + (scarce and ranking.error(winner) > problem.enough)]]
        trials = self._round([*jobs, _next(winner, "alternatives")], 1.0)
        last = {trial.key: trial for trial in trials if trial.status != "failed" and trial.terms}
        finished, refitted = last.get(jobs[0].key), last.get(jobs[-1].key) if len(jobs) > 1 else None
        if finished and ranking.confirms(finished, winner):
            winner = finished
        better = refitted and ranking.confirms(refitted, winner, config.REFIT_MARGIN)
        curve = Ranking(problem, [one for one in self.trials if one.step != steps[1]]).trade_off(winner)
        self._restore([winner.key, *(trial.key for trial in curve), *([refitted.key] if refitted and better else [])])
        if not (fit := self._fit(winner)):
            raise FlareError("The best trial of the interrupted search cannot be fitted again. Delete trials.jsonl.")
        alternatives = [(trial, other) for trial in curve if (other := self._fit(trial))]
        refit = self._fit(refitted) if refitted and better else None
        return Result(winner, fit, refit, alternatives, self.trials, ranking.short, self.skipped)

    def _screen(self) -> None:
        while self.rounds < config.MOST_ROUNDS and (jobs := self._proposals()):
            due = [job for job in jobs if job.spec.cost <= 0.999 * config.ROUND_SPREAD * max(jobs[-1].spec.cost, 1e-9)]
            self.waiting, before = len(jobs) - len(due), len(self.trials)
            self._round(due, config.SCREENING_SHARE)
            if missed := len(due) - (len(self.trials) - before):
                self.skipped.append(f"The time limit ended the search with {missed + self.waiting} candidates untried.")
                break
        self.waiting = 0

    def _proposals(self) -> list[Job]:
        """The new specs of all families, the most costly first. A family that cannot propose is dropped."""
        jobs: dict[str, Job] = {}
        for name, family in list(self.families.items()):
            try:
                proposed = [
                    Job(name, spec, parent=spec.parent) for spec in family.propose(self.problem, self.trials[:])
                ]
                jobs |= {job.key: job for job in proposed if job.key not in self._jobs}
            except FlareError:
                raise
            except Exception as error:
                del self.families[name]
                self.skipped.append(f"The family {name} was dropped because it raised {type(error).__name__}: {error}")
        return sorted(jobs.values(), key=lambda job: -job.spec.cost)

    def _round(self, jobs: list[Job], share: float) -> list[Trial]:
        """Run the jobs that the journal does not have, until this `share` of the time is over."""
        self.rounds += 1
        self._jobs |= {job.key: job for job in jobs}
        new = [job for job in jobs if job.key not in self._recorded]
        self._restore([job.parent for job in new if job.parent])
        for trial in self._run(new, self.began + share * self.resources.seconds, record=True):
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
            self._run(jobs, math.inf, record=False)

    def _has_model(self, job: str) -> bool:
        return any(trial.terms for trial in self._recorded.get(job, {}).values())

    def _run(self, jobs: list[Job], deadline: float, record: bool) -> list[Trial]:
        resources, ours, told = self.resources, list[Outcome](), 0
        # Until there is some model, a late trial is better than none.
        patient = not Ranking(self.problem, self.trials).ranked

        def started() -> Iterator[tuple[Job, float]]:
            for job in resources.ranks.share(jobs):
                if patient or time.monotonic() < deadline:
                    limit = time.monotonic() + resources.trial_seconds
                    job = job._replace(warm_start=self._packed.get(job.parent or ""), deadline=min(deadline, limit))
                    yield job, config.GRACE + (limit if patient else job.deadline)

        for job, outcomes in self.workers.run(started()):
            if isinstance(outcomes, Lost):
                why = "it was ended at its deadline" if outcomes.timed_out else "its process died, as without memory"
                outcomes = [job.lost("timed out" if outcomes.timed_out else "failed", why, outcomes.seconds)]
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
