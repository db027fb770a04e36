"""Derivatives and integration for the baselines that are differential equations. Time is counted in samples."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import savgol_coeffs

STENCIL = 5


def derivatives(window: np.ndarray, count: int) -> list[np.ndarray]:
    """Value, rate, ... (`count` in all) at the middle of windows (batch, n, channels), from a polynomial through them.

    Five samples give central differences of fourth order.
    """
    size = window.shape[1]
    return [savgol_coeffs(size, size - 1, order, pos=size // 2, use="dot") @ window for order in range(count)]


def runge_kutta(rate: Callable[[Any, Any], Any], state: Any, u: Any) -> list[Any]:
    """The state at each sample of `u` (batch, T, inputs) after the first, by RK4. For arrays and tensors alike.

    Inputs at the half steps come from a cubic through four samples.
    """
    steps = np.arange(u.shape[1] - 1)
    before, after = np.maximum(steps - 1, 0), np.minimum(steps + 2, len(steps))
    middle = (9 * (u[:, :-1] + u[:, 1:]) - u[:, before] - u[:, after]) / 16
    states = []
    for step in range(len(steps)):
        first = rate(state, u[:, step])
        second = rate(state + first / 2, middle[:, step])
        third = rate(state + second / 2, middle[:, step])
        state = state + (first + 2 * (second + third) + rate(state + third, u[:, step + 1])) / 6
        states.append(state)
    return states
