"""Free vibration of a few measured coordinates, fitted to whole recordings so that light damping shows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers import template
from flare.identify.solvers.template import Constant, Template
from flare.identify.trials import Fit, Spec, Trial

_MOST_COLUMNS, _MOST_RECORDINGS = 4, 24
# A damping coefficient is no accident from this many standard errors on.
_SIGNIFICANT = 4.0


class RingDown(ModelFamily):
    """`x'' = c - K x - D x'` with a diagonal `D` and optional cubic springs, for recordings without an input.

    A swing that loses a tenth of its size over a whole recording loses next to nothing over a training segment or a
    validation stretch, so other families drop its damping. This one tests it on whole recordings.
    """

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or (None if problem.inputs else problem.restriction)

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        suits = not problem.inputs and problem.channels == problem.scaling.shape[0] <= _MOST_COLUMNS
        labels = {"free vibration": False, "free vibration, cubic spring": True}
        return [Spec(label, {"cubic": cubic}, config.QUICK) for label, cubic in labels.items() if suits]

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        segments = _whole(problem)
        solution = template.solve(problem, _first_guess(problem, segments), segments)
        if solution.horizon < segments.length or not solution.error < config.POOR:
            raise Abandoned("the recordings are no linear vibration")
        if spec.settings["cubic"]:
            solution = template.polish(problem, replace(solution, template=_with_cubics(solution.template)))
        errors, constants = template.precision(problem, solution).errors, dict(solution.template.constants)
        damped = [name for name, one in constants.items() if name[0] == "d" and one.value > _SIGNIFICANT * errors[name]]
        constants |= {name: constants[name]._replace(optional=False) for name in damped}
        solution = replace(solution, template=replace(solution.template, constants=constants))
        return template.fit_of(problem, template.eliminate(problem, solution)[-1], "a free vibration")

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        solution = template.solve(problem, fit.state.template, _whole(problem))
        return filter(None, [template.fit_of(problem, solution, fit.summary)])


def _whole(problem: IdentificationProblem) -> Segments:
    return Segments.cut(problem.train, config.LONGEST_STRETCH, _MOST_RECORDINGS)


def _with_cubics(linear: Template) -> Template:
    """With the harmonics of a pendulum, and a frequency that depends on the amplitude. Validation decides on them."""
    places = product(range(len(linear.rates)), (2, 3))
    terms = {f"n{row}_{power}": (row, f"n{row}_{power}*z{row + 1}**{power}") for row, power in places}
    constants = {**linear.constants, **dict.fromkeys(terms, Constant(0.0))}
    return replace(linear.with_terms(terms.values()), constants=constants)


def _first_guess(problem: IdentificationProblem, segments: Segments) -> Template:
    """Without damping, `x(t + h) + x(t - h) = 2 cos(h sqrt(K)) x(t)` about the mean, which regression gives."""
    x, lag = problem.responses(segments.y), max(1, min(round(problem.pace / 2), segments.length // 4))
    mean = x.mean((0, 1))
    if segments.length <= 2 * lag:
        raise Abandoned("the recordings are too short")
    sums = rows(x[:, 2 * lag :] + x[:, : -2 * lag]) / 2 - mean
    cosines, shapes = np.linalg.eig(np.linalg.lstsq(rows(x[:, lag:-lag]) - mean, sums)[0].T)
    rates = np.arccos(cosines.real.clip(-1, 1)) / (lag * problem.dt)
    stiffness, numbers = (shapes * rates**2 @ np.linalg.pinv(shapes)).real, range(1, len(mean) + 1)
    constants = {f"k{i}_{j}": Constant(stiffness[i - 1, j - 1], optional=i != j) for i in numbers for j in numbers}
    constants |= {f"c{i}": Constant(stiffness[i - 1] @ mean, optional=True) for i in numbers}
    constants |= {f"d{i}": Constant(0.0, optional=True) for i in numbers}
    texts = [f"c{i} - d{i}*dz{i} - " + " - ".join(f"k{i}_{j}*z{j}" for j in numbers) for i in numbers]
    return Template(texts, [f"z{i}" for i in numbers], constants, order=2, names=problem.signals.response_names)
