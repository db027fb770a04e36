"""Ridge ARX models on the leading POD modes, whose rank, lags and penalty are chosen by cross-validated free runs.

On short or disturbed recordings many choices validate alike, and which of them is first is luck. So the best few are
kept, and their forecasts are averaged.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve

from flare.dynamics.jit import compiled
from flare.identify.segments import Series
from flare.identify.solvers.marquardt import out_of_time

_RANKS = (1, 2, 3, 4, 6, 9, 12, 16, 24, 32)
_LAGS = (1, 2, 3, 5, 8, 16, 32, 48)
# Relative to the variance of the leading mode and of each input, so that weak modes are shrunk most.
_PENALTIES = (1e-12, 1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
# These bound the work: the states and the regressors of one model, the states of all, and the samples of free runs.
_MOST_STATES, _MOST_REGRESSORS, _MOST_STATES_IN_ALL = 320, 520, 640
_LONGEST_RUN, _RUN_SAMPLES, _SHORTEST_RUN = 1500, 6000, 8
# At most so many models are averaged, whose errors lie within this factor of the least.
_MEMBERS, _NEAR = 8, 1.1
# A longer past is tried while one of the last two has cut the error by this factor.
_GAIN = 0.99


class Choice(NamedTuple):
    rank: int
    lags: int
    penalty: float


class Arx(NamedTuple):
    """`y[k] = sum(a[i] @ y[k - 1 - i]) + sum(b[i] @ u[k - i]) + e @ extra[k - 1]`, for the leading modes."""

    a: np.ndarray
    b: np.ndarray
    e: np.ndarray

    @property
    def transition(self) -> np.ndarray:
        """The state matrix of its observer form."""
        lags, rank, _ = self.a.shape
        matrix = np.eye(lags * rank, k=rank)
        matrix[:, :rank] = self.a.reshape(-1, rank)
        return matrix


class _Regression(NamedTuple):
    """For one number of lags: each recording's regressors, and each fold's normal equations."""

    tables: list[np.ndarray]
    grams: np.ndarray
    moments: np.ndarray


@compiled
def _add_feedback(weights, y, rank):  # type: ignore[no-untyped-def]
    """Turn the flat forced part `y`, which begins with the history, into the free run."""
    size = weights.shape[1]
    for start in range(0, len(y) - size, rank):
        past = y[start : start + size]
        for mode in range(rank):
            total = 0.0
            for index in range(size):
                total += weights[mode, index] * past[index]
            y[start + size + mode] += total


class CrossValidation:
    """The search among ARX models.

    Args:
        series: Scaled responses, and inputs of unit spread.
        extra: For each recording, further regressors (samples, count) that act one sample later. The last is a
            constant, and is not penalised.
        folds: For each recording, the fold of each sample.
        history: The most lags.
    """

    def __init__(self, series: Series, extra: list[np.ndarray], folds: list[np.ndarray], history: int) -> None:
        self._series, self._extra, self._folds = series, extra, folds
        self._count = 1 + max(one.max() for one in folds)
        self._modes, self._inputs = series[0][0].shape[1], series[0][1].shape[1]
        self._sizes = [max(math.sqrt(y.var(0).sum()), 0.1) for y, _ in series]
        self._lags = [lags for lags in _LAGS if lags == 1 or (lags <= history and self._ranks(lags))]
        self._runs = self._held_out_runs()
        self._regressions: dict[int, _Regression] = {}
        self.errors: dict[Choice, float] = {}

    def best(self) -> list[Arx]:
        """The stable models that forecast the folds best, each fitted to all of them."""
        least = [math.inf, math.inf]
        for lags in self._lags:
            seeds = [Choice(self._ranks(lags)[-1], lags, penalty) for penalty in _PENALTIES[1::3]]
            least.append(min(least[-1], self._descend(min(seeds, key=self._error))))
            if (lags >= 8 and least[-1] > _GAIN * least[-3]) or out_of_time():
                break
        members: list[Arx] = []
        bar, states = math.inf, 0
        for choice in sorted(self.errors, key=self._error)[: 4 * _MEMBERS]:
            states += choice.rank * choice.lags
            if self._error(choice) >= bar or len(members) == _MEMBERS or states > _MOST_STATES_IN_ALL:
                break
            model = self._model(choice)
            if np.abs(np.linalg.eigvals(model.transition)).max() < 1:
                members.append(model)
                bar = min(bar, _NEAR * self._error(choice))
            else:
                states -= choice.rank * choice.lags
        return members

    def _ranks(self, lags: int) -> list[int]:
        """The ranks that so many lags leave room for."""
        room = min(_MOST_REGRESSORS, sum(max(0, len(y) - lags) for y, _ in self._series)) - (lags + 1) * self._inputs
        most = min(self._modes, _RANKS[-1], min(room, _MOST_STATES) // lags)
        if most < 1:
            return [1] if lags == 1 else []
        return [*(rank for rank in _RANKS if rank < most), most]

    def _descend(self, choice: Choice) -> float:
        """The least error that steps in rank and penalty lead to."""
        while (better := min([choice, *self._neighbours(choice)], key=self._error)) != choice:
            choice = better
        return self._error(choice)

    def _neighbours(self, choice: Choice) -> Iterator[Choice]:
        ranks = self._ranks(choice.lags)
        at = ranks.index(choice.rank)
        yield from (choice._replace(rank=rank) for rank in ranks[max(0, at - 2) : at + 2])
        at = _PENALTIES.index(choice.penalty)
        yield from (choice._replace(penalty=penalty) for penalty in _PENALTIES[max(0, at - 1) : at + 2])

    def _held_out_runs(self) -> list[tuple[int, int, int]]:
        """The recording, the first sample and the end of each free run. Each lies within one fold."""
        runs = []
        for index, fold in enumerate(self._folds):
            for start, end in pairwise(np.flatnonzero(np.diff(fold, prepend=-1, append=-1))):
                edges = np.linspace(start, end, 2 + (end - start) // _LONGEST_RUN).astype(int).clip(self._lags[-1])
                runs += [(index, low, high) for low, high in pairwise(edges) if high - low >= _SHORTEST_RUN]
        samples = sum(high - low for _, low, high in runs)
        kept = np.linspace(0, len(runs) - 1, math.ceil(len(runs) * min(1, _RUN_SAMPLES / max(samples, 1))))
        return [runs[at] for at in kept.astype(int)]

    def _regression(self, lags: int) -> _Regression:
        if lags not in self._regressions:
            rank = self._ranks(lags)[-1]
            tables = [
                _regressors(y[:, :rank], u, extra, lags)
                for (y, u), extra in zip(self._series, self._extra, strict=True)
            ]
            grams = np.zeros((self._count, tables[0].shape[1], tables[0].shape[1]))
            moments = np.zeros((self._count, tables[0].shape[1], rank))
            # Errors are relative to each recording's size, so the strong ones must not decide the fit alone.
            for table, (y, _), fold, size in zip(tables, self._series, self._folds, self._sizes, strict=True):
                for number in np.unique(fold[lags:]):
                    rows = table[fold[lags:] == number]
                    grams[number] += rows.T @ rows / size**2
                    moments[number] += rows.T @ y[lags:][fold[lags:] == number, :rank] / size**2
            weight = grams[:, -1, -1].sum()
            self._regressions[lags] = _Regression(tables, grams / weight, moments / weight)
        return self._regressions[lags]

    def _normal_equations(self, choice: Choice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each fold's Gram matrix and moments, and the penalty on their diagonal."""
        _, grams, moments = self._regression(choice.lags)
        columns, past = np.arange(grams.shape[1]), choice.lags * moments.shape[2]
        used = columns[(columns >= past) | (columns % moments.shape[2] < choice.rank)]
        penalty = np.append(np.full(len(used) - 1, choice.penalty), _PENALTIES[0])
        return grams.take(used, 1).take(used, 2), moments[:, used, : choice.rank], np.diag(penalty)

    def _error(self, choice: Choice) -> float:
        if choice not in self.errors:
            try:
                self.errors[choice] = self._held_out_error(choice)
            except np.linalg.LinAlgError:
                self.errors[choice] = math.inf
        return self.errors[choice]

    def _held_out_error(self, choice: Choice) -> float:
        rank, lags, _ = choice
        grams, moments, penalty = self._normal_equations(choice)
        whole, moment = grams.sum(0) + penalty, moments.sum(0)
        weights = [_solved(whole - gram, moment - own) for gram, own in zip(grams, moments, strict=True)]
        errors, lengths = [], []
        for index, start, end in self._runs:
            y, table = self._series[index][0], self._regression(lags).tables[index]
            feedback, forcing = np.split(weights[self._folds[index][start]], [rank * lags])
            forced = table[start - lags : end - lags, -len(forcing) :] @ forcing
            run = np.concatenate([y[start - lags : start, :rank], forced])
            _add_feedback(np.ascontiguousarray(feedback.T), run.reshape(-1), rank)
            missed = np.sum((run[lags:] - y[start:end, :rank]) ** 2) + np.sum(y[start:end, rank:] ** 2)
            errors.append(math.sqrt(missed / (end - start)) / self._sizes[index])
            lengths.append(end - start)
        error = float(np.average(errors, weights=lengths)) if errors else math.inf
        return error if math.isfinite(error) else math.inf

    def _model(self, choice: Choice) -> Arx:
        rank, lags, _ = choice
        grams, moments, penalty = self._normal_equations(choice)
        weights = _solved(grams.sum(0) + penalty, moments.sum(0))
        a, b, e = np.split(weights, [rank * lags, rank * lags + (lags + 1) * self._inputs])
        return Arx(
            a.reshape(lags, rank, rank)[::-1].transpose(0, 2, 1),
            b.reshape(lags + 1, self._inputs, rank)[::-1].transpose(0, 2, 1),
            e.T,
        )


def _regressors(y: np.ndarray, u: np.ndarray, extra: np.ndarray, lags: int) -> np.ndarray:
    """A row for each sample from `lags` on: past responses and inputs, oldest first, and the extra ones."""
    count = max(0, len(y) - lags)
    rows = sliding_window_view(np.arange(lags + count + 1), lags + 1)[:count]
    past = y[rows[:, :-1]].reshape(count, lags * y.shape[1])
    return np.concatenate([past, u[rows].reshape(count, (lags + 1) * u.shape[1]), extra[rows[:, -2]]], axis=1)


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)
