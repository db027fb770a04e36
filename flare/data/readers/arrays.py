"""Files of named arrays: NumPy, MATLAB and HDF5. Nothing is unpickled, and no link to another file is followed."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from flare.data.readers.table import LARGEST_ARRAYS, Options, Table, check_size
from flare.data.readers.variables import Variables, tables_of
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

PART = re.compile(r"([tuxys])([_-].*)?")  # u_train.npy and y_train.npy are parts of one recording.


def read_npz(path: Path, options: Options) -> list[Table]:
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_size(path, sum(member.file_size for member in members), LARGEST_ARRAYS)
        variables = {}
        for member in members:
            with archive.open(member) as file:
                variables[member.filename.removesuffix(".npy")] = _npy(path, file, member.file_size)
    return tables_of(str(path), variables, options)


def read_npy(paths: list[Path], options: Options) -> list[Table]:
    """One array, or several that are named for the part that they hold."""
    variables = {}
    for path in paths:
        check_size(path, path.stat().st_size, LARGEST_ARRAYS)
        with path.open("rb") as file:
            variables[path.stem[0] if len(paths) > 1 else ""] = _npy(path, file, path.stat().st_size)
    return tables_of(" and ".join(map(str, paths)), variables, options)


def read_mat(path: Path, options: Options) -> list[Table]:
    with path.open("rb") as file:
        head = file.read(520)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return read_hdf5(path, options)
    from scipy.io import loadmat

    check_size(path, _unpacked(path) if head[126:128] == b"IM" else path.stat().st_size, LARGEST_ARRAYS)
    content = {name: value for name, value in loadmat(path, simplify_cells=True).items() if not name.startswith("__")}
    return tables_of(str(path), dict(_flattened("", content)), options)


def read_hdf5(path: Path, options: Options) -> list[Table]:
    import h5py

    variables: Variables = {}
    size = 0

    def load(name: str, item: Any) -> None:
        nonlocal size
        if "pandas_type" in item.attrs:
            raise FlareError(f"{path} is in pandas' own HDF5 layout. Save the table with to_parquet or to_csv.")
        for key, value in item.attrs.items() if not matlab else ():
            variables.setdefault(f"{name}/{key}".lstrip("/"), np.asarray(value))
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        check_size(path, size := size + item.nbytes, LARGEST_ARRAYS)
        if item.external or item.is_virtual:
            raise FlareError(f"{path}: {name!r} is stored in other files. Save the data in one file.")
        if h5py.check_ref_dtype(item.dtype):  # A MATLAB cell array.
            for index, reference in enumerate(item[()].ravel() if matlab and name.count("/") < 4 else ()):
                load(f"{index + 1}/{name}", file[reference])
        elif item.attrs.get("MATLAB_class") == b"char":
            variables[name] = np.array("".join(map(chr, item[()].ravel())))
        elif item.dtype.kind in "fiub" and item.ndim:
            values = allocate(item.shape, item.dtype)
            for block in blocks(values):
                values[block] = item[block]
            variables[name] = values.T.squeeze() if matlab else values
        else:
            variables[name] = np.asarray(item.asstr()[()], str) if h5py.check_string_dtype(item.dtype) else item[...]

    with h5py.File(path, "r") as file:
        matlab = path.suffix.lower() == ".mat" or file.userblock_size == 512
        load("", file)
        file.visititems(load)
    return tables_of(str(path), variables, options)


def _npy(path: Path, file: IO[bytes], size: int) -> np.ndarray:
    """An array in the `.npy` format. One of Python objects comes back empty."""
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return np.empty(0, object)
    if math.prod(shape) * dtype.itemsize > size:
        raise FlareError(f"{path} is cut short: it declares an array of shape {shape}, and holds less. Save it again.")
    values = allocate((math.prod(shape),), dtype)
    for block in blocks(values):
        values[block] = np.frombuffer(file.read((block.stop - block.start) * dtype.itemsize), dtype)
    return values.reshape(shape, order="F" if fortran else "C")


def _unpacked(path: Path) -> int:
    """The size that the variables of a MAT file of version 5 to 7 declare."""
    total = 0
    with path.open("rb") as file:
        file.seek(128)
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack("<II", tag)
            end = file.tell() + size
            total += (
                struct.unpack("<II", zlib.decompressobj().decompress(file.read(4096), 8))[1] if kind == 15 else size
            )
            file.seek(end)
    return total


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in structs and cell arrays, named by their path. Element k of a cell array is in the group k."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name}/{key}".lstrip("/"), item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = list(value if isinstance(value, list) else value.ravel())
        if all(isinstance(item, str) for item in items):
            yield name, np.array(items, str)
        else:
            for index, item in enumerate(items):
                yield from _flattened(f"{index + 1}/{name}", item)
    else:
        yield name, np.asarray(value)
