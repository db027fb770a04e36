"""Which columns are time, recording, inputs and responses."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flare.data.readers.bookkeeping import counts_rows, kind_of, ticks
from flare.data.readers.cells import filled_cells, holds
from flare.data.readers.clock import find_clock
from flare.data.readers.names import bare, folded, select
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, without_unit
from flare.data.reading import listed
from flare.data.split import SHORTEST
from flare.errors import FlareError, suggest

_RECORD = re.compile(r"(record(ing)?|run|trial|experiment|trajectory|traj|episode)([ _-]?(id|no|number|index))?", re.I)
_INPUT = re.compile(r"u\d*([ _.-].*)?|input.*", re.I)
INPUT_PATTERNS = ("u", "u[0-9 _.-]*", "input*")  # Glob patterns that cover `_INPUT`.
_MOST_EXAMINED = 50  # Columns. A wider table is a field, whose clock would come first.
_SPARSE = 0.002  # A channel may be slower than the rest, but hardly 500 times.


@dataclass
class Roles:
    time: list[Column] = field(default_factory=list)  # A date and a time of day may be two columns.
    record: Column | None = None
    inputs: list[Column] = field(default_factory=list)
    responses: list[Column] = field(default_factory=list)
    states: list[Column] = field(default_factory=list)


def choose(table: Table, options: Options, inputs: Sequence[str] | None, responses: Sequence[str] | None) -> Roles:
    """The roles in a file to learn from, by the user's patterns and otherwise by name and content."""
    _number_twins(table)
    chosen = [select(table, table.columns, patterns or ()) for patterns in (inputs, responses)]
    patterns = [*(inputs or ()), *(responses or ())]
    named = set(select(table, table.columns, [pattern for pattern in patterns if not set(pattern) & set("*?")]))
    roles, rest = frame(table, options, named)
    _check_wide(table, roles, rest)
    meant = set(select(table, table.columns, [pattern for pattern in patterns if pattern != "*"]))
    kinds: dict[str, list[Column]] = defaultdict(list)
    for column in rest:
        kind = "numbers" if column in named else holds(column)
        if kind == "numbers" and not column.role and column not in meant and not _is_input(column):
            kind = "hardly any values" if _is_sparse(table, column) else kind_of(column)
        kinds[kind].append(column)
    usable = dict.fromkeys(kinds.pop("numbers", []))
    for kind, columns in kinds.items():
        table.notes.append(f"Left out, for holding {kind}: {listed([column.name for column in columns])}.")
    shown = _near_number(kinds.get("text", []))
    table.notes += [shown.strip()] * bool(shown)
    roles.inputs, roles.responses = ([column for column in some if column in usable] for some in chosen)
    if inputs and not roles.inputs:
        raise FlareError(
            f"{table.origin}: the columns that match {listed(inputs)} hold no numbers that can be inputs.{shown}"
        )
    if inputs is None:
        free = [column for column in usable if column not in roles.responses]
        roles.inputs = [column for column in free if _is_input(column)]
        if table.frames is not None or table.beside:
            roles.inputs = roles.inputs or free
        elif not any(column.role for column in free):
            taken = f"{listed([one.name for one in roles.inputs])} taken by name" if roles.inputs else "there are none"
            table.notes.append(f"No inputs were named: {taken}. Choose them with --inputs.")
    taken_inputs = set(roles.inputs)
    if table.frames is not None:
        roles.responses = []
    else:
        candidates = roles.responses if responses else [column for column in usable if column.role != "input"]
        roles.responses = [column for column in candidates if column not in taken_inputs]
        if not roles.responses:
            raise FlareError(
                f"{table.origin} has no column of numbers left for the responses. "
                f"Its columns are {listed([column.name for column in table.columns])}.{shown}"
            )
    if not (roles.time or table.rate or table.has_clocks or options.time or options.rate):
        ramps = [column.name for column in roles.responses[:_MOST_EXAMINED] if ticks(column)]
        table.notes += [
            f"{name!r} rises as a clock does. If it is the time, name it with --time." for name in ramps[:1]
        ]
    used = {*roles.inputs, *roles.responses}
    if unused := [column.name for column in usable if column not in used]:
        table.notes.append(f"Left out, as not chosen: {listed(unused)}.")
    return roles


def match(table: Table, options: Options, inputs: Sequence[str], responses: Sequence[str], owner: str) -> Roles:
    """The roles in a file that must hold known channels: by name or, where it has no names, by position."""
    _number_twins(table)
    if options.some:
        _add_absent(table, responses)
    exact = {*inputs, *responses}
    loose = {folded(name) for name in exact - {column.name for column in table.columns}}
    channels = {column for column in table.columns if column.name in exact or folded(column.name) in loose}
    roles, rest = frame(table, options, channels)
    if any(column.role for column in rest):
        roles.inputs = _find(table, [one for one in rest if one.role == "input"], inputs, "input", owner)
        roles.responses = _find(table, [one for one in rest if one.role == "response"], responses, "response", owner)
    else:
        found = _find(table, rest, [*inputs, *responses], "channel", owner)
        roles.inputs, roles.responses = found[: len(inputs)], found[len(inputs) :]
    used = {*roles.inputs, *roles.responses}
    if unused := [column.name for column in rest if column not in used]:
        table.notes.append(f"{table.origin}: left out {listed(unused)}, which {owner} does not have.")
    return roles


def _add_absent(table: Table, responses: Sequence[str]) -> None:
    """Give a table an empty column for each of the responses that it lacks, unless it lacks all."""
    present = {bare(column.name): column for column in table.columns}
    like = next((present[bare(name)] for name in responses if bare(name) in present), None)
    for name in (name for name in responses if like and like.named and bare(name) not in present):
        assert like
        table.columns.append(replace(like, name=name, values=np.full(len(like.values), np.nan), unit=""))


def _near_number(columns: list[Column]) -> str:
    """A sentence that shows a cell which is a number in a spelling that is not read, if these columns have one."""
    for column in (one for one in columns if one.is_text):
        for cell in column.values[:SHORTEST].to_pylist():
            if re.fullmatch(r"\([\d.,]+\)|[\d.,]+[-+%]|[<>$€£][\d.,]+", (cell or "").strip()):
                return f" {column.name!r} has cells such as {cell!r}: write those as plain numbers, as in -1.2."
    return ""


def _is_input(column: Column) -> bool:
    if column.role:
        return column.role == "input"
    voltage = column.name.startswith("U") and re.fullmatch(r"[mkµ]?V", without_unit(column.name)[1] or column.unit)
    return _INPUT.fullmatch(bare(column.name)) is not None and not voltage


def _is_sparse(table: Table, column: Column) -> bool:
    """Whether a column has so few values that filling in the rest would invent a signal."""
    return filled_cells(column) < max(min(SHORTEST, len(table.rows) / 4), _SPARSE * len(column.values))


def _check_wide(table: Table, roles: Roles, columns: list[Column]) -> None:
    """Refuse a table that has a row for each sensor at each time, which would pass for one fast channel."""
    if not roles.time or roles.record or table.has_clocks:
        return
    stamps = np.asarray(roles.time[-1].values[:200])
    period = int(np.argmax(stamps != stamps[0]))
    for column in columns if 1 < period < len(stamps) / 3 else ():
        cells = np.asarray(column.values[:200])
        if not column.role and len(set(cells[:period])) == period and (cells[period:] == cells[:-period]).all():
            raise FlareError(
                f"{table.origin} has {period} rows for each time, one for each {column.name!r}. Give each sensor a "
                "column of its own; or, if these are separate recordings, name that column 'record'."
            )


def _find(table: Table, columns: list[Column], names: Sequence[str], kind: str, owner: str) -> list[Column]:
    """One column for each name."""
    lookups: list[dict[str, list[Column]]] = [defaultdict(list) for _ in range(3)]
    for column in columns:
        for lookup, key in zip(lookups, (column.name, folded(column.name), bare(column.name)), strict=True):
            lookup[key].append(column)
    exact, alike, unitless = lookups
    found = {
        # One name may lack the unit that the other has, and two units are compared later. A lone `u` is `u1`.
        name: exact[name]
        or alike[folded(name)]
        or unitless[folded(name)]
        or alike[bare(name)]
        or [column for column in unitless[bare(name)] if column.name not in names]
        or alike[re.sub(r"(?<=\D)1$", "", folded(name))]
        for name in names
    }
    claims = Counter(column for candidates in found.values() for column in candidates)
    missing = [name for name in names if len(found[name]) != 1 or (claims[found[name][0]] > 1 and not exact[name])]
    unnamed = not any(column.named for column in columns)
    if not missing and not (unnamed and columns and columns[0].role and len(columns) != len(names)):
        return [found[name][0] for name in names]
    if unnamed or (columns[0].role and all(re.fullmatch(r"[ux]\d+", name) for name in names)):
        if len(columns) != len(names):
            raise FlareError(
                f"{table.origin} has {len(columns)} {kind}s, but {owner} has {len(names)}{': ' * bool(names)}"
                f"{listed(names)}. Without names in the file, they must be the same in number and order."
            )
        table.notes += [f"{table.origin}: the {kind}s were taken in order as {listed(names)}."] * (kind == "channel")
        return columns
    spare = {column.name for column in columns} - {one[0].name for one in found.values() if len(one) == 1}
    hint = suggest(missing[0], spare) if spare else f"Its columns are {listed([one.name for one in table.columns])}."
    raise FlareError(f"{table.origin} has no column {listed(missing)}, which {owner} has. {hint}")


def frame(table: Table, options: Options, channels: set[Column]) -> tuple[Roles, list[Column]]:
    """Find the time and the recording of each row, if possible not among `channels`. The other columns remain."""
    roles = Roles(states=[column for column in table.columns if column.role == "state"])
    rest = [column for column in table.columns if column.role != "state"]
    names = [column.name for column in rest]
    # Of two columns with one name, the first is the time or the recording and the second a channel.
    twice = {rest[names.index(name)] for name in ("t", "record") if names.count(name) > 1}
    free = [column for column in rest if not column.role and (column not in channels or column in twice)]

    records = [column for column in rest if column.role == "record"]
    records = records or [one for one in free if _RECORD.fullmatch(one.name) and not counts_rows(one)]
    roles.record = None if table.has_clocks else next(iter(records), None)
    free = [column for column in free if column is not roles.record and not _is_input(column)]

    clocks = [column for column in rest if column.role == "time"]
    if options.time and options.time.lower() != "none":
        clocks = select(table, rest, [options.time])[:1]
    elif not clocks and not table.has_clocks:
        clocks = find_clock(table, free, options)
    roles.time = [] if (options.time or "").lower() == "none" else clocks
    return roles, [column for column in rest if column not in (roles.record, *clocks)]


def _number_twins(table: Table) -> None:
    """Give each column a name of its own. A first `t` or `record` is no channel, so one channel may share its name."""
    seen: Counter[str] = Counter()
    for column in table.columns:
        name, copy = column.name, 1
        while seen[column.name] > (column.name in ("t", "record")) and not column.role:
            column.name = f"{name}_{(copy := copy + 1)}"
        table.notes += [f"Two columns are named {name!r}; the later is now {column.name!r}."] * (copy > 1)
        seen[column.name] += 1
