"""A linear body of first or second order in the measured columns, as a start for the grower."""

from itertools import permutations

import numpy as np

from flare.identify.elements.assembly import Assembly
from flare.identify.elements.modal_body import growing_segments, scanned_lags, with_dead_times
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent, least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers.starts import smoothed
from flare.identify.solvers.template import Constant, Effort, Solution, Template, first_states, polish
from flare.identify.solvers.template.delays import late_inputs

# A channel is the rate of another if it differs from that one's slope by less than this share of its spread.
_RATE = 0.2


def column_body(problem: IdentificationProblem, order: int) -> Solution:
    """The better of the bodies with and without dead times. At first order, the columns are taken for speeds."""
    lags = scanned_lags(problem, min(order * problem.channels, 4))
    segments = growing_segments(problem, lags)
    starts = [_regressed(problem, segments, order, list(one)) for one in {tuple(lags), (0.0,) * problem.inputs}]
    return min((polish(problem, one, Effort(5, 2e-2, 2000)) for one in starts), key=lambda one: one.error)


def _rates(problem: IdentificationProblem, segments: Segments) -> dict[int, int]:
    """The channels that are the rates of others, each with that other."""
    x = smoothed(problem.responses(segments.y))
    slopes, rates = np.gradient(x, problem.dt, axis=1), dict[int, int]()
    for channel, other in permutations(range(problem.channels), 2):
        free = not {channel, other} & {*rates, *rates.values()}
        if free and np.sqrt(np.mean((x[..., channel] - slopes[..., other]) ** 2)) < _RATE * x[..., channel].std():
            rates[channel] = other
    return rates


def _regressed(problem: IdentificationProblem, segments: Segments, order: int, lags: list[float]) -> Solution:
    """The equation at first order, by regression on the slopes of the data. Every term is optional."""
    rates_of, columns = _rates(problem, segments) if order == 2 else {}, problem.signals.response_names
    coordinates = [channel for channel in range(problem.channels) if channel not in rates_of]
    d, way = len(coordinates), problem.interpolations[0]
    states = [f"z{index + 1}" for index in range(order * d)]
    outputs = [
        states[coordinates.index(rates_of.get(channel, channel)) + d * (channel in rates_of)]
        for channel in range(problem.channels)
    ]
    names = [columns[channel] if columns else "" for channel in coordinates]
    speeds = {coordinates.index(other): columns[channel] for channel, other in rates_of.items() if columns}
    names += [speeds.get(index, name and f"{name}_dot") for index, name in enumerate(names)] * (order - 1)
    guess = first_states(problem, Template([*states[d:], *["0"] * d], outputs, {}), segments)
    terms = ["1", *states, *(f"u{index + 1}" for index in range(problem.inputs))]
    features = rows(np.dstack([np.ones_like(guess[..., :1]), guess, late_inputs(segments, lags, way)]))
    used = np.flatnonzero(independent(features))
    weights = least_squares(features[:, used], rows(np.gradient(guess[..., -d:], problem.dt, axis=1)))
    scaled = [*states, *(f"u{at + 1}" for at in problem.drives)]
    terms = [*(terms[at] for at in used), *(f"u{at + 1}*{term}" for at in problem.parameters for term in scaled)]
    weights = np.pad(weights, [(0, len(terms) - len(used)), (0, 0)])
    constants = {f"b{row}_{at}": Constant(float(value), optional=True) for (at, row), value in np.ndenumerate(weights)}
    rates = [*states[d:], *(" + ".join(f"b{row}_{at}*{term}" for at, term in enumerate(terms)) for row in range(d))]
    assembly = Assembly(tuple(rates), tuple(outputs), tuple(names), d * (order - 1), latent=False)
    template = Template(rates, outputs, constants, names=names, interpolation=way, assembly=assembly)
    return Solution(with_dead_times(problem, template, lags), segments, guess, problem.first_horizon)
