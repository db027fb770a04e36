"""The modes of a structure under random forcing that was not logged, by stochastic subspace identification.

Canonical variate analysis of the past against the future gives the states. Their regression gives the poles, of which
the resonances become the equation. The others only colour the forcing.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flare.dynamics.equation import Equation
from flare.dynamics.library import Polynomial
from flare.identify import config
from flare.identify.families.base import Abandoned, ModelFamily
from flare.identify.problem import IdentificationProblem
from flare.identify.readout import Budget, model_of
from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.trials import Fit, Spec, Trial
from flare.identify.validation import validation_error

# The samples of the past and of the future, the leading modes that are used, and the most states.
_PAST, _MODES, _MOST_STATES = 12, 8, 24
# A resonance is damped less than this, has at least so many periods in the data, and this share of the motion.
_RESONANT, _FEWEST_PERIODS, _LEAST_SHARE = 0.25, 30, 1e-3
# The forcing is random if products of the states take less than this share off what the states leave of the future.
_DETERMINED = 0.1
_FINDING = {
    "code": "ambient",
    "grade": "fair",
    "reason": "The forcing is random and was not logged. The modes are found, but a forecast only rings down.",
    "advice": "Read the modes, or follow the response with the observer. To forecast far, log what drives it.",
}


class Ambient(ModelFamily):
    """Frequencies, damping ratios and shapes from the responses alone, as in operational modal analysis."""

    def skipped(self, problem: IdentificationProblem) -> str | None:
        return super().skipped(problem) or problem.restriction

    def propose(self, problem: IdentificationProblem, finished: Sequence[Trial]) -> Iterable[Spec]:
        suits = not problem.inputs and max(len(y) for y, _ in problem.train) > 40 * _PAST
        return [Spec("modes under random forcing", {}, config.QUICK)] * suits

    def fit(self, problem: IdentificationProblem, spec: Spec, warm_start: Fit | None, deadline: float) -> Fit | None:
        whole = Segments.cut(problem.train, config.LONGEST_STRETCH, 8)
        states = _canonical_states(whole.y[..., :_MODES])
        segments = whole.after(_PAST - 1).first(states.shape[1])
        poles, paths = _resonances(states, segments.y)
        poles /= problem.dt
        equation = Equation(
            Polynomial(1), len(poles), 2, 0, problem.dt, substeps=int(4 * abs(poles).max() * problem.dt) + 1
        )
        coefficients = np.vstack([0 * poles.real, np.diag(-(abs(poles) ** 2)), np.diag(2 * poles.real)])
        equation.assign(coefficients, coefficients != 0)
        budget = Budget.of(problem, len(poles))._replace(linear_decoder=True)
        moving = np.dstack([paths.real, (paths * poles).real])
        model = model_of(problem, equation, moving, segments, min(_PAST, problem.history), budget=budget)
        if validation_error(problem, model) < config.UNFORECAST:
            raise Abandoned("the responses can be forecast, so their forcing is not random")
        return Fit(
            model, 1.0, white=True, summary="modes under random forcing", notes={"random": True}, findings=(_FINDING,)
        )


def _canonical_states(y: np.ndarray) -> np.ndarray:
    """(segments, samples, states): the combinations of the past that correlate significantly with the future."""
    spans = sliding_window_view(y - y.mean((0, 1)), 2 * _PAST, axis=1)
    past, future = (_white(rows(part).reshape(len(rows(part)), -1)) for part in np.split(spans, 2, axis=3))
    axes, correlations, _ = np.linalg.svd(past.T @ future / len(past))
    by_chance = 1.3 * (np.sqrt(past.shape[1]) + np.sqrt(future.shape[1])) / np.sqrt(len(past))
    states = past @ axes[:, : np.clip(np.sum(correlations > by_chance), 2, _MOST_STATES)]
    leading, ahead = states[:, :6].T, rows(spans)[..., _PAST + 2]
    products = [
        np.prod(some, 0) for degree in (0, 2, 3) for some in combinations_with_replacement(leading, degree) if some
    ]
    linear, curved = (ahead - one @ least_squares(one, ahead) for one in (states, np.column_stack([states, *products])))
    if curved.var() / (1 - len(products) / len(ahead)) < (1 - _DETERMINED) * linear.var():
        raise Abandoned("the motion is nonlinear, and not random")
    return states.reshape(len(y), -1, states.shape[1])


def _white(values: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(values.T @ values / len(values))
    kept = variances > 1e-10 * variances[-1]
    return values @ (axes[:, kept] / np.sqrt(variances[kept]))


def _resonances(states: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poles per sample, slowest first, and their complex paths, turned so that each shape is nearly real."""
    roots, vectors = np.linalg.eig(least_squares(rows(states[:, :-1]), rows(states[:, 1:])).T)
    poles, paths = np.log(roots.astype(complex)), states @ np.linalg.inv(vectors).T
    shapes = least_squares(rows(states), rows(y)).T @ vectors
    shares = 2 * np.sum(abs(shapes) ** 2, axis=0) * rows(paths).var(0) / rows(y).var(0).sum()
    resonant = (poles.real < 0) & (-poles.real < _RESONANT * abs(poles)) & (poles.imag < 0.95 * np.pi)
    kept = np.flatnonzero(
        resonant & (poles.imag * len(rows(y)) > 2 * np.pi * _FEWEST_PERIODS) & (shares > _LEAST_SHARE)
    )
    if not len(kept):
        raise Abandoned("the responses show no resonance")
    kept = kept[np.argsort(poles.imag[kept])]
    paths = paths[..., kept] * np.exp(0.5j * np.angle(np.sum(shapes[:, kept] ** 2, axis=0)))
    return poles[kept], paths / paths.real.std((0, 1))
