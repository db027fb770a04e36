"""One job of the search: call a family, validate what it returns, and pack that for another process."""

import io
import json
import math
import multiprocessing
import pickle
import re
import time
import traceback
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch

from flare.dynamics.library import Polynomial
from flare.identify.config import SHORT_WINDOW
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.folds import fold_problems
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.solvers.marquardt import DEADLINE
from flare.identify.trials import Fit, Spec, Status, Step, Trial
from flare.identify.validation import fold_error, validate
from flare.model.estimation import Refinement
from flare.model.model import Model
from flare.networks.expression import ExpressionDecoder
from flare.networks.kernel import KernelDecoder

# A trial, with its packed fit if it has one.
Outcome = tuple[Trial, bytes | None]
DIED = "its process died, as without memory"


class Job(NamedTuple):
    """One call of a family. `parent` is the key of the trial to go on from, and `warm_start` its packed fit."""

    family: str
    spec: Spec
    step: Step = "screen"
    parent: str | None = None
    warm_start: bytes | None = None
    deadline: float = math.inf

    @property
    def key(self) -> str:
        """The key of its first trial. Further ones add `#1`, `#2`, ..."""
        return f"{self.family}-{self.spec.digest}" if self.step == "screen" else f"{self.parent}.{self.step.split()[0]}"

    @property
    def identity(self) -> Hashable:
        """All that its outcomes depend on, but for the clock."""
        return self.key, self.spec.abort_above, self.warm_start

    def lost(self, status: Status, message: str, seconds: float) -> Outcome:
        return Trial(self.key, self.family, self.spec, self.step, status, message, seconds), None


def perform(problem: IdentificationProblem, families: Mapping[str, ModelFamily], job: Job) -> list[Outcome]:
    """The trials of a job. Whatever goes wrong in it is recorded, and costs only the job itself."""
    outcomes: list[Outcome] = []
    began, token = time.monotonic(), DEADLINE.set(job.deadline)
    try:
        # Candidates that blow up overflow on the way.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(job.spec.seed)
            if job.step == "folds":
                errors = _fold_errors(problem, families[job.family], job)
                trial, _ = job.lost("ok", "", time.monotonic() - began)
                return [(replace(trial, error=float(np.mean(errors)), errors=errors), None)]
            for index, fit in enumerate(_fits(problem, families[job.family], job)):
                if job.spec.refined:
                    fit.model.refinement = Refinement(problem.history)
                trial = replace(_trial(problem, job, fit), key=_numbered(job.key, index))
                fit = fit if job.step in ("screen", "simplify") else replace(fit, state=None)
                outcomes.append((replace(trial, seconds=time.monotonic() - began), pack(problem, fit)))
                began = time.monotonic()
    except Abandoned as reason:
        status: Status = "timed out" if time.monotonic() > job.deadline else "diverged"
        return outcomes or [job.lost(status, str(reason), time.monotonic() - began)]
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        message = f"{type(error).__name__}: {error} (in {place.name}, line {place.lineno})"
        failure, _ = job.lost("failed", message, time.monotonic() - began)
        return [*outcomes, (replace(failure, key=_numbered(job.key, len(outcomes))), None)]
    finally:
        DEADLINE.reset(token)
    return outcomes


def _numbered(key: str, index: int) -> str:
    return f"{key}#{index}" if index else key


def _fits(problem: IdentificationProblem, family: ModelFamily, job: Job) -> Iterable[Fit]:
    start = unpack(problem, job.warm_start) if job.warm_start else None
    if job.step == "screen":
        if (fit := family.fit(problem, job.spec, start, job.deadline)) is None:
            raise Abandoned("it blew up, or stayed far behind the best so far")
        return [fit]
    assert start
    if job.step == "simplify":
        return family.simplify(problem, start)
    if job.step == "alternatives":
        return family.alternatives(problem, start)
    return islice(family.finish(problem if job.step == "finish" else problem.with_validation(), start), 1)


def _fold_errors(problem: IdentificationProblem, family: ModelFamily, job: Job) -> tuple[float, ...]:
    assert job.warm_start
    errors = []
    for fold in fold_problems(problem):
        fit = next(iter(family.finish(fold, unpack(problem, job.warm_start))), None)
        if fit and job.spec.refined:
            fit.model.refinement = Refinement(problem.history)
        errors.append(fold_error(fold, fit.model, problem.history) if fit else math.inf)
    if time.monotonic() > job.deadline or not np.isfinite(errors).any():
        raise Abandoned("it could not be fitted to the folds")
    return tuple(errors)


def _trial(problem: IdentificationProblem, job: Job, fit: Fit) -> Trial:
    model, equation = fit.model, fit.model.equation
    scores = validate(problem, model)
    handicaps = model.past_inputs, model.feedthrough, model.window > SHORT_WINDOW, equation.interpolation != "cubic"
    trial = Trial(
        job.key,
        job.family,
        job.spec,
        job.step,
        **scores._replace(white=scores.white or bool(fit.white))._asdict(),
        training_error=float(fit.error),
        terms=equation.active_terms,
        size=equation.active_terms + float(fit.extra_size),
        dimension=equation.dimension,
        order=equation.order,
        vocabulary=tuple(term for term, row in zip(equation.terms, equation.mask, strict=True) if row.any()),
        named=any(equation.names),
        linear=_is_linear(model),
        handicaps=sum(handicaps) + job.spec.refined,
        closed_loop=bool(fit.closed_loop),
        summary=fit.summary,
        notes=json.loads(json.dumps(dict(fit.notes), default=lambda value: value.tolist())),
    )
    if violation := problem.violation(equation):
        return replace(trial, status="failed", message=violation)
    return trial if math.isfinite(trial.error) else replace(trial, status="diverged", message="a free run blew up")


def _is_linear(model: Model) -> bool:
    equation, decoder = model.equation, model.decoder
    plain = Polynomial(1).terms(equation.states, equation.inputs)
    affine = isinstance(decoder, KernelDecoder) and len(decoder.basis) == equation.dimension + 1
    if isinstance(decoder, ExpressionDecoder):
        affine = not any(re.search(r"\(|[zu]\d+ *[*/]|/", output) for output in decoder.outputs or ())
    return affine and all(
        term in plain or not row.any() for term, row in zip(equation.terms, equation.mask, strict=True)
    )


def _shared(problem: IdentificationProblem) -> dict[str, Any]:
    """What is large, and the class of a user's library, which pickle cannot find if a function defined it."""
    return {"scaling": problem.scaling, "library": type(problem.library or problem)}


def pack(problem: IdentificationProblem, fit: Fit) -> bytes:
    """A fit as bytes, with references in place of the scaling and the training data, which every process has."""

    # A spawned worker has the classes of the user's script by value only, and so must send them back.
    base: Any = cloudpickle.Pickler if multiprocessing.get_start_method(allow_none=True) == "spawn" else pickle.Pickler

    class Packer(base):
        def persistent_id(self, part: Any) -> Any:
            if isinstance(part, Segments) and part.source is problem.train:
                return part.places, part.length, part.index, part.y.shape[2]
            return next((name for name, one in _shared(problem).items() if part is one), None)

    Packer(packed := io.BytesIO()).dump(fit)
    return packed.getvalue()


def unpack(problem: IdentificationProblem, packed: bytes) -> Fit:
    """The inverse of `pack`. The bytes come from this fit's own processes, and are never stored."""

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            if isinstance(reference, str):
                return _shared(problem)[reference]
            return Segments.at(problem.train, *reference[:3]).leading(reference[3])

    return Unpacker(io.BytesIO(packed)).load()
