"""Checks of readers."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from flare.data.readers.base import HEAD
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table
from flare.testing.common import Subject, require

_ROLES = (None, "time", "record", "input", "response", "state")
_STRANGERS = {
    "an empty file": b"",
    "a plain CSV table": b"t,u,y\n" + b"".join(b"%d,0.5,1.25\n" % row for row in range(50)),
    "a table without names": b"0.0 1.5\n0.1 2.5\n0.2 3.5\n0.3 4.5\n",
    "random bytes": np.random.default_rng(0).bytes(HEAD),
}


def suffixes(subject: Subject) -> None:
    """It can be made with no arguments, and its suffixes can match a file."""
    given = type(subject.plugin)().suffixes
    sound = not isinstance(given, str) and all(one == Path(f"a{one}").suffix.lower() and one for one in given)
    require(sound, f'Its suffixes must be a tuple such as (".abc",), in lower case, and are {given!r}.')


def recognition(subject: Subject) -> None:
    """It claims its own files, and not those of other formats."""
    reader, sample = subject.plugin, subject.sample
    for what, head in _STRANGERS.items():
        require(not reader.recognises(head), f"It recognises {what}, and would take such files from their reader.")
    if sample:
        claimed = sample.suffix.lower() in reader.suffixes or reader.recognises(sample.read_bytes()[:HEAD])
        require(claimed, f"It knows {sample.name} neither by its suffix nor by its content, so it would not be asked.")


def tables(subject: Subject) -> None:
    """It gives well-formed tables, the same each time, and writes nothing."""
    if not subject.sample:
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copyfile(subject.sample, Path(folder) / subject.sample.name))
        first, second = (subject.new().read(path, Options()) for _ in range(2))
        untouched = list(Path(folder).iterdir()) == [path] and path.read_bytes() == subject.sample.read_bytes()
    require(
        isinstance(first, list) and first and all(isinstance(one, Table) for one in first), "Give a list of tables."
    )
    require(untouched, "It changes the file, or writes another beside it.")
    for table, again in zip(first, second, strict=True):
        for column, other in zip(table.columns, again.columns, strict=True):
            _check_column(table, column)
            same = np.array_equal(np.asarray(column.values).astype(str), np.asarray(other.values).astype(str))
            require(same, f"The values of {column.name!r} differ from one reading to the next.")


def damage(subject: Subject) -> None:
    """Of a file that is cut short, it reads a beginning or nothing. It may raise any error, but invents no samples."""
    if not subject.sample:
        return
    content, whole = subject.sample.read_bytes(), subject.new().read(subject.sample, Options())
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / subject.sample.name).write_bytes(content[: len(content) // 2])
        half = []
        with suppress(Exception):
            half = subject.new().read(path, Options())
    require(_values(half) < _values(whole), "From the first half of the file, it gives as many values as from all.")


def _check_column(table: Table, column: Column) -> None:
    name = column.name
    require(isinstance(name, str) and name, f"Each column needs a name, and one has {name!r}.")
    vector = column.values.ndim == 1 if isinstance(column.values, np.ndarray) else hasattr(column.values, "to_pylist")
    require(vector, f"The values of {name!r} must be a NumPy vector.")
    require(column.role in _ROLES, f"The role of {name!r} is {column.role!r}. Choose from {_ROLES}.")
    require((column.times is not None) == table.has_clocks, "Give times to all columns of a table, or to none.")
    rows = len(table.rows if column.times is None else column.times)
    require(len(column.values) == rows, f"{name!r} has {len(column.values)} values for {rows} rows or times.")


def _values(found: list[Table]) -> int:
    return sum(
        sum(len(column.values) for column in table.columns) + (0 if table.frames is None else len(table.frames))
        for table in found
    )
