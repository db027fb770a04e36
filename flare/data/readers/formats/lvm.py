"""LabVIEW Measurement files: text, with a header for the file and one for each segment."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table
from flare.data.readers.text import first_lines, lines_in, read_text
from flare.errors import FlareError

_X = "X_Value"


class Lvm(Reader):
    """LabVIEW Measurement files (.lvm), by lvm-read."""

    suffixes = (".lvm",)

    def recognises(self, head: bytes) -> bool:
        return "".join(first_lines(head)[:1]).startswith("LabVIEW Measurement")

    def read(self, path: Path, options: Options) -> list[Table]:
        from lvm_read import read_lines  # Its `read` would unpickle a file beside this one.

        with lines_in(path, options) as lines:
            text = [line.rstrip("\r\n") for line in lines]
        names = next((line for line in text if line.startswith(_X)), None)
        if names is None:  # Saved with "No headers".
            return [read_text(path, options)]
        separator = names[len(_X) : len(_X) + 1] or "\t"
        content = read_lines(_tidied(text, separator, names.count(separator)), separator)
        runs: list[dict[tuple[str, int], list[Column]]] = [defaultdict(list)]
        for segment in (content[index] for index in range(content["Segments"]) if len(content[index].get("data", ()))):
            columns = _columns(path, segment)
            keys = [
                (one.name, [other.name for other in columns[:at]].count(one.name)) for at, one in enumerate(columns)
            ]
            if keys and (before := runs[-1].get(keys[0])) and _times(columns[:1])[0] <= _times(before[-1:])[-1]:
                runs.append(defaultdict(list))  # Time starts again.
            for key, column in zip(keys, columns, strict=True):
                runs[-1][key].append(column)
        source = "X0 and Delta_X in the header" if content.get("X_Columns") == "No" else f"the column {_X!r}"
        return [
            Table(
                f"{path}, part {number}" if len(runs) > 1 else str(path),
                [_whole(parts) for parts in run.values()],
                time_base=source,
            )
            for number, run in enumerate(runs, 1)
        ]


def _tidied(lines: list[str], separator: str, width: int) -> list[str]:
    """Lines as lvm-read expects them, whatever an editor or a spreadsheet did to empty lines and trailing cells."""
    tidied = []
    for line in filter(None, (line.rstrip(f"{separator} ") for line in lines)):
        if line.startswith(f"Channels{separator}"):
            tidied += ["\n", line + separator * max(0, width - line.count(separator))]
        else:
            tidied.append(line)
    return tidied


def _columns(path: Path, segment: dict[str, Any]) -> list[Column]:
    """The channels of one segment, each on its clock."""
    names = [name for name in segment["Channel names"] if name != "Comment"]
    data = np.pad(segment["data"], ((0, 0), (0, max(0, len(names) - segment["data"].shape[1]))), constant_values=np.nan)
    columns, x = [], None
    for index, name in enumerate(names):
        if name == _X:
            x = data[:, index]
            continue
        place = max(0, index - (names[0] == _X))  # The header's values stand above their channels.
        start, step, over, unit = (
            [*segment.get(key, ())[place : place + 1], None][0]
            for key in ("X0", "Delta_X", "X_Dimension", "Y_Unit_Label")
        )
        if over and not re.match(r"(?i)time|unknown", over):
            raise FlareError(f"{path}: {name!r} runs over {over!r}, and FLARE needs signals over time.")
        if x is None and not (step and step > 0):
            raise FlareError(f"{path} has neither a column of times nor a Delta_X for {name!r}. Save it with either.")
        times = np.nan_to_num(start or 0) + (step or 0) * np.arange(len(data)) if x is None else x
        if np.isfinite(data[:, index]).any() and np.isfinite(times).any():
            columns.append(
                Column(name, data[np.isfinite(times), index], unit=unit or "", times=times[np.isfinite(times)])
            )
    return columns


def _times(parts: list[Column]) -> np.ndarray:
    return np.concatenate([part.times for part in parts if part.times is not None])


def _whole(parts: list[Column]) -> Column:
    return Column(
        parts[0].name, np.concatenate([part.values for part in parts]), unit=parts[0].unit, times=_times(parts)
    )
