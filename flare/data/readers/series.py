"""A field in a table. One column numbers the snapshots, and stands for them until time and inputs are settled."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flare.data.fields.field import Field
from flare.data.fields.snapshots import Snapshots
from flare.data.quantities import Conversion, conversion
from flare.data.readers.join import merged
from flare.data.readers.options import Options
from flare.data.readers.table import Column, Table, check_width
from flare.data.reading import listed
from flare.data.storage import padded
from flare.errors import FlareError

NUMBER = "the field"
_SAME_PLACE = 1e-4  # Of the size of the domain.
_BRIEF = 32  # Files with fewer snapshots are parts of a recording, if their times follow one another.


class Series(NamedTuple):
    """A field, and its flat snapshots (T, responses)."""

    field: Field
    snapshots: Snapshots

    def only(self, names: Sequence[str]) -> "Series":
        """With these quantities alone, in this order."""
        field = self.field
        if list(names) == [one.name for one in field.quantities]:
            return self
        spans = {one.name: (one, np.arange(span.start, span.stop)) for one, span in field.spans()}
        places = np.concatenate([spans[name][1] for name in names])
        mask = None if field.mask is None else field.mask[places]
        if field.mask is not None:
            places = (np.cumsum(field.mask) - 1)[places[mask]]
        chosen = replace(field, quantities=tuple(spans[name][0] for name in names), mask=mask, sample=())
        return Series(chosen, self.snapshots.mapped(lambda block: block[:, places], places.shape))

    def like(self, field: Field, origin: str, owner: str) -> Snapshots:
        """The snapshots as those of another field: with its quantities, in its units, under its mask."""
        own, wanted = ([one.name for one in some.quantities] for some in (self.field, field))
        lacks = not set(wanted) <= set(own)
        found, snapshots = self if lacks else self.only(wanted)
        sizes = [[(one.components, some.count(one)) for one in some.quantities] for some in (found, field)]
        if (lacks and len(own) > 1) or sizes[0] != sizes[1] or _other_grids(found, field):
            raise FlareError(f"{origin} has {self.field}, but {owner} has {field}. Give the same quantities and mesh.")
        if not same_places(found, field):
            raise FlareError(f"The nodes of {origin} are not where those of {owner} are. Give them on one mesh.")
        if found.mask is not None:
            snapshots = snapshots.mapped(found.unmasked, (found.values,))
        pairs = zip(found.quantities, field.quantities, strict=True)
        changes = [conversion(a.unit, b.unit, f"{origin}: {a.name!r}", owner) for a, b in pairs]
        if any(one != Conversion() for one in changes):
            scale, offset = np.repeat(changes, [np.prod(size) for size in sizes[0]], axis=0).T
            snapshots = snapshots.mapped(lambda block: block * scale + offset, (found.values,))
        return snapshots if field.mask is None else snapshots.mapped(lambda block: block[:, field.mask], (field.size,))


def same_places(first: Field, second: Field) -> bool:
    """Whether two fields with equally many nodes have them in the same places, as far as is known."""
    if first.points is None or second.points is None:
        return True
    a, b = (np.pad(one, ((0, 0), (0, 3 - one.shape[1]))) for one in (first.points, second.points))
    return bool(np.abs(a - b).max() <= _SAME_PLACE * np.ptp(a, axis=0).max())


def _other_grids(first: Field, second: Field) -> bool:
    return len(first.grid) > 1 and len(second.grid) > 1 and first.grid != second.grid


def series_table(origin: str, series: Series, t: np.ndarray | None = None, others: Sequence[Column] = ()) -> Table:
    """The table of a field, with its times if they are known, and `others` with a value for each snapshot."""
    clock = [] if t is None else [Column("time", np.asarray(t, float), "time")]
    counted = padded(
        np.arange(len(series.snapshots), dtype=float),
        max(len(one.values) for one in [*clock, *others]) if clock or others else len(series.snapshots),
    )
    numbers = Column(NUMBER, counted, "response")
    return Table(origin, [*clock, *others, numbers], series=series)


def numbers_of(table: Table) -> Column:
    return next(column for column in table.columns if column.name == NUMBER)


def as_columns(table: Table) -> Table:
    """The same with a column for each value of the field, as if those were sensors."""
    if table.series is None:
        return table
    (field, snapshots), numbers = table.series, numbers_of(table)
    check_width(table.origin, field.size)
    known = np.isfinite(numbers.values)
    values = np.full((len(known), field.size), np.nan, snapshots.dtype)
    values[known] = snapshots[numbers.values[known].astype(int)]
    role = "response" if any(column.role == "input" for column in table.columns) else None
    nodes = [
        replace(numbers, name=name, values=column, role=role, variable=quantity.name, unit=quantity.unit)
        for name, column, quantity in zip(
            field.names, values.T, (field.quantities[at] for at in field.members), strict=True
        )
    ]
    return replace(table, columns=[*(one for one in table.columns if one is not numbers), *nodes], series=None)


def chained(tables: list[Table]) -> list[Table]:
    """Brief tables of one field whose times follow one another, as one. Others come back as they are."""
    parts = [table for table in tables if table.series and len(table.rows) < _BRIEF and _clock(table) is not None]
    if len(parts) < 2 or len({tuple(column.name for column in table.columns) for table in parts}) > 1:
        return tables
    parts.sort(key=lambda table: _clock(table)[0])
    if any(_clock(b)[0] < _clock(a)[-1] for a, b in pairwise(parts)) or _clock(parts[0])[0] == _clock(parts[-1])[0]:
        return tables
    first, field = parts[0], parts[0].series.field  # type: ignore[union-attr]
    snapshots = Snapshots.in_turn([one.series.like(field, one.origin, first.origin) for one in parts if one.series])
    columns = [
        replace(alike[0], values=np.concatenate([one.values for one in alike]))
        for alike in zip(*(table.columns for table in parts), strict=True)
    ]
    whole = Table(f"{first.origin} and {len(parts) - 1} more", columns, series=Series(field, snapshots))
    numbers_of(whole).values, whole.notes = np.arange(len(snapshots), dtype=float), first.notes
    return [whole if table is first else table for table in tables if table is first or table not in parts]


def with_inputs(field: Table, inputs: Table, options: Options) -> Table:
    """A field with the table of its inputs: by time if both have one, and else row by row."""
    timed = _clock(field) is not None or field.rate or options.rate
    own_clock = inputs.has_clocks or inputs.rate or _has_time(inputs, options)
    if timed and own_clock:
        clocked = replace(field, rate=options.rate or field.rate)
        table = merged((clocked, inputs), replace(options, time=None) if _clock(field) is None else options)
    elif len(inputs.rows) == len(field.rows) or (options.history and own_clock and len(inputs.rows) > len(field.rows)):
        lacking = (0, len(inputs.rows) - len(field.rows))
        own = [
            replace(one, values=np.pad(one.values, lacking, constant_values=np.nan)) if any(lacking) else one
            for one in field.columns
        ]
        table = replace(inputs, columns=[*inputs.columns, *own], rate=inputs.rate or field.rate)
    else:
        raise FlareError(
            f"{inputs.origin} has {len(inputs.rows)} rows for the {len(field.rows)} snapshots of {field.origin}. Give "
            "one row for each; or give the table a time column and, if the snapshots have no times, their --rate."
        )
    note = f"{field.origin}: its inputs are in {inputs.origin}, among {listed([one.name for one in inputs.columns])}."
    return replace(table, series=field.series, notes=[*field.notes, *inputs.notes, note], beside=True)


def _has_time(table: Table, options: Options) -> bool:
    from flare.data.readers.roles import frame

    return bool(frame(replace(table, notes=[]), options, set())[0].time)


def _clock(table: Table) -> np.ndarray:
    return next((column.values for column in table.columns if column.role == "time"), None)  # type: ignore[arg-type]
