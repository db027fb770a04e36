"""A few linear modes by vector fitting in the time domain, which is the Steiglitz-McBride iteration in modal form.

A subspace method reads the state from what the past adds to the future input. A smooth input's future tells its past,
so little but noise is left to read. Here each step is a regression on filtered signals, which needs no such thing, and
two real poles may become a pair or the reverse, which a descent on the output error cannot do.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import orth
from scipy.signal import lfilter

from flare.identify.regression import least_squares
from flare.identify.segments import Segments, rows
from flare.identify.solvers.modal import Modes, stable_poles, standardised
from flare.identify.solvers.template.delays import late_inputs

_ITERATIONS = 8
# The poles have settled once none moves by more than this share of its size.
_SETTLED = 0.02


def relocated(segments: Segments, order: int, pace: float) -> Modes:
    """Modes with `order` states in all, from poles that are spread about one radian in `pace` samples."""
    centre, factor = standardised(segments.u)
    weight = segments.weight[:, None, None]
    u = weight * (segments.u - centre) * factor
    y = weight * segments.y
    poles = _spread_poles(order, pace)
    for _ in range(_ITERATIONS):
        before, poles = poles, _next_poles(poles, y, u, weight)
        if len(before) == len(poles) and (np.abs(before - poles) < _SETTLED * np.abs(poles)).all():
            break
    return Modes(poles[None], _gains(poles, y, u, weight)[None], poles.imag > 0)


def dead_times(segments: Segments, order: int, pace: float, columns: Sequence[int], longest: int) -> list[float]:
    """For each input, the lag in samples at which the first regression of `relocated` misses least.

    The inputs `columns` are scanned in turn up to `longest`, coarsely and then finely. The others have no lag.
    """
    weight, poles = segments.weight[:, None, None], _spread_poles(order, pace)
    (centre, factor), y = standardised(segments.u), weight * segments.y
    table = _beyond_decays(poles, np.concatenate([y, _filtered(poles, y)], axis=2))
    lags, stride = [0.0] * segments.u.shape[2], max(1, round(pace / 3), longest // 16)

    def misfit(column: int, lag: int) -> float:
        late = late_inputs(segments, [*lags[:column], lag, *lags[column + 1 :]], "hold")
        filtered = _filtered(poles, weight * (late - centre) * factor)
        forced = _beyond_decays(poles, np.dstack([filtered, np.broadcast_to(weight, (*y.shape[:2], 1))]))
        left = rows((table - forced @ least_squares(forced, table)).reshape(len(table), -1, y.shape[2]).swapaxes(1, 2))
        return float(np.linalg.norm(left[:, :1] - left[:, 1:] @ least_squares(left[:, 1:], left[:, :1])))

    for column in columns:
        coarse = min(range(0, longest + 1, stride), key=partial(misfit, column))
        fine = range(max(0, coarse - stride + 1), min(coarse + stride, longest + 1))
        lags[column] = float(min(fine, key=partial(misfit, column)))
    return lags


def _spread_poles(order: int, pace: float) -> np.ndarray:
    rates = np.minimum(np.geomspace(0.2, 5, order // 2 + 2)[1:-1] / pace, 2.5)
    return np.concatenate([rates * (-0.2 + 1j), np.full(order % 2, -min(0.5 / pace, 1))])


def _next_poles(poles: np.ndarray, y: np.ndarray, u: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The zeros of the filter, with these `poles`, behind which the inputs explain most of the responses."""
    forced = orth(_forcing(poles, u, weight), rcond=1e-10)
    table = _beyond_decays(poles, np.concatenate([y, _filtered(poles, y)], axis=2))
    table = (table - forced @ (forced.T @ table)).reshape(len(table), -1, y.shape[2])
    table = rows(table.transpose(0, 2, 1))
    feedback = least_squares(table[:, 1:], table[:, :1])[:, 0]
    steps = np.diag(np.exp(poles))
    transition = _real(poles, np.concatenate([steps, 1j * steps[poles.imag > 0]])).T
    roots = np.linalg.eigvals(transition + np.outer(_real(poles, np.ones_like(poles)), feedback)).astype(complex)
    # A negative root would become a pair, and so one state more.
    roots = np.where(roots.imag == 0, np.maximum(roots.real, 0), roots)
    return np.sort(stable_poles(roots[roots.imag >= 0]))


def _gains(poles: np.ndarray, y: np.ndarray, u: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(inputs, modes): the leading direction of each mode's matrix of residues."""
    paired, inputs = poles.imag > 0, u.shape[2]
    weights = least_squares(_forcing(poles, u, weight), _beyond_decays(poles, y), 1e-8)
    weights = weights[: -1 - inputs].reshape(-1, inputs, y.shape[2])
    residues = weights[: len(poles)].astype(complex)
    residues[paired] -= 1j * weights[len(poles) :]
    return np.linalg.svd(residues)[0][:, :, 0].T * np.sqrt(-poles.real)


def _forcing(poles: np.ndarray, u: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The filtered inputs, the inputs themselves and a constant."""
    constant = np.broadcast_to(weight, (*u.shape[:2], 1))
    return _beyond_decays(poles, np.concatenate([_filtered(poles, u), u, constant], axis=2))


def _filtered(poles: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """(segments, length, states * channels): the real states of each mode, driven by each channel."""
    z = np.stack([lfilter([0, 1], [1, -root], signals, axis=1) for root in np.exp(poles)], axis=2)
    return _real(poles, z, 2).reshape(*signals.shape[:2], -1)


def _beyond_decays(poles: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """(samples, channels): what of `signals` the unknown first states of their segments cannot explain."""
    decays = orth(_real(poles, np.exp(np.outer(np.arange(signals.shape[1]), poles))))
    return rows(signals - decays @ (decays.T @ signals))


def _real(poles: np.ndarray, values: np.ndarray, axis: int = -1) -> np.ndarray:
    return np.concatenate([values.real, values.imag.compress(poles.imag > 0, axis)], axis=axis)
