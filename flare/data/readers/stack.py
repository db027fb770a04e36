"""The snapshots of all tables of a reading: they are set aside as numbers, and put back once the times are even."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from flare.data.clean import clean
from flare.data.fields.field import WIDE, Field
from flare.data.fields.snapshots import Snapshots
from flare.data.readers.names import bare, folded
from flare.data.readers.series import NUMBER, Series, numbers_of
from flare.data.readers.table import Table
from flare.data.reading import Reading, listed
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError, suggest

_GLANCED = 8  # The snapshots that show which values are masked.


def chosen_field(table: Table, responses: Sequence[str] | None) -> Field | None:
    """The field of a table with the quantities that `responses` name; None if it has none, or they name nodes."""
    if table.series is None:
        return None
    names = [one.name for one in table.series.field.quantities]
    patterns = [part for one in responses or "*" for part in ([one] if one in names else one.split(","))]
    hits = [_matching(names, pattern.strip()) for pattern in patterns]
    if not all(hits):
        if table.series.field.size <= WIDE or table.series.field.names[0] in patterns:
            return None
        wrong = patterns[hits.index([])]
        raise FlareError(f"{table.origin} has no quantity {wrong!r}, only {listed(names)}. {suggest(wrong, names)}")
    return _masked(table.series.only([name for name in names if any(name in hit for hit in hits)]), table.origin)


def _matching(names: list[str], pattern: str) -> list[str]:
    exact = [name for name in names if name == pattern]
    return exact or [name for name in names if fnmatchcase(folded(name), bare(pattern))]


def _masked(series: Series, origin: str) -> Field:
    """The field without the values that are mostly missing, as inside an obstacle or over land."""
    field, snapshots = series
    rows = np.unique(np.linspace(0, len(snapshots) - 1, _GLANCED).astype(int))
    finite = np.isfinite(np.asarray(snapshots[rows]))
    if not finite.any():
        raise FlareError(f"{origin}: the field has no values.")
    kept = finite[finite.any(1)].mean(0) >= 0.5
    return field if kept.all() else replace(field, mask=field.unmasked(kept) == 1, sample=())


class Stack:
    """Numbers the snapshots of `tables` in turn. All must hold `field`, which is that of `owner`."""

    def __init__(self, tables: list[Table], field: Field, owner: str) -> None:
        self.field, parts, start = field, [], 0
        for table in tables:
            if table.series is None:
                raise FlareError(f"{table.origin} holds no field, but {owner} has {field}. Give files of one kind.")
            parts.append(table.series.like(field, table.origin, owner))
            numbers = numbers_of(table)
            role = "response" if any(column.role == "input" for column in table.columns) else None
            counted = replace(numbers, values=numbers.values + start, role=role)
            table.columns = [counted if column is numbers else column for column in table.columns]
            start += len(parts[-1])
        self._snapshots = Snapshots.in_turn(parts)

    def cleaned(self, data: Trajectories, labels: Sequence[str], dt: float | None = None) -> Reading:
        """As `clean`, for recordings of numbers. The result has the snapshots."""
        even, notes = clean(data, labels, dt)
        filled = self.filled(even, list(data))
        if self.field.size <= WIDE and not all(np.isfinite(x).all() for x in filled.x):
            flat = [record._replace(x=record.x.reshape(len(record.t), -1)) for record in filled]
            mended, more = clean(Trajectories.from_records(flat, data.input_names, self.field.names), None, even.dt)
            shaped = [record._replace(x=record.x.reshape(-1, *self.field.shape)) for record in mended]
            filled, notes = filled.with_records(shaped), notes + more
        return Reading(filled, notes)

    def filled(self, even: Trajectories, logged: Sequence[Record]) -> Trajectories:
        """Recordings with snapshots in place of their numbers. Between those that were `logged`, they are cubics."""
        records = [record._replace(x=self._at(record, logged)) for record in even]
        units = {name: unit for name, unit in even.units.items() if name != NUMBER}
        return Trajectories.from_records(records, even.input_names, None, units, self.field)

    def _at(self, record: Record, logged: Sequence[Record]) -> np.ndarray:
        numbers = record.x[: np.isfinite(record.x).sum(), 0]
        if (numbers % 1 == 0).all():
            found = self._snapshots[numbers.astype(int)]
        else:
            middle = np.median(numbers)
            source = next(one for one in logged if np.nanmin(one.x) <= middle <= np.nanmax(one.x))
            known = np.flatnonzero(np.isfinite(source.x[:, 0]))
            t, firsts = np.unique(source.t[known], return_index=True)
            found = self._snapshots[source.x[known[firsts], 0].astype(int)].interpolated(t, record.t[: len(numbers)])
        found = found.padded(len(record.t)).reshape(len(record.t), *self.field.shape)
        return np.asarray(found) if self.field.size <= WIDE else found
