"""Checks of the times in the DataFrames that users pass to a forecast."""

from typing import Any

import numpy as np

from flare.data.signals import Signals
from flare.errors import FlareError

# A logger's clock may run this much off its nominal rate, and may stamp a sample this many intervals off.
_DRIFT, _JITTER = 0.02, 0.4
# With more than this share of repeated stamps, the clock is coarser than the samples.
_REPEATED = 0.1


def check_times(signals: Signals, history: Any, u: Any, used: slice) -> None:
    """Refuse tables that are sampled unlike the model, or a `u` that does not start where `history` does.

    Only the rows `used` must be evenly spaced. Arrays have no times, and pass.
    """
    clocks = {name: _clock(signals, table) for name, table in (("history", history), ("u", u))}
    stamps = {name: clock for name, clock in clocks.items() if clock is not None and len(clock[1])}
    for name, (label, values) in stamps.items():
        _check_steps(name, label, _seconds(label, values[used], signals.dt), signals.dt)
    if len(stamps) == 2 and len({(label, values.dtype.kind in "Mm") for label, values in stamps.values()}) == 1:
        (label, past), (_, given) = stamps.values()
        both = _seconds(label, np.concatenate([given, past[:1]]), signals.dt)
        apart = abs(both[-1] - both[0]) > 2 * _JITTER * signals.dt
        starts = f"The history starts at {label} = {past[0]} and u at {given[0]}"
    elif all(hasattr(table, "iloc") and len(table) and table.index.dtype.kind == "i" for table in (history, u)):
        apart = u.index[0] == history.index[-1] + 1
        starts = f"The history starts at row {history.index[0]} and u at row {u.index[0]}"
    else:
        return
    if apart:
        raise FlareError(
            f"{starts}, but u must start at the first sample of the history and go on through the forecast, as in "
            "forecast(table[:50], table)."
        )


def _clock(signals: Signals, table: Any) -> tuple[str, np.ndarray] | None:
    """The name and the values of the time in a DataFrame or a Series: a column, or else the index."""
    if not hasattr(table, "iloc"):
        return None
    from flare.data.readers.table import TIME, without_unit

    channels = {*signals.input_names, *signals.response_names}
    for label, values in [*(table.items() if table.ndim == 2 else ()), (table.index.name or "time", table.index)]:
        if values.dtype.kind in "Mm":
            return str(label), np.asarray(values.array, f"{values.dtype.kind}8[ns]")
        named = values.name is not None and TIME.fullmatch(without_unit(str(label))[0])
        if named and label not in channels and values.dtype.kind in "fiu":
            return str(label), np.asarray(values, float)
    return None


def _seconds(label: str, values: np.ndarray, dt: float) -> np.ndarray:
    """The times in the unit that reading them from a file would give."""
    from flare.data.readers.clock import read_clock
    from flare.data.readers.options import Options
    from flare.data.readers.table import Column, Table

    if values.dtype.kind in "Mm":
        return (values - values[:1]) / np.timedelta64(1, "s")
    columns = [Column(label, values)]
    try:
        return read_clock(Table("The table", columns), columns, Options(), dt).t
    except FlareError:  # No unit makes these steps fit the model's, which the caller goes on to say.
        return values


def _check_steps(name: str, label: str, t: np.ndarray, dt: float) -> None:
    if len(t) < 2 or not np.ptp(t):
        return
    steps, advice = np.diff(t), f"If the rows do lie {dt:.6g} apart, leave out {label!r}."
    coarse = np.mean(steps == 0) > _REPEATED and (steps >= 0).all()
    slack = 2 * _JITTER * dt + (np.median(steps[steps > 0]) if coarse else 0)
    usual = steps.mean() if coarse else np.median(steps)
    if not (even := (np.abs(steps - usual) <= max(slack, 2 * _JITTER * usual)) & (steps >= 0)).all():
        raise FlareError(
            f"{label!r} in {name} is not evenly spaced: it has a step of {steps[even.argmin()]:.6g}, and the model "
            f"needs one row every {dt:.6g}. Pass one recording at a time, and fill its gaps. {advice}"
        )
    if abs(steps.sum() - len(steps) * dt) > _DRIFT * len(steps) * dt + slack:
        raise FlareError(
            f"{name} has one row every {steps.mean():.6g} by its {label!r}, but the model needs one every {dt:.6g}. "
            f"Resample it. {advice}"
        )
