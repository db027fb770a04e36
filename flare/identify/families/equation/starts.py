"""Starting values for a user's equation, from orders of magnitude.

The terms of a sum are taken to be of one size, a rate to be the state over the data's time scale, and the argument of a
sine or an exponential to be about one. That is a linear least-squares problem in the logarithms of the unknown
constants and of the hidden states' sizes. Random starts solve it with noise added, so they suit the user's units.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flare.dynamics.program import translate
from flare.identify.families.equation.sketch import FEWEST_DECODED, Sketch
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers.template import Constant, Effort, Observation, Solution, Template, first_states, polish
from flare.identify.solvers.template.algebra import NOTHING
from flare.identify.solvers.template.compiled import Evaluation, compiled

# The standard deviations of the logarithm of a term's size, of the time scale, and of a value that the user gave.
_TERM_SCATTER, _TIME_SCATTER, _GIVEN_SCATTER = 1.0, 0.7, 0.5
# Starts are this much slower than the data, since a slow equation strays little within a piece.
_SLOWER = 3.0
# What passes a threshold, as in `max(level - brim, 0)`, is about this share of it.
_EXCESS = 0.02
# What nothing else decides is about one. This is the weight of that.
_PRIOR = 0.01
# People write the signs into an equation, so a constant starts negative only this rarely.
_NEGATIVE = 0.1
# An unknown dead time starts at up to this many paces of the response, and this share of a segment.
_LONGEST_LAG = (4.0, 0.2)
_UNMOVED, _MATCHING_STEPS = Effort(iterations=0), 2


class _Size:
    """The logarithm of a magnitude: `form[:-1] @ unknowns + form[-1]`, or None for zero. Sums add to `balances`."""

    summed = False

    def __init__(self, form: np.ndarray | None, balances: list[np.ndarray], inside: "_Size | None" = None) -> None:
        self.form, self.balances, self.inside = form, balances, inside

    def __add__(self, other: "_Size") -> "_Size":
        if self.form is None or other.form is None:
            return other if self.form is None else self
        self.balances.append(self.form - other.form)
        total = _Size((self.form + other.form) / 2, self.balances)
        total.summed = True
        return total

    def __mul__(self, other: "_Size") -> "_Size":
        form = None if self.form is None or other.form is None else self.form + other.form
        return _Size(form, self.balances, self.inside or other.inside)

    def __pow__(self, exponent: float) -> "_Size":
        return _Size(None if self.form is None else exponent * self.form, self.balances)


def starts(
    problem: IdentificationProblem, sketch: Sketch, segments: Segments, horizon: int, rng: np.random.Generator
) -> Iterator[Solution]:
    """Solutions to start from, without end. The first has the user's own values and no noise."""
    template, observation = sketch.template, _observation(sketch.template)
    x = rows(problem.responses(segments.y[: None if any(template.outputs) else 1]))
    guess = first_states(problem, template, segments)
    seen = np.array(guess.any((0, 1)))
    unknown = [*template.free, *(state for state, known in zip(template.states, seen, strict=True) if not known)]
    given = {name: hint.start for name, hint in sketch.hints.items() if hint.start is not None}
    sizes = dict(zip(template.states, _rms(rows(guess)), strict=True)) | template.values
    sizes |= {f"u{index + 1}": size for index, size in enumerate(_rms(rows(segments.u)))}
    balances, timed = _balances(template, unknown, sizes, _rms(x), _SLOWER * problem.pace * problem.dt)
    constants = {name: _bounded(sketch, name) for name in template.free}
    scatter = 0.0
    while True:
        chosen = {name: value * math.exp(scatter * _GIVEN_SCATTER * rng.normal()) for name, value in given.items()}
        for name, constant in constants.items():
            if name not in given and (value := _within(problem, template, segments, name, constant, rng)) is not None:
                chosen[name] = value
        noise = scatter * (_TERM_SCATTER * rng.normal(size=len(balances)) + _TIME_SCATTER * rng.normal() * timed)
        logarithms = np.array([math.log(abs(chosen[name])) if chosen.get(name) else np.nan for name in unknown])
        free = np.isnan(logarithms)
        targets = noise - balances[:, -1] - balances[:, :-1][:, ~free] @ logarithms[~free]
        matrix = balances[:, :-1][:, free]
        logarithms[free] = np.linalg.solve(matrix.T @ matrix + _PRIOR**2 * np.eye(free.sum()), matrix.T @ targets)
        values = dict(zip(unknown, np.exp(logarithms).tolist(), strict=True))
        for name, (_, low, high, *_) in constants.items():
            negative = high <= 0 or (low < 0 and rng.random() < scatter * _NEGATIVE)
            value = chosen.get(name, -values[name] if negative else values[name])
            value = (
                float(np.clip(value, low, high))
                if low <= value <= high or name in chosen
                else _inside(value, low, high)
            )
            positive = name not in template.delays and value > 0 and (low >= 0 or _divides(template, name))
            constants[name] = constants[name]._replace(value=value, logarithmic=positive)
        levels = np.array([chosen.get(state, values.get(state, 0.0)) for state in template.states])
        start = replace(template, constants={**template.constants, **constants})
        yield _with_hidden_states(
            problem, Solution(start, segments, guess, horizon, observation=observation), ~seen, levels
        )
        scatter = 1.0


def _observation(template: Template) -> Observation:
    """A matrix from the coordinates to the responses that have no line, if those are many or all."""
    decodes = not any(template.outputs) or template.outputs.count(None) >= FEWEST_DECODED
    return Observation(tuple(range(len(template.rates))) * decodes)


def _rms(values: np.ndarray) -> list[float]:
    return np.sqrt(np.mean(values**2, axis=0)).tolist()


def _bounded(sketch: Sketch, name: str) -> Constant:
    low, high = (hint.low, hint.high) if (hint := sketch.hints.get(name)) else (-math.inf, math.inf)
    return Constant(1.0, max(low, 0.0) if name in sketch.template.delays else low, high)


def _inside(value: float, low: float, high: float) -> float:
    """A value beyond a one-sided bound, moved to its other side."""
    return low + abs(value) if value < low else high - abs(value)


def _divides(template: Template, name: str) -> bool:
    """Whether the constant stands under a fraction, and so cannot pass through zero."""
    expanded = (template.multiplied_out(text, {}) for text in (*template.rates, *template.outputs) if text)
    return any(re.search(rf"\b{name}\*\*-", str(total)) for total in expanded)


def _within(
    problem: IdentificationProblem,
    template: Template,
    segments: Segments,
    name: str,
    constant: Constant,
    rng: np.random.Generator,
) -> float | None:
    """A draw between two bounds, or of a dead time. None for any other constant."""
    _, low, high, *_ = constant
    if name in template.delays and high == math.inf:
        longest = min(_LONGEST_LAG[0] * problem.pace, _LONGEST_LAG[1] * segments.length)
        return low + problem.dt * longest * rng.random() ** 2
    if math.isinf(low) or math.isinf(high):
        return None
    return math.exp(rng.uniform(math.log(low), math.log(high))) if low > 0 else rng.uniform(low, high)


def _balances(
    template: Template, unknown: list[str], sizes: dict[str, float], responses: list[float], time: float
) -> tuple[np.ndarray, np.ndarray]:
    """The forms (count, unknown + 1) that should be zero, and which of them hold the time scale."""
    balances: list[np.ndarray] = []
    axes = np.eye(len(unknown) + 1)

    def number(value: float) -> _Size:
        return _Size(math.log(abs(value)) * axes[-1] if abs(value) > NOTHING else None, balances)

    def call(name: str, *arguments: _Size) -> _Size:
        first = arguments[0]
        if name in ("min", "max") and first.summed and arguments[1].form is None:
            return first * number(_EXCESS)
        if name in ("min", "max", "abs"):
            return sum(arguments[1:], first)
        if name == "exp" and first.inside:  # a power whose exponent is about one
            balances.extend([] if first.form is None else [first.form])
            return first.inside
        if name not in ("sign", "log") and first.form is not None:
            balances.append(first.form)
        return _Size(0 * axes[-1], balances, first if name == "log" else None)

    variables = {name: number(size) for name, size in sizes.items()}
    variables |= {name: _Size(axes[index], balances) for index, name in enumerate(unknown)}
    rates, timed = [*template.states[len(template.rates) :], *template.rates], []
    pairs = [(text, variables[state] * number(1 / time)) for state, text in zip(template.states, rates, strict=True)]
    pairs += [(text, number(size)) for text, size in zip(template.outputs, responses, strict=False) if text]
    for index, (text, size) in enumerate(pairs):
        total = translate(text, variables, number, call)
        if total.form is not None and size.form is not None:
            timed += [len(balances)] * (index < len(rates))
            balances.append(total.form - size.form)
    return np.reshape(balances, (len(balances), len(axes))), np.isin(np.arange(len(balances)), timed)


def _with_hidden_states(
    problem: IdentificationProblem, start: Solution, hidden: np.ndarray, levels: np.ndarray
) -> Solution:
    """The hidden states at zero, at their typical levels, or as a free run from there has them: whichever fits best.

    Each guess is first moved, sample by sample, to where the outputs are those of the data.
    """
    if not hidden.any():
        return polish(problem, start, _UNMOVED)
    level = np.where(hidden, levels, start.states)
    run = polish(problem, replace(start, states=level, horizon=start.segments.length), _UNMOVED)
    guesses = [level, start.states, np.where(hidden, run.states, start.states)]
    options = [replace(start, states=_matched(problem, start, guess, hidden * levels)) for guess in guesses]
    errors = [polish(problem, option, _UNMOVED).error for option in options]
    return replace(options[int(np.argmin(errors))], error=min(errors))


def _matched(problem: IdentificationProblem, start: Solution, guess: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The guess after Gauss-Newton steps on the outputs that are shortest in units of `sizes`."""
    template, states, u = start.template, rows(guess), rows(start.segments.u)
    if all(output is None or output in template.states for output in template.outputs):
        return guess
    x = rows(problem.responses(start.segments.y))[:, [bool(output) for output in template.outputs]]
    program, spread = compiled(template, problem.inputs).outputs, x.std(0) + 1e-300
    for _ in range(_MATCHING_STEPS):
        outputs = Evaluation(program, np.hstack([states, u]), template.unknowns)
        slopes = np.nan_to_num(outputs.slopes()[0][..., : len(sizes)] * sizes / spread[:, None], posinf=0, neginf=0)
        gram = slopes @ slopes.transpose(0, 2, 1)
        gram += (_PRIOR * gram.mean(0).diagonal() + 1e-12) * np.eye(len(spread))
        pull = np.linalg.solve(gram, np.nan_to_num((x - outputs.values) / spread)[..., None])
        states = states + (slopes * pull).sum(1) * sizes
    return states.reshape(guess.shape)
