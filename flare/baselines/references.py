"""Two simple forecasts that any model should beat. They need no optional library."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from flare.baselines.base import Baseline
from flare.baselines.reduced import Candidate, Reduced, Series, as_batch, ladder
from flare.data.trajectories import Trajectories

_LAGS = (1, 2, 3, 5, 8, 16, 32, 48)
_PENALTIES = (1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
_WORK = 2e10  # multiplications that the normal equations may take


class Hold(Baseline):
    """The last sample of the history, repeated."""

    def fit(self, train: Trajectories, val: Trajectories, history: int, seconds: float = 0) -> None:
        """There is nothing to learn."""

    def forecast(self, history: np.ndarray, u: np.ndarray) -> np.ndarray:
        past, inputs = as_batch(history, u)
        future = np.repeat(past[:, -1:], inputs.shape[1] - past.shape[1], axis=1)
        return future if np.ndim(u) == 3 else future[0]


class Linear(Reduced):
    """A ridge ARX model with feed-through and offset, on POD coefficients.

    The number of modes, the lags (up to 48, and at most the history) and the penalty are chosen on free runs over the
    validation data. The work is bounded, at a few seconds, whatever the size of the data.
    """

    most_modes = 32
    most_values = 10**8

    def fit(self, train: Trajectories, val: Trajectories, history: int, seconds: float = np.inf) -> None:
        super().fit(train, val, history, seconds)

    def candidates(self, train: Series, val: Series, seconds: float) -> Iterator[Candidate]:
        most = min(self.history, _LAGS[-1])
        channels = train.modes + train.inputs
        starts = train.starts(most + 1, most=min(60_000, int(_WORK / ((most + 1) * channels) ** 2)))
        y, u = train.cut(starts, most + 1)
        table = np.c_[np.concatenate([y / train.spread, u], axis=2).reshape(len(y), -1), np.ones(len(y))]
        # Errors are scored relative to each recording's size, so the strong ones must not decide the fit alone.
        sizes = [max(math.sqrt(one.var(axis=0).sum()), 0.1) for one in train.y]
        table /= np.repeat(sizes, [len(one) for one in train.y])[starts, None]
        products = table.T @ table / len(table)
        columns = np.arange((most + 1) * channels).reshape(most + 1, channels)
        for modes in ladder((4, 12), train.modes) if train.modes > 8 else [train.modes]:
            for lags in ladder(_LAGS, most):
                used = np.r_[columns[-lags - 1 : -1, :modes].flat, columns[-lags - 1 :, train.modes :].flat, -1]
                gram, moments = products[np.ix_(used, used)], products[np.ix_(used, columns[-1, :modes])]
                for penalty in _PENALTIES:
                    try:
                        weights = cho_solve(cho_factor(gram + penalty * np.eye(len(used))), moments)
                    except np.linalg.LinAlgError:
                        continue
                    rollout = partial(_free_run, weights, lags, train.spread[:modes])
                    yield Candidate(rollout, {"modes": modes, "lags": lags, "penalty": penalty})


def _free_run(weights: np.ndarray, lags: int, spread: np.ndarray, past: np.ndarray, u: np.ndarray) -> np.ndarray:
    modes, u = len(spread), u[:, past.shape[1] - lags :]
    horizon = u.shape[1] - lags
    feedback, forcing = weights[: lags * modes], weights[lags * modes : -1].reshape(lags + 1, -1, modes)
    forced = weights[-1] + sum(u[:, lag : lag + horizon] @ forcing[lag] for lag in range(lags + 1))
    y = np.concatenate([past[:, -lags:, :modes] / spread, forced], axis=1)
    flat = y.reshape(len(y), -1)
    for step in range(horizon):
        y[:, lags + step] += flat[:, step * modes : (step + lags) * modes] @ feedback
    return y[:, lags:] * spread
