"""The width of the forecast bands, from the errors on validation data."""

import math

import numpy as np

from flare.data.completion import with_borrowed
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.uncertainty import Outlook, normal_size, outlooks, step_cost
from flare.uncertainty.sensitivity import spread_out

_FORECASTS = (4, 32)
_SAMPLES, _VALUES = 12_000, 1_000_000  # compared at most
_WORK = 1e9  # in the unit of `step_cost`
_ITERATIONS = 40
# The weights, which all channels share, are fitted to this many errors.
_FITTED_VALUES = 200_000


def affordable_steps(model: Model) -> int:
    """How many samples the ensemble can be rolled out for in about a second."""
    return max(1000, int(_WORK / (step_cost(model) * (1 + len(model.uncertainty.shifts)))))


def compared(
    model: Model, record: Record, samples: int, history: np.ndarray | None = None
) -> tuple[Outlook, np.ndarray]:
    """The outlook at `samples` samples of the forecast of `record`, and the responses (samples, channels) there.

    A wrapped angle is given in the turn that is nearest to its forecast.
    """
    history = record.x[: model.history_for(len(record.t))] if history is None else history
    picked = spread_out(len(record.t) - len(history), samples)
    (past,), (u,), _, offsets = model._batch(history, record.u, None)
    outlook = Outlook(*map(np.concatenate, zip(*outlooks(model, past, u, picked), strict=True)))
    outlook = outlook._replace(mean=outlook.mean + np.ravel(offsets))
    truth, periods = record.x[len(history) + picked].reshape(len(picked), -1), model.scaling.periods.numpy(force=True)
    if periods.any():
        truth = truth - periods * np.nan_to_num(np.round((truth - outlook.mean) / np.where(periods, periods, np.inf)))
    return outlook, truth


def calibrate(model: Model, data: Trajectories, widening: float = 1.0) -> None:
    """Fit the floor, the weights and the quantiles of `model.uncertainty`, which must have its members.

    `widening` is how much larger than on `data` the errors on new recordings are expected to be.
    """
    records = _forecasts(model, data)
    share = min(_SAMPLES, _VALUES / math.prod(data.shape)) / sum(len(record.t) for record in records)
    found, truths = zip(*(compared(model, one, max(2, round(share * len(one.t)))) for one in records), strict=True)
    outlook = Outlook(*map(np.concatenate, zip(*found, strict=True)))
    seen = ~np.isnan(truth := np.concatenate(truths))
    errors = with_borrowed(np.abs(truth - outlook.mean), seen)
    if not (measured := seen.any(0)).all():
        scale = model.scaling.scale.numpy()
        errors[:, ~measured] = (errors / scale)[:, measured].mean(1, keepdims=True) * scale[~measured]
    # A forecast that has diverged has no band, so it says nothing about the width of one.
    if (kept := np.isfinite(errors + outlook.spread).all(1)).sum() < 2:
        raise FlareError("The forecasts of the validation data diverge.")
    outlook, errors = Outlook(*(part[kept] for part in outlook)), errors[kept]

    known, longest = model.uncertainty, outlook.leads.max()
    known.store(knots=np.geomspace(1, longest, min(1 + round(math.log(longest, 6)), 1 + len(errors) // 50)))
    # Errors at the level of rounding, as in a constant channel, must not give a band of no width.
    unit = errors.mean(0) + 1e-7 * model.scaling.scale.numpy()
    sizes, spread = (np.maximum(errors / unit, 1e-3).astype("f"), (outlook.spread / unit**2).clip(0, 1e20).astype("f"))
    floor, weights = _likeliest(sizes, known.profile(outlook).astype("f"), spread)
    known.store(floor=floor * unit**2, weights=weights)

    # The conformal rank: a new error is one more among those seen. The channels of one sample are not independent.
    count = len(errors)
    levels = 1 - np.geomspace(1, 1 / (count + 1), 200)
    scores = np.quantile(errors / known.scale(outlook), np.minimum(levels * (count + 1) / count, 1))
    known.store(quantiles=np.array([[normal_size(level) for level in levels], widening * scores]))


def _forecasts(model: Model, data: Trajectories) -> list[Record]:
    """Stretches to forecast: from the start of each recording and, for more of the encoder's errors, from later on."""
    steps, window = min(affordable_steps(model), 100_000), model.history_for(max(data.lengths))
    count = int(np.clip(steps // 1000, *_FORECASTS))
    records = [record for record in data if len(record.t) > window]
    if not records:
        raise FlareError(f"No validation recording is longer than the history of {window} samples.")
    records = records[:: math.ceil(len(records) / count)]
    length = window + steps // count
    return [
        Record(t[start : start + length], u[start : start + length], x[start : start + length])
        for t, u, x, _ in records
        for last in [max((len(t) - window) // 2, len(t) - length)]
        for start in np.unique(np.linspace(0, last, round(count / len(records)), endpoint=False).astype(int))
    ]


def _likeliest(errors: np.ndarray, profile: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The floor and the weights under which the sizes `errors` are likeliest as Laplace errors, which outliers spare.

    Multiplicative updates keep both positive.
    """

    def pulls(floor: np.ndarray, some: slice) -> tuple[np.ndarray, np.ndarray]:
        down = 1 / (np.outer(profile @ weights[:-1], floor) + weights[-1] * spread[:, some])
        return down * np.sqrt(down) * errors[:, some], down

    def refitted(floor: np.ndarray, some: slice) -> np.ndarray:
        up, down = (profile @ weights[:-1] @ pull for pull in pulls(floor, some))
        return np.maximum(floor * up / down, 1e-6)

    some = slice(None, None, math.ceil(errors.size / _FITTED_VALUES))
    floor = np.ones(errors.shape[1], "f")
    weights = (0.2 / (np.append(profile.mean(0), np.median(spread.mean(1))) + 0.01)).astype("f")
    for _ in range(_ITERATIONS):
        up, down = (
            np.append(pull @ floor[some] @ profile, np.vdot(pull, spread[:, some])) for pull in pulls(floor[some], some)
        )
        weights = np.maximum(weights * (up + 1e-30) / (down + 1e-30), 1e-20)
        floor[some] = refitted(floor[some], some)
    for _ in range(_ITERATIONS // 4):
        floor = refitted(floor, slice(None))
    return floor, weights
