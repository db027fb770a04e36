"""Campbell Scientific's mixed arrays: no header, and rows that begin with an id, the year, the day and hhmm."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.cells import numbers
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.readers.text import first_lines, lines_in
from flare.data.readers.units import DAY

_ROW = re.compile(r"\d{1,3},(19[89]|20[0-9])\d,([1-9]\d?|[12]\d\d|3[0-6]\d),(([01]?\d|2[0-4])?[0-5])?\d,")
_FAILED = 6999  # What these loggers write, with either sign, for a reading out of range.


class Campbell(Reader):
    """Campbell Scientific data loggers' mixed arrays. The array with the most rows is read."""

    def recognises(self, head: bytes) -> bool:
        lines = list(filter(str.strip, first_lines(head)[:-1]))
        return len(lines) > 2 and all(map(_ROW.match, lines)) and len({line.split(",")[3] for line in lines}) > 1

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            rows = [line.rstrip().split(",") for line in lines]
        (array, _), *others = Counter(row[0] for row in rows if row[0]).most_common()
        table = table_of(str(path), (row if row[0] == array else [] for row in rows))
        _, year, day, hhmm, *values = numbers(table, [(column, slice(None)) for column in table.columns], ".")
        days = np.nan_to_num(year - 1970).astype(int).astype("M8[Y]").astype("M8[D]").astype(float) + day - 1
        times = DAY * days + 3600 * (hhmm // 100) + 60 * (hhmm % 100)
        table.columns, table.epoch, table.time_base = (
            table.columns[4:],
            times[0],
            "the year, day and hhmm in columns 2 to 4",
        )
        for column, samples in zip(table.columns, values, strict=True):
            column.values, column.times = np.where(np.abs(samples) == _FAILED, np.nan, samples), times - times[0]
        if others:
            table.notes.append(f"{path}: array {array} was read, and not {', '.join(name for name, _ in others[:8])}.")
        return [table]
