"""The linear body that friction acts on: an equation of first or second order in the measured channels."""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from flare.identify.problem import IdentificationProblem
from flare.identify.regression import independent, least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers.starts import smoothed
from flare.identify.solvers.template import Constant, Solution, Template, first_states

# A channel is the rate of another if it differs from that one's slope by less than this share of its spread.
_RATE = 0.2


class Joint(NamedTuple):
    """A place where things slide: the `speed` there, as an expression, and the equations that its force enters.

    `rows` counts the rates and then the outputs of the body at first order.
    """

    speed: str
    rows: tuple[int, ...]


class Body(NamedTuple):
    """The channels that are coordinates, those that are their `rates` (channel: coordinate), and the order."""

    coordinates: tuple[int, ...]
    rates: dict[int, int]
    order: int

    @classmethod
    def of(cls, problem: IdentificationProblem, segments: Segments, order: int) -> "Body":
        x = smoothed(problem.responses(segments.y))
        slopes, rates = np.gradient(x, problem.dt, axis=1), dict[int, int]()
        for channel, other in permutations(range(problem.channels), 2) if order == 2 else ():
            free = not {channel, other} & {*rates, *rates.values()}
            if free and np.sqrt(np.mean((x[..., channel] - slopes[..., other]) ** 2)) < _RATE * x[..., channel].std():
                rates[channel] = other
        coordinates = tuple(channel for channel in range(problem.channels) if channel not in rates)
        return cls(coordinates, {channel: coordinates.index(other) for channel, other in rates.items()}, order)

    @property
    def states(self) -> list[str]:
        return [f"z{index + 1}" for index in range(self.order * len(self.coordinates))]

    @property
    def driven(self) -> range:
        """The rows of the highest derivatives. At first order the coordinates are taken for speeds."""
        return range(len(self.states) - len(self.coordinates), len(self.states))

    @property
    def joints(self) -> list[Joint]:
        """Between each coordinate and the ground, and between each two."""
        speeds, driven = self.states[self.driven.start :], tuple(self.driven)
        pairs = [f"({later} - {earlier})" for earlier, later in combinations(speeds, 2)]
        return [Joint(speed, driven) for speed in (*speeds, *pairs)]

    def start(self, problem: IdentificationProblem, segments: Segments) -> Solution:
        """The linear equation at first order, by regression on the slopes of the data. Every term is optional."""
        d, columns, states = len(self.coordinates), problem.signals.response_names, self.states
        outputs = [
            states[d + self.rates[channel] if channel in self.rates else self.coordinates.index(channel)]
            for channel in range(problem.channels)
        ]
        names = [columns[channel] if columns else "" for channel in self.coordinates]
        speeds = {coordinate: columns[channel] for channel, coordinate in self.rates.items() if columns}
        names += [speeds.get(index, name and f"{name}_dot") for index, name in enumerate(names)] * (self.order - 1)
        bare = Template([*states[d:], *["0"] * d], outputs, {})
        guess = first_states(problem, bare, segments)
        terms = ["1", *states, *(f"u{index + 1}" for index in range(problem.inputs))]
        features = rows(np.concatenate([np.ones_like(guess[..., :1]), guess, segments.u], axis=2))
        used = np.flatnonzero(independent(features))
        weights = least_squares(features[:, used], rows(np.gradient(guess[..., -d:], problem.dt, axis=1)))
        constants = {
            f"a{row}_{term}": Constant(float(weights[at, row]), optional=True)
            for row in range(d)
            for at, term in enumerate(used)
        }
        rates = [" + ".join(f"a{row}_{term}*{terms[term]}" for term in used) for row in range(d)]
        template = Template(
            [*states[d:], *rates], outputs, constants, names=names, interpolation=problem.interpolations[0]
        )
        return Solution(template, segments, guess, problem.first_horizon)
