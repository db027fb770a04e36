"""Which columns are time, recording, inputs and responses."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from flare.data.clean import listed
from flare.data.readers.cells import holds, numbers
from flare.data.readers.dates import is_dated
from flare.data.readers.table import TIME, Column, Options, Table, without_unit
from flare.errors import FlareError, suggest

_RECORD = re.compile(r"(record(ing)?|run|trial|experiment|trajectory|traj|episode)([ _-]?(id|no|number))?", re.I)
_INPUT = re.compile(r"u\d*([ _.-].*)?|input.*", re.I)


@dataclass
class Roles:
    time: list[Column] = field(default_factory=list)  # A date and a time of day may be two columns.
    record: Column | None = None
    inputs: list[Column] = field(default_factory=list)
    responses: list[Column] = field(default_factory=list)
    states: list[Column] = field(default_factory=list)


def choose(table: Table, options: Options, inputs: Sequence[str] | None, responses: Sequence[str] | None) -> Roles:
    """The roles in a file to learn from, by the user's patterns and otherwise by name and content."""
    chosen = [_select(table, table.columns, patterns or ()) for patterns in (inputs, responses)]
    patterns = [*(inputs or ()), *(responses or ())]
    named = set(_select(table, table.columns, [pattern for pattern in patterns if not set(pattern) & set("*?")]))
    roles, rest = _frame(table, options, named)
    _check_wide(table, roles, rest)
    meant = set(_select(table, table.columns, [pattern for pattern in patterns if pattern != "*"]))
    kinds: dict[str, list[Column]] = defaultdict(list)
    for column in rest:
        kind = "numbers" if column in named else holds(column)
        if kind == "numbers" and not column.role and column not in meant and not _is_input(column):
            clock = _is_clock(table, column) and (_start(table, column) < 0).sum() < 5
            kind = "times" if clock else "row numbers" if _counts(table, column) else kind
        kinds[kind].append(column)
    usable = dict.fromkeys(kinds.pop("numbers", []))
    for kind, columns in kinds.items():
        table.notes.append(f"Left out, for holding {kind}: {listed([column.name for column in columns])}.")
    roles.inputs, roles.responses = ([column for column in some if column in usable] for some in chosen)
    if inputs and not roles.inputs:
        raise FlareError(f"{table.origin}: the columns that match {listed(inputs)} hold no numbers that can be inputs.")
    if inputs is None:
        free = [column for column in usable if column not in roles.responses]
        roles.inputs = [column for column in free if _is_input(column)]
        if table.frames is not None:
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
                f"Its columns are {listed([column.name for column in table.columns])}."
            )
    used = {*roles.inputs, *roles.responses}
    if unused := [column.name for column in usable if column not in used]:
        table.notes.append(f"Left out, as not chosen: {listed(unused)}.")
    return roles


def match(table: Table, options: Options, inputs: Sequence[str], responses: Sequence[str], owner: str) -> Roles:
    """The roles in a file that must hold known channels: by name or, where it has no names, by position."""
    exact = {*inputs, *responses}
    folded = {_key(name) for name in exact - {column.name for column in table.columns}}
    channels = {column for column in table.columns if column.name in exact or _key(column.name) in folded}
    roles, rest = _frame(table, options, channels)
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


def _is_input(column: Column) -> bool:
    return column.role == "input" if column.role else _INPUT.fullmatch(_bare(column.name)) is not None


def _check_wide(table: Table, roles: Roles, columns: list[Column]) -> None:
    """Refuse a table that has a row for each sensor at each time, which would pass for one fast channel."""
    if not roles.time or roles.record:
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


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _bare(name: str) -> str:
    return _key(without_unit(name)[0])


def _select(table: Table, columns: list[Column], patterns: Sequence[str]) -> list[Column]:
    """The columns that names or glob patterns stand for."""
    chosen: list[Column] = []
    for pattern in patterns:
        key = _key(pattern)
        found = (
            [column for column in columns if column.name == pattern]
            or [column for column in columns if key in (_key(column.name), _key(column.variable))]
            or [column for column in columns if any(fnmatchcase(how(column.name), key) for how in (_key, _bare))]
        )
        if not found and "," in pattern:
            found = _select(table, columns, [part.strip() for part in pattern.split(",") if part.strip()])
        if not found:
            names = [column.name for column in columns]
            hint = suggest(pattern, names) if names else "Give a table of inputs with it."
            raise FlareError(f"{table.origin} has no column {pattern!r}. {hint}")
        chosen += found
    return list(dict.fromkeys(chosen))


def _find(table: Table, columns: list[Column], names: Sequence[str], kind: str, owner: str) -> list[Column]:
    """One column for each name."""
    lookups: list[dict[str, list[Column]]] = [defaultdict(list) for _ in range(3)]
    for column in columns:
        for lookup, key in zip(lookups, (column.name, _key(column.name), _bare(column.name)), strict=True):
            lookup[key].append(column)
    exact, folded, bare = lookups
    found = {
        # One name may lack the unit that the other has, but two units must agree. A lone `u` is `u1`.
        name: exact[name]
        or folded[_key(name)]
        or bare[_key(name)]
        or folded[_bare(name)]
        or folded[re.sub(r"(?<=\D)1$", "", _key(name))]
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


def _frame(table: Table, options: Options, channels: set[Column]) -> tuple[Roles, list[Column]]:
    """Find the time and the recording of each row, if possible not among `channels`. The other columns remain."""
    roles = Roles(states=[column for column in table.columns if column.role == "state"])
    rest = [column for column in table.columns if column.role != "state"]
    names = [column.name for column in rest]
    # Of two columns with one name, the first is the time or the recording and the second a channel.
    twice = {rest[names.index(name)] for name in ("t", "record") if names.count(name) > 1}
    free = [column for column in rest if not column.role and (column not in channels or column in twice)]

    records = [column for column in rest if column.role == "record"]
    records = records or [one for one in free if _RECORD.fullmatch(one.name) and not _counts(table, one)]
    roles.record = next(iter(records), None)
    free = [column for column in free if column is not roles.record and not _is_input(column)]

    clocks = [column for column in rest if column.role == "time"]
    if options.time and options.time.lower() != "none":
        clocks = _select(table, rest, [options.time])[:1]
    elif not clocks:
        dated = [column for column in free if is_dated(column)]
        numeric = [column for column in free if column not in dated and _is_clock(table, column)]
        clocks = sorted(numeric, key=lambda column: _counts(table, column))[:1] or dated[:2]
        if len(clocks) == 2:
            days, hours = sorted(clocks, key=_has_clock)
            clocks = [days, hours] if days.is_text and _has_clock(hours) > _has_clock(days) else clocks[:1]
        if (
            not clocks
            and (first := [one for one in free[:2] if not _counts(table, one)][:1])
            and _ticks(table, first[0])
        ):
            clocks = first
            table.notes.append(f"{first[0].name!r} rises steadily and was taken as the time. If not, give --time.")
    roles.time = [] if (options.time or "").lower() == "none" else clocks
    rest = [column for column in rest if column not in (roles.record, *clocks)]

    seen: set[str] = set()
    for column in rest:
        name, copy = column.name, 1
        while column.name in seen and not column.role:
            column.name = f"{name}_{(copy := copy + 1)}"
        table.notes += [f"Two columns are named {name!r}; the later is now {column.name!r}."] * (copy > 1)
        seen.add(column.name)
    return roles, rest


def _start(table: Table, column: Column, samples: int = 200) -> np.ndarray:
    """The steps between the first values of a column; none if they are not numbers."""
    rows = np.arange(min(len(table.rows), samples))
    for decimal in (None, ","):
        try:
            (values,) = numbers(Table("", [], table.rows), [(column, rows)], decimal)
        except FlareError:
            continue
        return np.diff(values[np.isfinite(values)])
    return np.empty(0)


def _counts(table: Table, column: Column) -> bool:
    """Whether a column numbers the rows, perhaps anew in each recording or with a few rows gone."""
    steps = _start(table, column)
    return len(steps) > 2 and (steps % 1 == 0).all() and (steps == 1).mean() > 0.8 and (steps != 0).all()


def _ticks(table: Table, column: Column) -> bool:
    """Whether a column rises as only a clock does."""
    steps = _start(table, column, 2000)
    if len(table.columns) < 2 - (table.frames is not None) or len(steps) < 4 or (usual := np.median(steps)) <= 0:
        return False
    regular = steps[np.abs(steps / usual - 1) < 0.6]
    if len(regular) <= 0.9 * len(steps):
        return False
    early, late = np.array_split(regular, 2)  # A slow signal bends, by more than jitter explains.
    return bool(abs(early.mean() - late.mean()) <= 0.001 * usual + 4 * np.diff(regular).std() / np.sqrt(len(regular)))


def _is_clock(table: Table, column: Column) -> bool:
    """Whether a column is named for time. A `T` must also behave so, since it may be a temperature."""
    name = without_unit(column.name)[0]
    if not TIME.fullmatch(name):
        return False
    steps = _start(table, column)
    if name.startswith("T") and not name[1:2].isalpha():
        return len(steps) < 3 or _ticks(table, column)
    return name.lower() in ("t", "time") or bool(steps.any())


def _has_clock(column: Column) -> bool:
    """Whether a column of stamps tells times of day apart."""
    return (
        not column.is_text
        or len({"".join(re.findall(r"\d+:.*", cell)) for cell in column.values[:200].to_pylist()}) > 1
    )
