"""The time base among loose variables, such as a saved workspace: its clocks, or a scalar that gives the rate."""

import re

import numpy as np

from flare.data.readers.bookkeeping import is_a_clock
from flare.data.readers.names import is_wanted
from flare.data.readers.options import Options
from flare.data.readers.table import TIME, Column, Table
from flare.data.readers.units import INTERVAL, RATE
from flare.data.reading import listed
from flare.errors import FlareError

Variables = dict[str, np.ndarray]


def clocks_in(variables: Variables) -> list[str]:
    """The paths of the vectors that are clocks, by their names and their values."""
    vectors = {path: one for path, one in variables.items() if 1 < one.size == max(one.shape, default=0)}
    return [
        path
        for path, values in vectors.items()
        if values.dtype.kind in "fiu" and is_a_clock(Column(path.rpartition("/")[2], values.ravel()))
    ]


def on_one_clock(origin: str, variables: Variables, clocks: list[str], options: Options, notes: list[str]) -> Variables:
    """The variables without the other clocks and what belongs to those: by its group, or as `V5` does to `time5`."""
    if len(clocks) < 2:
        return variables
    owners = {path: _owner(path, clocks) for path, values in variables.items() if values.size > 1}
    clock = _chosen(origin, variables, clocks, owners, options)
    same = {one for one in clocks if np.array_equal(variables[one].ravel(), variables[clock].ravel())}
    others = [path for path, owner in owners.items() if owner and owner not in same]
    notes += [f"{origin}: left out {listed(others)}, which are not on the clock {clock!r}."] * bool(others)
    return {path: values for path, values in variables.items() if path not in {*others, *same} or path == clock}


def stated_rate(table: Table, variables: Variables) -> None:
    """Give a table the rate that a scalar such as `fs` or `dt` states, and say which.

    One that is only named `rate` may be that of anything, so it counts only if there is no other.
    """
    rates, vague = {}, {}
    for path, values in variables.items():
        name = path.rpartition("/")[2]
        if values.size == 1 and values.dtype.kind in "iuf" and 0 < (value := float(values.item())) < np.inf:
            if RATE.fullmatch(name) or INTERVAL.fullmatch(name):
                rates[f"{path} = {value:g}"] = value if RATE.fullmatch(name) else 1 / value
            elif name.lower() == "rate":
                vague[f"{path} = {value:g}"] = value
    if not (found := rates or vague):
        return
    if max(found.values()) > 1.001 * min(found.values()):
        raise FlareError(
            f"{table.origin} has {' and '.join(found)}, which give different rates. Say which is right, with "
            f"{' or '.join(f'--rate {rate:.10g}' for rate in found.values())}."
        )
    source, table.rate = next(iter(found.items()))
    table.time_base = f"the variable {source}"
    if vague:
        rival = f", and not from {' or '.join(vague)}" * bool(rates)
        table.notes.append(f"{table.origin}: the sample rate was taken from {source}{rival}. If wrong, give --rate.")


def _owner(path: str, clocks: list[str]) -> str | None:
    """The clock of a variable: one in its group, and of several there, the one whose name has its ending."""
    if path in clocks:
        return path
    group, _, name = path.rpartition("/")
    near = [clock for clock in clocks if clock.rpartition("/")[0] == group]
    marks = {clock: re.sub(r"(?i)time(stamp)?|^t(out)?", "", clock.rpartition("/")[2]).strip("_") for clock in near}
    fitting = [clock for clock, mark in marks.items() if re.search(rf"(?i)(?<!\d){re.escape(mark)}$", name) or not mark]
    fitting += [clock for clock, mark in marks.items() if name.startswith(f"{mark}_")]
    return max(fitting, key=lambda clock: len(marks[clock]), default=near[0] if len(near) == 1 else None)


def _chosen(
    origin: str, variables: Variables, clocks: list[str], owners: dict[str, str | None], options: Options
) -> str:
    """The clock that the user named, or that of the chosen channels, or the only one with a plain name."""
    if options.time in clocks:
        return options.time
    named = [clock for clock in clocks if clock.rpartition("/")[2] == options.time]
    wanted = [
        owner
        for path, owner in owners.items()
        if owner and options.channels and is_wanted(Column(path, None, variable=path.rpartition("/")[2]), options)
    ]
    plain = [clock for clock in clocks if TIME.fullmatch(clock.rpartition("/")[2])]
    found = named or wanted or plain or clocks
    if all(np.array_equal(variables[one].ravel(), variables[found[0]].ravel()) for one in found):
        return found[0]
    example = next((path for path, owner in owners.items() if owner == found[0] != path), "NAME")
    raise FlareError(
        f"{origin} has several clocks, {listed(clocks)}, so its arrays are not of one recording. Choose a clock and "
        f"its channels, as in: --time {found[0]} --responses {example}"
    )
