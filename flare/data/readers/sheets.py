"""Workbooks and Parquet files."""

import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.header import table_of
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, LARGEST_TABLE, Column, Table, check_size, check_width
from flare.data.readers.text import read_text
from flare.errors import FlareError


class Workbook(Reader):
    """Excel workbooks since 2007, by openpyxl."""

    suffixes = (".xlsx", ".xlsm")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"PK") and b"xl/workbook.xml" in head

    def read(self, path: Path, options: Options) -> list[Table]:
        from openpyxl import load_workbook

        _check_unpacked(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
            sheets = load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()  # Some programs declare them wrongly.
            rows = {
                one.title: one.iter_rows(values_only=True) if one.sheet_state == "visible" else () for one in sheets
            }
            return _tables(path, rows)


class OtherWorkbook(Reader):
    """Excel 97 and binary workbooks, and OpenDocument spreadsheets, by calamine."""

    suffixes = (".xls", ".xlsb", ".ods")

    def read(self, path: Path, options: Options) -> list[Table]:
        from python_calamine import CalamineWorkbook, SheetVisibleEnum

        with path.open("rb") as file:
            if not file.read(4).startswith((b"\xd0\xcf\x11\xe0", b"PK")):  # Many loggers give text this suffix.
                return [read_text(path, options)]
            _check_unpacked(path)
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
        shown = {sheet.name: sheet.visible == SheetVisibleEnum.Visible for sheet in book.sheets_metadata}
        return _tables(
            path, {name: book.get_sheet_by_name(name).to_python(False) if shown[name] else () for name in shown}
        )


def _check_unpacked(path: Path) -> None:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = max(size, sum(member.file_size for member in archive.infolist()))
    check_size(path, size, LARGEST_TABLE)


def _tables(path: Path, sheets: dict[str, Iterable[Iterable[Any]]]) -> list[Table]:
    """The largest sheet, and the others with the same columns."""
    tables, errors = {}, []
    for title, rows in sheets.items():
        try:
            origin = f"{path}, sheet {title!r}" if len(sheets) > 1 else str(path)
            tables[title] = table_of(origin, ([_text(value) for value in row] for row in rows))
        except FlareError as error:
            errors.append(error)
    if not tables:
        raise errors[0]

    def names(table: Table) -> set[str]:
        return {column.name.casefold() for column in table.columns}

    largest = max(tables.values(), key=lambda table: len(table.rows))
    kept = {title: table for title, table in tables.items() if names(table) == names(largest)}
    if others := [repr(title) for title in sheets if title not in kept]:
        largest.notes.append(f"{path}: sheets left out, as they hold no table with these columns: {', '.join(others)}.")
    return list(kept.values())


class Parquet(Reader):
    """Parquet files, by Arrow."""

    suffixes = (".parquet", ".pq")

    def recognises(self, head: bytes) -> bool:
        return head.startswith(b"PAR1\x15")

    def read(self, path: Path, options: Options) -> list[Table]:
        return _read_parquet(path)


def _read_parquet(path: Path) -> list[Table]:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        check_width(str(path), file.metadata.num_columns)
        groups = (file.metadata.row_group(index) for index in range(file.metadata.num_row_groups))
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(path, max(8 * cells, sum(group.total_byte_size for group in groups)), LARGEST_ARRAYS)
        return [from_arrow(str(path), file.read())]


def from_arrow(origin: str, table: Any) -> Table:
    """The columns of an Arrow table. One with a vector in each cell becomes `name1`, `name2`, ..."""
    import pyarrow as pa

    columns: list[Column] = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        kind = values.type
        if (
            pa.types.is_floating(getattr(kind, "value_type", kind))
            and pa.types.is_nested(kind)
            and not values.null_count
        ):
            cells = values.to_numpy()
            if len({len(cell) for cell in cells}) == 1:
                check_width(origin, len(columns) + len(cells[0]))
                columns += [Column(f"{name}{at}", one, variable=name) for at, one in enumerate(np.stack(cells).T, 1)]
                continue
        if any(
            getattr(pa.types, f"is_{name}")(kind) for name in ("floating", "integer", "timestamp", "duration", "nested")
        ):
            values = values.to_numpy()
        else:
            values = values.cast(pa.string()).fill_null("")
        columns.append(Column(name, values, named=not name.startswith("__index_level_")))
    return Table(origin, columns, np.arange(1, len(table) + 1))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}" if not value.is_integer() else str(int(value))  # Never in doubt, as 1.234 would be.
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)  # As a duration, which no unit in its heading scales.
        return (
            f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
            if minutes >= 0
            else _text(value.total_seconds())
        )
    return "" if value is None else str(value)
