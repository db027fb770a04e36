"""What every reader gives: columns with names, not yet sorted into time, inputs and responses."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.options import Options as Options
from flare.errors import FlareError

# Limits on one file, in bytes once unpacked.
LARGEST_TABLE = 512 << 20
LARGEST_ARRAYS = 8 << 30
MOST_COLUMNS = 20_000

TIME = re.compile(
    r"(elapsed[ _.-]?)?(t|time|times|tout|time[ _-]?stamp|date[ _/-]?time|date|seconds|secs?|millis|micros|elapsed"
    r"|zeit|temps|tiempo|datum|uhrzeit)([ _./-]+(?P<unit>[nuµμm]?s|m?sec|seconds|min|h|utc))?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")


@dataclass(eq=False)
class Column:
    """One channel. `values` is a NumPy array, or an Arrow array of text that is parsed only where it is needed."""

    name: str
    values: Any
    role: str | None = None  # "time", "record", "input", "response" or "state", where the format says so.
    named: bool = True  # False if the reader made the name up.
    variable: str = ""  # The matrix that it is a column of.
    unit: str = ""

    @property
    def is_text(self) -> bool:
        return not isinstance(self.values, np.ndarray)


@dataclass
class Table:
    """The columns of one file, sheet or group, and the frames that go with them."""

    origin: str
    columns: list[Column]
    rows: np.ndarray  # The number of each row in the file.
    rate: float | None = None
    frames: np.ndarray | None = None
    frame_times: np.ndarray | None = None  # None if there is one frame for each row.
    notes: list[str] = field(default_factory=list)
    first_frame: int = 0  # The place of `frames[0]` in `frame_times`, if the reader skipped those before `start`.

    def cell(self, row: int, column: Column) -> str:
        return f"{self.origin}, row {self.rows[row]}, column {column.name!r}"


def without_unit(name: str) -> tuple[str, str]:
    """`force (N)` as `force` and `N`."""
    match = _BRACKETED.search(name)
    return (name[: match.start()], match[1].strip()) if match and match.start() else (name, "")


def check_size(path: Path | str, size: float, limit: int) -> None:
    if size > limit:
        raise FlareError(
            f"{path} holds {size / 2**30:.3g} GB, and the limit for this kind of file is {limit / 2**30:g} GB. "
            "Cut it into several files, or keep fewer samples or channels."
        )


def check_width(origin: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise FlareError(
            f"{origin} has {columns} columns, and the limit is {MOST_COLUMNS}. FLARE needs one row for each sample: "
            "transpose it if each row is a channel."
        )
