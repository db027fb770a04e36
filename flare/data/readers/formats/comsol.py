"""COMSOL's exported tables and data, whose names stand in the last comment and may hold spaces and commas."""

import csv
import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from flare.data.fields.field import Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.readers.axes import AXIS
from flare.data.readers.base import Reader
from flare.data.readers.cells import numbers
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.series import Series, series_table
from flare.data.readers.table import Column, Table, without_unit
from flare.data.readers.text import TOP, first_lines, lines_in
from flare.errors import FlareError

_AT_TIME = re.compile(
    r"(?P<name>.+?) @ (?:\d+: )?t=(?P<t>[-+]?\d+\.?\d*(?:E[-+]?\d+)?)(?:[,;] *(?P<sweep>.+))?", re.IGNORECASE
)


class Comsol(Reader):
    """COMSOL's tables, and its data exports with a row for each point and a column for each time."""

    def recognises(self, head: bytes) -> bool:
        return any(re.match(r'"?% *Version\W+COMSOL', line) for line in first_lines(head)[:TOP])

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            text = [line.rstrip().replace("\xa0", " ") for line in lines]
        comments = [line.lstrip('"').startswith("%") or not line.strip(",; \t") for line in text]
        titles = next((at for at, line in enumerate(text) if line.lstrip('"').startswith("%")), 0)
        comments[:titles] = [True] * titles
        if all(comments):
            raise FlareError(f"{path} is a COMSOL export with no rows of numbers.")
        first = text[start := comments.index(False)]
        heading = next((line for line in text[:start][::-1] if "%" in line[:2]), "")
        mark = next((mark for mark in ";\t," if mark in first), None)
        rows = (
            [] if comment else line.replace('"', "").split(mark) for line, comment in zip(text, comments, strict=True)
        )
        table = table_of(str(path), rows, aligned=mark is None)
        for names in (
            [next(csv.reader([re.sub("% *", "", heading, count=1)], delimiter=mark))]
            if mark
            else _splits(heading, first)
        ):
            names = [name.strip() for name in names if name.strip()]
            if len(names) == len(table.columns):
                for column, name in zip(table.columns, names, strict=True):
                    column.name, column.named = name, True
                break
        else:
            table.notes.append(f"{path}: the names in the header could not be told apart. An export as CSV keeps them.")
        return _by_point(table, options) if any(_AT_TIME.fullmatch(one.name) for one in table.columns) else [table]


def _splits(heading: str, row: str) -> list[list[str]]:
    """The ways to cut a line of names: at wide spaces, above the starts of the numbers, or after each name's end."""
    heading = heading.replace("%", " ", 1)
    starts = [cell.start() for cell in re.finditer(r"\S+", row)]
    above = (
        [heading[a:b] for a, b in pairwise([*starts, None])]
        if all(heading[at - 1 : at] == " " for at in starts[1:])
        else []
    )
    ends = re.sub(r"(@ (\d+: )?t=\S+(?:, \w+=[^\s,]+)*(?<!,)|Point: (\d+|\([^()]*\))|\)(?= [^@(])) ", r"\1  ", heading)
    return [re.split(r" {2,}", heading), above, re.split(r" {2,}", ends)]


def _by_point(table: Table, options: Options) -> list[Table]:
    """The field in a table that has a row for each point. Each value of a sweep is a recording, and an input."""
    sweeps: dict[str, dict[str, dict[float, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
    places, cells = [], numbers(table, [(column, slice(None)) for column in table.columns], options.decimal)
    for column, values in zip(table.columns, cells, strict=True):
        if parts := _AT_TIME.fullmatch(column.name):
            sweeps[parts["sweep"] or ""][parts["name"]][float(parts["t"])] = values
        elif AXIS.fullmatch(without_unit(column.name)[0]):
            places.append(values)
    tables = []
    for sweep, found in sweeps.items():
        t = list(next(iter(found.values())))
        if any(list(one) != t for one in found.values()):
            raise FlareError(f"{table.origin}: its quantities are not given at the same times. Export it again.")
        origin = f"{table.origin}, {sweep}" if sweep else table.origin
        if any(one.startswith(f"{name} ") for one in options.inputs for name in found):
            tables.append(_as_sensors(origin, found))
            continue
        quantities = tuple(Quantity(*without_unit(name), stem=f"{name} ") for name in found)
        field = Field(quantities, len(table.rows), np.column_stack(places[:3]) if places else None)
        snapshots = Snapshots.of(np.hstack([list(one.values()) for one in found.values()]))
        settings = re.findall(r"(\w+)=([-+\d.eE]+)", sweep)
        inputs = [Column(name, np.full(len(t), float(value)), "input") for name, value in settings]
        tables.append(series_table(origin, Series(field, snapshots), np.array(t), inputs))
    return tables


def _as_sensors(origin: str, quantities: dict[str, dict[float, np.ndarray]]) -> Table:
    """A channel for each quantity at each point, as is needed where one of them is an input."""
    columns = [
        Column(f"{name} {point}", values, variable=name, times=np.array(list(found)))
        for name, found in quantities.items()
        for point, values in enumerate(np.column_stack(list(found.values())), 1)
    ]
    return Table(origin, columns, time_base="the times in the columns' names, taken as seconds")
