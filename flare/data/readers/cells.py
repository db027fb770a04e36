"""Numbers as people write them. Only the cells that are asked for are looked at."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flare.data.readers.header import MISSING, TRUTH
from flare.data.readers.table import Column, Table
from flare.data.sampling import count
from flare.errors import FlareError

Rows = np.ndarray | slice

_OVERLOAD = 9.9e37, 9.91e37  # What instruments that speak SCPI send for infinity and for no number.
_LARGEST = 1e150  # The square of anything larger overflows.
_SPELLING = r"[-+]?(\d+{mark}?\d*|{mark}\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}({mark}\d*)?)([eE][-+]?\d+)?"


def matches(cells: Any, pattern: str) -> np.ndarray:
    import pyarrow.compute as pc

    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def holds(column: Column) -> str:
    """What most cells of a column are: "numbers", "text", or "nothing"."""
    if not column.is_text:
        return "text" if column.values.dtype.kind not in "fiub" else "numbers" if _any(column.values) else "nothing"
    if (plain := _plain(column.values)) is not None:
        return "numbers" if _any(plain) else "nothing"
    cells = column.values.filter(~matches(column.values, MISSING))
    if not len(cells):
        return "nothing"
    numeric = np.isfinite(_either(cells, ".")) | np.isfinite(_either(cells, ","))
    return "numbers" if numeric.mean() >= 0.5 or numeric[:20].all() else "text"


def filled_cells(column: Column) -> int:
    """How many cells of a column are not missing."""
    return int((~matches(column.values, MISSING) if column.is_text else np.isfinite(column.values)).sum())


def numbers(table: Table, wanted: Sequence[tuple[Column, Rows]], decimal: str | None) -> list[np.ndarray]:
    """The values in some rows of each column, with NaN where a cell is empty or holds only a word."""
    found: dict[int, np.ndarray] = {}
    spelled: dict[int, tuple[Any, np.ndarray, np.ndarray]] = {}
    texts = {index: _cells(column, rows) for index, (column, rows) in enumerate(wanted) if column.is_text}
    plain = {index: _plain(cells) for index, cells in texts.items()}
    commas = decimal == "," or any(
        plain[index] is None and matches(texts[index], r".*\d,\d.*").any() for index in texts
    )
    for index, (column, rows) in enumerate(wanted):
        if not column.is_text:
            if column.values.dtype.kind not in "fiub":
                raise FlareError(f"{table.origin}: {column.name!r} holds {column.values.dtype}, not real numbers.")
            found[index] = column.values[rows].astype(
                np.float32 if column.values.dtype == np.float32 else float, copy=False
            )
        elif (values := plain[index]) is not None and not commas:
            found[index] = values
        else:
            spelled[index] = texts[index], _either(texts[index], "."), _either(texts[index], ",")
    marks = {index: _marks(dot, comma) for index, (_, dot, comma) in spelled.items()}
    for index, (cells, dot, comma) in spelled.items():
        column = wanted[index][0]
        rows = np.arange(len(column.values))[wanted[index][1]]
        mark = {decimal} if decimal else marks[index] or set().union(*marks.values()) if commas else {"."}
        unclear = np.flatnonzero(np.isfinite(dot) & np.isfinite(comma) & (dot != comma))
        if len(unclear) and len(mark) != 1:
            raise FlareError(
                f"{table.cell(rows[unclear[0]], column)}: {cells[unclear[0]].as_py()!r} may be {dot[unclear[0]]:g} or "
                f"{comma[unclear[0]]:g}. Say which sign is the decimal mark, with --decimal . or --decimal ,"
            )
        first, second = (comma, dot) if mark == {","} else (dot, comma)
        found[index] = np.where(np.isnan(first), second, first)
        _check_rest(table, column, rows, cells, found[index])
    return [_in_range(table, column, found[index]) for index, (column, _) in enumerate(wanted)]


def _in_range(table: Table, column: Column, values: np.ndarray) -> np.ndarray:
    """The values, with NaN for those that only mark an overload."""
    if float(values @ values) < (0.99 * min(_OVERLOAD)) ** 2:  # One quick pass, for a column with nothing amiss.
        return values
    size = np.abs(values).astype(float)
    marks = np.isfinite(size) & ((size > _LARGEST) | np.isclose(size[:, None], _OVERLOAD, rtol=1e-6).any(axis=1))
    if marks.any():
        table.notes.append(
            f"{table.origin}: {count(marks.sum(), 'value')} of {column.name!r} such as {values[marks][0]:g} taken as "
            "overloads, and so as missing."
        )
    return np.where(marks, np.nan, values)


def _cells(column: Column, rows: Rows) -> Any:
    return column.values[rows] if isinstance(rows, slice) else column.values.take(rows)


def _any(values: Any) -> bool:
    return bool(np.isfinite(values).any())


def _plain(cells: Any) -> np.ndarray | None:
    """The quick way, for a column with nothing but plain numbers."""
    import pyarrow as pa

    try:
        return np.asarray(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _either(cells: Any, mark: str) -> np.ndarray:
    """The cells as numbers with `mark` for the decimal mark; NaN where they are none."""
    import pyarrow.compute as pc

    other = "," if mark == "." else "."
    if (wide := matches(cells, ".*[\uff10-\uff19].*")).any():
        cells = pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)
    for old, new in (("\u2212", "-"), ("^'", ""), (r"([\d.])[dD]([-+]?\d+)$", r"\1e\2"), ("['\u2019\xa0\u202f]", " ")):
        cells = pc.replace_substring_regex(cells, old, new)
    valid = matches(cells, _SPELLING.format(mark=f"[{mark}]", group=f"[{other} ]"))
    digits = pc.replace_substring(pc.replace_substring_regex(cells.filter(valid), f"[{other} ]|^[+]", ""), mark, ".")
    values = np.full(len(cells), np.nan)
    values[valid] = _plain(digits)
    values[matches(cells, TRUTH)] = 0
    values[matches(cells, "(?i)true|on|yes")] = 1
    return values


def _marks(dot: np.ndarray, comma: np.ndarray) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    return {mark for mark, a, b in ((".", dot, comma), (",", comma, dot)) if (np.isfinite(a) & np.isnan(b)).any()}


def _check_rest(table: Table, column: Column, rows: np.ndarray, cells: Any, values: np.ndarray) -> None:
    """Refuse cells that look like a number but are none, and note words such as OVERLOAD."""
    rest = np.flatnonzero(np.isnan(values) & ~matches(cells, MISSING))
    if not len(rest):
        return
    if len(garbled := rest[matches(cells.take(rest), r"(?s).*\d.*")]) or len(rest) > len(values) / 2:
        row = garbled[0] if len(garbled) else rest[0]
        raise FlareError(
            f"{table.cell(rows[row], column)}: {cells[row].as_py()[:40]!r} is not a number. "
            "Correct or empty the cell, or leave the column out."
        )
    table.notes.append(
        f"{table.cell(rows[rest[0]], column)}: {cells[rest[0]].as_py()[:40]!r} was taken as a missing value"
        + (f", and so were {len(rest) - 1} more words." if len(rest) > 1 else ".")
    )
