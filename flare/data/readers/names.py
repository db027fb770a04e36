"""Finding columns by the names and glob patterns that users give."""

import glob
import re
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, without_unit
from flare.errors import FlareError, suggest


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name).lower()))]


def folded(name: str) -> str:
    """A name in the form in which it is compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def bare(name: str) -> str:
    """The same, without its unit."""
    return folded(without_unit(name)[0])


def matching(columns: Sequence[Column], pattern: str) -> list[Column]:
    """The columns that a name or a glob pattern stands for."""
    key = folded(pattern)
    return (
        [column for column in columns if column.name == pattern]
        or [column for column in columns if key in (folded(column.name), folded(column.variable))]
        or [column for column in columns if any(fnmatchcase(how(column.name), key) for how in (folded, bare))]
    )


def select(table: Table, columns: list[Column], patterns: Sequence[str]) -> list[Column]:
    """The columns that names or glob patterns stand for. Each pattern must find one."""
    chosen: list[Column] = []
    for pattern in patterns:
        found = matching(columns, pattern)
        if not found and "," in pattern:
            found = select(table, columns, [part.strip() for part in pattern.split(",") if part.strip()])
        if not found:
            names = [column.name for column in columns]
            hint = suggest(pattern, names) if names else "Give a table of inputs with it."
            raise FlareError(f"{table.origin} has no column {pattern!r}. {hint}")
        chosen += found
    return list(dict.fromkeys(chosen))


def is_wanted(column: Column, options: Options) -> bool:
    """Whether a column may be among the chosen channels. It errs toward yes, and is yes while none are chosen."""
    if not options.channels or column.name in options.channels:
        return True
    forms = {folded(column.name), bare(column.name), f"{folded(column.name)}1", folded(column.variable)}
    return any(fnmatchcase(form, pattern) for form in forms for pattern in _patterns(options.channels))


@lru_cache(maxsize=4)
def _patterns(channels: tuple[str, ...]) -> set[str]:
    """Each name or pattern: as it is, without its unit, and in its parts if it is a list."""
    parts = (part for channel in channels for part in (channel, *channel.split(",")))
    return {pattern for part in parts for pattern in (folded(part), glob.escape(folded(part)), bare(part)) if pattern}
