"""MATLAB's files of versions 4 to 7.3."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.formats.hdf5 import read_hdf5
from flare.data.readers.formats.hdf5_checks import check_hdf5
from flare.data.readers.formats.matlab_signals import CLASS, signals_in
from flare.data.readers.names import is_wanted
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Table, check_size
from flare.data.readers.variables import tables_of
from flare.data.readers.workspace import clocks_in
from flare.data.reading import listed

_COMPRESSED = 15  # The type of a data element.
_DEEPEST = 20  # Handle objects may refer to one another in a circle.


class Matlab(Reader):
    """MATLAB files: arrays, structures, cells, tables, timeseries and iddata, by SciPy and mat-io."""

    suffixes = (".mat",)

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI")

    def read(self, path: Path, options: Options) -> list[Table]:
        with path.open("rb") as file:
            head = file.read(520)
        in_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
        if in_hdf5 and not (self.recognises(head) and _is_nested(path)):
            return read_hdf5(path, options)
        if in_hdf5:
            check_hdf5(path, follows_links=True)
        else:
            check_size(path, _unpacked(path) if head[126:128] == b"IM" else path.stat().st_size, LARGEST_ARRAYS)
        content = _load(path, in_hdf5 or (self.recognises(head) and bool(head[116:124].strip(b"\0 "))))
        tables, rest = signals_in(str(path), content)
        variables = dict(_flattened("", rest))
        if options.channels:
            chosen = any(is_wanted(column, options) for table in tables for column in table.columns)
        else:
            chosen = not {*clocks_in(variables), "x", "y"} - {"tout"} & variables.keys()
        if not tables or (variables and not chosen):
            found = tables_of(str(path), variables, options)
            unread = [table.origin.removeprefix(f"{path}, ") for table in tables]
        else:
            found, unread = tables, [name for name, values in variables.items() if values.size > 1 and name != "tout"]
        if unread:
            found[0].notes.append(f"{path}: left out {listed(unread)}. To read those, name them with --responses.")
        return found


def _is_nested(path: Path) -> bool:
    """Whether a file of version 7.3 has more than plain arrays, which h5py reads without holding them in memory."""
    import h5py

    with h5py.File(path, "r") as file:
        return any(
            file.get(name, getclass=True, getlink=True) is not h5py.HardLink or isinstance(file[name], h5py.Group)
            for name in file
        )


def _load(path: Path, with_objects: bool) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # About classes that are not converted, which are left out anyway.
        if with_objects:
            from matio import load_from_mat

            content = load_from_mat(str(path), add_table_attrs=True)
        else:
            from scipy.io import loadmat

            content = loadmat(path, appendmat=False)
    return {name: _simplified(value, 0) for name, value in content.items() if not name.startswith("__")}


def _simplified(value: Any, depth: int) -> Any:
    """Structures and objects as dictionaries, cells as arrays of objects, text as strings, and no axes of one."""
    if depth > _DEEPEST:
        return np.empty(0)
    if isinstance(getattr(value, "properties", None), dict):
        return {CLASS: value.classname} | {key: _simplified(one, depth + 1) for key, one in value.properties.items()}
    if not isinstance(value, np.ndarray):
        return value if hasattr(value, "columns") else np.empty(0)
    if value.dtype.kind in "UT":
        return str(value.item()) if value.size == 1 else np.array(value.ravel().tolist(), str) if value.size else ""
    if not value.dtype.names and value.dtype != object:
        return np.asarray(value).squeeze()
    cells = np.empty(value.shape, object)
    for index, one in np.ndenumerate(value):
        if value.dtype.names:
            cells[index] = {key: _simplified(one[key], depth + 1) for key in value.dtype.names}
            cells[index] |= {CLASS: kind} if (kind := getattr(value, "classname", None)) else {}
        else:
            cells[index] = _simplified(one, depth + 1)
    return cells.item() if cells.size == 1 else cells.squeeze()


def _unpacked(path: Path) -> int:
    """The size that the variables of a MAT file of version 5 to 7 declare."""
    total = 0
    with path.open("rb") as file:
        file.seek(128)
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack("<II", tag)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = struct.unpack("<II", zlib.decompressobj().decompress(file.read(4096), 8))[1]
            total += size
            file.seek(end)
    return total


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in structures and cell arrays, named by their path. Element k of a cell array is in the group k."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, np.ndarray) and value.dtype == object:
        if all(isinstance(item, str) for item in value.flat):
            yield name, np.array(value.ravel(), str)
        else:
            for index, item in enumerate(value.flat):
                yield from _flattened(f"{index + 1}/{name}", item)
    elif value is not None:
        yield name, np.asarray(value)
