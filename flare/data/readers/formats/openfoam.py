"""What OpenFOAM's function objects write: probes, forces and the like."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.cells import numbers
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.readers.text import first_lines, lines_in

_COMPONENTS = {1: [""], 3: ["x", "y", "z"], 6: ["xx", "xy", "xz", "yy", "yz", "zz"]}
_COMPONENTS[9] = [row + column for row in "xyz" for column in "xyz"]
_NOT_FOUND = -1e299  # A probe outside the mesh gives -1e300.


class OpenFoam(Reader):
    """OpenFOAM's probes and forces, whose vectors stand in parentheses."""

    def recognises(self, head: bytes) -> bool:
        lines = first_lines(head)
        row = next((line for line in lines if not line.startswith("#")), "")
        vectors = re.match(r"\s*[\d.e+-]+\s+\(+[-\d]", row) and any(re.match(r"#\s*Time\b", line) for line in lines)
        return bool(vectors or (lines and re.match(r"# Probe 0 \(", lines[0])))

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            comments, first = [], ""
            for first in lines:
                if first.strip() and not first.startswith("#"):
                    break
                comments.append(first)
            table = table_of(str(path), map(_cells, chain(comments, [first], lines)), aligned=True)
        names = ["Time", *_names(comments, first)]
        for column, name in zip(table.columns, names if len(names) == len(table.columns) else ["Time"], strict=False):
            column.name, column.named = name, True
            (values,) = numbers(table, [(column, slice(None))], ".")
            column.values = np.where(values < _NOT_FOUND, np.nan, values)
        table.columns[0].role, table.columns[0].unit = "time", "s"
        return [table]


def _cells(line: str) -> list[str]:
    return [] if line.startswith("#") else line.replace("(", " ").replace(")", " ").split()


def _names(comments: list[str], row: str) -> Iterator[str]:
    """A name for each number in a row after its time: that in the header, with a component for each of a vector."""
    labels = [probe[1] for line in comments if (probe := re.match(r"# Probe (\d+) \(", line))]
    heading = next((line.split("Time", 1)[1] for line in comments[::-1] if re.match(r"#\s*Time\b", line)), "")
    if not labels:  # forces(pressure viscous) stands for two vectors.
        for group, inside, word in re.findall(r"(\w*)\(([^()]*)\)|([^\s()]+)(?![^\s(]*\()", heading):
            labels += [word] if word else [f"{group}_{one}".lstrip("_") for one in inside.split()]
    sizes = [len((vector or scalar).split()) for vector, scalar in re.findall(r"\(([^()]*)\)|([^\s()]+)", row)[1:]]
    if len(labels) != len(sizes):
        yield from labels
        return
    for label, size in zip(labels, sizes, strict=True):
        yield from (f"{label}_{part}".rstrip("_") for part in _COMPONENTS.get(size, map(str, range(size))))
