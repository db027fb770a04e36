"""What every reader gives: columns with names, not yet sorted into time, inputs and responses."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flare.data.quantities import stated
from flare.data.readers.options import Options as Options
from flare.errors import FlareError

if TYPE_CHECKING:
    from flare.data.camera.scene import Scene
    from flare.data.readers.series import Series

# Limits on one file, in bytes once unpacked.
LARGEST_TABLE = 512 << 20
LARGEST_ARRAYS = 8 << 30
MOST_COLUMNS = 20_000

TIME = re.compile(
    r"(elapsed[ _.-]?)?(t|time|times|tout|time[ _-]?stamp|date[ _/-]?time|date|seconds|secs?|millis|micros|elapsed"
    r"|zeit|temps|tiempo|datum|uhrzeit)([ _./-]+(?P<unit>[nuµμm]?s|m?sec|seconds|min|h|utc))?",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")


@dataclass(eq=False)
class Column:
    """One channel.

    Attributes:
        name: What users call it.
        values: A NumPy vector; or an Arrow array of text, which is parsed only where it is needed.
        role: "time", "record", "input", "response" or "state", where the format says so.
        named: False if the reader made the name up.
        variable: The matrix that it is a column of, whose name selects it too.
        unit: The unit of the values. That of a time column converts it to seconds.
        times: The time of each value in seconds, in formats that give each channel a clock of its own. Either all
            columns of a table have them, and may then differ in length, or none does.
        source: The table that it came from, whose rows an error names.
    """

    name: str
    values: Any
    role: str | None = None
    named: bool = True
    variable: str = ""
    unit: str = ""
    times: np.ndarray | None = None
    source: "Table | None" = None

    @property
    def stated_unit(self) -> str:
        """The unit that the file gives, apart from the name or in it."""
        return stated(self.unit) or stated(without_unit(self.name)[1])

    @property
    def is_text(self) -> bool:
        return not isinstance(self.values, np.ndarray)


@dataclass(eq=False)
class Table:
    """The columns of one file, sheet or group, and the frames that go with them.

    Attributes:
        origin: What messages call it, such as the file's path.
        columns: Its channels, with or without a time column.
        rows: The number of each row in the file. By default 1, 2, and so on.
        rate: Samples per second, where the file states it.
        frames: Video frames, (T, H, W) or (T, H, W, 3), in [0, 1].
        frame_times: The times of all frames in the file; None if there is one frame for each row.
        notes: What the reader assumed or left out, for the user.
        first_frame: The place of `frames[0]` in `frame_times`, if the reader skipped those before `start`.
        time_base: Where `rate` or the columns' `times` came from, such as "the WAV header".
        epoch: The seconds that were taken off the columns' `times`, to keep their digits.
        scene: How the frames were cropped and steadied.
        series: The snapshots of a field, which one of the columns numbers.
        beside: Whether the other columns came in a table of their own, and so are the field's inputs.
    """

    origin: str
    columns: list[Column]
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    rate: float | None = None
    frames: np.ndarray | None = None
    frame_times: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    first_frame: int = 0
    time_base: str = ""
    epoch: float = 0.0
    scene: "Scene | None" = None
    series: "Series | None" = None
    beside: bool = False

    def __post_init__(self) -> None:
        if not len(self.rows):
            self.rows = np.arange(1, max((len(column.values) for column in self.columns), default=0) + 1)

    @property
    def has_clocks(self) -> bool:
        """Whether the columns have times of their own."""
        return any(column.times is not None for column in self.columns)

    def cell(self, row: int, column: Column) -> str:
        table = column.source or self
        return f"{table.origin}, row {table.rows[row]}, column {column.name!r}"


def without_unit(name: str) -> tuple[str, str]:
    """`force (N)` as `force` and `N`."""
    match = _BRACKETED.search(name)
    if not match or not match.start() or re.fullmatch(r"\[\d+\]", match[0]):  # `gyro[0]` has an index.
        return name, ""
    return name[: match.start()].rstrip(), match[1].strip()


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
