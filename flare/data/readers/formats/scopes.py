"""The CSV exports of oscilloscopes that are no plain tables."""

import re
from collections.abc import Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.cells import numbers
from flare.data.readers.header import SAMPLE, table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.readers.text import TOP, first_lines, rows_in
from flare.data.readers.units import SECONDS, time_unit
from flare.errors import FlareError

_NUMBER = r"[-+]?\d+[.,]?\d*(?:e[-+]?\d+)?"
_NEXT = r'[" ]*[,;\t][" ]*'  # From the end of one cell to the start of the next.
_RIGOL = re.compile(rf"{_NEXT}(Start{_NEXT}Increment|t0 ?=.*tInc ?=)", re.IGNORECASE)
_TEKTRONIX = re.compile(rf'[" ]*Record\sLength{_NEXT}[^,;\t]+[,;\t][^,;\t]*{_NEXT}[^,;\t]+{_NEXT}{_NUMBER}', re.I)


class Rigol(Reader):
    """Rigol oscilloscopes, which give the start and the increment of time in the header."""

    def recognises(self, head: bytes) -> bool:
        return any(map(_RIGOL.search, first_lines(head)[:TOP]))

    def read(self, path: Path, options: Options) -> list[Table]:
        with rows_in(path, options) as (rows, source):
            head = list(islice(rows, SAMPLE))
            names, below = [*dropwhile(lambda row: not _RIGOL.search(",".join(row)), filter(any, head)), [], []][:2]
            settings = dict(zip((name.strip().lower() for name in names), below, strict=False))
            settings |= dict(re.findall(rf"(t0|tinc) ?= ?({_NUMBER})", " ".join(names).lower()))
            start, step = (
                settings.get("start", settings.get("t0", "")),
                settings.get("increment", settings.get("tinc", "")),
            )
            if not all(re.fullmatch(_NUMBER, value.strip(), re.IGNORECASE) for value in (start, step)):
                raise FlareError(f"{path} is a Rigol export that lacks the start or the increment. Export it again.")
            width = next(at for at, name in enumerate(names) if re.match(r"(?i)\s*(start|t0)", name))
            units = below[:width] if "start" in settings else []
            head = [names[:width] if row is names else [] if row is below and units else row for row in head]
            table = table_of(str(path), chain(head, rows), quickly=source.body)
        for column, unit in zip(table.columns, units, strict=False):
            column.unit = unit.strip()
        index = next((column for column in table.columns if column.name == "X"), None)
        steps = numbers(table, [(index, slice(None))], options.decimal)[0] if index else np.arange(len(table.rows))
        times = float(start.replace(",", ".")) + float(step.replace(",", ".")) * steps
        table.columns = [column for column in table.columns if column is not index]
        for column in table.columns:
            column.times = times
        table.time_base = "the start and the increment in the header"
        return [table]


class Tektronix(Reader):
    """Tektronix oscilloscopes, which write the settings of each channel beside its times and values."""

    def recognises(self, head: bytes) -> bool:
        return any(map(_TEKTRONIX.match, first_lines(head)[:TOP]))

    def read(self, path: Path, options: Options) -> list[Table]:
        with rows_in(path, options) as (rows, _):
            head = list(islice(rows, SAMPLE))
            top = next((at for at, row in enumerate(head) if row and _is_length(row[0])), 0)
            head[:top] = [[]] * top
            # Each channel has five cells or more: a setting's name, value and unit, then the time and the sample.
            starts = [index for index, cell in enumerate(head[top]) if _is_length(cell)]
            settings = [{row[at].strip(): row[at + 1].strip() for row in head if len(row) > at + 1} for at in starts]
            table = table_of(str(path), _samples(chain(head, rows), starts))
        if len(table.columns) != 2 * len(starts) or not starts:
            raise FlareError(f"{path} is a Tektronix export in which a channel has no samples. Export it again.")
        clocks, table.columns = table.columns[::2], table.columns[1::2]
        for number, (clock, column, setting) in enumerate(zip(clocks, table.columns, settings, strict=True), 1):
            if (over := setting.get("Horizontal Units", "s")).lower() not in ("s", ""):
                raise FlareError(f"{path} runs over {over!r}, and FLARE needs signals over time. Export the waveform.")
            column.name, column.named = setting.get("Source") or f"CH{number}", True
            column.unit = setting.get("Vertical Units", "")
            column.times = numbers(table, [(one, slice(None)) for one in (clock, column)], options.decimal)[0]
        table.time_base = "the times beside the samples"
        return [table]


def _is_length(cell: str) -> bool:
    return cell.lower().split() == ["record", "length"]


def _samples(rows: Iterator[list[str]], starts: list[int]) -> Iterator[list[str]]:
    return ([row[at] if at < len(row) else "" for start in starts for at in (start + 3, start + 4)] for row in rows)


class Yokogawa(Reader):
    """Yokogawa oscilloscopes and recorders, whose header has a row for each setting and a column for each trace."""

    def recognises(self, head: bytes) -> bool:
        keys = {re.split(r"[,;\t]", line)[0].strip('" ') for line in first_lines(head)[:40]}
        return {"TraceName", "HResolution"} <= keys

    def read(self, path: Path, options: Options) -> list[Table]:
        with rows_in(path, options) as (rows, _):
            head = list(islice(rows, SAMPLE))
            keyed = [row for row in head if row and row[0].strip()[:1].isalpha()]
            settings = {row[0].strip(): [cell.strip() for cell in row[1:]] for row in keyed}
            table = table_of(str(path), chain(([] if row in keyed else row[1:] for row in head), (r[1:] for r in rows)))
        names = list(filter(None, settings["TraceName"]))
        if len(names) != len(table.columns):
            raise FlareError(f"{path} is a Yokogawa export with {len(names)} names for {len(table.columns)} traces.")
        for index, column in enumerate(table.columns):
            start, step, over, unit = (
                "".join(settings.get(key, [])[index : index + 1])
                for key in ("HOffset", "HResolution", "HUnit", "VUnit")
            )
            if (known := time_unit(over or "s")) is None:
                raise FlareError(f"{path}: {names[index]!r} runs over {over!r}, and FLARE needs signals over time.")
            first, interval = (float(one.replace(",", ".") or 0) for one in (start, step))
            column.name, column.named, column.unit = names[index], True, unit
            column.times = SECONDS[known] * (first + interval * np.arange(len(table.rows)))
        table.time_base = "HOffset and HResolution in the header"
        return [table]
