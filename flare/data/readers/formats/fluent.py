"""The report files of Ansys Fluent."""

import re
from pathlib import Path

from flare.data.readers.base import Reader
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.readers.text import first_lines, lines_in
from flare.errors import FlareError

_NAMES = re.compile(r'\s*\("(Time Step|Iteration|flow-time)"( +"[^"]*")+\)\s*')


class Fluent(Reader):
    """Ansys Fluent's report files (.out)."""

    def recognises(self, head: bytes) -> bool:
        return any(map(_NAMES.fullmatch, first_lines(head)[:6]))

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            text = list(lines)
        names = next((re.findall(r'"([^"]*)"', line) for line in text if _NAMES.fullmatch(line)), [])
        # A run that is continued writes its header again.
        table = table_of(str(path), ([] if '"' in line else line.split() for line in text), aligned=True)
        if len(names) != len(table.columns):
            raise FlareError(f"{path} is a Fluent report with {len(names)} names for {len(table.columns)} columns.")
        for column, name in zip(table.columns, names, strict=True):
            column.name, column.named = name, True
            if name == "flow-time":
                column.role, column.unit = "time", "s"
        table.columns = [column for column in table.columns if column.name not in ("Time Step", "Iteration")]
        return [table]
