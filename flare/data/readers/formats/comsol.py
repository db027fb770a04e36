"""COMSOL's exported tables and data, whose names stand in the last comment and may hold spaces and commas."""

import csv
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.cells import numbers
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, check_width
from flare.data.readers.text import TOP, first_lines, lines_in
from flare.errors import FlareError

_AT_TIME = re.compile(r"(?P<name>.+?) @ (?:\d+: )?t=(?P<t>[-+]?\d+\.?\d*(?:E[-+]?\d+)?)", re.IGNORECASE)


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
        return [_by_point(table, options) if any(_AT_TIME.fullmatch(one.name) for one in table.columns) else table]


def _splits(heading: str, row: str) -> list[list[str]]:
    """The ways to cut a line of names: at wide spaces, above the starts of the numbers, or after each name's end."""
    heading = heading.replace("%", " ", 1)
    starts = [cell.start() for cell in re.finditer(r"\S+", row)]
    above = (
        [heading[a:b] for a, b in pairwise([*starts, None])]
        if all(heading[at - 1 : at] == " " for at in starts[1:])
        else []
    )
    ends = re.sub(r"(@ (\d+: )?t=\S+|Point: (\d+|\([^()]*\))|\)(?= [^@(])) ", r"\1  ", heading)
    return [re.split(r" {2,}", heading), above, re.split(r" {2,}", ends)]


def _by_point(table: Table, options: Options) -> Table:
    """A channel for each quantity at each point, from a table that has a row for each point."""
    quantities: dict[str, list[tuple[float, Column]]] = {}
    for column in table.columns:
        if parts := _AT_TIME.fullmatch(column.name):
            quantities.setdefault(parts["name"], []).append((float(parts["t"]), column))
    check_width(table.origin, len(quantities) * len(table.rows))
    columns = []
    for name, found in quantities.items():
        times = np.array([t for t, _ in found])
        points = np.column_stack(numbers(table, [(column, slice(None)) for _, column in found], options.decimal))
        columns += [
            Column(f"{name} {point}", values, variable=name, times=times) for point, values in enumerate(points, 1)
        ]
    return Table(table.origin, columns, time_base="the times in the columns' names, taken as seconds")
