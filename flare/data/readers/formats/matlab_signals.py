"""The shapes in which MATLAB and Simulink keep signals with their names and their times."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flare.data.readers.table import Column, Table, check_width
from flare.data.readers.units import SECONDS, time_unit
from flare.errors import FlareError

CLASS = "__class__"  # The key of an object's class among its properties.
_NONE = np.empty(0)


def signals_in(origin: str, workspace: dict[str, Any]) -> tuple[list[Table], dict[str, Any]]:
    """A table for each such shape in a workspace, however deep it lies, and the workspace without them."""
    tables: list[Table] = []

    def rest(value: Any, path: str, name: str) -> Any:
        if found := list(_tables(f"{origin}, {path}", name, value, workspace.get("tout", _NONE))):
            tables.extend(found)
            return None
        if isinstance(value, dict):
            label = _text(value.get("Name")) if CLASS in value else ""  # A logged signal names its `Values`.
            return {key: rest(one, f"{path}.{key}", label or key) for key, one in value.items()}
        if _is_cell(value):
            cells = np.empty(value.size, object)
            for index, one in enumerate(value.flat):
                cells[index] = rest(one, f"{path}{{{index + 1}}}", name)
            return cells
        return value

    return tables, {name: rest(value, name, name) for name, value in workspace.items()}


def _tables(origin: str, name: str, value: Any, tout: Any) -> Iterator[Table]:
    if hasattr(value, "columns"):
        yield _table(origin, value)
    elif _is_cell(value):
        yield from _cells(origin, name, value)
    elif isinstance(value, dict):
        fields = {
            key.rstrip("_"): one for key, one in sorted(value.items()) if np.size(one) or key.rstrip("_") not in value
        }
        if {"OutputData", "Ts"} <= fields.keys():
            yield from _iddata(origin, fields)
        elif {"TimeInfo", "Data"} <= fields.keys():
            yield _timeseries(origin, name, fields)
        elif "time" in value and _all_have(fields.get("signals"), "values"):
            yield _structure_with_time(origin, name, value, tout)
        elif _all_have(fields.get("X"), "Data") and _all_have(fields.get("Y"), "Data", "Name"):
            yield _dspace(origin, fields)


def _structure_with_time(origin: str, name: str, fields: dict[str, Any], tout: Any) -> Table:
    """What Simulink's Scope and To Workspace blocks log. Without times of its own, it has those of `tout`."""
    signals, columns = _each(fields["signals"]), []
    t = fields["time"] if np.size(fields["time"]) or np.size(tout) not in np.shape(signals[0]["values"]) else tout
    for number, signal in enumerate(signals, 1):
        label = _text(signal.get("label")).strip("<>") or (name if len(signals) == 1 else f"{name}{number}")
        columns += _columns(origin, label, signal["values"], t)
    return Table(origin, columns, time_base="the times that Simulink logged")


def _dspace(origin: str, fields: dict[str, Any]) -> Table:
    """A capture of dSPACE ControlDesk: clocks in X, and signals in Y that each name theirs by `XIndex`."""
    clocks, columns = _each(fields["X"]), []
    for signal in _each(fields["Y"]):
        t = clocks[int(np.append(signal.get("XIndex", 1), 1)[0]) - 1]["Data"]
        columns += _columns(origin, _text(signal["Name"]), signal["Data"], t, _text(signal.get("Unit")))
    return Table(origin, columns, time_base="the X data of the capture")


def _timeseries(origin: str, name: str, fields: dict[str, Any]) -> Table:
    """Its times are listed, or else are given by a start and an increment."""
    info = {key.rstrip("_"): one for key, one in fields["TimeInfo"].items() if np.size(one)}
    t = fields["Time"] if np.size(fields.get("Time", _NONE)) else info.get("Time")
    if t is None:
        samples = int(info.get("Length", max(np.shape(fields["Data"]), default=1)))
        t = info.get("Start", 0.0) + info["Increment"] * np.arange(min(samples, np.size(fields["Data"])))
    label = _text(fields.get("Name"))
    unit = fields["DataInfo"].get("Units") if isinstance(fields.get("DataInfo"), dict) else ""
    t = t * _seconds(origin, info.get("Units"))
    columns = _columns(origin, name if label in ("", "unnamed") else label, fields["Data"], t, _text(unit))
    return Table(origin, columns, time_base="the times of the timeseries")


def _iddata(origin: str, fields: dict[str, Any]) -> Iterator[Table]:
    """A table for each experiment. Channels that MATLAB itself named, as u1 or y1, go by their property's name."""
    if _text(fields.get("Domain")).lower().startswith("freq"):
        raise FlareError(f"{origin} is iddata in the frequency domain, and FLARE needs signals over time.")
    experiments = len(_each(fields["OutputData"]))
    for number in range(experiments):
        own = {
            key: _each(fields.get(key, _NONE))
            for key in ("InputData", "OutputData", "Ts", "Tstart", "SamplingInstants")
        }
        one = {key: np.asarray(values[number % len(values)]) for key, values in own.items()}
        t = one["SamplingInstants"]
        if not t.size and one["Ts"].size and one["Ts"] > 0:
            t = np.append(one["Tstart"], one["Ts"])[0] + one["Ts"] * np.arange(len(one["OutputData"]))
        columns = []
        for side, role, letter in (("Input", "input", "u"), ("Output", "response", "y")):
            found = _columns(origin, f"{side}Data", one[f"{side}Data"], t * _seconds(origin, fields.get("TimeUnit")))
            names, units = (
                [*map(_text, _each(fields.get(side + key, ""))), *[""] * len(found)] for key in ("Name", "Unit")
            )
            for index, column in enumerate(found):
                given = names[index] not in ("", f"{letter}{index + 1}")
                column.name = names[index] if given else column.name
                column.role, column.named, column.unit, column.variable = (
                    role,
                    given,
                    units[index],
                    f"{letter}{index + 1}",
                )
            columns += found
        yield Table(
            f"{origin}, experiment {number + 1}" if experiments > 1 else origin,
            columns,
            time_base="the sample time of the iddata",
        )


def _table(origin: str, frame: Any) -> Table:
    """A table, or a timetable, whose times mat-io gives as the index."""
    import pyarrow as pa

    units = [*(frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or ())]
    units = units if len(units) == frame.shape[1] else [""] * frame.shape[1]
    columns = [Column(frame.index.name or "Time", frame.index.to_numpy(), "time")] * (frame.index.dtype.kind in "Mm")
    for (name, series), unit in zip(frame.items(), units, strict=True):
        values = series.to_numpy()
        columns.append(
            Column(name, pa.array(map(str, values), pa.string()) if values.dtype == object else values, unit=unit)
        )
    return Table(origin, columns)


def _cells(origin: str, name: str, cells: np.ndarray) -> Iterator[Table]:
    """Cells {t, X}, or {t, u, X}: in a row for each recording, or in a column."""
    for rows in (np.atleast_2d(cells), np.atleast_2d(cells).T):
        if rows.ndim == 2 and rows.shape[1] in (2, 3) and all(map(_is_recording, rows)):
            for number, (t, *inputs, x) in enumerate(rows, 1):
                columns = [column for u in inputs for column in _columns(origin, "u", u, t)] + _columns(
                    origin, name, x, t
                )
                yield Table(f"{origin}, record {number}", columns, time_base="the first cell, taken as seconds")
            return


def _is_recording(cells: np.ndarray) -> bool:
    """Whether the first cell is a clock, and the others are signals on it and not clocks too."""
    if not all(isinstance(one, np.ndarray) and one.dtype.kind in "fiub" and one.ndim for one in cells):
        return False
    t, *signals = cells
    rises = [one.ndim == 1 and len(one) > 2 and (one[1:] > one[:-1]).all() for one in cells]
    even = rises[0] and np.ptp(np.diff(t)) < 0.5 * np.median(np.diff(t))
    return (
        rises[0]
        and (even or not any(rises[1:]))
        and all(len(t) in one.shape for one in signals)
        and not all(np.array_equal(one, t) for one in signals)
    )


def _columns(origin: str, name: str, values: Any, t: Any, unit: str = "") -> list[Column]:
    """The channels of a signal, whose time is its first axis or its last."""
    values, times = np.atleast_1d(values), np.atleast_1d(t).astype(float) if np.size(t) else None
    if not values.size:
        return []
    if times is not None and len(values) != len(times):
        if values.shape[-1] != len(times):
            raise FlareError(f"{origin}: {name!r} has shape {values.shape}, but there are {len(times)} times.")
        values = np.moveaxis(values, -1, 0)
    channels = values.reshape(len(values), -1).T
    check_width(origin, len(channels))
    labels = [name] if len(channels) == 1 else [f"{name}{index + 1}" for index in range(len(channels))]
    return [
        Column(label, one, variable=name, unit=unit, times=times) for label, one in zip(labels, channels, strict=True)
    ]


def _seconds(origin: str, unit: Any) -> float:
    if known := time_unit(_text(unit) or "s"):
        return SECONDS[known]
    raise FlareError(f"{origin} counts time in {unit!r}. Change its unit to seconds, minutes, hours or days.")


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _each(value: Any) -> list[Any]:
    """The elements of a cell or structure array, of which a single one has lost its array."""
    return list(value.flat) if _is_cell(value) and value.size else [value]


def _all_have(value: Any, *keys: str) -> bool:
    return all(isinstance(one, dict) and set(keys) <= one.keys() for one in _each(value))


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""
