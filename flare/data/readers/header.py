"""From rows of text to named columns: telling titles, names and units from the data."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from flare.data.readers.table import TIME, Column, Table, check_width, without_unit
from flare.data.readers.units import rate_in_setting
from flare.errors import FlareError

Body = Callable[[int, list[list[str]]], list[Any] | None]

SAMPLE = 400  # The rows in which the data must begin.
_SETTINGS = 3  # Fewer words at the top of an otherwise empty column may be remarks on samples.

# The two patterns serve Python's `re` and Arrow's RE2 alike.
MISSING = (
    "(?i)|[-+]?(nan|inf|infinity|1[.]#[a-z]+0*)|n/?a|n[.]a[.]|<na>|nat|null|none|#[a-z/0]+[!?]?|#+|[-.?*\u2013\u2014]+"
)
_MISSING = re.compile(MISSING)
_PROSE = re.compile(r"[^\W\d]{3}\S* \S+ \S")
TRUTH = r"(?i)true|false|on|off|yes|no"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    r"'?[-+\u2212]?(\d{1,3}([.,'\u2019 \xa0\u202f]\d{2,3})+([.,]\d*)?|\d+[.,]?\d*|[.,]\d+)([ed][-+\u2212]?\d+)?"
    r"|\((?!1\))\d[\d.,]*(e[-+]?\d+)?\)|\d[\d.,]*(e[-+]?\d+)?-"  # A ledger's negatives, whose rows are no header.
    rf"|([a-z]+,? )?(\d+[-/.]\d+[-/.]\d+|\d+\.?[- ]{_MONTH}[- ]\d+|{_MONTH}\.? +\d+,? \d+|\d+ days?)?"
    r"(,?[ t_]*\d+:\d\d(:\d\d)?([.,:]\d+)?\s?([ap]m)?\s?(z|utc|gmt|[-+]\d\d(:?\d\d)?)?)?",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"[(\[].*[)\]]|[-1%]?|°.*|(?i:(sec|min|h|deg ?[cf]?|rad|rpm|m?bar|psi|in|lbf?|celsius|kelvin|hertz)(/.*)?)"
    r"|(?i:(micro|milli|centi|kilo)?(second|met(er|re)|newton|volt|amp(ere)?|watt|pascal|degree|radian|count)s?)"
    r"|[nuµμmckM]?(s|m|g|N|V|A|W|K|C|Pa|Hz|Nm|J|l|L)([/*·^²].*)?"
)


class Comment(list):
    """A row that began with a comment sign. It may hold the names, but never data."""


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a date or a time of day."""
    if cell.isascii() and cell.removeprefix("-").replace(".", "", 1).isdigit() and len(cell) < 60:  # The usual case.
        return True
    cell = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).strip()
    return 0 < len(cell) < 60 and cell[-1] != "," and _VALUE.fullmatch(cell) is not None


def table_of(origin: str, rows: Iterable[list[str]], aligned: bool = False, quickly: Body | None = None) -> Table:
    """The table in rows of cells.

    Args:
        origin: What messages call the table.
        rows: The cells of each row, from the first.
        aligned: Whether only spaces part the cells, so that none can be left empty.
        quickly: A faster way to the columns of a long table. It is given the number of rows above the data and the
            first rows of the data, and gives None if it cannot be sure.
    """
    rows = iter(rows)
    head = list(islice(rows, SAMPLE))
    check_width(origin, max(map(len, head), default=0))
    start, numeric = _first_data(origin, [[] if isinstance(row, Comment) else row[:200] for row in head])
    header, units = _header(head[:start], numeric)
    names = [_name(cell) for cell in head[header]] if header is not None else []
    width = _used(head[start])
    if aligned and len(names) == width + 1:  # The date and the time of day were read as one cell.
        dates = [index for index, name in enumerate(names) if name.lower() in ("date", "datum")]
        names = [name for index, name in enumerate(names) if index not in dates[:1]]
    if names and len(names) == width - 1 and head[start][0].strip() == "1" and aligned:  # R's row names.
        names = ["", *names]
    if aligned and len(names) > width and all(_used(row) <= width for row in head[start:]):
        raise FlareError(
            f"{origin} has {len(names)} names but {width} values in row {start + 1}. "
            "Put quotes around names with spaces in them."
        )
    width = len(names) or max(map(_used, head[start:]))

    fits = quickly and len(head) == SAMPLE and all(_used(row) <= width for row in head[start:])
    if quickly and fits and (found := quickly(start, head[start:])):
        numbers = np.arange(start + 1, start + 1 + len(found[0]), dtype=np.int32)
    else:
        found, numbers = _cells(origin, chain(head[start:], rows), head[:start], names, width, aligned)
    columns = []
    for index, values in enumerate(found[:width]):
        name = names[index] if index < len(names) else ""
        unit = units[index].strip(" ()[]") if index < len(units) else ""
        column = Column(name or f"column{index + 1}", values, named=bool(name), unit=unit)
        if not column.is_text or _trim(column) or name:
            columns.append(column)
    notes = [f"{origin}: the data begins in row {start + 1}; above it, only the names were read."] * (
        sum(bool(_used(row)) for row in head[:start]) > bool(names)
    )
    table = Table(origin, columns, numbers, notes=notes)
    for row in (row for index, row in enumerate(head[:start]) if index != header):
        if stated := rate_in_setting(line := " ".join(" ".join(row).split())):
            table.rate, table.time_base = stated, f"the line {line[:60]!r}"
    return table


def _cells(
    origin: str, rows: Iterable[list[str]], above: list[list[str]], names: list[str], width: int, aligned: bool
) -> tuple[list[Any], np.ndarray]:
    """The text of each column, and the number of each row."""
    import pyarrow as pa

    numbers: list[int] = []
    body = _body(origin, _under(origin, names, rows, len(above)), len(above), above, width, aligned, numbers)
    chunks = []
    while chunk := list(islice(body, max(200, 10_000 // width))):
        cells = islice(zip_longest(*chunk, [""] * width, fillvalue=""), width)
        chunks.append([pa.array(column[:-1], pa.string()) for column in cells])
    return [pa.chunked_array(parts) for parts in zip(*chunks, strict=True)], np.array(numbers, int)


def _trim(column: Column) -> bool:
    """Take the spaces off the cells of a column of text, and say whether anything is left."""
    import pyarrow.compute as pc

    column.values = pc.utf8_trim_whitespace(column.values)
    return bool(pc.max(pc.binary_length(column.values)).as_py())


def _used(row: list[str]) -> int:
    """The number of cells up to the last that holds something."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def _first_data(origin: str, rows: list[list[str]]) -> tuple[int, list[int]]:
    """The first row of data, and the columns that mostly hold values."""
    filled = [(index, row) for index, row in enumerate(rows) if _used(row)]
    kinds = [[1 if is_value(cell) else 0 if is_missing(cell) else -1 for cell in row] for _, row in filled]
    grid = np.array(list(zip_longest(*kinds, fillvalue=0)), int).T.reshape(len(kinds), -1 if kinds else 0)
    late = grid[len(grid) // 2 :]
    numeric = np.flatnonzero(((late > 0).sum(axis=0) * 2 >= len(late)) & (late > 0).any(axis=0))
    if not len(numeric):
        raise FlareError(f"{origin} holds no rows of numbers. FLARE needs a table with one row for each sample.")
    if (
        not late[:, 0].any() and (grid[:_SETTINGS, 0] < 0).all()
    ):  # Settings, named in a column that the data leaves empty.
        grid[: np.argmax(grid[:, 0] == 0)] = -1
    grid = grid[:, numeric]
    values, words = (grid > 0).sum(axis=1), (grid < 0).sum(axis=1)
    sound = (grid[:, 0] >= 0) & (values > 0)
    for at in np.flatnonzero(sound & (values > words)):
        row = filled[at][1]
        counting = [cell.strip() for cell in row if cell.strip()]
        if at == 0 and len(counting) > 1 and counting == [str(number) for number in range(len(counting))]:
            following = "".join(filled[1][1]) if len(filled) > 1 else ""
            if "." in following:  # The names that pandas gives to the columns of an array.
                continue
        if sound[at : at + 4].all() or (values[at] == len(numeric) > 1 and sound[at : at + 8].mean() > 0.8):
            # A fault in the very first time stamp must not turn that row into the names.
            faulty = at > 1 and values[at - 1] > words[at - 1] and words[at - 2] == len(numeric)
            return filled[at - faulty][0], numeric.tolist()
    return filled[int(values.argmax())][0], numeric.tolist()


def _header(rows: list[list[str]], numeric: list[int]) -> tuple[int | None, list[str]]:
    """Which of the rows above the data holds the names, and the row of units below it."""

    def rank(index: int) -> tuple[bool, bool, bool, int]:
        cells = [cell.strip() for cell in rows[index]]
        timed = any(TIME.fullmatch(without_unit(cell)[0]) for cell in cells) and not any(map(is_value, cells))
        units = 2 * sum(bool(UNIT.fullmatch(cell)) for cell in cells) >= len(cells)
        return (
            index >= candidates[-1] - 3 and timed and not units,
            not units,
            not isinstance(rows[index], Comment),
            index,
        )

    def covers(row: list[str]) -> bool:
        named = sum(index < len(row) and bool(row[index].strip()) for index in numeric)
        if any(is_value(cell) for cell in row[numeric[-1] + 1 :]) and len(numeric) == 1:  # A setting and its value.
            return False
        return named >= max(min(2, len(numeric)) - (len(row) > 1 and not row[0].strip()), 0.6 * len(numeric))

    candidates = [index for index, row in enumerate(rows) if covers(row)]
    if not candidates:
        candidates = [index for index, row in enumerate(rows) if _used(row) and not isinstance(row, Comment)][-1:]
        candidates = [index for index in candidates if len(rows[index]) > 1 or " " not in rows[index][0].strip()]
    if not candidates:
        return None, []
    header = max(candidates, key=rank)
    below = next((row for row in rows[header + 1 :] if _used(row)), [])
    return header, [] if _used(below) == 1 and _PROSE.match(below[0]) else below


def _name(cell: str) -> str:
    """A name without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    name = " ".join(cell.replace("\u200b", "").split())
    return name[1:] if re.match(r"'['=+\-@]", name) else name


def _under(origin: str, names: list[str], rows: Iterable[list[str]], start: int) -> Iterator[list[str]]:
    """The rows, with lines of prose emptied. Other names above further data would mix up the columns."""
    known, changed = {*names} - {""}, 0
    for number, row in enumerate(rows, start + 1):
        first = row[0].strip() if row else ""
        if changed and any(map(is_value, row)) and is_value(first):
            raise FlareError(
                f"{origin}, row {changed}: the columns have other names from here on, so another table begins. "
                "Save each table as a file of its own, and give them together."
            )
        if first in known and _used(row) > 1 and not any(map(is_value, row)):
            changed = number * ([_name(cell) for cell in row[: _used(row)]] != names[: _used(names)])
        yield [] if len(row) == 1 < len(names) and _PROSE.match(first) and not is_value(first) else row


def _body(
    origin: str,
    rows: Iterable[list[str]],
    start: int,
    above: list[list[str]],
    width: int,
    aligned: bool,
    numbers: list[int],
) -> Iterator[list[str]]:
    """The rows of data, whose numbers are added to `numbers`. Empty rows and repeats of the header are skipped."""
    skipped = {tuple(row) for row in above}
    short = 0
    for number, row in enumerate(rows, start + 1):
        used = _used(row) or int(width == len(row) == 1)  # A lone "" is a missing value, not an empty row.
        if isinstance(row, Comment) or not used or tuple(row) in skipped:
            continue
        if used > width and any(map(is_value, row[width:])) and any(map(is_value, row[:1] + row[width - 1 : width])):
            raise FlareError(
                f"{origin}, row {number} has {used} cells, but the table has {width} columns. Name every column; "
                "and if commas are decimal marks here, give --decimal , or part the cells with semicolons."
            )
        if aligned and short and used == width and all(map(is_value, row)):
            raise FlareError(
                f"{origin}, row {short} has fewer than {width} cells, and spaces do not show which is missing. "
                "Write nan in its place."
            )
        short = short or (number if used < width and is_value(row[0]) else 0)
        numbers.append(number)
        yield row
