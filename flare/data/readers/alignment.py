"""Bringing channels that have clocks of their own onto the clock of the responses."""

from dataclasses import replace

import numpy as np

from flare.data.clean import long_gaps
from flare.data.readers.cells import numbers
from flare.data.readers.options import Options
from flare.data.readers.roles import Roles
from flare.data.readers.table import LARGEST_ARRAYS, Column, Table, check_size
from flare.data.reading import listed
from flare.data.sampling import LONGEST_GAP, in_order, interpolate, is_stepwise, resample
from flare.data.split import SHORTEST
from flare.errors import FlareError

Series = tuple[np.ndarray, np.ndarray]  # Times that never fall, and the values at them.
_SAME_RATE = 1.05  # Up to this ratio of rates, nothing can alias.


def aligned(table: Table, roles: Roles, options: Options, dt: float | None) -> tuple[Table, Roles]:
    """A table with one row for each time of the response that has the most samples, and the roles in it."""
    used = [*roles.time, *roles.inputs, *roles.responses]
    if not used:
        raise FlareError(f"{table.origin} has no channel to use. Choose some with --inputs.")
    rows = {column: _in_order(table, column) for column in used}
    leader = max(roles.responses or used, key=lambda column: len(rows[column]))
    t = _times(leader)[rows[leader]]
    shared = all(np.array_equal(_times(column), _times(leader)) for column in used)
    if options.history and dt:  # The responses end with the history, and the inputs go on.
        last = t[0] if options.start is None else max(t[0], options.start)
        last += (options.history + 0.5) * dt
        rows |= {column: rows[column][_times(column)[rows[column]] <= last] for column in roles.responses}
        if not shared:
            t = t[t <= last]
            end = max((_times(column)[rows[column][-1]] for column in roles.inputs), default=t[-1])
            check_size(table.origin, 8 * (end - t[-1]) / dt, LARGEST_ARRAYS)
            t = np.append(t, t[-1] + dt * np.arange(1, int((end - t[-1]) / dt + 0.5) + 1))
    check_size(table.origin, 8 * len(t) * len(used), LARGEST_ARRAYS)
    new: dict[Column, Column] = {}
    moved: dict[str, list[str]] = {}
    for column, values in zip(used, numbers(table, list(rows.items()), options.decimal), strict=True):
        own = _times(column)[rows[column]]
        if np.array_equal(own, t[: len(own)]) and (len(own) == len(t) or column in roles.responses):
            values = np.append(values, np.full(len(t) - len(own), np.nan))
        else:
            if len(own) and (own[0] > t[-1] or (own[-1] < t[0] and column not in roles.inputs)):
                raise FlareError(
                    f"{table.origin}: {column.name!r} runs from t = {own[0]:.10g} to {own[-1]:.10g}, and "
                    f"{leader.name!r} from {t[0]:.10g} to {t[-1]:.10g}. Channels of one recording must overlap in time."
                )
            values, how = sampled_at((own, values), t, may_hold=column in roles.inputs)
            if options.holes and column in roles.responses and how == "interpolated" and _is_slower(own, t):
                nearest = np.searchsorted((t[1:] + t[:-1]) / 2, own)
                values, how = np.where(np.isin(np.arange(len(t)), nearest), values, np.nan), "placed, with holes,"
            moved.setdefault(how, []).append(column.name)
        new[column] = replace(column, values=values, times=None, source=None)
    for how, names in moved.items():
        table.notes.append(f"{table.origin}: {listed(names)} {how} at the times of {leader.name!r}.")
    inputs, responses = ([new[column] for column in some] for some in (roles.inputs, roles.responses))
    clock = [new[column] for column in roles.time] or [Column("time", t, "time", unit="s")]
    ignored = (options.time or "").lower() == "none"
    table = replace(table, columns=[*clock, *inputs, *responses], rows=np.arange(1, len(t) + 1))
    return table, Roles([] if ignored else clock, None, inputs, responses)


def sampled_at(series: Series, t: np.ndarray, may_hold: bool = False) -> tuple[np.ndarray, str]:
    """One channel at the times `t`, and the word for what was done.

    A faster channel is filtered against aliasing. One that may be held, and steps or was logged only when it changed,
    keeps its last value. Any other is interpolated. Values are NaN in its long gaps and over a step beyond its ends.
    """
    own, values = (array[np.isfinite(series[1])] for array in series)
    latest = np.append(np.diff(own) > 0, True)[: len(own)]  # Of several values at one time, the last counts.
    own, values = own[latest], values[latest].astype(float)
    if not len(own):
        return np.full(len(t), np.nan), "had no values"
    steps, wanted = np.diff(own), float(np.median(np.diff(t))) if len(t) > 1 else 0.0
    step = float(np.median(steps)) if len(steps) else wanted
    on_change = len(own) < SHORTEST or (np.abs(steps / step - 1) > 0.5).mean() > 0.25
    stepwise = on_change or is_stepwise(values)
    if may_hold and stepwise and (on_change or wanted <= _SAME_RATE * step):
        result, how = values[np.maximum(np.searchsorted(own, t + 1e-6 * wanted, "right") - 1, 0)], "held"
        if on_change:
            return np.where(t < own[0] - wanted, np.nan, result), how
    elif wanted > _SAME_RATE * step and not on_change:
        size = round((own[-1] - own[0]) / step) + 1
        check_size("A channel, once its gaps are filled,", 8 * size, LARGEST_ARRAYS)
        even = np.linspace(own[0], own[-1], size)
        result, how = resample(even, interpolate(own, values[:, None], even), t)[:, 0], "filtered and sampled"
    else:
        result, how = interpolate(own, values[:, None], t)[:, 0], "interpolated"
    for before, after in long_gaps(own, np.ones((len(own), 1), bool), max(step, wanted)):
        result[np.searchsorted(t, own[before], "right") : np.searchsorted(t, own[after])] = np.nan
    reach = min(max(step, wanted), LONGEST_GAP * wanted)
    result[(t < own[0] - reach) | (t > own[-1] + reach)] = np.nan
    return result, how


def _is_slower(own: np.ndarray, t: np.ndarray) -> bool:
    return len(own) > 1 and len(t) > 1 and np.median(np.diff(own)) > 1.5 * np.median(np.diff(t))


def _times(column: Column) -> np.ndarray:
    assert column.times is not None
    return column.times


def _in_order(table: Table, column: Column) -> np.ndarray:
    """The rows of a channel, by time."""
    rows = np.flatnonzero(np.isfinite(_times(column)))
    if not len(rows):
        raise FlareError(f"{table.origin}: {column.name!r} has no samples with a time.")
    parts, note = in_order(_times(column)[rows], lambda at: table.cell(rows[at], column))
    if len(parts) > 1:
        raise FlareError(
            f"{table.cell(rows[parts[1][0]], column)}: time starts again, so the channels cannot be matched by it. "
            "Give each recording files of its own, or tell them apart with a column named 'record'."
        )
    table.notes += [f"{table.origin}: {note}"] if note else []
    return rows[parts[0]]
