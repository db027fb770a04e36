"""A numbered file for each time: meshes, tables with a row for each point as from PIV, or matrices of temperatures."""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from flare.data.fields.field import Field, Quantity
from flare.data.fields.snapshots import Snapshots
from flare.data.readers.cells import holds, numbers
from flare.data.readers.formats.meshes import MESHES, mesh_series
from flare.data.readers.formats.tecplot import Tecplot, is_tecplot
from flare.data.readers.options import Options
from flare.data.readers.series import Series, series_table
from flare.data.readers.steps import FEWEST_STEPS, evolves, numbered, times_of
from flare.data.readers.table import TIME, Table, without_unit
from flare.data.readers.text import Text, read_text
from flare.errors import FlareError

_PLACE = re.compile(r"(?:[xyz]|(?:points|coordinates?)[:_ ][012]|[xyz]-coordinate)(?: \S+)?", re.IGNORECASE)
_FLAG = re.compile(r"mask|flags?|chc|is_?valid|s2n|sig2noise|vtk\w+|nodenumber|cellnumber", re.IGNORECASE)


def snapshot_files(files: list[Path], options: Options) -> tuple[list[Path], list[tuple[Path, Table]]]:
    """The files that are no snapshots, and a table for each series of those that are."""
    runs: dict[tuple[Path, str, str], dict[str, Path]] = defaultdict(dict)
    for path in files:
        pattern, label = numbered(path.stem)
        if label and path.suffix.lower() in (*MESHES, *Text.suffixes, *Tecplot.suffixes):
            runs[path.parent, pattern, path.suffix.lower()][label] = path
    tables, used = [], set[Path]()
    for (folder, pattern, suffix), run in runs.items():
        labels = sorted(run, key=lambda label: float(label.replace("_", ".")))
        paths, origin = [run[label] for label in labels], str(folder / f"{pattern}{suffix}")
        series = mesh_series(paths) if suffix in MESHES and len(paths) > 1 else None
        if not series and len(paths) >= FEWEST_STEPS:
            series = _in_tables(paths, options)
        if series:
            tables.append((folder, series_table(origin, series, times_of(origin, labels, options))))
            used.update(paths)
    return [path for path in files if path not in used], tables


def _in_tables(paths: list[Path], options: Options) -> Series | None:
    """None if the tables are recordings: they have a clock, or do not change little from each to the next."""
    with suppress(FlareError):
        first = _columns(paths[0], options)
        rows = len(next(iter(first.values()), ()))
        places = [name for name in first if _PLACE.fullmatch(without_unit(name)[0])]
        clocks = [name for name in first if TIME.fullmatch(without_unit(name)[0]) and name != "T"]
        if not rows or any(np.ptp(first[name]) for name in clocks):
            return None
        second = _columns(paths[1], options)
        places = [name for name in places if np.array_equal(first[name], second.get(name, ()))][:3]
        names = [name for name in first if name not in (*places, *clocks) and not _FLAG.fullmatch(name)]
        matrix = all(re.fullmatch(r"column\d+", name) for name in first) and min(rows, len(first)) > 4

        def snapshot(index: int) -> np.ndarray:
            columns = _columns(paths[index], options)
            same = all(np.array_equal(columns.get(name, ()), first[name]) for name in places)
            if not same or any(len(columns.get(name, ())) != rows for name in names):
                raise FlareError(f"{paths[index]} has other columns or points than {paths[0]}. Give them on one grid.")
            return np.array([columns[name] for name in names]).ravel("F" if matrix else "C")

        if matrix and evolves(snapshot, len(paths)):
            field = Field((Quantity("x"),), rows * len(names), grid=(rows, len(names)), sample=(rows, len(names)))
        elif places and names:
            quantities = tuple(Quantity(*_with_unit(name)) for name in names)
            field = Field(quantities, rows, np.column_stack([first[name] for name in places]))
        else:
            return None
        return Series(field, Snapshots.each(snapshot, len(paths), field.size))
    return None


def _columns(path: Path, options: Options) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        table = Tecplot().read(path, options)[0] if is_tecplot(file.read(2000)) else read_text(path, options)
    columns = [column for column in table.columns if holds(column) == "numbers"]
    values = numbers(table, [(column, slice(None)) for column in columns], options.decimal)
    return {column.name: one for column, one in zip(columns, values, strict=True)}


def _with_unit(name: str) -> tuple[str, str]:
    """`U m/s` or `U (m/s)` as `U` and `m/s`."""
    spaced = re.fullmatch(r"(\w) (\S+)", name)
    return (spaced[1], spaced[2].strip("()[]")) if spaced else without_unit(name)
