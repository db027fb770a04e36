"""NumPy's files. Nothing is unpickled."""

import math
import re
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Table, check_size
from flare.data.readers.variables import tables_of
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

PART = re.compile(r"([tuxys])([_-].*)?")  # u_train.npy and y_train.npy are parts of one recording.


class Npz(Reader):
    """NumPy's archives of named arrays, FLARE's own among them."""

    suffixes = (".npz",)

    def read(self, path: Path, options: Options) -> list[Table]:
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
