"""Joining tables that hold different channels of the same recording."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from flare.data.readers.clock import read_clock
from flare.data.readers.names import folded, is_wanted
from flare.data.readers.options import Options
from flare.data.readers.roles import frame
from flare.data.readers.table import Column, Table, without_unit
from flare.data.reading import listed
from flare.errors import FlareError


def joined(tables: list[Table], options: Options, notes: list[str]) -> list[Table]:
    """Tables with the same channels are recordings, and stay apart. Those with other channels are joined by time.

    Of several recordings, the first table of each kind is joined with the first of the others, and so on.
    """
    tables = _by_quantity(tables)
    if len({frozenset(column.name for column in table.columns) for table in tables}) < 2:
        return tables
    kinds: dict[frozenset[str], list[Table]] = defaultdict(list)
    for table in tables:
        channels = _channels(table, options)
        if (
            table.frames is not None
            or table.series
            or any(one.role for one in channels)
            or not any(one.named for one in channels)
        ):
            return tables
        kinds[frozenset(folded(without_unit(one.name)[0]) for one in channels if is_wanted(one, options))].append(table)
    spare = kinds.pop(frozenset(), [])
    if not kinds:
        return tables
    if spare:
        notes.append(f"Left out, as they hold no chosen channel: {listed([table.origin for table in spare])}.")
    # Tables that share half their names are recordings of one kind, of which one lacks a column.
    if len(kinds) == 1 or any(2 * len(a & b) >= min(len(a), len(b)) for a, b in combinations(kinds, 2)):
        return [table for table in tables if table not in spare]
    if len({len(group) for group in kinds.values()}) > 1:
        sizes = "; ".join(f"{len(group)} like {group[0].origin}" for group in list(kinds.values())[:4])
        raise FlareError(
            f"These tables hold different channels, and cannot be paired into recordings: {sizes}. "
            "Give one of each kind for every recording, or choose the channels with --inputs and --responses."
        )
    return [merged(parts, options) for parts in zip(*kinds.values(), strict=True)]


def _by_quantity(tables: list[Table]) -> list[Table]:
    """With the name of its file before each channel, where the files of one recording share names of columns.

    OpenFOAM writes a file for each quantity into a folder named for the time, and ulog2csv one for each topic.
    """
    paths = [Path(table.origin) for table in tables]
    foam = all(re.fullmatch(r"[\d.]+", path.parent.name) for path in paths)
    foam = foam and all(table.columns and table.columns[0].name == "Time" for table in tables)
    topics = [re.fullmatch(r".*_\d+\.csv", path.name) and re.sub(r"[\d_]+$", "", path.stem) for path in paths]
    ulog = all(topics) and len(set(topics)) > 1 and all(one.columns[0].name == "timestamp" for one in tables)
    if not ((foam and len({path.stem.rstrip("_.0123456789") for path in paths}) > 1) or ulog):
        return tables
    owners = defaultdict(set)
    for path, table in zip(paths, tables, strict=True):
        for column in table.columns[1:]:
            owners[column.name].add(path.stem)
    if ulog and len({frozenset(one.name for one in table.columns) for table in tables}) == 1:
        return tables
    for path, table in zip(paths, tables, strict=True):
        for column in table.columns[1:]:
            column.name = f"{path.stem} {column.name}" if len(owners[column.name]) > 1 else column.name
    return tables


def _channels(table: Table, options: Options) -> list[Column]:
    """The columns besides the time and the recording. The table is left as it is."""
    return frame(replace(table, columns=[replace(one) for one in table.columns], notes=[]), options, set())[1]


def merged(parts: tuple[Table, ...], options: Options) -> Table:
    """One table with the channels of all, each on its own clock. Tables without times are joined row by row."""
    origin = " + ".join(part.origin for part in parts[:3]) + " + ..." * (len(parts) > 3)
    parts = tuple(_on_own_clock(part, options) for part in parts)
    notes = [note for part in parts for note in part.notes]
    if untimed := [part for part in parts if not part.has_clocks]:
        if len(untimed) < len(parts) or len({len(part.rows) for part in parts}) > 1:
            raise FlareError(
                f"{origin} hold different channels, but {untimed[0].origin} has no times to join them by. Give each "
                "a time column; or, if they are separate recordings, give their columns the same names."
            )
        notes.append(f"{origin} hold different channels and no times, so they were joined row by row.")
        return Table(origin, [column for part in parts for column in part.columns], notes=notes)
    epoch = parts[0].epoch
    columns = []
    for part in parts:
        shifted = {id(one.times): one.times + (part.epoch - epoch) for one in part.columns if one.times is not None}
        columns += [replace(one, times=shifted[id(one.times)]) for one in part.columns]
    notes.append(f"{origin} hold different channels, so they were joined by time into one recording.")
    time_base = "; ".join(dict.fromkeys(part.time_base for part in parts))
    return Table(origin, columns, notes=notes, time_base=time_base, epoch=epoch)


def _on_own_clock(table: Table, options: Options) -> Table:
    """The channels of a table, with its times on each if it has any."""
    if table.has_clocks:
        return table
    roles, channels = frame(table, options, set())
    if roles.record:
        raise FlareError(
            f"{table.origin} holds other channels than the other files, and several recordings, by "
            f"{roles.record.name!r}. To join files, give each recording files of its own."
        )
    times, time_base, epoch = None, table.time_base, 0.0
    if roles.time:
        times, epoch, time_base = read_clock(table, roles.time, options, None, channels)
    elif table.rate:
        times = (table.rows - table.rows[0]) / table.rate
    columns = [replace(column, times=times, source=table) for column in channels]
    return replace(table, columns=columns, time_base=time_base, epoch=epoch)
