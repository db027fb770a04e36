"""The Universal File Format of modal testing. Its data set 58 holds one function, such as a time record."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_TABLE, Column, Table, check_size
from flare.data.readers.units import SECONDS, time_unit
from flare.data.sampling import count
from flare.errors import FlareError

_FUNCTION, _GENERAL, _TIME_RESPONSE, _TIME_AXIS = 58, 0, 1, 17  # The format's own codes.
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")


class Uff(Reader):
    """Time records in Universal File Format 58 and 58b, by pyuff."""

    suffixes = (".uff", ".unv", ".uf")

    def recognises(self, head: bytes) -> bool:
        return (
            re.match(rb"\s*    -1 *\r?\n( +58b? *\r?\n| +58b | +(151|164|15|18|82|2411) *\r?\n *[^-\s])", head)
            is not None
            and b"NONE" in head
        )

    def read(self, path: Path, options: Options) -> list[Table]:
        import pyuff

        check_size(path, path.stat().st_size, LARGEST_TABLE)
        file = pyuff.UFF(str(path))
        functions = [file.read_sets(index) for index, kind in enumerate(file.get_set_types()) if kind == _FUNCTION]
        records = [one for one in functions if _is_time_record(one)]
        if not functions:
            raise FlareError(f"{path} has no data set 58 that can be read. Export the time records as UFF 58 again.")
        if not records:
            raise FlareError(
                f"{path} holds {count(len(functions), 'function')} of data set 58 and no time record among them. "
                "FLARE needs signals over time: export the time histories, not spectra or frequency responses."
            )
        places = defaultdict(set)
        for record in records:
            places[record["id1"]].add(_place(record))
        seen: Counter[str] = Counter()
        runs: dict[int, list[Column]] = defaultdict(list)  # A channel that comes again begins another recording.
        names = [
            label if label and len(places[one["id1"]]) == 1 else f"{label} {_place(one)}".strip()
            for one in records
            for label in [_given(one["id1"])]
        ]
        for record, name in zip(records, _told_apart(records, names), strict=True):
            if len(record["data"]) < record["num_pts"]:
                raise FlareError(
                    f"{path}: {name!r} declares {record['num_pts']} samples but holds {len(record['data'])}."
                )
            seconds = SECONDS[time_unit(record["abscissa_axis_units_lab"]) or "s"]
            values, times = (record[key][: record["num_pts"]] for key in ("data", "x"))
            seen[name] += 1
            runs[seen[name]].append(
                Column(name, values, unit=_given(record["ordinate_axis_units_lab"]), times=seconds * times)
            )
        others = len(functions) - len(records)
        notes = [f"{path}: left out {count(others, 'function')} not over time."] * bool(others)
        notes += [f"{path}: channels come {len(runs)} times, which are taken as so many recordings."] * (len(runs) > 1)
        return [
            Table(
                f"{path}, record {run}" if len(runs) > 1 else str(path),
                columns,
                notes=[*notes],
                time_base="the abscissa of data set 58",
            )
            for run, columns in runs.items()
        ]


def _told_apart(records: list[dict[str, Any]], names: list[str]) -> Iterator[str]:
    """The names, with what else tells apart neighbours that have one name and one date. Those are no repeats."""
    for (name, _), group in groupby(zip(names, records, strict=True), lambda pair: (pair[0], pair[1]["id3"])):
        alike = [record for _, record in group]
        texts = ([_given(str(one[key])) for one in alike] for key in ("id2", "id5", "id4", "ordinate_axis_units_lab"))
        endings = next((some for some in texts if len(set(some)) > 1), [""] * len(alike))
        yield from (f"{name} {ending}".strip() for ending in endings)


def _is_time_record(function: dict[str, Any]) -> bool:
    over_time = function["abscissa_spec_data_type"] == _TIME_AXIS or time_unit(function["abscissa_axis_units_lab"])
    return function["func_type"] == _TIME_RESPONSE or (function["func_type"] == _GENERAL and bool(over_time))


def _place(record: dict[str, Any]) -> str:
    """The node and the direction of a record, and what it measures, as in `12+Z Force`."""
    direction = record["rsp_dir"]
    axis = (
        f"{'+' if direction > 0 else '-'}{_DIRECTIONS[abs(direction)]}" if 0 < abs(direction) < len(_DIRECTIONS) else ""
    )
    return f"{record['rsp_node']}{axis} {_given(record['ordinate_axis_lab'])}".strip()


def _given(text: str) -> str:
    return "" if text.strip().upper() == "NONE" else text.strip()
