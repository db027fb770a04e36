"""Linear modes, each driven by its own fitted function of the inputs, as under a heat source that moves."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.dynamics.spline import Spline
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily, Stages
from flare.identify.families.curves.lifting import Lifting, likeliest
from flare.identify.families.linear import long_segments
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, fit_of
from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.selection import Ranking
from flare.identify.simulation import settle_substeps
from flare.identify.solvers.modal import Modal, Modes, stable_poles, standardised
from flare.identify.solvers.realisation import RealForm
from flare.identify.solvers.shooting import Estimate
from flare.identify.trials import Fit, Spec, Trial

_ORDERS = (3, 6, 10, 14, 20, 28, 40)
# More modes count as a gain if they cut the error by this factor.
_GAIN = 0.8
_SAMPLES = 8000
# Gauss-Newton is affordable for so many gains. Beyond, the lifted inputs are reduced to the combinations that act.
_MOST_GAINS = 700


class _State(NamedTuple):
    """What a later fit goes on from. The modes are driven by `lifting(u) @ mixing`."""

    lifting: Lifting
    mixing: np.ndarray
    modes: Modes


class InputCurves(ModelFamily):
    """`z' = A z + f(u)`, where each entry of `f` is a curve of one or two inputs, perhaps times another input."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        ranking = Ranking(problem, finished)
        # With few channels, `blocks` and `elements` fit such curves.
        suits = problem.drives and problem.channels > config.SMALL_ORDER and not (ranking.settled or ranking.short)
        return self.follow(_stages(problem), finished) if suits else []

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        if not (lifting := _lifting(problem)):
            raise Abandoned("no curve of the inputs foretells the responses better than the inputs do")
        segments = long_segments(problem, _SAMPLES)
        return _fitted(problem, segments, _start(segments, lifting, spec.settings["states"]), 8)

    def finish(self, problem: IdentificationProblem, fit: Fit) -> Iterable[Fit]:
        return filter(None, [_fitted(problem, long_segments(problem, 2 * _SAMPLES), fit.state, 10)])


def _stages(problem: IdentificationProblem) -> Stages:
    least = np.inf
    for order in (order for order in _ORDERS if order == _ORDERS[0] or order <= 1.5 * problem.modes):
        states = min(order, problem.scaling.shape[0])
        (trial,) = yield [Spec(f"{states} modes behind curves", {"states": states}, config.GROWING)]
        if not trial.error < _GAIN * least:
            return
        least = trial.error


@lru_cache(maxsize=1)
def _lifting(problem: IdentificationProblem) -> Lifting | None:
    return likeliest(problem, long_segments(problem, _SAMPLES))


def _start(segments: Segments, lifting: Lifting, order: int) -> _State:
    """Dynamic mode decomposition with control, in the leading modes."""
    lifted, y = lifting(segments.u), segments.y[..., :order]

    def regressed(drives: np.ndarray) -> np.ndarray:
        centre, factor = standardised(drives)
        between = ((drives[:, 1:] + drives[:, :-1]) / 2 - centre) * factor
        return least_squares(rows(np.dstack([y[:, :-1], between, np.ones_like(y[:, 1:, :1])])), rows(y[:, 1:]), 1e-5)

    mixing = np.eye(lifted.shape[2])
    if order * len(mixing) > _MOST_GAINS and order < len(mixing):
        mixing = standardised(lifted)[1][:, None] * regressed(lifted)[order:-1]
    weights = regressed(lifted @ mixing)
    roots, vectors = (part.astype(complex) for part in np.linalg.eig(weights[:order].T))
    kept = roots.imag >= 0
    poles, gains = stable_poles(roots[kept]), (weights[order:-1] @ np.linalg.pinv(vectors).T)[:, kept]
    return _State(lifting, mixing, Modes(poles[None], (gains * poles / np.expm1(poles))[None], poles.imag > 0))


def _fitted(problem: IdentificationProblem, segments: Segments, state: _State, iterations: int) -> Fit | None:
    lifting, mixing, modes = state
    way = problem.interpolations[0]
    modal = Modal(
        replace(segments.leading(max(problem.modes, modes.poles.size)), u=lifting(segments.u) @ mixing), way, False
    )
    solution = modal.solve(modes, iterations, 0.01, problem.rtol)
    gains = solution.modes.gains * modal.factor[:, None]
    drives = [f"drive{at}" for at in range(len(modal.factor))]
    sizes = 1 / (modal.factor + 1e-300)
    form = RealForm(solution.modes._replace(gains=gains), -modal.centre @ gains, drives, sizes, solution.z.std((0, 2)))
    weights = mixing @ np.array([form.table.pop(drive) for drive in drives])

    table, functions, n = form.table, dict[str, Spline](), weights.shape[1]
    for row in range(n):
        terms, own = lifting.terms(weights[:, row], len(functions) + 1)
        functions |= own
        for term, value in terms.items():
            table.setdefault(term, np.zeros(n))[row] = value
    sizes = (Polynomial(1), n, 1, problem.inputs, problem.dt)
    plain = Equation(*sizes).terms
    equation = Equation(*sizes, [term for term in table if term not in plain], interpolation=way, functions=functions)
    coefficients = np.array([table.get(term, np.zeros(n)) for term in equation.terms]) / problem.dt
    equation.assign(coefficients, coefficients != 0)
    equation.remarks = [_described(problem, lifting)]

    estimate = Estimate(equation, segments, form.states(solution.starts), False, float(np.sqrt(solution.loss)))
    settle_substeps(equation, estimate.starts, estimate.pieces[:, :300], 0.03 * estimate.error, most=64)
    budget = Budget.of(problem, n)._replace(linear_decoder=True)
    fit = fit_of(problem, estimate, min(problem.history, config.SHORT_WINDOW), False, budget)
    return fit and replace(
        fit,
        state=state._replace(modes=solution.modes),
        extra_size=config.CONSTANT_SIZE * sum(len(one.coefficients) for one in functions.values()),
        summary="linear modes behind fitted curves of the input",
    )


def _described(problem: IdentificationProblem, lifting: Lifting) -> str:
    names = problem.signals.input_names
    times = "" if lifting.factor is None else f", times {names[lifting.factor]!r}"
    return f"Each mode is driven by its own function of {' and '.join(repr(names[at]) for at in lifting.curved)}{times}"
