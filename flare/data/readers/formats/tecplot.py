"""Tecplot's ASCII files in point format, as solvers write histories and TSI Insight writes vector maps."""

import re
from pathlib import Path

from flare.data.readers.base import Reader
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import Table
from flare.data.readers.text import lines_in
from flare.errors import FlareError

_NUMBERS = re.compile(r"\s*[-+.\d]")


def is_tecplot(head: bytes) -> bool:
    return re.match(rb"(?is)\s*(title\s*=[^\n]*?\s*)?variables\s*=\s*\"", head) is not None


class Tecplot(Reader):
    """Tecplot's ASCII point format. Each zone is a table."""

    suffixes = (".vec",)

    def recognises(self, head: bytes) -> bool:
        return is_tecplot(head)

    def read(self, path: Path, options: Options) -> list[Table]:
        heading, zones, in_zone = "", list[list[list[str]]](), False
        with lines_in(path, options) as lines:
            for line in filter(str.strip, lines):
                if is_row := bool(_NUMBERS.match(line)):
                    zones += [] if in_zone else [[]]
                    zones[-1].append(line.replace(",", " ").split())
                else:
                    heading += line
                in_zone = is_row
        listed = re.search(r'(?is)variables\s*=((?:[\s,]*"[^"]*")+)', heading)
        names = re.findall(r'"([^"]*)"', listed[1]) if listed else []
        if not zones or re.search(r"(?i)=\s*(fe)?block", heading) or any(len(rows[0]) != len(names) for rows in zones):
            raise FlareError(f"{path} is not in Tecplot's point format, with a row for each point. Export it so.")
        origins = [f"{path}, zone {at + 1}" for at in range(len(zones))] if len(zones) > 1 else [str(path)]
        return [table_of(origin, [names, *rows]) for origin, rows in zip(origins, zones, strict=True)]
