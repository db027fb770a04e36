"""Snapshots that stay in their files until they are asked for."""

import math
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from flare.data.storage import blocks, cache_folder

# Reads the snapshots with these numbers.
Load = Callable[[np.ndarray], np.ndarray]
_STENCIL = 4  # Snapshots, for a cubic.


class Snapshots(NDArrayOperatorsMixin):
    """An array (T, ...) of which only the rows in use are in memory.

    A slice or a list of rows gives `Snapshots` again, and reads nothing. Any other use reads the rows.

    Args:
        load: Reads rows by their numbers.
        rows: The numbers of this array's rows, or their count.
        shape: That of one row.
        dtype: That of the values.
    """

    def __init__(self, load: Load, rows: int | np.ndarray, shape: Sequence[int], dtype: DTypeLike) -> None:
        self._load = load
        self._rows = rows if isinstance(rows, np.ndarray) else np.arange(rows)
        self.shape = (len(self._rows), *map(int, shape))
        self.dtype = np.dtype(dtype)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    @classmethod
    def of(cls, array: Any, axis: int = 0) -> "Snapshots":
        """Those along one `axis` of anything that can be sliced like an array, in floating point."""
        if isinstance(array, Snapshots) and not axis:
            return array

        def load(rows: np.ndarray) -> np.ndarray:
            runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
            parts = [np.asarray(array[(slice(None),) * axis + (slice(run[0], run[-1] + 1),)]) for run in runs]
            return np.moveaxis(parts[0] if len(parts) == 1 else np.concatenate(parts, axis), axis, 0)

        shape = array.shape[:axis] + array.shape[axis + 1 :]
        return cls(load, array.shape[axis], shape, np.result_type(array.dtype, np.float32))

    @classmethod
    def each(cls, read: Callable[[int], np.ndarray], count: int, size: int, dtype: DTypeLike = float) -> "Snapshots":
        """Flat snapshots that `read` parses one by one. Each is parsed once, and then kept in a temporary file."""
        spool = _Spool(read, count, size, np.dtype(dtype))
        return cls(spool.load, count, (size,), dtype)

    @classmethod
    def side_by_side(cls, parts: Sequence["Snapshots"]) -> "Snapshots":
        """Flat snapshots that hold the values of each of `parts` in turn."""
        if len(parts) == 1:
            return parts[0].flat_rows()

        def load(rows: np.ndarray) -> np.ndarray:
            return np.hstack([np.asarray(part[rows]).reshape(len(rows), -1) for part in parts])

        size = sum(math.prod(part.shape[1:]) for part in parts)
        return cls(load, len(parts[0]), (size,), np.result_type(*(part.dtype for part in parts)))

    @classmethod
    def in_turn(cls, parts: Sequence[Any]) -> "Snapshots":
        """The rows of each of `parts`, one part after another."""
        starts = np.cumsum([0, *map(len, parts)])
        dtype = np.result_type(*{part.dtype for part in parts})

        def load(rows: np.ndarray) -> np.ndarray:
            owners = np.searchsorted(starts, rows, "right") - 1
            if (owners == owners[0]).all():
                return np.asarray(parts[owners[0]][rows - starts[owners[0]]])
            found = np.empty((len(rows), *parts[0].shape[1:]), dtype)
            for owner in np.unique(owners):
                found[owners == owner] = parts[owner][rows[owners == owner] - starts[owner]]
            return found

        return cls(load, int(starts[-1]), parts[0].shape[1:], dtype)

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], shape: Sequence[int]) -> "Snapshots":
        """These after a `change` to each block of rows, which leaves a row with this `shape`."""
        return Snapshots(lambda rows: change(self._read(rows)), self._rows, shape, self.dtype)

    def flat_rows(self) -> "Snapshots":
        return self.mapped(lambda block: block.reshape(len(block), -1), (math.prod(self.shape[1:]),))

    def reshape(self, length: int, *shape: int) -> "Snapshots":
        """With rows of another shape, in which -1 alone means flat."""
        shape = (math.prod(self.shape[1:]),) if shape == (-1,) else shape
        return self.mapped(lambda block: block.reshape(len(block), *shape), shape)

    def padded(self, length: int) -> "Snapshots":
        """These, followed by NaN up to `length` rows."""
        nothing = np.broadcast_to(np.array(np.nan, self.dtype), (max(0, length - len(self)), *self.shape[1:]))
        return Snapshots.in_turn([self, nothing])[:length]

    def interpolated(self, t: np.ndarray, times: np.ndarray) -> "Snapshots":
        """The snapshots at `times`, each by the cubic through the nearest of these, which are at the rising `t`."""
        order = min(_STENCIL, len(t))
        firsts = (np.searchsorted(t, times) - order // 2).clip(0, len(t) - order)

        def load(rows: np.ndarray) -> np.ndarray:
            stencils = firsts[rows, None] + np.arange(order)
            needed, places = np.unique(stencils, return_inverse=True)
            known = np.asarray(self[needed])
            found = np.zeros((len(rows), *self.shape[1:]), self.dtype)
            for row, time, knots, members in zip(found, times[rows], t[stencils], places, strict=True):
                for knot, member in zip(knots, members, strict=True):
                    others = knots[knots != knot]
                    row += float(np.prod((time - others) / (knot - others))) * known[member]
            return found

        return Snapshots(load, len(times), self.shape[1:], self.dtype)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            if isinstance(key[0], slice):
                some = self[key[0]]
                return np.concatenate([np.array(np.asarray(some[at])[:, *key[1:]]) for at in blocks(some)])
            return np.asarray(self)[key]
        rows = self._rows[key]
        if rows.ndim == 1:
            return Snapshots(self._load, rows, self.shape[1:], self.dtype)
        return self._read(rows.ravel()).reshape(*rows.shape, *self.shape[1:])

    def __iter__(self) -> Iterator[np.ndarray]:
        return (row for at in blocks(self) for row in np.asarray(self[at]))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._read(self._rows), dtype, copy=copy or None)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **settings: Any) -> Any:
        arrays = (np.asarray(one) if isinstance(one, Snapshots) else one for one in inputs)
        return getattr(function, method)(*arrays, **settings)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def _read(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._load(rows), self.dtype) if len(rows) else np.empty((0, *self.shape[1:]), self.dtype)


class _Spool:
    """Rows that are slow to parse, in a nameless file. It is opened late, and anew by a forked process."""

    def __init__(self, read: Callable[[int], np.ndarray], count: int, size: int, dtype: np.dtype) -> None:
        self._read, self._size, self._dtype = read, size, dtype
        self._places = np.full(count, -1)
        self._file: Any = None
        self._owner = 0

    def load(self, rows: np.ndarray) -> np.ndarray:
        found = np.empty((len(rows), self._size), self._dtype)
        for values, row in zip(found, rows, strict=True):
            if self._owner == os.getpid() and self._places[row] >= 0:
                self._file.seek(self._places[row])
                self._file.readinto(values)
            else:
                values[:] = self._read(int(row))
                self._keep(row, values)
        return found

    def _keep(self, row: int, values: np.ndarray) -> None:
        with cache_folder(len(self._places) * values.nbytes) as folder:
            if self._owner != os.getpid():
                self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115
                self._owner = os.getpid()
                self._places[:] = -1
            place = self._file.seek(0, os.SEEK_END)
            if self._file.write(values) == values.nbytes:
                self._places[row] = place

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()
