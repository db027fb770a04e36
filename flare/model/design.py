"""The input that makes chosen responses follow a target, found through the adjoint of the rollout."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.optimize import Bounds, minimize

from flare.dynamics.forcing import Interpolation, delay_taps, input_pieces
from flare.errors import FlareError, FlareWarning, suggest
from flare.model import arguments
from flare.model.forecaster import Forecaster

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_ROUNDS, _ITERATIONS = 6, 100
# A slight cost on bends picks a smooth input among those that track alike. The model is most reliable on these.
_SMOOTHING = 1e-3
# A sample's pull on a cubic spline falls by a factor of 3.7 with each step, to 1e-11 at this distance.
_REACH = 20
# The relative error at which the search stops, and that in per cent above which the user is warned.
_CLOSE, _MISSED = 1e-3, 5.0


class Design(NamedTuple):
    """A designed input, and what the model predicts for it.

    Attributes:
        u: (n + H, inputs), from the first sample of the history on, as `forecast` takes it.
        response: (H, ...), the forecast of all responses.
        error: The centred NRMSE in per cent that remains against the target; NaN if the target is constant.
        rmse: The RMS of the same error, in the responses' units.
    """

    u: np.ndarray
    response: np.ndarray
    error: float
    rmse: float


class Limits(NamedTuple):
    """The lowest and highest value of each input, and its largest change from one sample to the next."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray

    def enforce(self, u: np.ndarray) -> np.ndarray:
        u = np.clip(u, self.low, self.high)
        for k in range(1, len(u)):
            u[k] = np.clip(u[k], u[k - 1] - self.step, u[k - 1] + self.step)
        return u


def design(
    model: Forecaster, target: Any, history: Any, u: Any, channels: Sequence[str | int] | None, bounds: Any, rate: Any
) -> Design:
    """See `Model.design`."""
    signals, window = model.signals, model.window
    if not signals.input_names:
        raise FlareError("This model has no input, so there is none to design.")
    x, batched = arguments.responses(signals, history, "history", window)
    if batched:
        raise FlareError("An input is designed for one history at a time. Leave out the batch axis.")
    wanted, columns = _target(model, target, channels)
    limits, shape = limits_of(model, bounds, rate), (x.shape[1], len(signals.input_names))
    mean, scale = model.scaling.input_mean.numpy(force=True), model.scaling.input_scale.numpy(force=True)
    if u is None and (any(model.equation.delays) or model.refinement):
        raise FlareError("What this model does next depends on the input during the history: pass that as u.")
    given = u is not None or model.past_inputs
    past = arguments.optional_inputs(signals, u, shape[:1], True, "encoder") if given else np.broadcast_to(mean, shape)
    batch = model._batch(x[0], np.vstack([past, mean]), None)
    known = batch.history.shape[1]
    wanted = _continued(model, batch.history, wanted, columns)
    offsets = np.broadcast_to(np.ravel(batch.offsets), model.scaling.mean.shape)[columns]
    tracking = _tracking(model, batch.history, batch.u[:, :known], wanted - offsets, columns)

    # The unknowns start at the last sample of the history, which is pinned if its input is known.
    def inputs(unknowns: np.ndarray) -> np.ndarray:
        return np.vstack([past[-known:] if given else np.tile(unknowns[0], (known, 1)), unknowns[1:]])

    def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = tracking(inputs(scaled * scale + mean))
        return loss, np.vstack([gradient[:known].sum(0) * (not given), gradient[known:]]) * scale

    low, high = (np.tile(edge, (len(wanted) + 1, 1)) for edge in limits[:2])
    if given:
        low[0] = high[0] = np.clip(past[-1], limits.low, limits.high)
    starts = [limits.enforce(np.clip(level, low, high)) for level in (past[-1], mean, 0 * mean)]
    start = min(((one - mean) / scale for one in starts), key=lambda one: objective(one)[0])
    if not np.isfinite(objective(start)[0]):
        raise FlareError("The model diverges under a steady input, so the search cannot start. Shorten the target.")
    found = _minimise(objective, start, Limits((low - mean) / scale, (high - mean) / scale, limits.step / scale))
    found = limits.enforce(found * scale + mean)
    designed = np.vstack([past if given else np.broadcast_to(found[0], shape), found[1:]])

    response = model.forecast(x[0], designed)
    reached = _continued(model, batch.history, response.reshape(len(wanted), -1)[:, columns], columns)
    misses = (reached - wanted)[np.isfinite(wanted)]
    rmse, spread = float(np.sqrt(np.mean(misses**2))), _spread(wanted)
    error = 100 * rmse / spread if spread else np.nan
    if error > _MISSED:
        warnings.warn(
            f"The best input found misses the target by {error:.3g} % (centred NRMSE). Within these bounds the target "
            "seems out of reach: widen them, or ask for fewer channels or a slower target.",
            FlareWarning,
            stacklevel=3,
        )
    return Design(designed, response, error, rmse)


def _target(model: Forecaster, target: Any, channels: Sequence[str | int] | None) -> tuple[np.ndarray, np.ndarray]:
    """The target (H, columns), and the place of each column in a flattened response."""
    names, size = list(model.signals.response_names), model.scaling.mean.numel()
    labels = [str(label) for label in getattr(target, "columns", [getattr(target, "name", None)])]
    if channels is None and (set(labels) & set(names)):
        channels = labels
    chosen: Sequence = range(size) if channels is None else [channels] if np.ndim(channels) == 0 else channels
    for channel in chosen:
        if isinstance(channel, str) and channel not in names:
            raise FlareError(f"The model has no response {channel!r}. {suggest(channel, names)}")
        if not isinstance(channel, str) and channel not in range(size):
            raise FlareError(f"A channel's index must be from 0 to {size - 1}, not {channel}.")
    columns = np.array([names.index(one) if isinstance(one, str) else one for one in chosen], dtype=int)
    wanted = np.atleast_1d(arguments.numbers(target, "target", [names[index] for index in columns if names]))
    if wanted.ndim > 2 and wanted.dtype.kind == "u":
        wanted = wanted / np.iinfo(wanted.dtype).max
    if not wanted.size or wanted[0].size != len(columns):
        raise FlareError(
            f"The target has shape {wanted.shape}, but (samples, {len(columns)}) is needed. "
            "If it holds only some responses, name them with channels."
        )
    if np.isinf(wanted).any() or np.isnan(wanted).all():
        raise FlareError("The target must hold at least one number, and none that is infinite.")
    return wanted.reshape(len(wanted), -1).astype(np.float64), columns


def _continued(model: Forecaster, history: np.ndarray, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """`values` (H, columns), with each wrapped angle going on from the history by the shortest way."""
    periods, values = model.scaling.periods.numpy(force=True), values.copy()
    for place, column in enumerate(columns if periods.any() else ()):
        if periods[column]:
            given, last = np.isfinite(values[:, place]), model.unwrapped(history)[0, -1, column]
            values[given, place] = np.unwrap(np.append(last, values[given, place]), period=periods[column])[1:]
    return values


def limits_of(model: Forecaster, bounds: Any, rate: Any) -> Limits:
    names, scaling = model.signals.input_names, model.scaling

    def each(values: Any, name: str, default: torch.Tensor) -> np.ndarray:
        array = default.numpy(force=True) if values is None else arguments.numbers(values, name).astype(float)
        if array.ndim > 1 or array.size not in (1, len(names)) or np.isnan(array).any():
            raise FlareError(f"The {name} must be one number, or one for each of {', '.join(names)}.")
        return np.broadcast_to(array, len(names))

    if bounds is not None and (not np.iterable(bounds) or len(list(bounds)) != 2):
        raise FlareError("bounds must be a pair (low, high).")
    low, high = (None, None) if bounds is None else bounds
    low, high = each(low, "lower bound", scaling.input_range[0]), each(high, "upper bound", scaling.input_range[1])
    step = each(rate, "rate", scaling.input_step / model.signals.dt) * model.signals.dt
    for name, lowest, highest, change in zip(names, low, high, step, strict=True):
        if not highest - lowest >= 0:
            raise FlareError(f"The lower bound of {name}, {lowest:g}, must be below its upper bound, {highest:g}.")
        if change < 0:
            raise FlareError(f"The rate of {name} bounds its change in both directions, and cannot be negative.")
    return Limits(low, high, step)


def _spread(wanted: np.ndarray) -> float:
    """The RMS distance of the given values from the mean of their channel."""
    given = wanted[:, np.isfinite(wanted).any(0)]
    given = given - np.nanmin(given, axis=0)
    return float(np.sqrt(np.nanmean((given - np.nanmean(given, axis=0)) ** 2)))


def _tracking(model: Forecaster, x: np.ndarray, past: np.ndarray, wanted: np.ndarray, columns: np.ndarray) -> Objective:
    """The relative squared error and its gradient, as a function of the input (history + H, inputs)."""
    known, window, equation, device = x.shape[1], model.window, model.equation, model.state_scale.device
    with torch.no_grad():
        state = model.first_state(model.scaled(x), model._tensor(past))
    spline = _spline_matrix(window + len(wanted), equation.interpolation)[4 * (window - 1) :]
    delays = [_delay_matrix(known + len(wanted), lag, equation.interpolation) for lag in equation.lags]
    # For each input, from its samples to the cubics that drive the equation.
    forcings = [(spline @ delay[known - window :]).tocsr() for delay in delays]
    transposed, coefficients = [forcing.T.tocsr() for forcing in forcings], equation.coefficients.detach()
    size = _spread(wanted) or float(model.scaling.scale[columns].max())
    weights = torch.tensor(np.isfinite(wanted) / (size * np.sqrt(np.isfinite(wanted).sum())), device=device)
    goal, chosen = torch.tensor(np.nan_to_num(wanted), device=device), torch.tensor(columns, device=device)

    @torch.enable_grad()
    def tracking(u: np.ndarray) -> tuple[float, np.ndarray]:
        parts = (_each(forcings, u), u[known:])
        pieces, direct = (torch.tensor(part, device=device, requires_grad=True) for part in parts)
        states, alive = equation.rollout(state, pieces.view(1, len(wanted), 4, -1), coefficients)
        if not alive.all():
            return np.inf, np.zeros_like(u)
        response = model.scaling.inverse(model.observe(states[0, 1:], direct)).flatten(1)
        loss = ((response.index_select(1, chosen) - goal) * weights).square().sum()
        of_pieces, of_direct = torch.autograd.grad(loss, (pieces, direct), materialize_grads=True)
        gradient = _each(transposed, of_pieces.numpy(force=True))
        gradient[known:] += of_direct.numpy(force=True)
        return loss.item(), gradient

    return tracking


def _each(matrices: Sequence[sparse.csr_array], columns: np.ndarray) -> np.ndarray:
    return np.column_stack([matrix @ column for matrix, column in zip(matrices, columns.T, strict=True)])


def _delay_matrix(samples: int, lag: float, interpolation: Interpolation) -> sparse.csr_array:
    """`delayed` for one input, as a matrix (samples, samples)."""
    taps, times = delay_taps(lag, interpolation), np.arange(samples)
    places = np.tile(times, len(taps)), np.concatenate([np.maximum(times - tap, 0) for tap in taps])
    return sparse.csr_array((np.repeat(list(taps.values()), samples), places), shape=(samples, samples))


def _spline_matrix(samples: int, interpolation: Interpolation) -> sparse.csr_array:
    """`input_pieces` as a banded matrix (4 * (samples - 1), samples), read off its response to combs of pulses."""
    period = min(samples, 2 * _REACH + 1)
    combs = np.arange(samples)[:, None] % period == np.arange(period)
    values = input_pieces(combs, interpolation).reshape(-1, period)
    rows, phases = np.nonzero(values)
    first = np.clip(rows // 4 - _REACH, 0, samples - period)
    columns = first + (phases - first) % period
    return sparse.csr_array((values[rows, phases], (rows, columns)), shape=(len(values), samples))


def _minimise(objective: Objective, start: np.ndarray, limits: Limits) -> np.ndarray:
    """L-BFGS-B within the bounds on size, with an augmented Lagrangian for those on change."""
    count, u, ceiling = len(start), start, objective(start)[0]
    box = Bounds(limits.low.ravel(), limits.high.ravel())
    # The multipliers are kept divided by the weight, as shifts of the changes.
    shifts, weight = np.zeros_like(start[1:]), 3.0 / count

    def excess(u: np.ndarray) -> np.ndarray:
        changes = np.diff(u, axis=0) + shifts
        return changes - np.clip(changes, -limits.step, limits.step)

    def penalised(flat: np.ndarray) -> tuple[float, np.ndarray]:
        u = flat.reshape(start.shape)
        loss, gradient = objective(u)
        over, bends = excess(u), np.diff(u, 2, axis=0)
        # The line search needs a finite value to back away from a blow-up.
        loss = loss if np.isfinite(loss) else 10 * ceiling + 1
        loss += weight * np.vdot(over, over) + _SMOOTHING / count * np.vdot(bends, bends)
        gradient -= 2 * weight * np.diff(over, axis=0, prepend=0, append=0)
        gradient += 2 * _SMOOTHING / count * np.diff(np.pad(bends, ((2, 2), (0, 0))), 2, axis=0)
        return count * loss, count * gradient.ravel()

    best = (ceiling, start)
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-10, "gtol": 1e-8}
    for _ in range(_ROUNDS):
        u = minimize(penalised, u.ravel(), jac=True, method="L-BFGS-B", bounds=box, options=options).x
        u = u.reshape(start.shape)
        shifts, weight = excess(u) / 3, 3 * weight
        allowed = limits.enforce(u)
        best = min(best, (objective(allowed)[0], allowed), key=lambda pair: pair[0])
        if best[0] < _CLOSE**2:
            break
    return best[1]
