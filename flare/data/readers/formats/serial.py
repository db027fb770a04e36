"""What a terminal captures from a microcontroller: `name: value` pairs, or plain values after the terminal's stamps."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.header import UNIT, is_value, table_of
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_TABLE, Column, Table, check_size, check_width
from flare.data.readers.text import delimiter_of, first_lines, lines_in, split_lines
from flare.data.sampling import count

_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:]\d+)?"
_STAMP = re.compile(rf"({_CLOCK}) -?> ?|\[({_CLOCK})\] ?")  # The Arduino IDE and PlatformIO; Tera Term and minicom.
_PAIR = re.compile(
    r"[\s,;|>]{0,20}(?P<name>[^\W\d][\w .()/\[\]%°²-]{0,40}?) {0,9}[:=]\s{0,20}"
    r"(?P<value>[-+]?(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:e[-+]?\d{1,3})?|nan|inf|ovf)(?![\d.:])"
    r"(?P<unit>[^\s\d,;|:=-][^\s,;|:=]{0,12}(?![^\s,;|])(?! {0,9}[:=]))?",
    re.IGNORECASE,
)
_SPACED_UNIT = re.compile(r" ([^\s,;|:=]{1,12})(?![^\s,;|])(?! *[:=])(?P<last> *([,;|\t]|$))?")
_REPEATS = 3  # Settings above a table name a thing once; a log names it again and again.

Pair = tuple[str, str, str]  # A name, its value and its unit.


class SerialLog(Reader):
    """Serial logs of `name: value` pairs, and those with a terminal's time stamps."""

    def recognises(self, head: bytes) -> bool:
        lines = [line for line in first_lines(head) if line.strip()]
        if 2 * sum(_STAMP.match(line) is not None for line in lines) > len(lines):
            return True
        found = [pairs for line in lines if (pairs := _pairs(_unstamped(line)[1]))]
        names = Counter(name for pairs in found for name, _, _ in pairs)
        repeated = max(names.values(), default=0) >= _REPEATS
        return repeated and len(found) > max(len(lines) / 3, sum(map(_begins_with_value, lines)))

    def read(self, path: Path, options: Options) -> list[Table]:
        with lines_in(path, options) as lines:
            stamps, texts = zip(*map(_unstamped, lines), strict=True)
        pairs = [_pairs(text) for text in texts]
        if sum(map(bool, pairs)) > sum(map(_begins_with_value, texts)):
            table = _labelled(str(path), stamps, pairs)
            skipped = sum(bool(text) and not found for text, found in zip(texts, pairs, strict=True))
        else:
            table = _plain(str(path), stamps, texts, options)
            skipped = sum(map(bool, texts)) - len(table.rows) - any(column.named for column in table.columns)
        if skipped > 0:
            table.notes.append(f"{path}: left out {count(skipped, 'line')} of other text, or cut short.")
        return [table]


def _unstamped(line: str) -> tuple[str, str]:
    """The terminal's stamp, if any, and the rest of a line."""
    stamp = _STAMP.match(line)
    return (stamp[1] or stamp[2], line[stamp.end() :].strip()) if stamp else ("", line.strip())


def _begins_with_value(line: str) -> bool:
    return is_value(re.split(r"[\s,;|]", _unstamped(line)[1])[0])


def _pairs(text: str) -> list[Pair]:
    """The pairs in a line; none unless they are all that it holds."""
    pairs, at = [], 0
    while pair := _PAIR.match(text, at):
        unit, at = pair["unit"] or "", pair.end()
        spaced = None if unit else _SPACED_UNIT.match(text, at)
        if spaced and not is_value(spaced[1]) and (spaced["last"] is not None or UNIT.fullmatch(spaced[1])):
            unit, at = spaced[1], spaced.end(1)
        pairs.append((pair["name"].strip(), pair["value"], unit))
    return [] if text[at:].strip(" \t,;|") else pairs


def _labelled(origin: str, stamps: tuple[str, ...], lines: list[list[Pair]]) -> Table:
    """A sample may take several lines: the next begins where a name comes again."""
    import pyarrow as pa

    samples: list[dict[str, str]] = []
    rows, units = [], dict[str, Counter[str]]()
    for number, pairs in enumerate(lines):
        named: dict[str, str] = {}
        for name, value, unit in pairs:
            name = f"{name}_{len(named) + 1}" if name in named else name
            named[name] = value
            units.setdefault(name, Counter())[unit] += 1
        if named and (not samples or named.keys() & samples[-1].keys()):
            samples.append({})
            rows.append(number)
        if named:
            samples[-1] |= named
    check_width(origin, len(units))
    check_size(origin, 8 * len(units) * len(samples), LARGEST_TABLE)
    columns = [Column("stamp", pa.array([stamps[row] for row in rows]))] * any(stamps)
    for name, seen in units.items():
        cells = pa.array([sample.get(name, "") for sample in samples])
        columns.append(Column(name, cells, unit=seen.most_common(1)[0][0], source=Table(origin, [], np.add(rows, 1))))
    return Table(origin, columns)


def _plain(origin: str, stamps: tuple[str, ...], texts: tuple[str, ...], options: Options) -> Table:
    """The lines with the usual number of values, under a line of as many names if there is one."""
    delimiter = delimiter_of([text for text in texts if text][-40:], options.decimal)
    rows = [next(split_lines([text], delimiter), []) for text in texts]
    widths = Counter(len(row) for row in rows if any(map(is_value, row)))
    width, kept, begun = max(widths, key=widths.__getitem__, default=0), [], False
    for stamp, row in zip(stamps, rows, strict=True):
        values = len(row) == width and 2 * sum(map(is_value, row)) >= width > 0
        names = len(row) == width > 1 and not begun and not any(map(is_value, row))
        kept.append([stamp, *row] if values else ["stamp", *row] if names else [])
        begun = begun or values
    return table_of(origin, kept)
