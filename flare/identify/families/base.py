"""What a model family must do."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence

from flare import registry
from flare.identify.problem import IdentificationProblem
from flare.identify.trials import Fit, Spec, Trial

# Yields the specs of one round, and is sent their trials.
Stages = Generator[list[Spec], list[Trial], None]


class Abandoned(Exception):
    """Raised by a family that gives a candidate up. The message is the reason that the user sees."""


class ModelFamily(ABC):
    """A kind of model that the search tries. It keeps its arguments as attributes, and no other state.

    The search asks all families for specs, fits those side by side, validates each fit, and asks again, until nothing
    new is proposed. The best few are then simplified, and the winner is finished.
    """

    kind = "family"

    @property
    def name(self) -> str:
        return registry.name_of(type(self))

    @abstractmethod
    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        """The candidates worth fitting, given the trials of all families so far. Those already tried are ignored."""

    @abstractmethod
    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        """Fit one candidate to `problem.train`, and change no argument. None says that it diverged.

        Args:
            problem: The data and the user's prior knowledge.
            spec: One of the family's own proposals.
            warm_start: The fit of the trial `spec.parent`.
            deadline: The `time.monotonic()` by which to return. A fit that is much later is ended.
        """

    def simplify(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Forms of a finalist with fewer terms. Each becomes a candidate."""
        return ()

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """The winner fitted in full to `problem.train`, which may now include the validation data: one fit, or none."""
        return ()

    def alternatives(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        """Shorter forms of the winner, which show the user what its terms are worth. They are never chosen."""
        return ()

    def skipped(self, problem: IdentificationProblem) -> str | None:
        """Why the family cannot take part, as a clause that follows "because". None if it can."""
        return "an equation was given" if problem.equation else None

    def follow(self, stages: Stages, finished: Sequence[Trial]) -> list[Spec]:
        """For a `propose` in several stages: replay them against the finished trials, up to the first that is due."""
        done = {trial.spec: trial for trial in finished if trial.family == self.name and trial.step == "screen"}
        try:
            specs = next(stages)
            while not (due := [spec for spec in specs if spec not in done]):
                specs = stages.send([done[spec] for spec in specs])
        except StopIteration:
            return []
        return due
