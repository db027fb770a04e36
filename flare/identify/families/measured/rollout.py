"""A draft fitted by multiple shooting."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from flare.dynamics.fused import Pass, Plan
from flare.identify import config
from flare.identify.families.measured import tolerances
from flare.identify.families.measured.draft import Draft, midway
from flare.identify.families.measured.observations import Observations
from flare.identify.families.measured.terms import Points
from flare.identify.solvers.marquardt import minimise
from flare.identify.validation import is_white


@dataclass(frozen=True)
class Rollout:
    """The solutions `path` (segments, length, n) of a draft along some data. They are NaN after a blow-up."""

    draft: Draft
    data: Observations
    path: np.ndarray
    substeps: int

    @cached_property
    def residuals(self) -> np.ndarray:
        far = tolerances.FARTHEST * self.data.spread
        misses = self.data.x - self.path[..., : self.data.columns]
        return np.where(np.abs(misses) < far, misses, far)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which segments stay near the data."""
        return (self.residuals < tolerances.FARTHEST * self.data.spread).all((1, 2))

    @cached_property
    def variances(self) -> np.ndarray:
        return np.mean(self.residuals**2, axis=(0, 1)) + self.data.floor**2

    @property
    def loss(self) -> float:
        """The geometric mean of the columns' relative squared errors, which maximum likelihood minimises."""
        return float(np.exp(np.log(self.variances / self.data.spread**2).mean()))

    @property
    def white(self) -> bool:
        """Whether every column is left with noise, or with nothing that is worth explaining."""
        loud = self.variances > 2 * self.data.floor**2
        quiet = (self.variances < (config.LOUDEST_NOISE * self.data.spread) ** 2).all()
        return bool(quiet and (not loud.any() or is_white((self.residuals / np.sqrt(self.variances))[..., loud])))

    @cached_property
    def points(self) -> Points:
        """The variables halfway between the samples. A segment that blew up repeats one that did not."""
        rows = np.where(self.bounded, np.arange(len(self.path)), self.bounded.argmax())
        return self.draft.points(midway(self.path[rows]), self.data.midway_inputs[rows])


class _Point(NamedTuple):
    values: np.ndarray
    run: Pass
    rollout: Rollout

    @property
    def loss(self) -> float:
        return self.rollout.loss


class _Normal(NamedTuple):
    hessian: np.ndarray
    gradient: np.ndarray
    count: int

    def step(self, damping: float) -> np.ndarray:
        k, h, g = self.count, self.hessian, self.gradient[..., None]
        own = h[:, k:, k:] + np.eye(h.shape[1] - k) * (damping * h[:, k:, k:] + 1e-300)
        solved = np.linalg.solve(own, np.concatenate([h[:, k:, :k], g[:, k:]], axis=2))
        reduced = (np.concatenate([h[:, :k, :k], g[:, :k]], axis=2) - h[:, :k, k:] @ solved).sum(0)
        size = np.sqrt(h[:, :k, :k].sum(0).diagonal()) + 1e-150
        step = np.linalg.solve(reduced[:, :k] / size / size[:, None] + damping * np.eye(k), reduced[:, k] / size) / size
        return np.concatenate([step, (solved[..., k] - solved[..., :k] @ step).ravel()])


def fitted(draft: Draft, data: Observations, guide: np.ndarray) -> Rollout:
    """The nearest minimum of the loss. `guide` (segments, length, n) is about the path, and gives the first states."""
    terms, (coefficients, mask) = draft.terms, draft.matrix
    names = [[f"k{at}_{index}" for index in range(len(term.constants))] for at, term in enumerate(terms)]
    constants = {name: value for own, term in zip(names, terms) for name, value in zip(own, term.constants)}
    points = draft.points(guide[:, 1:], data.midway_inputs)
    plan = Plan([term.spelled(own) for term, own in zip(terms, names)], list(points), mask, draft.order, constants)
    substeps, active = draft.substeps(points, data.dt), int(mask.sum())
    low, high = np.array([(-math.inf, math.inf)] * active + [one for term in terms for one in term.bounds]).T

    def point(values: np.ndarray, starts: np.ndarray) -> _Point:
        values = np.clip(values, low, high)
        run = Pass(plan, values, starts, data.pieces, data.dt, substeps, keep=True)
        return _Point(values, run, Rollout(draft, data, run.path, substeps))

    def linearise(at: _Point) -> _Normal:
        weights, residuals = at.rollout.variances**-0.5, at.rollout.residuals
        near = np.logical_and.accumulate((residuals < tolerances.FARTHEST * data.spread).all(2), axis=1)
        slopes = at.run.tangents(1)[:, :, : data.columns] * weights[:, None]
        slopes[~near] = 0.0
        slopes = slopes.reshape(len(slopes), -1, slopes.shape[3])
        pulled = slopes.transpose(0, 2, 1)
        return _Normal(pulled @ slopes, (pulled @ (residuals * weights).reshape(len(slopes), -1, 1))[..., 0], len(low))

    def move(at: _Point, step: np.ndarray) -> _Point:
        return point(at.values + step[: len(low)], at.run.path[:, 0] + step[len(low) :].reshape(len(guide), -1))

    first = point(np.concatenate([coefficients.T[mask.T], plan.inner]), guide[:, 0])
    best = minimise(first, linearise, move, tolerances.STEPS, 0.0, tolerances.TOLERANCE, 1e-7)
    coefficients.T[mask.T], inner = best.values[:active], iter(best.values[active:].tolist())
    moved = {term: term._replace(constants=tuple(islice(inner, len(term.constants)))) for term in terms}
    rows = tuple(tuple(moved[term] for term in row) for row in draft.rows)
    weights = tuple(coefficients[[terms.index(term) for term in row], at] for at, row in enumerate(draft.rows))
    return replace(best.rollout, draft=Draft(draft.order, rows, weights))
