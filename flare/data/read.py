"""Reading users' files. The formats and the rules are in docs/files.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.camera.scene import Scene
from flare.data.clean import clean
from flare.data.quantities import Conversion, conversion, converted
from flare.data.readers.future import mended
from flare.data.readers.options import Options
from flare.data.readers.peer import shaken
from flare.data.readers.records import records_of
from flare.data.readers.roles import INPUT_PATTERNS, Roles, choose, match
from flare.data.readers.series import NUMBER, as_columns
from flare.data.readers.sources import Paths, find, tables_in
from flare.data.readers.stack import Stack, chosen_field
from flare.data.readers.table import Column, Table, without_unit
from flare.data.readers.video import one_scene
from flare.data.reading import Reading, describe, summarised
from flare.data.signals import Signals
from flare.data.storage import padded
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError

__all__ = ["Reading", "describe", "read", "read_for"]


@np.errstate(all="ignore")  # Cells may hold 1e308, and what overflows is then treated as missing.
def read(
    paths: Paths,
    inputs: Sequence[str] | None = None,
    responses: Sequence[str] | None = None,
    time: str | None = None,
    rate: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    *,
    crop: str | Sequence[int] | None = None,
    start: float | None = None,
    end: float | None = None,
    time_unit: str | None = None,
    year_first: bool | None = None,
    time_axis: int | None = None,
    holes: bool = False,
) -> Reading:
    """Recordings to learn from, already cleaned: evenly sampled at one rate, with nothing missing.

    Args:
        paths: Files, folders or glob patterns.
        inputs: Names or glob patterns of the input columns, in any letter case. By default those named `u`, `u1`,
            `u_*` or `input*`. An empty list means no input.
        responses: The same for the responses. By default all other columns of numbers.
        time: The time column, if FLARE does not find it; `none` to ignore it.
        rate: Samples per second, for files without times, and for video that was not shot at its playback rate.
        decimal: The decimal mark, where a table leaves it in doubt.
        day_first: Whether 01/02/2024 is in February, where a table leaves it in doubt.
        encoding: The encoding of text that is not Unicode.
        crop: The part of each frame to keep: left, top, width and height in the file's pixels. `none` keeps it all.
        start: The time, in seconds, before which the samples of each recording are left out.
        end: The time after which they are.
        time_unit: The unit of a time column of numbers: `s`, `ms`, `us`, `ns`, `min`, `h` or `d`.
        year_first: Whether 24/07/20 is in 2024, where a table leaves it in doubt.
        time_axis: The axis of an array along which time runs, where its file leaves that in doubt.
        holes: Whether responses that were not measured stay NaN, as a fit wants them. By default they are interpolated.
    """
    inputs, responses = ([one] if isinstance(one, str) else one for one in (inputs, responses))
    channels = (*responses, *(INPUT_PATTERNS if inputs is None else inputs)) if responses else ()
    options = Options(time, rate, decimal, day_first, encoding, None, None, crop, start, end, time_unit, year_first)
    options = replace(options, channels=channels, holes=holes, time_axis=time_axis, inputs=tuple(inputs or ()))
    notes: list[str] = []
    tables = tables_in(files := find(paths, notes), options, notes)
    if again := one_scene(tables, options):
        tables = tables_in(files, again, notes)
    field = chosen_field(tables[0], responses)
    stack = field and Stack(tables, field, tables[0].origin)
    tables, responses = (tables, [NUMBER]) if stack else ([as_columns(table) for table in tables], responses)
    (first, *others), scene = tables, tables[0].scene
    roles = choose(first, options, inputs, responses)
    input_names, response_names = ([column.name for column in some] for some in (roles.inputs, roles.responses))
    found = list(records_of(first, roles, options, None))
    notes += first.notes
    signals = Signals(0.0, tuple(input_names), tuple(response_names), found[0][1].x.shape[1:])
    units = {column.name: column.stated_unit for column in (*roles.inputs, *roles.responses) if column.stated_unit}
    found += _matched(others, signals, units, options, first.origin, notes, _is_timed(first, roles))
    time_base = "; ".join(list(dict.fromkeys(table.time_base for table in tables))[:3])
    del first, others, tables, roles  # The recordings are copies, and cleaning them needs the room.
    labels, records = zip(*found, strict=True)
    logged = Trajectories.from_records(records, input_names, response_names, units)
    data, cleaning = stack.cleaned(logged, labels) if stack else clean(logged, labels, holes=holes)
    apart = {name: unit for name, unit in units.items() if unit != without_unit(name)[1]}
    reading = Reading(data, summarised(notes + cleaning), time_base, apart)
    reading.scene = scene
    return reading


@np.errstate(all="ignore")
def read_for(
    signals: Signals,
    paths: Paths,
    history: int | None = None,
    time: str | None = None,
    rate: float | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    input_scale: float | None = None,
    **more: Any,
) -> Reading:
    """Recordings with the channels and the rate of a fitted model. The other arguments are those of `read`.

    Args:
        signals: The model's channels.
        paths: Files, folders or glob patterns.
        history: For a forecast, the number of samples whose responses are read. The later ones come back as NaN,
            and no recording is split.
        input_scale: What 1 g is in the unit of the model's input, for `.AT2` records. By default 9.80665.
        more: The keyword-only options of `read`.
    """
    options = Options(time, rate, decimal, day_first, encoding, history, signals.shape, **more)
    options = replace(options, channels=(*signals.input_names, *signals.response_names))
    options = replace(options, scene=Scene.of(signals.scene) if signals.scene else None)
    options = replace(options, field=signals.mesh, inputs=signals.input_names)
    notes: list[str] = []
    files = find(paths, notes)
    motions = [path for path in files if isinstance(path, Path) and path.suffix.lower() == ".at2"]
    if input_scale is not None and not motions:
        raise FlareError("The input scale applies only to .AT2 records. Give other files in the model's units.")
    tables = (
        tables_in([path for path in files if not any(path is one for one in motions)], options, notes, signals.dt)
        if len(files) > len(motions)
        else []
    )
    stack = Stack(tables, signals.mesh, "the model") if signals.mesh and tables and tables[0].series else None
    if stack:
        signals = replace(signals, response_names=(NUMBER,), response_units=(), shape=(1,))
        options = replace(options, channels=(*signals.input_names, NUMBER), holes=False)
    tables = tables if stack else [as_columns(table) for table in tables]
    units = {name: without_unit(name)[1] for name in options.channels if without_unit(name)[1]} | signals.units
    found = list(_matched(tables, signals, units, options, "the model", notes))
    names = signals.input_names, signals.response_names, units
    if history is None:
        if motions:
            raise FlareError(f"{motions[0]} holds no responses: a PEER record can only be the input of a forecast.")
        labels, logged = zip(*found, strict=True)
        data = Trajectories.from_records(logged, *names)
        data, cleaning = (
            stack.cleaned(data, labels, signals.dt) if stack else clean(data, labels, signals.dt, options.holes)
        )
        return Reading(data, summarised(notes + cleaning))
    records = [mended(record, signals, history, label, notes, options.holes) for label, record in found]
    if motions:
        records = shaken(signals, motions, _past(records, signals, history, notes), input_scale, notes)
    records = [Record(t, u, padded(x[:history], len(t))) for t, u, x, _ in records]
    data = Trajectories.from_records(records, *names)
    return Reading(stack.filled(data, [record for _, record in found]) if stack else data, summarised(notes))


def _matched(
    tables: list[Table],
    signals: Signals,
    units: dict[str, str],
    options: Options,
    owner: str,
    notes: list[str],
    timed: bool | None = None,
) -> Iterator[tuple[str, Record]]:
    """The recordings in tables that must have the channels of `owner`, and times if that has them.

    Their values are converted to `units`, to which a channel's first stated unit is added.
    """
    for table in tables:
        shape = None if table.frames is None else table.frames.shape[1:]
        if shape != (signals.shape if signals.is_video else None):
            has, needs = (
                f"frames of shape {one}" if one and len(one) > 1 else "no frames" for one in (shape, signals.shape)
            )
            raise FlareError(f"{table.origin} has {has}, but {owner} has {needs}. Give recordings of the same kind.")
        roles = match(table, options, signals.input_names, signals.response_names, owner)
        if timed is not None and timed != _is_timed(table, roles) and not options.rate:
            raise FlareError(f"Only one of {owner} and {table.origin} has times. Give the rate with --rate.")
        inputs = _conversions(table, roles.inputs, signals.input_names, units, owner)
        responses = _conversions(table, roles.responses, signals.response_names, units, owner)
        for label, record in records_of(table, roles, options, signals.dt):
            yield label, record._replace(u=converted(record.u, inputs), x=converted(record.x, responses))
        notes += table.notes


def _conversions(
    table: Table, columns: list[Column], names: Sequence[str], units: dict[str, str], owner: str
) -> list[Conversion]:
    found = []
    for column, name in zip(columns, names, strict=True):
        given = column.stated_unit
        wanted = units.setdefault(name, given) if given else ""
        found.append(conversion(given, wanted, f"{table.origin}: {column.name!r}", owner))
        if found[-1] != Conversion():
            table.notes.append(f"{table.origin}: {column.name!r} was converted from {given!r} to {wanted!r}.")
    return found


def _is_timed(table: Table, roles: Roles) -> bool:
    return bool(roles.time or table.rate or table.has_clocks)


def _past(records: list[Record], signals: Signals, history: int, notes: list[str]) -> Record:
    """The history before a ground motion: that of the one recording given with it, or else rest."""
    if len(records) > 1 or (not records and signals.is_video):
        raise FlareError(f"Give one recording with the history beside the .AT2 record, not {len(records)}.")
    if records:
        notes.append(f"The ground motion begins at t = 0, after the first {history} samples of the other file.")
        return Record(*(values[:history] for values in records[0][:3]))
    notes.append(f"No history was given, so the system starts at rest: {history} samples of zeros precede t = 0.")
    return Record(np.empty(0), np.zeros((history, len(signals.input_names))), np.zeros((history, *signals.shape)))
