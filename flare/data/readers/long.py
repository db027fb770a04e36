"""Long tables, as process historians export them: a row for each tag and time."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from flare.data.readers.bookkeeping import first_values, kind_of
from flare.data.readers.cells import holds, matches
from flare.data.readers.clock import read_clock
from flare.data.readers.dates import is_dated
from flare.data.readers.options import Options
from flare.data.readers.records import groups_of
from flare.data.readers.roles import frame
from flare.data.readers.table import Column, Table, check_width, without_unit
from flare.data.reading import listed
from flare.data.sampling import count

_TAG = re.compile(
    r"(tag|var(iable)?|channel|signal|sensor|parameter|metric|point|item|entity|messstelle)[ _]?(name|id|index|path)?"
    r"|_?field|key|topic|name",
    re.IGNORECASE,
)
_SOURCE = re.compile(r"(sensor[ _]?)?type|id|(source|device|node|body|marker|imu)[ _]?(name|id)?", re.IGNORECASE)
_VALUE = re.compile(r"_?(var|tag|real|float|numeric)?[ _]?val(ue)?|reading|(mess)?wert|valeur|valor|state", re.I)
_QUALITY = re.compile(r"quality|validity|status", re.IGNORECASE)
_UNIT = re.compile(r"(eng)?[ _]?units?|uom|einheit", re.IGNORECASE)
_SAMPLE = 2000


def pivoted(table: Table, options: Options, dt: float | None) -> list[Table]:
    """A table with a column for each tag, on that tag's own clock. A table that is not long comes back as it is."""
    if table.frames is not None or table.series or table.has_clocks or not (candidates := _tags_and_values(table)):
        return [table]
    tag, value = candidates
    roles, rest = frame(replace(table, notes=[]), options, {tag, value})
    if not roles.time or not (values := _values(tag, value, [one for one in rest if one is not tag])):
        return [table]
    clock, tag = read_clock(table, roles.time, options, dt, [value]), _with_further_tags(tag, rest)
    good = np.isfinite(clock.t) & _good(table, rest)
    units = next((column for column in rest if _UNIT.fullmatch(column.name) and column.is_text), None)
    tables, worded = [], _is_worded(tag)
    for label, rows in groups_of(table, roles.record, np.flatnonzero(good)):
        # WinCC logs its own events under names such as $RT_OFF$.
        tags = [(name, own) for name, own in groups_of(table, tag, rows) if not re.fullmatch(r"\$.*\$|", name)]
        check_width(table.origin, len(tags) * len(values))
        columns = [
            Column(
                (name if worded else f"{tag.name}{name}") + f" {one.name}" * (len(values) > 1),
                one.values.take(own),
                unit=units.values[own[0]].as_py() if units else one.unit,
                times=clock.t[own],
                source=Table(table.origin, [], table.rows[own]),
            )
            for name, own in tags
            for one in values
        ]
        note = f"{table.origin} has a row for each {tag.name!r} and time; each {tag.name!r} became a channel."
        origin = f"{table.origin}, record {label}" if roles.record else table.origin
        tables.append(Table(origin, columns, notes=[*table.notes, note], time_base=clock.source, epoch=clock.epoch))
    return tables or [table]


def _with_further_tags(tag: Column, columns: list[Column]) -> Column:
    """In an export of InfluxDB, a channel is a field together with the tags that follow it."""
    import pyarrow.compute as pc

    later = columns[columns.index(tag) + 1 :] if tag.name == "_field" and tag in columns else []
    varied = [one.values for one in later if one.is_text and len(pc.unique(one.values)) > 1]
    return replace(tag, values=pc.binary_join_element_wise(tag.values, *varied, " ")) if varied else tag


def _tags_and_values(table: Table) -> tuple[Column, Column] | None:
    """The columns that would hold the tags and the values, if the table were long."""
    free = [column for column in table.columns if not column.role]
    if not 3 <= len(free) <= 20:
        return None
    starts = {column: replace(column, values=column.values[:_SAMPLE]) for column in free}
    named = sorted((one for one in free if _TAG.fullmatch(one.name)), key=lambda one: one.name.lower() == "name")
    texts = [one for one in free if one.is_text and holds(starts[one]) == "text" and not is_dated(one)]
    tags = [one for one in (*named, *texts) if not _QUALITY.fullmatch(one.name) and not _UNIT.fullmatch(one.name)]
    if not tags:
        return None
    numeric = [one for one in free if one is not tags[0] and holds(one) == "numbers"]
    values = [one for one in numeric if _VALUE.fullmatch(without_unit(one.name)[0])]
    values = values or [one for one in numeric if kind_of(starts[one]) == "numbers"][-1:]
    return (tags[0], values[0]) if values else None


def _values(tag: Column, value: Column, columns: list[Column]) -> list[Column]:
    """The columns that hold each tag's values; none if the table is not long.

    Two signs of three must show: the name of the tags, the name of the values, and tags that take turns.
    """
    labels, worded = np.asarray(tag.values), _is_worded(tag)
    if not worded and (first_values(tag, _SAMPLE) % 1).any():
        return []
    kinds = len(set(labels.tolist()))
    if not 1 < kinds <= len(labels) / 4:
        return []
    take_turns = (labels[1:] != labels[:-1]).mean() > 0.4
    named_value = bool(_VALUE.fullmatch(without_unit(value.name)[0]))
    named_tag = bool(_TAG.fullmatch(tag.name))
    signals = [one for one in columns if holds(one) == kind_of(one) == "numbers" and not _QUALITY.fullmatch(one.name)]
    if not named_value and set(signals) - {value}:  # As in `sensor, x, y, z`.
        return signals * bool(worded and take_turns and (named_tag or _SOURCE.fullmatch(tag.name)))
    if not worded:  # A signal of a few levels may well be named `sensor`, and change often.
        return [value] * bool(named_tag and named_value and (take_turns or tag.name.lower().endswith(("id", "index"))))
    return [value] * bool(take_turns or (named_tag and (named_value or tag.name.lower() != "name")))


def _is_worded(tag: Column) -> bool:
    """Whether the tags are words, and not numbers, which a short file also keeps as text."""
    return holds(replace(tag, values=tag.values[:_SAMPLE])) == "text"


def _good(table: Table, columns: list[Column]) -> Any:
    """The rows that no column of quality marks as bad."""
    good = np.ones(len(table.rows), bool)
    for column in (column for column in columns if _QUALITY.fullmatch(column.name)):
        if column.name.lower() == "validity":
            bad = matches(column.values, "0|(?i)false") if column.is_text else column.values == 0
        else:
            bad = matches(column.values, "(?i)(bad|invalid).*") if column.is_text else ~good
        if bad.any():
            table.notes.append(
                f"{table.origin}: {count(bad.sum(), 'row')} left out, as bad by {listed([column.name])}."
            )
        good &= ~bad
    return good
