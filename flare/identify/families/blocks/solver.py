"""Output-error fits of an LFR by Levenberg-Marquardt, with a free first state for each segment."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from flare.dynamics.forcing import Interpolation, input_pieces
from flare.dynamics.lanes import WIDE
from flare.identify.families.blocks.kernel import run
from flare.identify.families.blocks.system import System
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments
from flare.identify.solvers.marquardt import Normal, minimise
from flare.identify.solvers.modal import standardised
from flare.identify.solvers.shooting import assemble

# A segment is this many paces long, or this share of the samples, within these bounds. Slow states show only in long
# ones, and in short ones a mode that slowly grows from a free first state would pass for dynamics.
_PACES, _SHARE, _LENGTH = 60, 0.2, (1000, 8192)
# Each segment adds its first state to the unknowns.
_MOST_SEGMENTS = 32
# Beyond this many unknowns, the Gauss-Newton matrix is summed in single precision.
_MANY_UNKNOWNS = 192
# Unknowns that have next to no effect yet are damped as if they had this share of the median effect.
_LEAST_SCALE = 1e-2
# A Runge-Kutta step may span this many time constants or radians of the fastest mode.
_LONGEST_STEP, _MOST_SUBSTEPS = 1.3, 6


@dataclass(frozen=True, eq=False)
class Data:
    """Training segments with channels `y` in the problem's scale, and inputs `u = (segments.u - centre) * factor`.

    Attributes:
        independent: About how many independent samples the segments hold.
        floor: The loss below which gains do not matter.
    """

    segments: Segments
    y: np.ndarray
    u: np.ndarray
    centre: np.ndarray
    factor: np.ndarray
    interpolation: Interpolation
    independent: float
    floor: float

    @cached_property
    def pieces(self) -> np.ndarray:
        last = input_pieces(self.u[:, [-1, -1]], "hold")
        return np.concatenate([input_pieces(self.u, self.interpolation), last], axis=1)

    @cached_property
    def weight(self) -> np.ndarray:
        """(segments,), so that the sum of the squared weighted residuals is the squared relative error."""
        weight = self.segments.weight
        return weight / np.sqrt(weight**2 @ self.y.var(1).sum(1) * self.y.shape[1] + 1e-300)

    @property
    def samples(self) -> int:
        return self.y.shape[0] * self.y.shape[1]


@lru_cache(maxsize=4)
def data_of(problem: IdentificationProblem, samples: int, interpolation: Interpolation) -> Data:
    """About so many training samples. All such excerpts share their units."""
    longest = int(np.clip(max(_PACES * problem.pace, _SHARE * samples), *_LENGTH))
    length = Segments.cut(problem.train, min(longest, samples), 1).length
    # Evenly, so that even a few segments come from recordings of all amplitudes.
    every = Segments.cut(problem.train, length, problem.samples)
    count = int(np.clip(round(samples / length), 1, min(_MOST_SEGMENTS, len(every))))
    segments = Segments.at(problem.train, every.places[(2 * np.arange(count) + 1) * len(every) // (2 * count)], length)
    scaling = problem.scaling
    y = (problem.responses(segments.y) - scaling.mean.numpy()) / scaling.scale.numpy()
    centre, useful = scaling.input_mean.numpy(), standardised(problem.segments.u)[1] > 0
    factor = useful / scaling.input_scale.numpy()
    independent = len(segments) * length / max(2.0, problem.pace)
    return Data(
        segments, y, (segments.u - centre) * factor, centre, factor, interpolation, independent, problem.rtol**2
    )


class Fitted(NamedTuple):
    """A system on some data, with its squared relative error, and its `path`: states, arguments and outputs."""

    system: System
    loss: float
    path: np.ndarray

    @property
    def error(self) -> float:
        return math.sqrt(self.loss)

    @property
    def states(self) -> np.ndarray:
        return self.path[..., : self.system.n]

    def argument(self, j: int) -> np.ndarray:
        return self.path[..., self.system.n + j].ravel()


class _Point(NamedTuple):
    values: np.ndarray
    splines: np.ndarray
    starts: np.ndarray
    path: np.ndarray
    misfit: float
    loss: float


class OutputError:
    """The least-squares problem in the entries `free` of a system's matrix, its splines and its first states.

    Splines pay for their second differences (P-splines), by as much as a prior of unit spread on those would charge.
    """

    def __init__(self, data: Data, system: System, free: np.ndarray | None = None, splines: bool = True) -> None:
        self._data, self._system = data, system
        mask, inner = system.mask, system.n + system.q
        rows, columns = np.nonzero(mask)
        firsts = np.concatenate([[0], mask.sum(1).cumsum()])
        places = np.cumsum([0, *map(len, system.splines)])
        firsts, middles, sources = (
            one.astype(np.uint32) for one in (firsts, firsts[:-1] + mask[:, :inner].sum(1), columns)
        )
        self._layout = (firsts, middles, sources, np.array(system.shapes, np.int64), places)
        self._free = np.flatnonzero((mask if free is None else free)[mask])
        self._owner = np.repeat(np.arange(system.q), np.diff(places))[: None if splines else 0]
        coefficients = [len(mask) + self._owner, mask.shape[1] + np.arange(len(self._owner))]
        unknowns = np.hstack([[rows[self._free], columns[self._free]], coefficients])
        self._unknowns = np.ascontiguousarray(unknowns.T, np.uint32)
        whole = self._owner[2:] == self._owner[:-2]
        bends = np.diff(np.eye(len(self._owner)), 2, axis=0)[whole]
        self._roughness = bends.T @ bends / data.independent
        self.first = self._point(system.matrix[mask], np.concatenate([np.zeros(0), *system.splines]), system.starts)

    def solve(self, iterations: int, tolerance: float, damping: float = 1e-3) -> Fitted:
        point = self.first
        if math.isfinite(point.loss):
            point = minimise(point, self.normal, self._move, iterations, self._data.floor, tolerance, damping)
        return Fitted(self._system_of(*point[:3]), point.misfit, point.path)

    @property
    def precision(self) -> float:
        """About the relative rounding error of the Gauss-Newton matrix."""
        return 1e-9 if len(self._unknowns) + self._system.n > _MANY_UNKNOWNS else 1e-11

    def moved(self, step: np.ndarray, mask: np.ndarray) -> System:
        """The system after a step from `first`, with only the paths in `mask`."""
        system = self._system_of(*self._stepped(self.first, step))
        return replace(system, matrix=system.matrix * mask, mask=mask.copy())

    def normal(self, point: _Point) -> Normal:
        """The Gauss-Newton equations in the free entries, the splines' coefficients, and each first state."""
        data, shared, n = self._data, len(self._unknowns), self._system.n
        count, (_, length, outputs) = shared + n, data.y.shape
        jacobian = np.empty((length, outputs, -(-count // WIDE), WIDE), np.float32)
        blocks, gradients, path = [], [], np.empty_like(point.path[0])
        for index, weight in enumerate(data.weight):
            self._run(point.values, point.splines, point.starts, index, path, jacobian)
            slopes = jacobian.reshape(length * outputs, -1)[:, :count]
            slopes = slopes if count > _MANY_UNKNOWNS else slopes.astype(np.float64)
            residual = (data.y[index] - path[:, n + self._system.q :]).ravel().astype(slopes.dtype)
            blocks.append(weight**2 * (slopes.T @ slopes))
            gradients.append(weight**2 * (residual @ slopes))
        hessian, gradient = assemble(np.array(blocks, float), np.array(gradients, float), shared)
        at, scale = slice(len(self._free), shared), hessian.diagonal().copy()
        if len(self._owner):
            scale[at] = (np.bincount(self._owner, scale[at]) / np.maximum(np.bincount(self._owner), 1))[self._owner]
            hessian[at, at] += point.misfit * self._roughness
            gradient[at] -= point.misfit * self._roughness @ point.splines
        scale[:shared] = np.maximum(scale[:shared], _LEAST_SCALE * np.median(scale[:shared]) if shared else 0)
        scale[shared:] = np.maximum(scale[shared:], _LEAST_SCALE * scale[shared:].mean())
        return Normal(hessian, gradient, scale)

    def _run(
        self, values: np.ndarray, splines: np.ndarray, starts: np.ndarray, index: int, path: np.ndarray, out: np.ndarray
    ) -> bool:
        pieces, substeps, start = self._data.pieces[index], self._system.substeps, starts[index].copy()
        return run(self._layout, values, splines, pieces, 1.0, substeps, start, self._unknowns, path, out)

    def _point(self, values: np.ndarray, splines: np.ndarray, starts: np.ndarray) -> _Point:
        data, nothing = self._data, np.empty((0, 0, 0, WIDE), np.float32)
        path = np.zeros((*data.y.shape[:2], len(self._system.mask)))
        if not all(self._run(values, splines, starts, index, one, nothing) for index, one in enumerate(path)):
            return _Point(values, splines, starts, path, math.inf, math.inf)
        residual = data.y - path[..., self._system.outputs]
        misfit = float(data.weight**2 @ np.einsum("ijk,ijk->i", residual, residual))
        rough = splines @ self._roughness @ splines if len(self._owner) else 0.0
        return _Point(values, splines, starts, path, misfit, misfit * math.exp(min(rough, 100.0)))

    def _stepped(self, point: _Point, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, splines, shared = point.values.copy(), point.splines.copy(), len(self._unknowns)
        values[self._free] += step[: len(self._free)]
        splines[: len(self._owner)] += step[len(self._free) : shared]
        return values, splines, point.starts + step[shared:].reshape(point.starts.shape)

    def _move(self, point: _Point, step: np.ndarray) -> _Point:
        return self._point(*self._stepped(point, step))

    def _system_of(self, values: np.ndarray, splines: np.ndarray, starts: np.ndarray) -> System:
        matrix = np.zeros(self._system.mask.shape)
        matrix[self._system.mask] = values
        return replace(
            self._system, matrix=matrix, starts=starts, splines=(*np.split(splines, self._layout[4][1:])[:-1],)
        )


def solve(data: Data, system: System, iterations: int, tolerance: float = 1e-3, damping: float = 1e-3) -> Fitted:
    """The least output error near `system`, in all that it uses."""
    return OutputError(data, system).solve(iterations, tolerance, damping)


def moved_to(data: Data, system: System, before: Segments | None) -> Fitted:
    """The system on other data, with its first states fitted. `before` are the segments that it has them for."""
    known = {} if before is None else dict(zip(map(tuple, before.places.tolist()), system.starts, strict=True))
    starts = np.array([known.get(tuple(place), np.zeros(system.n)) for place in data.segments.places.tolist()])
    return OutputError(data, replace(system, starts=starts), np.zeros_like(system.mask), splines=False).solve(5, 1e-2)


def tidied(fit: Fitted, sizes: list[int] | None = None) -> System:
    """The same system in good numbers: states of unit spread, knots that fill the data, and short enough steps.

    `sizes` gives the splines other numbers of coefficients.
    """
    system, n = fit.system, fit.system.n
    if not math.isfinite(fit.loss):
        return system
    for j in system.fitted:
        system = system.regridded(j, fit.argument(j), sizes[j] if sizes else len(system.splines[j]))
    system = system.in_basis(np.diag(fit.states.std((0, 1)) + 1e-9))
    matrix, inner = fit.system.matrix, n + system.q
    slopes = np.zeros((2, system.q))
    for j in range(system.q):
        low, high = np.quantile(fit.argument(j), [0.01, 0.99])
        v = np.linspace(low, high + 1e-9, 20)
        slopes[:, j] = np.quantile(np.gradient(fit.system.function(j, v), v), [0, 1])
    local = [matrix[:n, :n] + matrix[:n, n:inner] * one @ matrix[n:inner, :n] for one in slopes]
    fastest = np.abs(np.linalg.eigvals(np.array(local))).max()
    return replace(system, substeps=int(np.clip(np.ceil(fastest / _LONGEST_STEP), 1, _MOST_SUBSTEPS)))
