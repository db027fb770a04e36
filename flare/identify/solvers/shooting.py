"""Gauss-Newton through the rollout: the equation and each segment's first state, fitted to the decoded responses.

No encoder takes part, so noise on the responses does not bias the coefficients. The decoder is linear in its
weights and is solved for at every point (variable projection), which leaves the coordinates free to straighten.
"""

from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from torch import Tensor

from flare.dynamics.equation import Equation
from flare.dynamics.forcing import input_pieces
from flare.identify.regression import smooth_map
from flare.identify.segments import Segments, rows
from flare.identify.simulation import Simulation, active_values, as_matrix
from flare.identify.solvers.marquardt import Normal, minimise, out_of_time


@dataclass(frozen=True)
class Estimate:
    """An equation with the states `starts` (segments, n) from which it follows `segments`.

    `lead` holds the samples just before the segments as they were cut, if an encoder needed those for the starts.
    """

    equation: Equation
    segments: Segments
    starts: np.ndarray
    feedthrough: bool = False
    error: float = np.inf
    lead: Segments | None = None

    @cached_property
    def pieces(self) -> np.ndarray:
        return input_pieces(self.segments.u, self.equation.interpolation)

    @cached_property
    def simulation(self) -> Simulation:
        return Simulation(self.equation, active_values(self.equation), self.starts, self.pieces)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def only(self, kept: np.ndarray) -> "Estimate":
        return self if kept.all() else replace(self, segments=self.segments[kept], starts=self.starts[kept])

    def with_coefficients(self, coefficients: np.ndarray | Tensor, mask: np.ndarray | None = None) -> "Estimate":
        equation = deepcopy(self.equation)
        equation.assign(coefficients, mask)
        return replace(self, equation=equation)


class Effort(NamedTuple):
    """The size of a fit: the samples and the modes compared, the decoder's features, and when to stop.

    `exact` is the relative error below which further gains do not matter.
    """

    samples: int
    modes: int
    features: int
    iterations: int
    tolerance: float
    exact: float


class _Point(NamedTuple):
    values: np.ndarray
    starts: np.ndarray
    simulation: Simulation
    z: np.ndarray
    features: np.ndarray
    factor: np.ndarray
    weights: np.ndarray
    residual: np.ndarray
    loss: float


class Shooting:
    """The least-squares problem for the first `length` samples of the segments of a fit, which must stay bounded."""

    def __init__(self, fit: Estimate, effort: Effort, length: int | None = None) -> None:
        self.effort, self.length = effort, length or fit.segments.length
        self.pieces = fit.pieces[:, : self.length - 1]
        self.stride = max(1, round(len(fit.segments) * self.length / effort.samples))
        y, u = (
            rows(part[:, : self.length : self.stride]) for part in (fit.segments.y[..., : effort.modes], fit.segments.u)
        )
        self.weight = np.repeat(fit.segments.weight, len(y) // len(fit.segments))[:, None]
        self.y = y * self.weight
        self.direct = (u - u.mean(0)) / (u.std(0) + 1e-300) if fit.feedthrough else u[:, :0]
        self.energy = np.sum(((y - y.mean(0)) * self.weight) ** 2)
        z = self._coordinates(
            fit.equation, Simulation(fit.equation, active_values(fit.equation), fit.starts, self.pieces)
        )
        self.basis = smooth_map(z, y, effort.features, effort.exact, self.direct, weight=self.weight[:, 0]).basis

    def solve(self, fit: Estimate, iterations: int | None = None, damping: float = 1e-4) -> Estimate:
        """The fit at the nearest minimum. Its error is infinite if it blows up from the outset."""
        point = self._point(fit.equation, active_values(fit.equation), fit.starts)
        if point is None:
            return replace(fit, error=np.inf)

        def move(point: _Point, step: np.ndarray) -> _Point | None:
            count = len(point.values)
            return self._point(
                fit.equation, point.values + step[:count], point.starts + step[count:].reshape(point.starts.shape)
            )

        iterations = self.effort.iterations if iterations is None else iterations
        point = minimise(point, self._linearise, move, iterations, self.effort.exact**2, self.effort.tolerance, damping)
        solved = fit.with_coefficients(as_matrix(fit.equation, point.values))
        return replace(solved, starts=point.starts, error=float(np.sqrt(point.loss)))

    def normal(self, fit: Estimate) -> Normal:
        """The normal equations, for the relative squared error, in the active coefficients and then the starts."""
        point = self._point(fit.equation, active_values(fit.equation), fit.starts)
        assert point is not None
        return self._linearise(point)

    def segment_errors(self, fit: Estimate) -> np.ndarray:
        point = self._point(fit.equation, active_values(fit.equation), fit.starts)
        assert point is not None
        return np.sqrt((point.residual**2).reshape(len(fit.starts), -1).mean(1))

    def _coordinates(self, equation: Equation, simulation: Simulation) -> np.ndarray:
        return rows(simulation.path[:, :: self.stride, : equation.dimension])

    def _point(self, equation: Equation, values: np.ndarray, starts: np.ndarray) -> _Point | None:
        simulation = Simulation(equation, values, starts, self.pieces, keep=True)
        if not simulation.bounded.all():
            return None
        z = self._coordinates(equation, simulation)
        features = np.concatenate([self.basis.values(z), self.direct], axis=1)
        features *= self.weight
        gram = features.T @ features
        gram.flat[:: len(gram) + 1] += 1e-11 * gram.diagonal() + 1e-11 * len(z)
        factor = cholesky(gram, lower=True, check_finite=False)
        weights = cho_solve((factor, True), features.T @ self.y, check_finite=False)
        residual = self.y - features @ weights
        return _Point(
            values,
            starts,
            simulation,
            z,
            features,
            factor,
            weights,
            residual,
            np.vdot(residual, residual) / self.energy,
        )

    def _linearise(self, point: _Point) -> Normal:
        (segments, n), count, size = point.starts.shape, len(point.values), len(self.basis)
        tangents = rows(point.simulation.tangents(self.stride))
        slopes = self.basis.slopes(point.z, point.features[:, :size] / self.weight, point.weights[:size])
        slopes *= self.weight[..., None]
        orthonormal = solve_triangular(point.factor, point.features.T, lower=True, check_finite=False)

        # With the decoder held, each segment couples the coefficients with its own start only.
        flat = tangents.reshape(segments, -1, count + n)
        pulled = slopes.transpose(0, 2, 1)
        blocks = flat.transpose(0, 2, 1) @ ((pulled @ slopes) @ tangents).reshape(flat.shape)
        gradients = ((pulled @ point.residual[..., None]).reshape(segments, 1, -1) @ flat)[:, 0]
        hessian, gradient = assemble(blocks, gradients, count)
        scale = hessian.diagonal().copy()

        # What the decoder's weights can absorb is taken out.
        modes = self.y.shape[1]
        by_values = np.zeros((len(orthonormal), modes * count))
        for at in range(0, len(slopes), 256):
            jacobian = slopes[at : at + 256] @ tangents[at : at + 256, :, :count]
            by_values += orthonormal[:, at : at + 256] @ jacobian.reshape(len(jacobian), -1)
        jacobian = (slopes @ tangents[..., count:]).reshape(segments, -1, modes * n)
        by_starts = orthonormal.reshape(len(orthonormal), segments, -1).transpose(1, 0, 2) @ jacobian
        by_starts = by_starts.reshape(segments, -1, n).transpose(1, 0, 2).reshape(-1, segments * n)
        absorbed = np.concatenate([by_values.reshape(len(by_starts), count), by_starts], axis=1)
        hessian -= absorbed.T @ absorbed
        return Normal(hessian / self.energy, gradient / self.energy, scale / self.energy)


def assemble(blocks: np.ndarray, gradients: np.ndarray, shared: int) -> tuple[np.ndarray, np.ndarray]:
    """One system from those of the segments, each in the `shared` unknowns followed by unknowns of its own."""
    own = blocks.shape[1] - shared
    hessian = np.zeros((shared + len(blocks) * own,) * 2)
    hessian[:shared, :shared] = blocks[:, :shared, :shared].sum(0)
    for index, block in enumerate(blocks):
        at = slice(shared + index * own, shared + (index + 1) * own)
        hessian[at, :shared], hessian[:shared, at] = block[shared:, :shared], block[:shared, shared:]
        hessian[at, at] = block[shared:, shared:]
    return hessian, np.concatenate([gradients[:, :shared].sum(0), gradients[:, shared:].ravel()])


def lengthen(fit: Estimate, effort: Effort, first: int, hopeless: float = np.inf) -> Estimate:
    """Solve on the `first` samples of the segments, and then on twice as many until they are used in full.

    A segment that blows up or goes astray is dropped, since it would pull the rest to a false minimum. If most do,
    as under chaos, the result is the last fit that held, on shortened segments. The error is infinite if there is
    none, or once it passes `hopeless`.
    """
    held, count, before = replace(fit, error=np.inf), len(fit.starts), None
    for length in np.geomspace(first, fit.segments.length, 1 + int(np.ceil(np.log2(fit.segments.length / first)))):
        if out_of_time() and np.isfinite(held.error):
            break
        length = round(length)
        run = Simulation(fit.equation, active_values(fit.equation), fit.starts, fit.pieces[:, : length - 1])
        reach = np.nan_to_num(np.abs(run.path[..., : fit.equation.dimension]).max((1, 2)), nan=np.inf)
        kept = run.bounded & (reach <= 10 * np.median(reach) + 10)
        if kept.sum() < 0.4 * count:
            break
        fit = fit.only(kept)
        problem = Shooting(fit, effort, length)
        fit = problem.solve(fit)
        errors = problem.segment_errors(fit)
        if before is not None:
            kept = errors < 4 * np.maximum(before[kept], max(np.median(errors), 10 * effort.exact))
            if not kept.all():
                fit, errors = fit.only(kept), errors[kept]
                fit = Shooting(fit, effort, length).solve(fit)
        if fit.error > hopeless:
            return replace(fit, error=np.inf)
        if fit.error > max(5 * held.error, 0.1):
            break
        held, before = replace(fit, segments=fit.segments.first(length)), errors
    return held
