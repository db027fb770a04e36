"""SINDy with control (Brunton, Proctor and Kutz, 2016) on POD coefficients, through PySINDy."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from flare.baselines.base import from_extra
from flare.baselines.continuous import STENCIL, derivatives, runge_kutta
from flare.baselines.reduced import Candidate, Reduced, Series, ladder

with from_extra():
    import pysindy

_MOST_TERMS = 170


class PodSindyc(Reduced):
    """Sequentially thresholded least squares. Searched: modes, order of the equation, degree and threshold."""

    most_modes = 24

    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        y, u = train.evenly(min(STENCIL, train.length), 6_000)
        rates, inputs = derivatives(y, 3), u[:, u.shape[1] // 2]

        def terms(choice: tuple[int, ...]) -> int:
            modes, order, degree = choice
            return math.comb(modes * order + train.inputs + degree, degree)

        orders = (1, 2) if self.history > 1 else (1,)
        choices = sorted(product(ladder((1, 2, 3, 4, 6, 8, 12, 16), train.modes), orders, (1, 2, 3)), key=terms)
        for modes, order, degree in (one for one in choices if one[2] == 1 or terms(one) <= _MOST_TERMS):
            state, target = np.hstack([rate[:, :modes] for rate in rates[:order]]), rates[order][:, :modes]
            spread, speed = (np.maximum(np.sqrt(np.mean(one**2, axis=0)), 1e-12) for one in (state, target))
            for threshold in (1e-1, 1e-2, 1e-3, 1e-4):
                model = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=1e-3), pysindy.PolynomialLibrary(degree))
                with warnings.catch_warnings(action="ignore"):  # of emptied equations, which the search judges
                    model.fit(state / spread, t=1.0, x_dot=target / speed, u=inputs)
                weights = model.coefficients().T * speed
                active = weights.any(axis=1)
                equation = _Equation(
                    _factors(model.feature_library.powers_, degree)[:, active], weights[active], spread
                )
                settings = {"modes": modes, "order": order, "degree": degree, "threshold": threshold}
                yield Candidate(equation.free_run, settings, int(np.count_nonzero(weights)))


def _factors(powers: np.ndarray, degree: int) -> np.ndarray:
    """Each term as the indices (degree, terms) of its factors, where the index after the last variable is a one."""
    return np.array([np.repeat(np.arange(len(row) + 1), [*row, degree - sum(row)]) for row in powers]).T


@dataclass
class _Equation:
    """PySINDy's equation for whole batches: its own `simulate` would leave no time for a search."""

    factors: np.ndarray
    weights: np.ndarray
    spread: np.ndarray

    def rate(self, state: np.ndarray, u: np.ndarray) -> np.ndarray:
        variables = np.concatenate([state / self.spread, u, np.ones((len(u), 1))], axis=1)
        highest = variables[:, self.factors].prod(axis=1) @ self.weights
        return np.concatenate([state[:, highest.shape[1] :], highest], axis=1)

    def free_run(self, past: np.ndarray, u: np.ndarray) -> np.ndarray:
        modes, horizon = self.weights.shape[1], u.shape[1] - past.shape[1]
        window = past[:, -STENCIL:, :modes]
        state = np.hstack(derivatives(window, len(self.spread) // modes))
        states = runge_kutta(self.rate, state, u[:, past.shape[1] - window.shape[1] + window.shape[1] // 2 :])
        return np.stack(states[-horizon:], axis=1)[..., :modes]
