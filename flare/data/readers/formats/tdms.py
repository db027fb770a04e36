"""LabVIEW's binary TDMS files."""

from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader, from_extra
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Column, Table, check_size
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
            for group in groups:
                signals = [one for one in group.channels() if len(one) > 1 and one.dtype.kind in "fiubM"]
                unread += [f"{group.name}/{one.name}" for one in group.channels() if one not in signals]
                if signals:
                    tables.append(_table(f"{path}, group {group.name!r}" if len(groups) > 1 else str(path), signals))
            if tables and file.file_status.incomplete_final_segment:
                tables[0].notes.append(f"{path} is cut short; what it holds was read.")
        if tables and unread:
            tables[0].notes.append(f"{path}: left out {listed(unread)}, which hold no series of numbers.")
        return tables


def _table(origin: str, channels: list[Any]) -> Table:
    columns = [Column(one.name, one[:], unit=str(one.properties.get("unit_string", ""))) for one in channels]
    # LabVIEW gives plain arrays an increment of 1, which says nothing of time.
    waveforms = [one for one in channels if one.properties.get("wf_increment", 1) != 1 or _start(one) is not None]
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
        column.times = SECONDS[unit] * steps + (0 if start is None else (start - first) / np.timedelta64(1, "s"))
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
