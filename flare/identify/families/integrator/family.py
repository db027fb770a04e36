"""The family of models around a store."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.families.integrator.regression import Path, Regression, Store
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.selection import Ranking
from flare.identify.solvers.template import Constant, Effort, Solution, Template, eliminate, fit_of, polish, refit
from flare.identify.trials import Fit, Spec, Trial
from flare.model.symbols import unused

# The regression grows with the inputs and the recordings, and the template with the responses.
_MOST_CHANNELS, _MOST_INPUTS, _MOST_RECORDINGS = 4, 4, 40
# The store must leave less than this share of the error of linear lags in some response.
_SHOWS = 0.6
# What a term must take off the logarithm of its response's error, and the most terms.
_PRICE, _MOST_TERMS = 0.03, 26
_EFFORT, _SEGMENTS = Effort(15, 3e-3, 10_000), 16


class Integrator(ModelFamily):
    """A store that integrates the inputs, with responses that are curves of it plus lags whose gains depend on it."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        if not problem.direct_inputs:
            return "its outputs see the present input, and direct_inputs is off"
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        few = problem.channels <= _MOST_CHANNELS and 0 < problem.inputs <= _MOST_INPUTS
        apt = few and len(problem.train) <= _MOST_RECORDINGS and not Ranking(problem, finished).settled
        return [Spec("a store with lags", cost=config.LONG)] * apt

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        regression = Regression(problem)
        store, left = regression.store()
        if not left < _SHOWS:
            raise Abandoned("no response follows an integral of the inputs")
        paths = list(regression.paths(store, _PRICE, _MOST_TERMS / problem.channels))
        solution = polish(problem, _start(problem, regression, store, paths), _EFFORT)
        return fit_of(problem, eliminate(problem, solution, _EFFORT)[-1], "integrator with lags")

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [fit_of(problem, refit(problem, fit, _segments(problem)), fit.summary)])


def _segments(problem: IdentificationProblem) -> Segments:
    """Segments as long as the recordings allow. They reach both ends of each, where a store is full and empty."""
    length = Segments.cut(problem.train, config.LONGEST_STRETCH, 1).length
    places = [
        (index, start)
        for index, (y, _) in enumerate(problem.train)
        if len(y) >= length
        for start in np.linspace(0, len(y) - length, math.ceil(len(y) / length)).astype(int)
    ]
    some = np.unique(np.linspace(0, len(places) - 1, max(_SEGMENTS, config.VALIDATION_SAMPLES // length)).astype(int))
    return Segments.at(problem.train, np.array(places)[some], length)


def _start(
    problem: IdentificationProblem, regression: Regression, store: Store, paths: list[dict[Path, np.ndarray]]
) -> Solution:
    """The regression as a template, whose first coordinate is the store and whose others are the lags."""
    constants, functions, outputs = dict[str, Constant](), dict[str, Spline](), []
    columns = problem.signals.response_names or [f"x{index + 1}" for index in range(problem.channels)]

    def constant(one: Constant) -> str:
        constants[name := f"c{len(constants)}"] = one
        return name

    def term(path: Path, coefficients: np.ndarray) -> tuple[str, list[np.ndarray]]:
        """The text of a path before its lag, and its values along each recording."""
        drives = regression.drives[path.drive]
        if not path.scheduled:
            return f"{constant(Constant(coefficients.item(), optional=True))}*{path.drive}", [
                coefficients * one for one in drives
            ]
        spline = functions[f"f{len(functions) + 1}"] = store.spline(path)._replace(
            coefficients=tuple(coefficients.tolist())
        )
        return f"f{len(functions)}(z1)*{path.drive}", [
            spline(at) * one for at, one in zip(store.levels, drives, strict=True)
        ]

    sources = [*(f"u{index + 1}" for index in range(problem.inputs)), "1"]
    flows = [
        source if flow == 1 else f"{constant(Constant(flow, optional=True))}*{source}"
        for source, flow in zip(sources, store.flows.tolist(), strict=True)
        if flow
    ]
    rates, names, series = [" + ".join(flows)], ["store"], [store.levels]
    for column, found in zip(columns, paths, strict=True):
        parts = [term(path, coefficients)[0] for path, coefficients in found.items() if not path.lag]
        for number, lag in enumerate(sorted({path.lag for path in found} - {0.0}), start=1):
            # The state is in the response's units, and the gains are rates, so that each is one term.
            speed, state = 1 / (lag * problem.dt), f"z{len(rates) + 1}"
            texts, values = zip(
                *(term(path, speed * one) for path, one in found.items() if path.lag == lag), strict=True
            )
            decay = constant(Constant(speed, 0.0, 1 / problem.dt, logarithmic=True))
            rates.append(f"{' + '.join(texts)} - {decay}*{state}")
            series.append([regression.lagged(np.sum(each, axis=0) / speed, lag) for each in zip(*values, strict=True)])
            names.append(f"{column}_lag{number}")
            parts.append(state)
        outputs.append(" + ".join(parts))
    segments = _segments(problem)
    states = np.array(
        [[one[index][first : first + segments.length] for one in series] for index, first in segments.places]
    )
    names = [unused(name, columns) for name in names]
    template = Template(rates, outputs, constants, 1, functions, names=names, interpolation=problem.interpolations[0])
    return Solution(template, segments, states.transpose(0, 2, 1), segments.length)
