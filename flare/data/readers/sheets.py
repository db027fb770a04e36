"""Excel workbooks and Parquet files."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.header import table_of
from flare.data.readers.table import LARGEST_ARRAYS, LARGEST_TABLE, Column, Options, Table, check_size, check_width
from flare.errors import FlareError


def read_workbook(path: Path, options: Options) -> list[Table]:
    """The largest visible sheet, and the others with the same columns."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), LARGEST_TABLE)
    tables, errors = {}, []
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        sheets = load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in (sheet for sheet in sheets if sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # Some programs declare them wrongly.
            rows = ([_text(value) for value in row] for row in sheet.iter_rows(values_only=True))
            try:
                tables[sheet.title] = table_of(f"{path}, sheet {sheet.title!r}" if len(sheets) > 1 else str(path), rows)
            except FlareError as error:
                errors.append(error)
    if not tables:
        raise errors[0]

    def names(table: Table) -> set[str]:
        return {column.name.casefold() for column in table.columns}

    largest = max(tables.values(), key=lambda table: len(table.rows))
    kept = {title: table for title, table in tables.items() if names(table) == names(largest)}
    if others := [repr(sheet.title) for sheet in sheets if sheet.title not in kept]:
        largest.notes.append(f"{path}: sheets left out, as they hold no table with these columns: {', '.join(others)}.")
    return list(kept.values())


def read_parquet(path: Path, options: Options) -> list[Table]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        check_width(str(path), file.metadata.num_columns)
        groups = (file.metadata.row_group(index) for index in range(file.metadata.num_row_groups))
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_size(path, max(8 * cells, sum(group.total_byte_size for group in groups)), LARGEST_ARRAYS)
        table = file.read()
    columns = []
    for name, values in zip(table.column_names, table.columns, strict=True):
        kind = values.type
        if any(
            getattr(pa.types, f"is_{name}")(kind) for name in ("floating", "integer", "timestamp", "duration", "nested")
        ):
            values = values.to_numpy()
        else:
            values = values.cast(pa.string()).fill_null("")
        columns.append(Column(name, values, named=not name.startswith("__index_level_")))
    return [Table(str(path), columns, np.arange(1, len(table) + 1))]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}" if not value.is_integer() else str(int(value))  # Never in doubt, as 1.234 would be.
    if hasattr(value, "total_seconds"):
        return _text(value.total_seconds())
    return "" if value is None else str(value)
