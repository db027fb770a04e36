"""Room for arrays that may not fit in memory."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from flare.errors import FlareError

IN_MEMORY = 32 << 20


def allocate(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> np.ndarray:
    """An empty array. A large one maps a nameless file in the cache folder, which vanishes with the array."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= IN_MEMORY:
        return np.empty(shape, dtype)
    with cache_folder(size) as folder, tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # Otherwise a full disk shows up later, as SIGBUS.
            os.posix_fallocate(file.fileno(), 0, size)
        return np.memmap(file, dtype, "w+", shape=shape)


@contextmanager
def cache_folder(size: int) -> Iterator[Path]:
    """The folder in which to keep so many bytes. A full disk is told in the user's terms."""
    from flare.data.cache import cache_root

    folder = cache_root()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield folder
    except OSError as error:
        raise FlareError(
            f"Cannot keep {size / 2**30:.2g} GB of data in {folder}: {error.strerror or error}. "
            "Set FLARE_CACHE to a folder with more room."
        ) from error


def blocks(array: Any, values: int = 1 << 20) -> Iterator[slice]:
    """Slices of the first axis, each of about so many values."""
    step = max(1, values // max(1, math.prod(array.shape[1:])))
    return (slice(start, min(start + step, len(array))) for start in range(0, len(array), step))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """`array`, followed by NaN up to `length` samples."""
    if len(array) >= length:
        return array[:length]
    longer = allocate((length, *array.shape[1:]), np.result_type(array.dtype, np.float32))
    longer[: len(array)] = array
    longer[len(array) :] = np.nan
    return longer
