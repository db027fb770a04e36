"""Multiple shooting for a template: Levenberg-Marquardt on its unknowns and on the first state of each piece.

The pieces' states are eliminated by a Schur complement, so a step costs the same however short the pieces are. Any
`Observation` may stand between the states and the channels.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from flare.dynamics.forcing import input_pieces
from flare.dynamics.fused import Pass
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers.marquardt import minimise
from flare.identify.solvers.template.compiled import Evaluation, compiled
from flare.identify.solvers.template.delays import delay_slope, late_inputs
from flare.identify.solvers.template.form import Template
from flare.identify.solvers.template.normal import ArrowNormal
from flare.identify.solvers.template.observation import Channels, Observation, Projection, without_spikes

# A piece whose error is this many times the spread of the data has blown up.
_BLOWN_UP = 1e3
# The most that one step changes the logarithm of a logarithmic constant.
_LONGEST_STEP = 2.0
# The descent is taken up again, so many times in all, if joining pieces lowers the loss to this share.
_RESCUES, _RESCUED = 3, 0.9


class Effort(NamedTuple):
    """The most iterations for one horizon, the gain in loss at which they end, and the most samples compared.

    With `states_only` the template stays as it is, and otherwise the constants in `held` do. `caution` shortens the
    steps while the error is large: about 0.1 suits a wild guess. With `robust`, cells whose residuals are spikes at the
    start count less, or not at all.
    """

    iterations: int = 20
    tolerance: float = 1e-3
    samples: int = 20_000
    states_only: bool = False
    caution: float = 0.0
    robust: bool = False
    held: tuple[str, ...] = ()


@dataclass(frozen=True)
class Solution:
    """A template with the `states` (segments, length, n) that follow `segments`, in pieces of `horizon` samples.

    `error` is relative to the spread of the responses, and infinite if the template blows up. `weights` (channels,)
    multiplies the errors in the user's units. By default the channels count as in the problem's scaling.
    `observation` gives the channels that the template has no expression for.
    """

    template: Template
    segments: Segments
    states: np.ndarray
    horizon: int
    error: float = math.inf
    weights: np.ndarray | None = None
    observation: Observation = field(default_factory=Observation)


class Point(NamedTuple):
    """The unknowns with their run, and the decoder that suits it best: `weights` on the features of `projection`."""

    unknowns: np.ndarray
    starts: np.ndarray
    run: Pass
    outputs: Evaluation
    projection: Projection | None
    weights: np.ndarray
    residuals: np.ndarray
    loss: float


class Shooting:
    """The least-squares problem of a solution's template on pieces of its horizon, less the pieces that blow up.

    Attributes:
        start: The point of the solution itself. None if most of its pieces blow up.
    """

    def __init__(self, problem: IdentificationProblem, solution: Solution, effort: Effort) -> None:
        template, segments = solution.template, solution.segments
        self.problem, self.solution, self.effort = problem, solution, effort
        self.compiled, length = compiled(template, problem.inputs), min(solution.horizon, segments.length)
        offsets = np.linspace(0, segments.length - length, math.ceil(segments.length / length)).astype(int)
        self._segment = np.repeat(np.arange(len(segments)), len(offsets))[:, None]
        self._sample = np.tile(offsets, len(segments))[:, None] + np.arange(length)
        self.stride = max(1, min(round(self._sample.size / effort.samples), length // 16))
        self.channels = Channels(problem, template, solution.observation, segments, solution.states, solution.weights)
        low, high = np.nanmin(solution.states, (0, 1)), np.nanmax(solution.states, (0, 1))
        self._middle, self._reach = (low + high) / 2, np.where(high > low, _BLOWN_UP * (high - low), np.inf)
        self._trust: np.ndarray | float = 1.0
        free = [template.constants[name] for name in template.free]
        spare = len(template.unknowns) - len(free)
        self._low, self._high = (
            np.array([one[at] for one in free] + [end] * spare) for at, end in ((1, -np.inf), (2, np.inf))
        )
        self._logarithmic = np.array([one.logarithmic for one in free] + [False] * spare, bool)
        self._held = np.array([name in effort.held for name in template.free] + [False] * spare, bool)
        self._held |= effort.states_only
        self._penalty, self._scale = np.zeros((len(self._low),) * 2), np.zeros(len(self._low) + len(template.states))
        self._forcing: tuple[list[float], np.ndarray] | None = None
        self.start = self._first_point()
        if self.start and effort.robust:
            self._trust = without_spikes(self.start.residuals, self.weight)
            self.start = self.point(self.start.unknowns, self.start.starts)
        if self.start and template.functions and template.smoothing:
            self._penalty = self._roughness(self.linearise(self.start).scale)
            self.start = self.point(self.start.unknowns, self.start.starts)

    @property
    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """The segment (pieces, 1) and the samples (pieces, length) of each piece."""
        return self._segment, self._sample

    @property
    def compared(self) -> tuple[np.ndarray, np.ndarray]:
        """The segment (pieces, 1) and the sample (pieces, samples) of each row of the residuals."""
        return self._segment, self._sample[:, :: self.stride]

    @property
    def weight(self) -> np.ndarray:
        """(pieces, samples, channels or 1), by which the residuals have been multiplied."""
        return self.channels.weight[self.compared] * self._trust

    def inputs(self, point: Point) -> np.ndarray:
        """(pieces, length, inputs), after their dead times."""
        return self._delayed(self._lags(point.unknowns))[self._segment, self._sample]

    def solve(self, damping: float = 1e-3) -> Solution:
        """The solution at the nearest minimum. `damping` is that of the first step."""
        if not self.start:
            return replace(self.solution, error=math.inf)
        iterations, tolerance, *_ = self.effort
        point, floor = self.start, self.problem.rtol**2
        for _ in range(_RESCUES if iterations else 0):
            descended = minimise(point, self.linearise, self.move, iterations, floor, tolerance, damping)
            point = self._continued(descended)
            if not point.loss + floor < _RESCUED * (descended.loss + floor):
                break
        return self.solution_at(point)

    def solution_at(self, point: Point) -> Solution:
        states = self.solution.states.copy()
        states[self._segment, self._sample] = point.run.path
        template = self.solution.template.with_unknowns(point.unknowns)
        error = math.sqrt(np.mean(point.residuals**2) + self.channels.rest)
        return replace(self.solution, template=template, states=states, error=error)

    def point(self, unknowns: np.ndarray, starts: np.ndarray, substeps: int | None = None) -> Point:
        steps, channels, weight = substeps or self.solution.template.substeps, self.channels, self.weight
        values = self.compiled.values(unknowns)
        run = Pass(self.compiled.plan, values, starts, self._pieces(unknowns), self.problem.dt, steps, keep=True)
        path, lost = run.path[:, :: self.stride], ~np.isfinite(run.path[:, -1]).all(1)
        variables = np.concatenate([path, self.solution.segments.u[self.compared]], axis=2)
        outputs, misses = Evaluation(self.compiled.outputs, rows(variables), unknowns), channels.values[self.compared]
        written = misses[..., : len(channels.scale)]
        written -= outputs.values.reshape(written.shape) * channels.scale
        residuals, projection, weights = misses * weight, None, np.zeros(0)
        if channels.projected:
            lost |= ~(np.abs(path - self._middle) <= self._reach).all((1, 2)) | ~np.isfinite(residuals).all((1, 2))
        if channels.projected and not lost.any():
            projection = channels.projection(rows(path), self.compared, rows(weight))
            weights = projection.weights(rows(residuals))
            residuals -= (projection.features @ weights).reshape(residuals.shape) * weight
        elif channels.projected:
            residuals[:] = 0.0
        residuals[lost] = np.inf
        loss = np.vdot(residuals, residuals) / residuals.size + channels.rest + unknowns @ self._penalty @ unknowns
        loss = float(loss) if np.isfinite(loss) else math.inf
        return Point(unknowns, starts, run, outputs, projection, weights, residuals, loss)

    def slopes(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the channels (rows, channels, n) by the states, and of the expressions by the unknowns."""
        channels, n = self.channels, point.starts.shape[1]
        by_variables, by_unknowns = (part * channels.scale[:, None] for part in point.outputs.slopes())
        if not point.projection:
            return by_variables[..., :n], by_unknowns
        by_states = channels.slopes(rows(point.run.path[:, :: self.stride]), point.projection, point.weights)
        by_states[:, : len(channels.scale)] = by_variables[..., :n]
        return by_states, by_unknowns

    def jacobian(self, point: Point) -> np.ndarray:
        """The derivatives (pieces, samples, channels, unknowns + n) of the weighted channels, with the decoder held."""
        (pieces, n), chain = point.starts.shape, self.compiled.slopes(point.unknowns)
        by_states, by_unknowns = self.slopes(point)
        tangents = rows(rows(point.run.tangents(self.stride))) @ block_diag(chain, np.eye(n))
        weight = rows(self.weight)[..., None]
        jacobian = (by_states * weight) @ tangents.reshape(len(by_states), n, -1)
        written = by_unknowns.shape[1]
        jacobian[:, :written, : chain.shape[1]] += by_unknowns * weight[:, :written]
        return jacobian.reshape(pieces, -1, *jacobian.shape[1:])

    def normal(self, point: Point, jacobian: np.ndarray) -> ArrowNormal:
        """The plain normal equations for a `jacobian`, whose last columns are those of the first states."""
        (pieces, n), columns, count = point.starts.shape, jacobian.shape[-1], point.residuals.size
        flat = jacobian.reshape(pieces, -1, columns)
        hessian = flat.transpose(0, 2, 1) @ flat / count
        gradient = (point.residuals.reshape(pieces, 1, -1) @ flat)[:, 0] / count
        overlaps = point.projection.overlaps(jacobian) if point.projection else np.zeros((pieces, 0, columns))
        scale = np.einsum("kii->i", hessian) / np.where(np.arange(columns) < columns - n, 1, pieces)
        return ArrowNormal(hessian, gradient, scale, np.ones(columns - n, bool), overlaps / math.sqrt(count))

    def linearise(self, point: Point) -> ArrowNormal:
        """The normal equations of the loss, in the logarithms of the logarithmic constants."""
        (pieces, n), p = point.starts.shape, len(point.unknowns)
        hessian, gradient, _, _, overlaps = self.normal(point, self.jacobian(point))
        hessian[0, :p, :p] += self._penalty
        gradient[0, :p] -= self._penalty @ point.unknowns
        pull = gradient[:, :p].sum(0)
        held = ((point.unknowns <= self._low) & (pull < 0)) | ((point.unknowns >= self._high) & (pull > 0))
        held |= self._held
        unit = np.concatenate([self.units(point.unknowns), np.ones(n)])
        hessian, gradient = hessian * unit * unit[:, None], gradient * unit
        diagonal = np.einsum("kii->i", hessian) / np.where(np.arange(p + n) < p, 1, pieces)
        # As Moré does, so that a constant which stops mattering does not fly off; but with a fading memory.
        self._scale = np.maximum(diagonal, self._scale / 4)
        # A state that the outputs hardly show, or a scale, moves by its own size only to explain much of the loss.
        sizes = np.mean(point.run.path[:, :: self.stride] ** 2, axis=(0, 1)) * pieces
        own = np.arange(p, p + n)
        hessian[:, own, own] += self.effort.caution * point.loss / np.where(sizes > 0, sizes, np.inf)
        hessian[0, range(p), range(p)] += self.effort.caution * point.loss * self._logarithmic
        return ArrowNormal(hessian, gradient, self._scale, ~held, overlaps * unit)

    def units(self, unknowns: np.ndarray) -> np.ndarray:
        """The change of each unknown for a small step of one."""
        return np.where(self._logarithmic, unknowns, 1.0)

    def move(self, point: Point, step: np.ndarray) -> Point:
        shared, own = np.split(step, [len(point.unknowns)])
        factors = np.exp(np.clip(shared, -_LONGEST_STEP, _LONGEST_STEP))
        unknowns = np.where(self._logarithmic, point.unknowns * factors, point.unknowns + shared)
        return self.point(np.clip(unknowns, self._low, self._high), point.starts + own.reshape(point.starts.shape))

    def _continued(self, point: Point) -> Point:
        """With each piece begun where the one before ends, if that is better: its own state may sit in a dead zone."""
        follows = self._sample[:, 0] > 0
        if not follows.any():
            return point
        starts = np.where(follows[:, None], np.roll(point.run.path[:, -1], 1, axis=0), point.starts)
        own, other = (np.sum(one.residuals**2, axis=(1, 2)) for one in (point, self.point(point.unknowns, starts)))
        better = other < own
        return self.point(point.unknowns, np.where(better[:, None], starts, point.starts)) if better.any() else point

    def _first_point(self) -> Point | None:
        unknowns = self.solution.template.unknowns
        point = self.point(unknowns, self.solution.states[self._segment, self._sample[:, :1]][:, 0])
        if (kept := (np.abs(point.residuals) < _BLOWN_UP).all((1, 2))).all():
            return point
        self._segment, self._sample, self._forcing = self._segment[kept], self._sample[kept], None
        return self.point(unknowns, point.starts[kept]) if kept.mean() > 0.5 else None

    def _roughness(self, curvatures: np.ndarray) -> np.ndarray:
        """The matrix of the penalty on each spline's second differences."""
        template = self.solution.template
        blocks = [np.zeros((len(template.free),) * 2)]
        for spline in template.functions.values():
            size, first = len(spline.coefficients), sum(map(len, blocks))
            differences = np.diff(np.eye(size), 2, axis=0)
            blocks.append(template.smoothing * curvatures[first : first + size].mean() * differences.T @ differences)
        return block_diag(*(block for block in blocks if block.size))

    def _lags(self, unknowns: np.ndarray) -> list[float]:
        """The dead time of each input, in samples."""
        template = self.solution.template
        values = template.values | dict(zip(template.free, unknowns.tolist(), strict=False)) if template.delays else {}
        return [round(values[name] / self.problem.dt, 9) if name else 0.0 for name in template.delays]

    def _pieces(self, unknowns: np.ndarray) -> np.ndarray:
        """The inputs after their dead times as cubics, followed by their derivatives by the fitted dead times."""
        lags, interpolation = self._lags(unknowns), self.solution.template.interpolation
        if self._forcing is None or self._forcing[0] != lags:
            segments = self.solution.segments
            slopes = [delay_slope(segments, at, lags[at], interpolation) for at in self.compiled.lagged]
            u = np.dstack([self._delayed(lags), *(slope / self.problem.dt for slope in slopes)])
            self._forcing = lags, input_pieces(u, interpolation)[self._segment, self._sample[:, :-1]]
        return self._forcing[1]

    def _delayed(self, lags: list[float]) -> np.ndarray:
        return late_inputs(self.solution.segments, lags, self.solution.template.interpolation)


@np.errstate(all="ignore")
def polish(problem: IdentificationProblem, solution: Solution, effort: Effort | None = None) -> Solution:
    """The solution at the nearest minimum, on its own horizon. With no iterations, this only finds its error."""
    return Shooting(problem, solution, effort or Effort()).solve()
