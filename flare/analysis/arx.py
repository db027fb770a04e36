"""A quick linear model of one response, by which offsets and changes are told before any search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter, lfiltic

# The share of the signals' power that is added to them as a penalty.
_RIDGE = 1e-9


class Arx(NamedTuple):
    """`y[k] = regressors(y, u)[k] @ weights + intercept`, with an intercept for each piece that it was fitted to."""

    lags: int
    weights: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def fit(cls, pieces: Sequence[tuple[np.ndarray, np.ndarray]], lags: int) -> "Arx":
        """Least squares on pairs of a response (T,) and inputs (T, inputs), all of about unit spread."""
        tables = [np.column_stack([regressors(y, u, lags), y[lags:]]) for y, u in pieces]
        means = np.array([table.mean(0) for table in tables])
        gram = sum((table - mean).T @ (table - mean) for table, mean in zip(tables, means, strict=True))
        ridge = _RIDGE * sum(map(len, tables)) * np.eye(means.shape[1] - 1)
        weights = np.linalg.solve(np.asarray(gram)[:-1, :-1] + ridge, np.asarray(gram)[:-1, -1])
        return cls(lags, weights, means @ np.append(-weights, 1))

    @property
    def levels(self) -> np.ndarray:
        """Where each piece would come to rest without input."""
        return self.intercepts / (1 - self.weights[: self.lags].sum())

    @np.errstate(all="ignore")
    def misses(self, y: np.ndarray, u: np.ndarray, piece: int = 0) -> np.ndarray:
        """The errors (T - lags,) of a free run from the first samples, with the intercept of that `piece`."""
        poles = np.append(1, -self.weights[: self.lags][::-1])
        forced = regressors(y, u, self.lags)[:, self.lags :] @ self.weights[self.lags :] + self.intercepts[piece]
        run = lfilter([1], poles, forced, zi=lfiltic([1], poles, y[: self.lags][::-1]))[0]
        return np.nan_to_num(y[self.lags :] - run, nan=1e30).clip(-1e30, 1e30)


def regressors(y: np.ndarray, u: np.ndarray, lags: int) -> np.ndarray:
    """For each sample from `lags` on: the responses before it, oldest first, and the inputs up to it."""
    inputs = sliding_window_view(u, lags + 1, axis=0)
    return np.hstack([sliding_window_view(y[:-1], lags), inputs.reshape(len(inputs), inputs[0].size)])


def standardised(parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Arrays (T, ...) with zero mean and unit spread over all of them."""
    whole = np.concatenate(parts, dtype=float)
    mean, spread = whole.mean(0), whole.std(0)
    return [(part - mean) / np.where(spread > 0, spread, 1.0) for part in parts]
