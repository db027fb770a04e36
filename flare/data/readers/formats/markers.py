"""Motion capture: C3D, and the tables of Vicon Nexus, OptiTrack Motive and TRC, whose names take several rows."""

import csv
import re
import warnings
from itertools import accumulate, takewhile, zip_longest
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_TABLE, Column, Table, check_size
from flare.data.readers.text import lines_in
from flare.errors import FlareError


class MarkerTable(Reader):
    """Markers' positions as text. A channel is named for its marker and its axis, as in `knee X`."""

    suffixes = (".trc",)

    def recognises(self, head: bytes) -> bool:
        start = rb"(\xef\xbb\xbf)?(PathFileType\t|Format Version,|Trajectories,*\r?\n[\d.]+,*\r?\n)"
        return re.match(start, head) is not None

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            text = list(lines)
        rows = [row for row in csv.reader(text, delimiter="\t" if "\t" in text[0] else ",") if any(row)]
        at = next((at for at, row in enumerate(rows) if row[0].startswith("Frame")), 0)
        if not at:
            raise FlareError(f"{path} has no row that begins with Frame. Export the markers again.")
        rate, kinds = None, ["Position"] * len(rows[at])
        if rows[0][0] == "Trajectories":
            rate, markers, axes, units = float(rows[1][0]), rows[at - 1], rows[at], rows[at + 1]
        elif rows[0][0] == "PathFileType":
            stated = dict(zip(rows[1], rows[2], strict=False))
            markers, axes, units = (
                rows[at],
                [one[:1] for one in rows[at + 1]],
                [stated.get("Units", "")] * len(rows[at + 1]),
            )
            kinds = ["Position"] * len(axes)
        else:
            markers, kinds, axes, units = rows[2], rows[at - 1], rows[at], []
        body = list(takewhile(lambda row: row[0].isdigit(), rows[at + 1 + (not rows[at + 1][0].isdigit()) :]))
        table = table_of(str(path), [[f"c{index}" for index in range(max(map(len, body), default=0))], *body])
        owners = accumulate(markers, _or_before)
        labels = list(zip_longest(owners, kinds, axes, units, fillvalue=""))
        columns = []
        for column in table.columns:
            marker, kind, axis, unit = labels[index] if (index := int(column.name[1:])) < len(labels) else [""] * 4
            if index == 1 and not rate:
                columns.append(Column("Time", column.values, "time", unit="s"))
            elif index > 1 and axis and kind in ("Position", "Rotation"):
                columns.append(Column(f"{marker}{' rotation' * (kind == 'Rotation')} {axis}", column.values, unit=unit))
        return [Table(str(path), columns, rate=rate, time_base="the rate in the header")]


class C3d(Reader):
    """C3D files with their markers and analog channels, by the library c3d."""

    suffixes = (".c3d",)

    def read(self, path: Path, options: Options) -> list[Table]:
        import c3d

        check_size(path, path.stat().st_size, LARGEST_TABLE)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            reader = c3d.Reader(file)
            _, points, analog = map(np.array, zip(*reader.read_frames(), strict=True))
            unit = reader.get("POINT:UNITS").string_value.strip() if reader.get("POINT:UNITS") else ""
            places = np.where(points[..., 3:4] < 0, np.nan, points[..., :3])
            t = np.arange(len(places)) / float(reader.point_rate)
            columns = [
                Column(f"{label.strip()} {axis}", marker[:, at], unit=unit, times=t)
                for label, marker in zip(reader.point_labels, places.swapaxes(0, 1), strict=False)
                for at, axis in enumerate("XYZ")
            ]
            for label, values in (
                zip(reader.analog_labels, np.hstack(list(analog)), strict=False) if analog.size else ()
            ):
                columns.append(Column(label.strip(), values, times=np.arange(len(values)) / float(reader.analog_rate)))
        return [Table(str(path), columns, time_base="the rates in the C3D header")]


def _or_before(before: str, cell: str) -> str:
    return cell or before
