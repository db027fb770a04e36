"""The container for recordings."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flare.data.fields.field import PREFIX, Field
from flare.data.fields.snapshots import Snapshots
from flare.errors import FlareError
from flare.files import atomic


class Record(NamedTuple):
    """One recording: time (T,), inputs (T, nu), responses (T, ...) and, if known, the true state (T, ns)."""

    t: np.ndarray
    u: np.ndarray
    x: np.ndarray
    s: np.ndarray | None = None


class Trajectories:
    """One or more recordings of the same system, which may differ in length.

    Args:
        t: Time, (T,), or one array for each recording.
        u: Inputs, (N, T, nu), (T, nu) or a list of the latter. `u[k]` acts at `t[k]`. None for an unforced system.
        x: Responses, likewise. A sample is a vector (nx,), a grey frame (H, W) or a colour frame (H, W, 3).
            A cell of a vector that was not measured is NaN, or masked.
        s: True states, likewise. They serve alignment only.
        input_names: Defaults to the columns of a DataFrame, else `u1, u2, ...`.
        response_names: Defaults to the columns of a DataFrame, else `x1, x2, ...`. Frames have none.
        units: The units of channels, by name. A model converts files in other units to these.
        field: What the responses are, if they are a field. The readers set it.

    The attributes `u`, `x` and `s` are arrays (N, T, ...) or lists of arrays, as they were given. Nothing is copied,
    so they may be memory-mapped. Indexing and iterating give a `Record`.
    """

    def __init__(
        self,
        t: Any,
        u: Any = None,
        x: Any = None,
        s: Any = None,
        input_names: Sequence[str] | None = None,
        response_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        field: Field | None = None,
    ) -> None:
        if x is None:
            raise FlareError("Trajectories needs the responses: pass x.")
        several = isinstance(t, list | tuple | np.ndarray) and len(t) > 0 and np.ndim(t[0]) > 0
        times = [_numbers(one, "t").astype(float, copy=False) for one in (t if several else [t])]
        if any(time.ndim != 1 or len(time) == 0 for time in times):
            raise FlareError(f"t must hold one time for each sample, but its shape is {times[0].shape}.")
        self.x = _by_record(x, "x", len(times[0]))
        self.u = _by_record(u, "u", len(times[0])) if u is not None else [np.empty((len(one), 0)) for one in self.x]
        self.s = _by_record(s, "s", len(times[0])) if s is not None else None
        self._times = times if several else times * len(self.x)
        self._check()
        self.input_names = _names(input_names, u, "u", self.u[0].shape[1])
        self.field = field
        if field and response_names is None and not self.is_video:
            response_names = field.names
        self.response_names = _names(response_names, x, "x", 0 if self.is_video else self.shape[0])
        self.units = dict(units or {})

    @classmethod
    def from_records(
        cls,
        records: Sequence[Record],
        input_names: Sequence[str] | None = None,
        response_names: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        field: Field | None = None,
    ) -> "Trajectories":
        t, u, x, s = (list(column) for column in zip(*records, strict=True))
        return cls(t, u, x, None if any(one is None for one in s) else s, input_names, response_names, units, field)

    def with_records(self, records: Sequence[Record]) -> "Trajectories":
        """Other recordings of the same channels."""
        return self.from_records(records, self.input_names, self.response_names, self.units, self.field)

    @property
    def t(self) -> Any:
        """The time (T,) that all recordings share, or a list with that of each."""
        first = self._times[0]
        return first if all(np.array_equal(first, time) for time in self._times[1:]) else self._times

    @property
    def dt(self) -> float:
        """The sampling interval, for evenly sampled recordings."""
        longest = max(self._times, key=len)
        if len(longest) < 2:
            raise FlareError("A sampling interval needs a recording of at least two samples.")
        return float(longest[-1] - longest[0]) / (len(longest) - 1)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one response sample."""
        return tuple(self.x[0].shape[1:])

    @property
    def is_video(self) -> bool:
        return len(self.shape) > 1

    @property
    def lengths(self) -> list[int]:
        return [len(time) for time in self._times]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: int) -> Record:
        return Record(self._times[index], self.u[index], self.x[index], None if self.s is None else self.s[index])

    def __iter__(self) -> Iterator[Record]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        inputs = len(self.input_names)
        return (
            f"Trajectories({len(self)} records, {sum(self.lengths)} samples, {inputs} inputs, responses {self.shape})"
        )

    def save(self, path: str | Path, extra: Mapping[str, Sequence[np.ndarray]] | None = None) -> None:
        """Write an `.npz` file. Recordings with times of their own are joined, and `lengths` says where to cut.

        `extra` names further arrays to store, each with one entry for every recording.
        """
        with atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(file, **self.arrays(extra))

    def arrays(self, extra: Mapping[str, Sequence[np.ndarray]] | None = None) -> dict[str, Any]:
        """What `save` writes, by name."""
        shared = isinstance(self.t, np.ndarray)
        join = np.asarray if shared else np.concatenate
        arrays: dict[str, Any] = {"version": np.array(1), "t": join(self.t), "x": join(self.x)}
        if not shared:
            arrays["lengths"] = np.array(self.lengths)
        if self.input_names:
            arrays |= {"u": join(self.u), "input_names": np.array(self.input_names)}
        if self.response_names:
            arrays["response_names"] = np.array(self.response_names)
        if self.units:
            arrays["units"] = np.array(list(self.units.items()))
        if self.s is not None:
            arrays["s"] = join(self.s)
        if self.field:
            text, described = self.field.stored()
            arrays |= described | {PREFIX + "json": np.array(text)}
        return {key: join(values) for key, values in (extra or {}).items()} | arrays

    def _check(self) -> None:
        if not len(self.x) or not 1 <= len(self.shape) <= 3 or 0 in self.shape:
            raise FlareError("x must hold at least one recording whose samples are vectors or frames.")
        for name, records in (("t", self._times), ("u", self.u), ("x", self.x), ("s", self.s)):
            if records is None:
                continue
            if len(records) != len(self.x):
                raise FlareError(f"x holds {len(self.x)} recordings but {name} holds {len(records)}. Give one of each.")
            for index, one in enumerate(records):
                if len(one) != len(self.x[index]):
                    raise FlareError(
                        f"Recording {index + 1} has {len(self.x[index])} samples of x but {len(one)} of {name}. "
                        "FLARE needs one row of each for every sample: trim or resample them to the same times."
                    )
                if one.shape[1:] != records[0].shape[1:] or (name in "us" and one.ndim != 2):
                    expected = records[0].shape[1:] if index else "a vector"
                    raise FlareError(
                        f"A sample of {name} has shape {one.shape[1:]} in recording {index + 1}; expected {expected}."
                    )


def _numbers(values: Any, name: str) -> Any:
    if isinstance(values, Snapshots):
        return values
    try:
        array = values.astype(float).filled(np.nan) if np.ma.is_masked(values) else np.asarray(values)
        if array.dtype.kind in "Mm" and name == "t":
            return (array - array.flat[0]) / np.timedelta64(1, "s")
        if array.dtype.kind in "cMm":
            raise TypeError(f"it holds {array.dtype}")
        return array if array.dtype.kind in "fiu" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise FlareError(f"{name} must be an array of real numbers: {error}.") from error


def _by_record(values: Any, name: str, samples: int) -> Any:
    """Give `values` a leading axis of recordings, and a channel axis where it has none."""
    if isinstance(values, list | tuple) and len(values) and hasattr(values[0], "shape") and np.ndim(values[0]):
        records = [_numbers(one, name) for one in values]
        return [one[:, None] if one.ndim == 1 else one for one in records]
    array = _numbers(values, name)
    if array.ndim < 2:
        return array.reshape(1, -1, 1)
    if array.ndim == 2:
        return array[:, :, None] if array.shape[0] != samples == array.shape[1] else array[None]
    return array[None] if array.shape[1] != samples == array.shape[0] else array


def _names(given: Sequence[str] | None, values: Any, prefix: str, count: int) -> list[str]:
    first = values[0] if isinstance(values, list | tuple) and len(values) else values
    if given is None and count:
        given = getattr(first, "columns", [first.name] if isinstance(getattr(first, "name", None), str) else None)
    names = [f"{prefix}{index + 1}" for index in range(count)] if given is None else [str(name) for name in given]
    if len(names) != count:
        raise FlareError(f"{prefix} has {count} channels but {len(names)} names.")
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise FlareError(f"Two channels of {prefix} are named {repeated[0]!r}. Give each a name of its own.")
    return names
