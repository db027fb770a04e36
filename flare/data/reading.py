"""What reading gives, and how it is told to the user."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from flare.data.sampling import count
from flare.data.trajectories import Trajectories

if TYPE_CHECKING:
    from flare.data.camera.scene import Scene

_MOST_NOTES = 20
_MOST_ALIKE = 3  # More notes of one kind than this are told as the first and their number.


class _Pair(NamedTuple):
    data: Trajectories
    notes: list[str]


class Reading(_Pair):
    """Recordings, and what was assumed, mended or left out on the way. It unpacks as `data, notes`.

    Attributes:
        time_base: Where the times came from, in words.
        units: The units of the channels, by name, where the file gives them apart from the names.
        scene: For video files and images, how their frames were cropped and steadied.
    """

    time_base: str
    units: Mapping[str, str]
    scene: "Scene | None" = None

    def __new__(
        cls, data: Trajectories, notes: list[str], time_base: str = "", units: Mapping[str, str] | None = None
    ) -> "Reading":
        reading = super().__new__(cls, data, notes)
        reading.time_base, reading.units = time_base, units or {}
        return reading


def describe(reading: Reading, in_full: bool = False) -> str:
    """What was understood, for the user to check before training. `in_full` shortens no list."""
    data, notes = reading
    shortest, longest = min(data.lengths), max(data.lengths)
    lengths = str(longest) if shortest == longest else f"{shortest} to {longest}"
    frames = f"{'colour' if len(data.shape) == 3 else 'grey'} frames of {' x '.join(map(str, data.shape[:2]))}"
    units, time_base = getattr(reading, "units", {}), getattr(reading, "time_base", "")
    inputs, responses = (
        f"{len(names)}: {listed(names, units, in_full)}" for names in (data.input_names, data.response_names)
    )
    shown = notes if in_full else notes[:_MOST_NOTES]
    lines = [
        f"Records:   {len(data)}, of {lengths} samples",
        f"Rate:      {1 / data.dt:.6g} Hz (a sample every {data.dt:.6g})",
        *[f"Time:      {time_base}"] * bool(time_base),
        f"Inputs:    {inputs if data.input_names else 'none'}",
        f"Responses: {data.field or (frames if data.is_video else responses)}",
        *(f"Note:      {note}" for note in shown),
        *[f"           ... and {count(len(notes) - len(shown), 'more note')}."] * (len(notes) > len(shown)),
    ]
    return "\n".join(lines)


def listed(names: Sequence[str], units: Mapping[str, str] | None = None, in_full: bool = False) -> str:
    """Names in quotes, each with its unit if it has one; of a long list, the first few and the last."""
    shown = [f"{name!r} [{repr(units[name])[1:-1]}]" if units and name in units else repr(name) for name in names]
    return ", ".join(shown if len(shown) <= 8 or in_full else [*shown[:5], "...", shown[-1]])


def summarised(notes: list[str]) -> list[str]:
    """Each note once, and of many that differ only in their place and their numbers, the first."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for note in dict.fromkeys(notes):
        place, _, text = note.partition(": ")
        kinds[note if place.startswith("Left out") or not text else re.sub(r"-?[\d.e]*\d|s\b", "", text)].append(note)
    return [
        note
        for alike in kinds.values()
        for note in (alike if len(alike) <= _MOST_ALIKE else [f"{alike[0]} Likewise in {len(alike) - 1} more places."])
    ]
