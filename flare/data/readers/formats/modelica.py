"""The result files of Dymola and OpenModelica: MATLAB 4 matrices of names and values, and an index between them."""

import re
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.names import is_wanted
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Column, Table, check_size, check_width
from flare.data.sampling import count
from flare.errors import FlareError

_TRAJECTORIES = 2  # The block of `dataInfo` for what changes over time. Block 1 holds the parameters.


class Modelica(Reader):
    """Results of Dymola and OpenModelica (.mat), by SciPy."""

    def recognises(self, head: bytes) -> bool:
        return head[20:27] == b"Aclass\0"

    def read(self, path: Path, options: Options) -> list[Table]:
        from scipy.io import loadmat

        check_size(path, path.stat().st_size, LARGEST_ARRAYS)
        content = loadmat(path, chars_as_strings=False, appendmat=False)
        if not {"name", "dataInfo", "data_2"} <= content.keys():
            raise FlareError(f"{path} is a Modelica file without trajectories. Simulate again, and give the result.")
        transposed = "binTrans" in _lines(content["Aclass"])
        matrices = {key: one.T if transposed else one for key, one in content.items() if isinstance(one, np.ndarray)}
        names, data = _lines(matrices["name"]), matrices["data_2"]
        descriptions = _lines(matrices["description"]) if "description" in matrices else [""] * len(names)
        rows = _output_points(data[:, 0])
        # An entry of the index is a column's number from 1, which is negative for an alias with the other sign.
        found = [
            (Column(name, None, unit="".join(re.findall(r"\[([^\]|:]*)[^\]]*\]$", description))), int(index))
            for name, description, (block, index, *_) in zip(names, descriptions, matrices["dataInfo"], strict=True)
            if block == _TRAJECTORIES and abs(index) > 1
        ]
        found = [pair for pair in found if is_wanted(pair[0], options)] or found
        check_width(str(path), len(found))
        for column, index in found:
            column.values = np.sign(index) * data[rows, abs(index) - 1].astype(float)
        events = len(np.unique(data[:, 0])) - len(rows)
        notes = [f"{path}: left out {count(events, 'event')} between the output points."] * bool(events)
        clock = Column("time", data[rows, 0], "time", unit="s")
        return [Table(str(path), [clock, *(column for column, _ in found)], notes=notes)]


def _lines(characters: np.ndarray) -> list[str]:
    return ["".join(row).strip("\0 ") for row in characters]


def _output_points(t: np.ndarray) -> np.ndarray:
    """The rows on the even grid of output, if there is one. Of those at one time, the last is after the event."""
    rows = np.flatnonzero(np.append(np.diff(t) > 0, True))
    if len(rows) < 3:
        return rows
    span = float(t[-1] - t[0])
    usual = np.diff(t[rows]).astype(float)
    usual = usual[np.abs(usual / np.median(usual) - 1) < 0.01]
    if not len(usual):
        return rows
    steps = (t[rows] - t[0]) / usual.mean()
    ticks, off = np.round(steps).astype(int), np.abs(steps - np.round(steps))
    close = np.flatnonzero(off < 0.01)
    close = close[np.append(np.diff(ticks[close]) > 0, True)]
    return rows[close] if len(close) >= 0.99 * span / usual.mean() else rows
