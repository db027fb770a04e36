"""The body of a clean text table, parsed by Arrow's CSV reader. Anything unusual is left to the careful parser."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flare.data.readers.header import is_missing

_BLOCK = 1 << 18  # Bytes. Arrow holds a few dozen blocks at once, and larger ones are no faster.
_SAMPLED = 50  # The rows that choose each column's type. A later cell that does not fit it is an error, not a misread.
_NUMBER = r"\s*[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?\s*"
_STAMP = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?"


class Source(NamedTuple):
    """A file of delimited text. `decimal` is the mark that the user gave, if any."""

    path: Path
    encoding: str
    delimiter: str
    decimal: str | None

    def body(self, skipped: int, sample: list[list[str]]) -> list[Any] | None:
        """The columns below the first `skipped` lines, or None unless every line is a row like those of `sample`.

        Columns of plain numbers and of ISO stamps come as NumPy arrays, and the others as Arrow's text.
        """
        import pyarrow as pa

        if self.delimiter == " " or "16" in self.encoding or "32" in self.encoding or len(set(map(len, sample))) > 1:
            return None
        cells = [
            [cell for cell in column if not is_missing(cell)]
            for column in zip(*sample[:: 1 + len(sample) // _SAMPLED], strict=True)
        ]
        if (mark := self._mark(cells)) is None:
            return None
        kinds = {_NUMBER.format(mark=mark): pa.float64(), _STAMP: pa.timestamp("ns")}
        types = [next((kinds[form] for form in kinds if _all(column, form)), pa.string()) for column in cells]
        if pa.float64() not in types:  # It is a column of numbers that trips over a header or a footer.
            return None
        try:
            return self._parse(skipped, types, mark)
        except (pa.ArrowInvalid, UnicodeError):
            return None

    def _mark(self, cells: list[list[str]]) -> str | None:
        """The decimal mark, unless the sample leaves it in doubt: 1,234 may be either."""
        if self.decimal:
            return self.decimal
        commas = [cell for column in cells for cell in column if "," in cell and re.fullmatch(r"[-+\d.,eE ]+", cell)]
        if not commas:
            return "."
        plain = _all(commas, _NUMBER.format(mark=","))
        return "," if plain and not _all(commas, r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*") else None

    def _parse(self, skipped: int, types: list[Any], mark: str) -> list[Any] | None:
        import pyarrow as pa
        from pyarrow import csv

        rows, names = self._lines() - skipped, [str(index) for index in range(len(types))]
        block = max(_BLOCK, 1000 * len(types))
        encoding = "utf8" if self.encoding.startswith("utf-8") else self.encoding
        batches = csv.open_csv(
            self.path,
            csv.ReadOptions(
                use_threads=False, block_size=block, skip_rows=skipped, column_names=names, encoding=encoding
            ),
            csv.ParseOptions(delimiter=self.delimiter),
            csv.ConvertOptions(column_types=dict(zip(names, types, strict=True)), decimal_point=mark),
            pa.system_memory_pool(),
        )
        # Filling arrays of the final size takes half the memory of joining the batches.
        dtypes = {pa.float64(): "f8", pa.timestamp("ns"): "M8[ns]"}
        columns: list[Any] = [np.empty(max(rows, 0), dtypes[kind]) if kind in dtypes else [] for kind in types]
        done = 0
        with batches:
            for batch in batches:
                if done + len(batch) > rows or (types[0] == pa.string() and _has_comments(batch[0])):
                    return None
                for column, values in zip(columns, batch.columns, strict=True):
                    if isinstance(column, list):
                        column.append(values)
                    else:
                        column[done : done + len(batch)] = _numpy(values, column.dtype)
                done += len(batch)
        if done != rows or _has_empty_rows(columns):
            return None
        return [pa.chunked_array(column) if isinstance(column, list) else column for column in columns]

    def _lines(self) -> int:
        """The number of lines, up to the last that holds something."""
        breaks, last = 0, b""
        with self.path.open("rb") as file:
            while block := file.read(_BLOCK):
                breaks, last = breaks + int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))), block
        return int(breaks - last.count(b"\n", len(last.rstrip())) + 1)


def _all(cells: list[str], pattern: str) -> bool:
    return bool(cells) and all(map(re.compile(pattern).fullmatch, cells))


def _numpy(values: Any, dtype: np.dtype) -> np.ndarray:
    """An Arrow array with NaN or NaT for its nulls. Its own `to_numpy` would import pandas, which takes longer."""
    valid, data = values.buffers()
    array = np.frombuffer(data, dtype, len(values))
    if not values.null_count:
        return array
    known = np.unpackbits(np.frombuffer(valid, np.uint8), count=len(values), bitorder="little")
    return np.where(known, array, np.array("NaT" if dtype.kind == "M" else "nan", dtype))


def _has_comments(cells: Any) -> bool:
    import pyarrow.compute as pc

    return bool(pc.any(pc.match_substring_regex(cells, r"^\s*(#|%|//|~)")).as_py())


def _has_empty_rows(columns: list[Any]) -> bool:
    """Whether some row has neither a number nor a stamp."""
    first, *others = (column for column in columns if isinstance(column, np.ndarray))
    empty = np.flatnonzero(np.isnan(first))
    for column in others:
        empty = empty[np.isnan(column[empty])]
    return bool(len(empty))
