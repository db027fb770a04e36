"""HDF5 files. No link to another file is followed."""

from pathlib import Path
from typing import Any

import numpy as np

from flare.data.fields.stored import Stored
from flare.data.readers.base import Reader
from flare.data.readers.formats.hdf5_checks import check_hdf5
from flare.data.readers.formats.netcdf import netcdf4_tables
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Table, check_size
from flare.data.readers.variables import Variables, tables_of
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

# A matrix with more values stays in its file until it is known whether it is a field.
_IN_FILE = 1 << 18


class Hdf5(Reader):
    """HDF5 files, by h5py."""

    suffixes = (".h5", ".hdf5", ".hdf")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"\x89HDF")

    def read(self, path: Path, options: Options) -> list[Table]:
        return netcdf4_tables(path) or read_hdf5(path, options)


def read_hdf5(path: Path, options: Options) -> list[Table]:
    import h5py

    variables: Variables = {}
    size = 0

    def load(name: str, item: Any) -> None:
        nonlocal size
        if "pandas_type" in item.attrs:
            raise FlareError(f"{path} is in pandas' own HDF5 layout. Save the table with to_parquet or to_csv.")
        for key, value in item.attrs.items() if not matlab else ():
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST"):
                variables.setdefault(f"{name}/{key}".lstrip("/"), np.asarray(value))
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if item.dtype.kind == "f" and item.ndim > 1 and item.size > _IN_FILE:
            stored = Stored.in_hdf5(path, item.name, item.shape, item.dtype)
            variables[name] = stored.T if matlab else stored  # type: ignore[assignment]
            return
        check_size(path, size := size + item.nbytes, LARGEST_ARRAYS)  # Cells may refer to one array many times.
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

    check_hdf5(path, follows_links=False)
    with h5py.File(path, "r") as file:
        matlab = path.suffix.lower() == ".mat" or file.userblock_size == 512
        load("", file)
        file.visititems(load)
    return tables_of(str(path), variables, options)
