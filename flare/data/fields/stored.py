"""Arrays that stay in their files."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from flare.data.storage import allocate, blocks
from flare.errors import FlareError

_LARGEST = 8 << 30


class Stored:
    """An array in a file, of which `read` gives a part, chosen by a tuple of a slice or an index for each axis."""

    def __init__(self, read: Callable[[tuple], np.ndarray], shape: Sequence[int], dtype: DTypeLike, origin: str):
        self._read, self.shape, self.dtype, self.origin = read, tuple(shape), np.dtype(dtype), origin
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    @classmethod
    def in_hdf5(cls, path: Path, name: str, shape: Sequence[int], dtype: DTypeLike) -> "Stored":
        import h5py

        def read(key: tuple) -> np.ndarray:
            with h5py.File(path, "r") as file:
                return file[name][key]

        return cls(read, shape, dtype, f"{path}, {name}")

    @property
    def T(self) -> "Stored":
        return Stored(lambda key: self[key[::-1]].T, self.shape[::-1], self.dtype, self.origin)

    def whole(self) -> np.ndarray:
        if self.size * self.dtype.itemsize > _LARGEST:
            raise FlareError(
                f"{self.origin} is larger than {_LARGEST >> 30} GB, and is no field. Cut it into several files."
            )
        values = allocate(self.shape, self.dtype)
        for block in blocks(values):
            values[block] = self[block]
        return values

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        try:
            return self._read(key + (slice(None),) * (self.ndim - len(key)))
        except (OSError, KeyError, ValueError) as error:
            raise FlareError(f"Cannot read {self.origin}: {error}. Was it damaged, moved or changed?") from error

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)


def part_of(array: Any, index: int) -> Any:
    """`array[index]`, which stays in its file if it is in one."""
    if not isinstance(array, Stored):
        return array[index]
    return Stored(lambda key: array[index, *key], array.shape[1:], array.dtype, array.origin)
