"""Multiple shooting for a template: Levenberg-Marquardt on its unknowns and on the first state of each piece.

The pieces' states are eliminated by a Schur complement, so a step costs the same however short the pieces are.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from flare.dynamics.forcing import delay_taps, input_pieces
from flare.dynamics.fused import Pass
from flare.identify.problem import IdentificationProblem
from flare.identify.segments import Segments, rows
from flare.identify.solvers.marquardt import Normal, minimise
from flare.identify.solvers.template.compiled import Evaluation, compiled
from flare.identify.solvers.template.form import Template

# A piece whose error is this many times the spread of the data has blown up.
_BLOWN_UP = 1e3
# The most that one step changes the logarithm of a logarithmic constant.
_LONGEST_STEP = 2.0
# The step, in samples, of the difference that gives the derivative by a dead time.
_LAG_STEP = 1e-4
# Keeps the elimination of a state that the outputs do not show well posed, relative to that state's mean curvature.
_RIDGE = 1e-12
# The descent is taken up again, so many times in all, if joining pieces lowers the loss to this share.
_RESCUES, _RESCUED = 3, 0.9


class Effort(NamedTuple):
    """The most iterations for one horizon, the gain in loss at which they end, and the most samples compared.

    With `states_only`, the template stays as it is. `caution` shortens the steps while the error is large:
    about 0.1 suits a wild guess.
    """

    iterations: int = 20
    tolerance: float = 1e-3
    samples: int = 20_000
    states_only: bool = False
    caution: float = 0.0


@dataclass(frozen=True)
class Solution:
    """A template with the `states` (segments, length, n) that follow `segments`, in pieces of `horizon` samples.

    `error` is relative to the spread of the responses, and infinite if the template blows up. `weights` (channels,)
    multiplies the errors in the user's units. By default the channels count as in the problem's scaling.
    """

    template: Template
    segments: Segments
    states: np.ndarray
    horizon: int
    error: float = math.inf
    weights: np.ndarray | None = None


class Point(NamedTuple):
    unknowns: np.ndarray
    starts: np.ndarray
    run: Pass
    outputs: Evaluation
    residuals: np.ndarray
    loss: float


class ArrowNormal(Normal):
    """Normal equations for each piece: `hessian` (pieces, p + n, p + n) in p shared unknowns and n of its own.

    `scale` is (2, p + n): the diagonal that damping is relative to, and which unknowns may move.
    """

    shared: int

    def reduced(self, damping: float = 0.0) -> tuple[Normal, np.ndarray]:
        """The equations of the shared unknowns, and `[a, b]` (pieces, n, p + 1) for the own steps `b - a @ step`."""
        p, (scale, moving) = self.shared, self.scale
        size = np.sqrt(scale[p:]) + 1e-150
        own = self.hessian[:, p:, p:] / size / size[:, None] + (damping + _RIDGE) * np.eye(len(size))
        coupling = np.concatenate([self.hessian[:, p:, :p], self.gradient[:, p:, None]], axis=2) / size[:, None]
        response = np.linalg.solve(own, coupling)
        absorbed = rows(coupling)[:, :p].T @ rows(response)
        hessian = (self.hessian[:, :p, :p].sum(0) - absorbed[:, :p]) * moving[:p] * moving[:p, None]
        gradient = (self.gradient[:, :p].sum(0) - absorbed[:, p]) * moving[:p]
        return Normal(hessian, gradient, scale[:p]), response / size[:, None]

    def step(self, damping: float) -> np.ndarray:
        normal, response = self.reduced(damping)
        step = normal.step(damping) if self.shared else normal.gradient
        return np.concatenate([step, (response[..., -1] - response[..., :-1] @ step).ravel()])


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
        channels = [index for index, text in enumerate(template.outputs) if text]
        self._x = problem.responses(segments.y)[..., channels]
        weights = 1 / problem.scaling.scale.numpy() if solution.weights is None else solution.weights
        weight = segments.weight[:, None, None] * weights[channels]
        self._weight = weight / (np.sqrt(np.mean(((self._x - self._x.mean((0, 1))) * weight) ** 2)) + 1e-300)

        free = [template.constants[name] for name in template.free]
        spare = len(template.unknowns) - len(free)
        self._low, self._high = (
            np.array([one[at] for one in free] + [end] * spare) for at, end in ((1, -np.inf), (2, np.inf))
        )
        self._logarithmic = np.array([one.logarithmic for one in free] + [False] * spare, bool)
        self._penalty, self._scale = np.zeros((len(self._low),) * 2), np.zeros(len(self._low) + len(template.states))
        self._forcing: tuple[list[float], np.ndarray] | None = None
        self.start = self._first_point()
        if self.start and template.functions and template.smoothing:
            self._penalty = self._roughness(self.linearise(self.start).scale[0])
            self.start = self.point(self.start.unknowns, self.start.starts)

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
        states = self.solution.states.copy()
        states[self._segment, self._sample] = point.run.path
        template, error = self.solution.template.with_unknowns(point.unknowns), math.sqrt(np.mean(point.residuals**2))
        return replace(self.solution, template=template, states=states, error=error)

    def point(self, unknowns: np.ndarray, starts: np.ndarray, substeps: int | None = None) -> Point:
        steps, at = substeps or self.solution.template.substeps, (self._segment, self._sample[:, :: self.stride])
        values = self.compiled.values(unknowns)
        run = Pass(self.compiled.plan, values, starts, self._pieces(unknowns), self.problem.dt, steps, keep=True)
        variables = np.concatenate([run.path[:, :: self.stride], self.solution.segments.u[at]], axis=2)
        outputs, x = Evaluation(self.compiled.outputs, rows(variables), unknowns), self._x[at]
        residuals = (x - outputs.values.reshape(x.shape)) * self._weight[self._segment[:, 0]]
        residuals[~np.isfinite(run.path[:, -1]).all(1)] = np.inf
        loss = np.vdot(residuals, residuals) / residuals.size + unknowns @ self._penalty @ unknowns
        return Point(unknowns, starts, run, outputs, residuals, float(loss) if np.isfinite(loss) else math.inf)

    def jacobian(self, point: Point) -> np.ndarray:
        """The derivatives (pieces, samples, channels, unknowns + n) of the weighted outputs."""
        (pieces, n), chain = point.starts.shape, self.compiled.slopes(point.unknowns)
        by_variables, by_unknowns = point.outputs.slopes()
        tangents = by_variables[..., :n] @ rows(point.run.tangents(self.stride))
        jacobian = (rows(tangents) @ block_diag(chain, np.eye(n))).reshape(len(tangents), tangents.shape[1], -1)
        jacobian[..., : chain.shape[1]] += by_unknowns
        return jacobian.reshape(pieces, -1, *jacobian.shape[1:]) * self._weight[self._segment[:, 0], ..., None]

    def linearise(self, point: Point) -> ArrowNormal:
        """The normal equations of the loss, in the logarithms of the logarithmic constants."""
        (pieces, n), p, count = point.starts.shape, len(point.unknowns), point.residuals.size
        jacobian = self.jacobian(point).reshape(pieces, -1, p + n)
        hessian = jacobian.transpose(0, 2, 1) @ jacobian / count
        gradient = (point.residuals.reshape(pieces, 1, -1) @ jacobian)[:, 0] / count
        hessian[0, :p, :p] += self._penalty
        gradient[0, :p] -= self._penalty @ point.unknowns
        pull = gradient[:, :p].sum(0)
        held = ((point.unknowns <= self._low) & (pull < 0)) | ((point.unknowns >= self._high) & (pull > 0))
        held |= self.effort.states_only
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
        normal = ArrowNormal(hessian, gradient, np.array([self._scale, np.concatenate([~held, np.ones(n)])]))
        normal.shared = p
        return normal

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

    def _pieces(self, unknowns: np.ndarray) -> np.ndarray:
        """The inputs after their dead times as cubics, followed by their derivatives by the fitted dead times."""
        template, dt = self.solution.template, self.problem.dt
        values = template.values | dict(zip(template.free, unknowns.tolist(), strict=False)) if template.delays else {}
        lags = [round(values[name] / dt, 9) if name else 0.0 for name in template.delays]
        if self._forcing is None or self._forcing[0] != lags:
            u = self._delayed(lags)
            if lagged := self.compiled.lagged:
                later = self._delayed([lag + _LAG_STEP for lag in lags])
                u = np.concatenate([u, (later - u)[..., lagged] / (_LAG_STEP * dt)], axis=2)
            self._forcing = lags, input_pieces(u, template.interpolation)[self._segment, self._sample[:, :-1]]
        return self._forcing[1]

    def _delayed(self, lags: list[float]) -> np.ndarray:
        segments = self.solution.segments
        if not any(lags):
            return segments.u
        assert segments.source
        late, times = np.zeros(segments.u.shape), np.arange(segments.length)
        for column, lag in enumerate(lags):
            for back, weight in delay_taps(lag, self.solution.template.interpolation).items():
                for row, (recording, first) in zip(late, segments.places, strict=True):
                    row[:, column] += (
                        weight * segments.source[recording][1][np.maximum(first + times - back, 0), column]
                    )
        return late


@np.errstate(all="ignore")
def polish(problem: IdentificationProblem, solution: Solution, effort: Effort | None = None) -> Solution:
    """The solution at the nearest minimum, on its own horizon. With no iterations, this only finds its error."""
    return Shooting(problem, solution, effort or Effort()).solve()
