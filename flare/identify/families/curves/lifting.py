"""Inputs lifted to B-splines of one or two of them, perhaps times a third, and the choice among such liftings."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.regression import ridge
from flare.identify.segments import Segments, rows

# The coefficients of a curve, and those along each side of a surface.
_SIZES = {1: (8, 14, 24), 2: (6, 10)}
# The part of a surface that a further product of two curves must explain.
_LEAST_PRODUCT = 2e-3


class Lifting(NamedTuple):
    """The product of the `splines`' bases of the inputs `curved`, times the input `factor`, and the other inputs."""

    curved: tuple[int, ...]
    splines: tuple[Spline, ...]
    factor: int | None
    plain: tuple[int, ...]

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The lifted inputs (..., features) for `u` (..., inputs). The `plain` inputs are last."""
        flat = u.reshape(-1, u.shape[-1])
        features = np.ones((len(flat), 1)) if self.factor is None else flat[:, [self.factor]]
        for at, spline in zip(self.curved, self.splines, strict=True):
            features = (features[:, :, None] * spline.basis(flat[:, at])[:, None]).reshape(len(flat), -1)
        return np.hstack([features, flat[:, self.plain]]).reshape(*u.shape[:-1], -1)

    def terms(self, weights: np.ndarray, first: int) -> tuple[dict[str, float], dict[str, Spline]]:
        """`lifting(u) @ weights` as terms with their coefficients, and the functions in them, counted from `first`."""
        count = len(weights) - len(self.plain)
        terms = {f"u{at + 1}": float(weight) for at, weight in zip(self.plain, weights[count:], strict=True)}
        products = [[weights[:count]]]
        if len(self.curved) == 2:
            left, sizes, right = np.linalg.svd(weights[:count].reshape(len(self.splines[0].coefficients), -1))
            products = [[left[:, k] * sizes[k], right[k]] for k in np.flatnonzero(sizes > _LEAST_PRODUCT * sizes[0])]
        functions: dict[str, Spline] = {}
        for product in products:
            calls, size = [] if self.factor is None else [f"u{self.factor + 1}"], 1.0
            for at, spline, values in zip(self.curved, self.splines, product, strict=True):
                name, peak = f"f{first + len(functions)}", np.abs(values).max() + 1e-300
                functions[name] = spline._replace(coefficients=tuple((values / peak).tolist()))
                calls.append(f"{name}(u{at + 1})")
                size *= peak
            terms["*".join(calls)] = float(size)
        return terms, functions


def likeliest(problem: IdentificationProblem, segments: Segments) -> Lifting | None:
    """The lifting that best foretells the next sample, if it leaves clearly less than the plain inputs do."""
    y = segments.y[..., : min(problem.modes, 2 * config.COMPARED_MODES)]

    def misfit(lifted: np.ndarray) -> float:
        drives = rows(lifted[:, 1:] + lifted[:, :-1])
        known = np.hstack([rows(y[:, :-1]), drives / (np.abs(drives).max(0) + 1e-300)])
        return math.log(ridge(known, rows(np.diff(y, axis=1)), 0.0).error + 1e-300)

    costs = {one: misfit(one(segments.u)) + config.ELEMENT_PRICE * len(one.curved) for one in _all(problem, segments)}
    best = min(costs, key=costs.__getitem__, default=None)
    return best if best and costs[best] < misfit(segments.u) + math.log(1 - config.PROMISING) else None


def _all(problem: IdentificationProblem, segments: Segments) -> Iterator[Lifting]:
    u = rows(segments.u)
    varied = [at for at in problem.drives[: config.MOST_PORTS] if len(np.unique(u[:, at])) > config.CURVE_SIZE]
    for curved in [*combinations(varied, 1), *combinations(varied, 2)]:
        others = [at for at in range(problem.inputs) if at not in curved]
        for size in _SIZES[len(curved)]:
            splines = tuple(Spline(float(u[:, at].min()), float(u[:, at].max()), (0.0,) * size) for at in curved)
            for factor in [None, *others[: config.MOST_PORTS]]:
                yield Lifting(curved, splines, factor, tuple(at for at in others if at != factor))
