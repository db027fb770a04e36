"""Checks of a model family."""

import json
import math
import pickle
from copy import deepcopy
from tempfile import TemporaryDirectory

import numpy as np

from flare.identify.families.base import ModelFamily
from flare.identify.families.linear import LinearModal
from flare.identify.jobs import Job, perform, unpack
from flare.identify.problem import IdentificationProblem
from flare.identify.trials import Spec, Trial
from flare.model.storage import load
from flare.testing.common import Subject, recordings, require

# A family is followed for this many rounds, with so many specs of each.
_ROUNDS, _SPECS = 2, 2


def _problem() -> IdentificationProblem:
    return IdentificationProblem.of(recordings(8, 0), recordings(3, 1))


def _linear_trials(problem: IdentificationProblem) -> dict[str, tuple[Trial, bytes | None]]:
    """One rough linear model, which other families may start from."""
    (outcome,) = perform(problem, {"linear": LinearModal()}, Job("linear", Spec("1 state", {"states": 1})))
    return {outcome[0].key: outcome}


def proposals(subject: Subject) -> None:
    """It proposes specs that are plain data, and the same ones when asked again."""
    problem, family = _problem(), subject.new()
    finished = [trial for trial, _ in _linear_trials(problem).values()]
    specs = list(family.propose(problem, finished))
    require(all(isinstance(spec, Spec) for spec in specs), "propose must give instances of Spec.")
    for spec in specs:
        try:
            same = json.loads(json.dumps(dict(spec.settings))) == spec.settings and pickle.loads(pickle.dumps(spec))
        except (TypeError, pickle.PicklingError, AttributeError):
            same = False
        require(same, f"The settings of {spec.label!r} must be JSON data: numbers, strings, lists and dictionaries.")
    again = list(family.propose(problem, finished))
    require(specs == again, "propose gave other specs when asked again. It must depend on its arguments alone.")


def fits(subject: Subject) -> None:
    """Fits change no argument, repeat exactly, and give models that forecast the same once saved."""
    problem, family = _problem(), subject.new()
    done, data = _linear_trials(problem), deepcopy(problem.train)
    for _ in range(_ROUNDS):
        proposed = family.propose(problem, [trial for trial, _ in done.values()])
        jobs = [Job(family.name, spec, warm_start=spec.parent and done[spec.parent][1]) for spec in proposed]
        for job in [job for job in jobs if job.key not in done][:_SPECS]:
            done[job.key] = _checked(problem, family, job)
    same = all(
        np.array_equal(a, b) for pair in zip(data, problem.train, strict=True) for a, b in zip(*pair, strict=True)
    )
    require(same, "fit changed the problem's data. Work on copies.")


def _checked(problem: IdentificationProblem, family: ModelFamily, job: Job) -> tuple[Trial, bytes | None]:
    (trial, packed), (again, _) = (perform(problem, {job.family: family}, job)[0] for _ in range(2))
    require(trial.status != "failed", f"Fitting {job.spec.label!r} failed: {trial.message}")
    repeats = trial.error == again.error or math.isclose(trial.error, again.error, rel_tol=1e-6)
    require(repeats, f"Two fits of {job.spec.label!r} differ. Draw random numbers from `spec.seed`.")
    if packed and trial.status == "ok":
        model, (_, u, x, _) = unpack(problem, packed).model, recordings(1, 2)[0]
        with TemporaryDirectory() as folder:
            own, loaded = (one.forecast(x[: problem.history], u) for one in (model, load(model.save(folder))))
        require(np.allclose(own, loaded, equal_nan=True), "Its model forecasts otherwise once saved and loaded.")
    return trial, packed
