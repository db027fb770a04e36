"""The family that fits the user's own equation, and no other."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations, islice

import numpy as np
from scipy.special import ndtri

from flare.dynamics.library import monomials
from flare.errors import FlareError
from flare.identify import config
from flare.identify.elements.moves import observed
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.families.equation.sketch import Sketch, bind
from flare.identify.families.equation.starts import starts
from flare.identify.problem import IdentificationProblem
from flare.identify.selection import Ranking
from flare.identify.solvers.template import (
    Addition,
    Effort,
    Solution,
    best_fit,
    best_of,
    extend,
    long_segments,
    polish,
    precision,
    refit,
)
from flare.identify.solvers.template.form import NAME
from flare.identify.trials import Fit, Spec, Trial
from flare.model.error_bars import LEVEL

# The starts of one candidate in each round. A further round is only run while no two candidates end in one minimum.
_STARTS = (6, 12, 24)
# So many times as many are drawn, and those that are nearest to the data are taken.
_DRAWN, _CAUTION = 3, 0.1
# Two training errors within this factor are taken for the same minimum.
_SAME = 1.01
# The first horizon of each candidate of a round, in the problem's own. A short one forgives poor constants, and a long
# one keeps free hidden states from making up for them.
_HORIZONS = (0.5, 1, 4)
# The samples that the starts are tried on.
_SAMPLES = 4000
# Many variables have too many monomials of third degree to try.
_MOST_FOR_CUBICS = 6
# What a term other than a monomial costs, in terms, so that a sine does not stand in for a cubic.
_EXOTIC = 1.5


class OwnEquation(ModelFamily):
    """Fits the constants of the equation in `problem.equation` from many starts, and finds the terms for its `...`."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return None  # Without an equation there is nothing to say.

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        if not problem.equation:
            return []
        if problem.restriction:
            raise FlareError(f"Your own equation cannot be fitted, because {problem.restriction}. Leave that out.")
        return self.follow(_stages(problem), finished)

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        sketch = _sketch(problem)
        if warm_start:
            solution = warm_start.state
            additions = [one for row in sketch.incomplete for one in _additions(problem, solution, row)]
            return _fit(problem, sketch, extend(problem, solution, additions, first=spec.settings["first"]))
        sketch = sketch._replace(template=replace(sketch.template, interpolation=spec.interpolation))
        first, rng = spec.settings["first"], np.random.default_rng(spec.seed)
        count, segments = spec.settings["starts"], long_segments(problem, _SAMPLES)
        given, *drawn = islice(starts(problem, sketch, segments, first, rng), _DRAWN * count)
        field = [given, *sorted(drawn, key=lambda one: one.error)[: count - 1]]
        best = best_of(problem, field, Effort(caution=_CAUTION), keep=2)[0]
        if (seen := observed(problem, best)).observation != best.observation:
            best = polish(problem, seen)
        if not (fit := _fit(problem, sketch, [best])):
            raise Abandoned("it blew up from every start. Check its signs, and give starting values, as in k ~ 2")
        return fit

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [_fit(problem, _sketch(problem), [refit(problem, fit)])])


def _sketch(problem: IdentificationProblem) -> Sketch:
    return bind(problem.equation or "", problem.signals)


def _stages(problem: IdentificationProblem) -> Stages:
    trials, ways = list[Trial](), problem.interpolations
    for count in _STARTS:
        trials += yield [
            Spec(
                f"{count} starts, horizon {first}" + f", input {way}" * (len(ways) > 1),
                {"starts": count, "first": first},
                interpolation=way,
            )
            for way in ways
            for first in (round(share * problem.first_horizon) for share in _HORIZONS)
        ]
        errors = sorted(trial.training_error for trial in trials)
        if Ranking(problem, trials).settled or (errors[1] < _SAME * errors[0] and errors[0] < config.POOR):
            break
    if _sketch(problem).incomplete:
        fitted = sorted((trial for trial in trials if trial.terms), key=lambda trial: trial.training_error)
        best = {trial.spec.interpolation: trial for trial in reversed(fitted)}
        yield [
            Spec(f"missing terms, horizon {first}", {"first": first}, parent=trial.key, interpolation=way)
            for way, trial in best.items()
            for first in (round(share * problem.first_horizon) for share in _HORIZONS[::2])
        ]


def _additions(problem: IdentificationProblem, solution: Solution, row: int) -> list[Addition]:
    """What `...` may stand for: monomials, drag, dry friction, sines and roots, and the user's extra terms."""
    template = solution.template
    d, inputs = len(template.rates), [f"u{index + 1}" for index in range(problem.inputs)]
    states = template.states[: None if row < d else d]
    plain = ["1", *monomials(states, 3 if len(states) <= _MOST_FOR_CUBICS else 2), *monomials(inputs, 2)]
    plain += [f"{state}*{u}" for state in states for u in inputs]
    exotic = []
    for state, low, high in zip(states, solution.states.min((0, 1)), solution.states.max((0, 1)), strict=False):
        exotic += [f"{state}*abs({state})", f"sign({state})", f"abs({state})"] if low < 0 < high else []
        exotic += [f"sqrt(max({state}, 0))"] if low >= 0 else []
        exotic += [f"sin({state})", f"cos({state})"] if high - low > 1 and state in template.states[:d] else []
    exotic += [f"{a}*abs({b})" for pair in combinations(states, 2) for a, b in (pair, pair[::-1])]
    extra = [term for term in problem.priors.extra if {*NAME.findall(term)} & {*template.states} <= {*states}]
    barred = {term for column, term in problem.priors.forbidden if column in (None, row)}
    costs = dict.fromkeys(exotic, _EXOTIC) | dict.fromkeys([*plain, *extra], 1.0)
    return [Addition(row, term, cost) for term, cost in costs.items() if term not in barred]


def _fit(problem: IdentificationProblem, sketch: Sketch, solutions: list[Solution]) -> Fit | None:
    """The best of the solutions, with the user's constants and their intervals."""
    if not (fit := best_fit(problem, solutions, "your equation")):
        return None
    solution, template, labels = fit.state, fit.state.template, sketch.labels
    errors, confounded = precision(problem, solution)
    for name, label in labels.items():
        value, low, high, *_ = template.constants[name]
        margin = float(ndtri((1 + LEVEL) / 2)) * errors.get(name, math.inf)
        ends = {"lower": max(value - margin, low), "upper": min(value + margin, high)}
        found: dict[str, object] = {"value": value} | {
            end: at if math.isfinite(at) else None for end, at in ends.items()
        }
        if others := [labels[other] for other in confounded.get(name, []) if other in labels]:
            found["confounded_with"] = others
        fit.model.equation.constants[label] = found
    open_ = [label for name, label in labels.items() if name in confounded or errors.get(name, math.inf) == math.inf]
    return replace(fit, findings=tuple(_findings(problem, sketch, solution, open_)))


def _findings(
    problem: IdentificationProblem, sketch: Sketch, solution: Solution, undecided: list[str]
) -> Iterable[dict[str, str]]:
    template, signals = solution.template, problem.signals
    used = set(NAME.findall(" ".join([*template.rates, *filter(None, template.outputs)])))
    bounded = [label for name, label in sketch.labels.items() if (one := template.constants[name]).value in one[1:3]]
    cases = {
        "unidentifiable": (
            undecided,
            "The data do not determine {}: other values fit as well.",
            "Fix one that you know, as in m = 2, merge those that act together, or record what `flare plan` gives.",
        ),
        "at_bound": (bounded, "The fit of {} ended at a bound.", "Check the bound, and the sign of its term."),
        "no_equation": (
            [name for name, output in zip(signals.response_names, template.outputs, strict=False) if not output]
            * (not solution.observation.states),
            "The equation does not say what {} is, so that is read from the states by linear regression.",
            "Give each such column a line, or leave it out with --responses.",
        ),
        "unused_input": (
            [name for index, name in enumerate(signals.input_names) if f"u{index + 1}" not in used]
            * (not sketch.incomplete),
            "The equation does not use the input {}.",
            "Check its spelling: a name that is no column is fitted as a constant.",
        ),
    }
    for code, (names, reason, advice) in cases.items():
        if names:
            listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            yield {"code": code, "reason": reason.format(listed), "advice": advice, "grade": "fair"}
