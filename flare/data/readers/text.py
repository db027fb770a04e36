"""Text files: their encoding and their delimiter."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path

from flare.data.readers.base import Reader
from flare.data.readers.header import SAMPLE, Comment, is_missing, is_value, table_of
from flare.data.readers.options import Options
from flare.data.readers.quick import Source
from flare.data.readers.table import LARGEST_TABLE, Table, check_size
from flare.errors import FlareError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
TOP = 12  # The lines in which a format's first is looked for, since people and spreadsheets add some above it.
_LONGEST_SAMPLED = 2000  # Characters of a line, which are plenty to tell the delimiter by.
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|~)[#% ]*")
# A quoted cell; a date with its time of day; a word with its unit in brackets.
_WORD = re.compile(r'"([^"]*)"|(\d+[-/.]\d+[-/.]\d+ +\d+:\S+(?: [AP]M)?|\S+(?: [(\[][^()\[\]]*[)\]])?)')


class Text(Reader):
    """Tables as text, with any delimiter, encoding and decimal mark."""

    suffixes = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".prn")

    def read(self, path: Path, options: Options) -> list[Table]:
        return [read_text(path, options)]


def read_text(path: Path, options: Options) -> Table:
    with rows_in(path, options) as (rows, source):
        table = table_of(str(path), rows, source.delimiter == " ", source.body)
    table.notes += encoding_of(path, options.encoding)[1]
    return table


@contextmanager
def rows_in(path: Path, options: Options) -> Iterator[tuple[Iterator[list[str]], Source]]:
    """The cells of each line of a file, and how they were told apart."""
    with lines_in(path, options) as lines:
        sample = list(islice(lines, SAMPLE))
        if re.search("[\x01-\x08]", "".join(sample[:2])):
            raise FlareError(f"{path} is not a text table. If it is in another format, give it that format's suffix.")
        delimiter = delimiter_of([line[:_LONGEST_SAMPLED] for line in sample], options.decimal)
        source = Source(path, encoding_of(path, options.encoding)[0], delimiter, options.decimal)
        yield split_lines(chain(sample, lines), delimiter), source


@contextmanager
def lines_in(path: Path, options: Options) -> Iterator[Iterator[str]]:
    """The lines of a text file, in whichever encoding it has."""
    check_size(path, path.stat().st_size, LARGEST_TABLE)
    with path.open(encoding=encoding_of(path, options.encoding)[0], errors="replace") as file:
        try:
            yield _lines(file)
        except csv.Error as error:
            raise FlareError(
                f"{path} cannot be read as a table: {error}. Look for a quote that is not closed."
            ) from None


def first_lines(head: bytes) -> list[str]:
    """The first bytes of a file as lines of text, for `Reader.recognises`. The last may be cut short."""
    return head.decode(_unicode(head) or "utf-8", "replace").lstrip("\ufeff").splitlines()


def _unicode(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros of UTF-16."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if head.startswith(mark)), None):
        return marked
    if head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def encoding_of(path: Path, given: str | None) -> tuple[str, list[str]]:
    with path.open("rb") as file:
        head = file.read(1 << 16)
    if head.startswith(tuple(_MARKS)):
        return _unicode(head) or "utf-8", []
    if given:
        try:
            b"a".decode(given, "replace")
        except LookupError:
            raise FlareError(f"Unknown encoding {given!r}. Give one such as utf-8, cp1252 or shift_jis.") from None
        return given, []
    if wide := _unicode(head):
        return wide, []
    if head.isascii():
        return "utf-8", []
    line = next(line for line in head.splitlines() if not line.isascii())
    if "\ufffd" not in line.decode(errors="replace")[:-1]:
        return "utf-8", []
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}", line):  # Western languages have few such runs, and short text misleads detection.
        from charset_normalizer import from_bytes

        best = from_bytes(b"\n".join(line for line in head.splitlines() if not line.isascii())).best()
        encoding = best.encoding if best else encoding
    return encoding, [f"{path}: not UTF-8, read as {encoding}. If names look wrong, give --encoding."]


def _lines(file: Iterable[str]) -> Iterator[str]:
    # DOS ends a file with Ctrl-Z, a power cut with NULs; joined files keep their byte-order marks.
    return (line.lstrip("\ufeff").rstrip("\x1a").replace("\0", "") for line in file)


def delimiter_of(lines: list[str], decimal: str | None) -> str:
    """The delimiter that yields the most numbers and dates, and then the fewest other cells."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = (row for line in lines for row in split_lines([line], delimiter) if not isinstance(row, Comment))
        cells = [cell for row in rows for cell in row]
        values = sum(is_value(cell) for cell in cells)
        return values, values - sum(not is_missing(cell) for cell in cells)

    def usual(delimiter: str) -> bool:
        return 2 * sum(delimiter in line for line in lines) > sum(bool(line.strip()) for line in lines)

    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    name, *cells = [line.strip('" \n') for line in lines] or [""]
    if "," not in name and not is_value(name) and all(is_value(cell) or is_missing(cell) for cell in cells):
        return ";"  # One column, in which any comma is part of a number.
    marks = [mark for mark in "\t;|," if usual(mark) and (mark != decimal or '"' in lines[-1])]
    lines = lines[:20] + lines[20:][-20:]
    best = max(marks, key=score, default=" ")
    (values, others), (spaced, spaced_others) = score(best), score(" ")
    return " " if spaced >= values and spaced_others > others else best


def split_lines(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    commented, pending = False, 0

    def bare() -> Iterator[str]:
        nonlocal commented, pending
        for line in lines:
            if (pending := pending + 1) > 20:
                raise csv.Error("a cell runs on over more than 20 lines")
            mark = _COMMENT.match(line)
            commented = mark is not None
            yield line[mark.end() :].replace('"', "") if mark else line

    if delimiter == " ":
        rows: Iterable[list[str]] = ([quoted or word for quoted, word in _WORD.findall(line)] for line in bare())
    else:
        rows = csv.reader(bare(), delimiter=delimiter, skipinitialspace=True)
    for row in rows:
        pending = 0
        yield Comment(row) if commented else row
