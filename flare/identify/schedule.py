"""Keeping the workers busy without changing the result.

The search asks for one round of jobs at a time, and many rounds hold a single job. So a worker that would idle runs a
job that later rounds will probably ask for. Its result is used only if they ask for exactly that job.
"""

import time
from collections.abc import Callable, Hashable, Iterable, Iterator

from flare.identify import config
from flare.identify.jobs import DIED, Job, Outcome
from flare.identify.workers import Lost, Workers

# From the outcomes that the search has not yet taken in: the jobs that it is likely to ask for, the soonest first.
Foresight = Callable[[list[Outcome]], list[Job]]


class Scheduler:
    """Runs jobs on `workers`, and ends each `trial_seconds` after its start at the latest."""

    def __init__(self, workers: Workers, trial_seconds: float) -> None:
        self._workers = workers
        self._trial_seconds = trial_seconds
        self._jobs: dict[Hashable, Job] = {}
        self._ahead: dict[Hashable, list[Outcome]] = {}
        self._retried: set[Hashable] = set()

    def run(self, jobs: Iterable[Job], patient: bool, foresee: Foresight | None = None) -> Iterator[list[Outcome]]:
        """The outcomes of each job, as it ends.

        Args:
            jobs: The round, with warm starts and deadlines. It is read only as workers come free.
            patient: Whether a job is worth running, and waiting for, after its deadline.
            foresee: Names jobs for workers that would idle.
        """
        workers = self._workers
        foresee = foresee if workers.forked and workers.count > 1 else None
        if foresee:
            begun = self._ahead.keys() | workers.running.keys()
            jobs = sorted(jobs, key=lambda job: job.identity not in begun)
        needed = {job.identity for job in jobs} if foresee else set()
        queue = iter(jobs)
        awaited: set[Hashable] = set()
        ended: list[Outcome] = []
        while True:
            guesses = self._guesses(foresee, ended, needed) if foresee and workers.running else None
            while workers.free and (job := next(queue, None)):
                if job.identity in self._ahead:
                    ended += self._ahead[job.identity]
                    guesses = None
                    yield self._ahead.pop(job.identity)
                elif job.identity in workers.running or self._start(job, patient):
                    awaited.add(job.identity)
            if not awaited:
                return
            if foresee and workers.free:
                for job in self._guesses(foresee, ended, needed) if guesses is None else guesses:
                    if workers.free and job.identity not in workers.running:
                        self._start(job, patient=False)
            identity, outcomes = self._next_outcomes(patient)
            if identity in awaited:
                awaited.remove(identity)
                ended += outcomes
                yield outcomes
            else:
                self._ahead[identity] = outcomes

    def _guesses(self, foresee: Foresight, ended: list[Outcome], needed: set[Hashable]) -> list[Job]:
        """The jobs to run ahead. Those under way that no longer look needed are ended."""
        early = [outcome for outcomes in self._ahead.values() for outcome in outcomes]
        guesses = [job for job in foresee(early + ended) if job.identity not in needed | self._ahead.keys()]
        for identity in self._workers.running.keys() - needed - {job.identity for job in guesses}:
            self._workers.cancel(identity)
        return guesses

    def _start(self, job: Job, patient: bool) -> bool:
        now = time.monotonic()
        if now >= job.deadline and not patient:
            return False
        self._jobs[job.identity] = job
        latest = now + self._trial_seconds
        job = job._replace(deadline=min(job.deadline, latest))
        self._workers.start(job.identity, job, config.GRACE + (latest if patient else job.deadline))
        return True

    def _next_outcomes(self, patient: bool) -> tuple[Hashable, list[Outcome]]:
        """Wait for a job to end. One whose process dies, as when the system runs out of memory, gets a second try."""
        while True:
            identity, result = self._workers.next_result()
            job = self._jobs.pop(identity)
            if not isinstance(result, Lost):
                return identity, result
            if result.timed_out:
                return identity, [job.lost("timed out", "it was ended at its deadline", result.seconds)]
            if identity in self._retried or not self._start(job, patient):
                return identity, [job.lost("failed", DIED, result.seconds)]
            self._retried.add(identity)
