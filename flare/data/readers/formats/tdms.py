"""LabVIEW's binary TDMS files."""

import mmap
import re
import struct
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader, from_extra
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, TIME, Column, Table, check_size, without_unit
from flare.data.readers.units import SECONDS, time_unit
from flare.data.reading import listed
from flare.data.storage import padded
from flare.errors import FlareError


class Tdms(Reader):
    """LabVIEW TDMS files, by npTDMS from the extra `instruments`. Each group is a table."""

    suffixes = (".tdms",)

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"TDSm")

    def read(self, path: Path, options: Options) -> list[Table]:
        tables, unread = [], []
        with path.open("rb") as stream, from_extra("nptdms", path).TdmsFile.open(stream) as file:
            groups = file.groups()
            check_size(path, sum(8 * len(one) for group in groups for one in group.channels()), LARGEST_ARRAYS)
            starts = _all_starts(path, [one.path for group in groups for one in group.channels()])
            for group in groups:
                signals = [one for one in group.channels() if len(one) > 1 and one.dtype.kind in "fiubM"]
                unread += [f"{group.name}/{one.name}" for one in group.channels() if one not in signals]
                if signals:
                    origin = f"{path}, group {group.name!r}" if len(groups) > 1 else str(path)
                    tables.append(_table(origin, signals, starts))
            if tables and file.file_status.incomplete_final_segment:
                tables[0].notes.append(f"{path} is cut short; what it holds was read.")
        if tables and unread:
            tables[0].notes.append(f"{path}: left out {listed(unread)}, which hold no series of numbers.")
        return tables


def _all_starts(path: Path, channels: list[str]) -> dict[str, list[float]]:
    """Each start time that a channel was given, in seconds before its last. npTDMS keeps only that one."""
    paths = b"|".join(re.escape(struct.pack("<I", len(one.encode())) + one.encode()) for one in channels)
    starts, owner = defaultdict(list), ""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if content.find(b"wf_start_time") < 0:
            return {}
        for found in re.finditer(rb"wf_start_timeD\0\0\0(.{16})|" + paths, content, re.DOTALL):
            if found[1]:
                fraction, seconds = struct.unpack("<Qq", found[1])
                starts[owner].append(seconds + fraction / 2**64)
            else:
                owner = found[0][4:].decode()
    return {name: [one - times[-1] for one in dict.fromkeys(times)] for name, times in starts.items()}


def _in_bursts(origin: str, name: str, t: np.ndarray, starts: list[float]) -> np.ndarray:
    """The times `t` of a waveform that was written in parts, each of which has its own start."""
    if len(starts) < 2:
        return t
    step, lengths = t[1] - t[0], np.diff(starts)
    if len(t) % len(starts) == 0 and lengths.max() > (len(t) // len(starts) + 1) * step * 1.01:
        return np.add.outer(starts, t[: len(t) // len(starts)]).ravel()
    if lengths.sum() > len(t) * step:
        raise FlareError(f"{origin}: {name!r} has bursts of unequal lengths. Write each to a group of its own.")
    return t + starts[0]


def _table(origin: str, channels: list[Any], starts: dict[str, list[float]]) -> Table:
    columns = [Column(one.name, one[:], unit=str(one.properties.get("unit_string", ""))) for one in channels]
    # LabVIEW gives plain arrays an increment of 1, which says nothing of time.
    dated = [] if any(TIME.fullmatch(without_unit(one.name)[0]) for one in channels) else channels
    waveforms = [
        one for one in channels if one.properties.get("wf_increment", 1) != 1 or (one in dated and _start(one))
    ]
    if not waveforms:
        longest = max(map(len, channels))
        for column in columns:
            column.values = padded(column.values, longest)
        return Table(origin, columns)
    first = min((start for one in waveforms if (start := _start(one)) is not None), default=None)
    timed = [(column, one) for column, one in zip(columns, channels, strict=True) if one in waveforms]
    for column, channel in timed:
        settings, start = channel.properties, _start(channel)
        if (unit := time_unit(str(settings.get("wf_xunit_string") or "s"))) is None:
            raise FlareError(f"{origin}: {column.name!r} runs over {settings['wf_xunit_string']!r}, and not over time.")
        steps = settings.get("wf_start_offset", 0.0) + settings.get("wf_increment", 1) * np.arange(len(channel))
        times = _in_bursts(origin, column.name, SECONDS[unit] * steps, starts.get(channel.path, []))
        column.times = times + (0 if start is None else (start - first) / np.timedelta64(1, "s"))
    untimed = [column.name for column in columns if column.times is None]
    return Table(
        origin,
        [column for column, _ in timed],
        notes=[f"{origin}: left out {listed(untimed)}, which are no waveforms and have no times."] * bool(untimed),
        time_base="the waveforms' wf_increment",
        epoch=0.0 if first is None else (first - np.datetime64(0, "s")) / np.timedelta64(1, "s"),
    )


def _start(channel: Any) -> Any:
    """When a waveform began; None if that is not given, for which LabVIEW writes the year 1904."""
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > np.datetime64("1905") else None
