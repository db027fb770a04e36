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
from flare.data.readers.text import first_lines, lines_in
from flare.errors import FlareError

_START = re.compile(r'"?(PathFileType|Format Version)"?[\t,;]|"?Trajectories[\s",;]+\d[\d.,eE+]*[\s",;]*$')
# The start may follow so many lines that a spreadsheet or an editor has put before it.
_LEAD = 4


class MarkerTable(Reader):
    """Markers' positions as text. A channel is named for its marker and its axis, as in `knee X`."""

    suffixes = (".trc",)

    def recognises(self, head: bytes) -> bool:
        lines = first_lines(head)
        return any(_START.match("\n".join(lines[at : at + 2])) for at in range(_LEAD))

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            text = list(lines)
        text = text[next((at for at in range(_LEAD) if _START.match("\n".join(text[at : at + 2]))), 0) :]
        delimiter = max("\t;,", key=lambda mark: sum(line.count(mark) for line in text[:6]))
        cells = ([cell.strip() for cell in row] for row in csv.reader(text, delimiter=delimiter, skipinitialspace=True))
        rows = [row for row in cells if any(row)]
        at = next((at for at, row in enumerate(rows[:-2]) if row[0].lower().startswith("frame")), 0)
        if not at:
            raise FlareError(
                f"{path} has no row that begins with Frame, with samples below it. Export the markers again."
            )
        rate, kinds = None, ["Position"] * len(rows[at])
        if rows[0][0] == "Trajectories":
            rate, markers, axes, units = float(rows[1][0].replace(",", ".")), rows[at - 1], rows[at], rows[at + 1]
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
        # A row with one cell is the title of the next section.
        body = list(takewhile(lambda row: any(row[1:]) or row[0].isdigit(), rows[at + 1 + (not rows[at + 1][0]) :]))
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
