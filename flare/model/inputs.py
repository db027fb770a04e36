"""The input as a running estimator knows it: a line of its latest samples, newest first."""

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import Interpolation, delay_taps

# The samples that the polynomial over the latest interval passes through, by their time from the start of that.
_KNOTS = {"hold": (0,), "linear": (1, 0), "cubic": (1, 0, -1, -2)}


def in_transit(equation: Equation) -> list[tuple[int, int]]:
    """The past samples that dead times still hold, each as its age and its input. They are part of the state."""
    reaches = [max(delay_taps(lag, equation.interpolation)) for lag in equation.lags]
    return [(age, column) for column, reach in enumerate(reaches) for age in range(1, reach + 1)]


def piece_weights(equation: Equation, interpolation: Interpolation) -> np.ndarray:
    """(4, samples, inputs), from the line to the cubic that acted over its latest interval, after the dead times.

    A spline would need samples that are yet to come, so the cubic is that through the last four.
    """
    knots = _KNOTS[interpolation]
    powers = np.linalg.inv(np.vander(knots, increasing=True))
    weights = np.zeros((4, equation.memory + 4, len(equation.inputs)))
    for column, lag in enumerate(equation.lags):
        for age, weight in delay_taps(lag, equation.interpolation).items():
            for knot, shares in zip(knots, powers.T, strict=True):
                weights[: len(knots), age + 1 - knot, column] += weight * shares
    return weights
