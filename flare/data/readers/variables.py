"""From named arrays to tables: FLARE's own layout, or vectors and matrices of one length."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from flare.data.fields.stored import Stored
from flare.data.readers.axes import is_vector, samples_in
from flare.data.readers.bookkeeping import is_a_clock
from flare.data.readers.gridded import field_tables
from flare.data.readers.layout import in_layout, mismatch
from flare.data.readers.names import natural
from flare.data.readers.options import Options
from flare.data.readers.steps import stacked
from flare.data.readers.table import TIME, Column, Table, check_width
from flare.data.readers.workspace import Variables, clocks_in, on_one_clock, stated_rate
from flare.data.reading import listed
from flare.data.storage import padded
from flare.errors import FlareError

VERSION = 1

_LAYOUT = {"t", "u", "x", "s", "lengths", "version", "input_names", "response_names"}
_UNITS = "units"  # Rows of a name and its unit.


def tables_of(origin: str, variables: Variables, options: Options) -> list[Table]:
    """Groups that hold arrays of the same names are recordings. Otherwise all arrays belong together.

    The keys of `variables` are paths, such as `run1/force`. A text at `run1/force/units` is the unit of that array.
    """
    units = {}
    for path, values in variables.items():
        owner, _, name = path.rpartition("/")
        if name.lower() in ("unit", "units") and owner in variables and values.size == 1 and values.dtype.kind in "SU":
            units[owner] = str(values.astype(str).item())
    if steps := stacked(origin, variables, options):
        return _tables(origin, steps[0], replace(options, time_axis=0), units, True)
    groups: dict[str, Variables] = defaultdict(dict)
    for path, values in variables.items():
        group, _, name = path.rpartition("/")
        groups[group][name] = values
    series = {group: {name for name in found if found[name].size > 1} for group, found in groups.items()}
    alike = [group for group in sorted(groups, key=natural) if group and series[group]]
    alike = alike if len(alike) > 1 and all(series[group] == series[alike[0]] for group in alike) else []
    # Groups that each hold one signal, perhaps with its time, are the channels of one recording.
    signals = {name for name in series[alike[0]] if not TIME.fullmatch(name)} if alike else set()
    by_path = "/" in (options.time or "")
    if alike and not by_path and (len(signals) > 1 or signals <= {"x", "y"} or all(map(str.isdigit, alike))):
        common = groups.get("", {})
        return [
            table
            for group in alike
            for own in [{path.removeprefix(f"{group}/"): unit for path, unit in units.items()}]
            for table in _tables(f"{origin}, {group}", common | groups[group], options, own)
        ]
    clocks = clocks_in(variables)
    if alike and not by_path and len(series[alike[0]]) == 2 and len(clocks) == len(alike):
        return [
            table
            for group in alike
            for table in _tables(f"{origin}, {group}", _inside(variables, group), options, units)
        ]
    notes: list[str] = []
    variables = on_one_clock(origin, variables, clocks, options, notes)
    in_full = any("/" in name for name in (options.time or "", *options.channels))
    leaves = Counter(path.rpartition("/")[2] for path in variables)
    names = {path: leaf if leaves[leaf := path.rpartition("/")[2]] == 1 and not in_full else path for path in variables}
    units = {names[path]: unit for path, unit in units.items() if path in names}
    tables = _tables(origin, {names[path]: values for path, values in variables.items()}, options, units)
    tables[0].notes += notes
    return tables


def _inside(variables: Variables, group: str) -> Variables:
    return {path: values for path, values in variables.items() if path.startswith(f"{group}/")}


def _tables(
    origin: str, variables: Variables, options: Options, units: dict[str, str], stepped: bool = False
) -> list[Table]:
    version = variables.get("version", np.array(VERSION))
    if "x" in variables and version.size == 1 and version.dtype.kind in "iuf" and version.item() > VERSION:
        raise FlareError(
            f"{origin} has format version {version.item()}, and this FLARE reads {VERSION}. Upgrade FLARE."
        )
    for name, values in list(variables.items()):
        if values.dtype.names and values.ndim == 1:
            variables = {key: one for key, one in variables.items() if key != name}
            variables |= {field: values[field] for field in values.dtype.names}
    if tables := field_tables(origin, variables, units, options, stepped):
        for table in tables if not options.rate else ():
            if not any(column.role == "time" for column in table.columns):
                stated_rate(table, variables)
        return tables
    variables = {
        name: one.whole() if isinstance(one, Stored) else np.asanyarray(one) for name, one in variables.items()
    }
    arrays = {name: values for name, values in variables.items() if values.size > 1 and values.dtype.kind in "fiubMm"}
    unread = [name for name, values in variables.items() if values.dtype.kind in "Oc"]
    if not arrays or {"t", "u", "x", "y"} & set(unread):
        raise FlareError(
            f"{origin} holds no arrays of real numbers{f' in {listed(unread)}' if any(unread) else ''}. FLARE never "
            "unpickles Python objects: save plain numeric arrays."
        )
    alias = next(
        (name for name in ("x", "y", *arrays) if name in arrays and (name == "x" or arrays[name].ndim > 2)), None
    )
    if alias is not None and (arrays[alias].ndim > 2 or set(arrays) <= _LAYOUT):
        tables = in_layout(origin, variables | {"x": arrays[alias]}, options)
        unread += [name for name in arrays if name not in (*_LAYOUT, alias)]
    else:
        tables = [_loose(origin, arrays, options, unread)]
    pairs = variables.get(_UNITS, np.empty(0))
    by_name = dict(pairs.tolist()) if pairs.dtype.kind == "U" and pairs.shape[1:] == (2,) else {}
    for table in tables:
        for column in table.columns:
            column.unit = units.get(column.variable) or by_name.get(column.name, "")
        if not options.rate and not any(column.role == "time" or is_a_clock(column) for column in table.columns):
            stated_rate(table, variables)
    tables[0].notes += [f"{origin}: arrays left out for their shape or type: {listed(unread)}."] * bool(unread)
    return tables


def _loose(origin: str, arrays: Variables, options: Options, unread: list[str]) -> Table:
    """Each vector is a column, and each matrix `m` gives the columns `m1`, `m2`, ..."""
    clocks = [name for name in arrays if name == options.time] or clocks_in(arrays)
    clocks = clocks or [name for name in arrays if TIME.fullmatch(name)]
    lengths = [max(values.shape) for values in arrays.values()]
    samples = max(arrays[clocks[0]].shape if clocks else lengths)
    if not clocks and not all(map(is_vector, arrays.values())):
        samples = samples_in(origin, arrays, options, [])
    columns: list[Column] = []
    for name, values in arrays.items():
        short = values.ndim <= 2 and options.history and options.history <= len(values) < samples
        if values.ndim > 2 or (samples not in values.shape and not short):
            if name in ("u", "x", "y"):
                raise mismatch(origin, name, values, samples)
            unread.append(name)
            continue
        values = values.T if values.shape[0] != samples and samples in values.shape else values
        values = padded(values.reshape(len(values), -1), samples)
        check_width(origin, len(columns) + values.shape[1])
        bare = not name or (re.fullmatch(r"arr_\d+", name) is not None and len(arrays) == 1)
        for index, column in enumerate(values.T):
            label = f"column{index + 1}" if bare else name if values.shape[1] == 1 else f"{name}{index + 1}"
            role = "time" if "/" in name and [name] == clocks and values.shape[1] == 1 else None
            columns.append(Column(label, column, role, not bare, name))
    return Table(origin, columns, np.arange(1, samples + 1))
