"""ASAM MDF measurement files, as vehicles and test benches write them."""

import gc
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from flare.data.readers.base import Reader, from_extra
from flare.data.readers.names import is_wanted
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Column, Table, check_size
from flare.data.reading import listed
from flare.errors import FlareError

_TIME = 1  # The sync type of a master channel. The others are angle, distance and index.


class Mdf(Reader):
    """ASAM MDF files of versions 3 and 4, by asammdf from the extra `instruments`."""

    suffixes = (".mf4", ".mdf")

    def recognises(self, head: bytes) -> bool:
        return head[:8] in (b"MDF     ", b"UnFinMF ") and head[8:9].isdigit()

    def read(self, path: Path, options: Options) -> list[Table]:
        with path.open("rb") as stream, _opened(stream, path) as file:
            places = [
                (channel.name, number, index)
                for number, group in enumerate(file.groups)
                for index, channel in enumerate(group.channels)
                if index != file.masters_db.get(number) and group.channel_group.cycles_nr
            ]
            places = [place for place in places if is_wanted(Column(place[0], None), options)] or places
            check_size(path, sum(8 * file.groups[place[1]].channel_group.cycles_nr for place in places), LARGEST_ARRAYS)
            signals = file.select(places, copy_master=False, ignore_value2text_conversions=True)
            timed, began = set(file.masters_db), file.header.start_time.timestamp()
        columns, unread = [], []
        for (name, group, _), signal in zip(places, signals, strict=True):
            over_time = group in timed and (signal.master_metadata or ("", _TIME))[1] == _TIME
            if not over_time or signal.samples.ndim != 1 or signal.samples.dtype.kind not in "fiub":
                unread.append(name)
                continue
            invalid = signal.invalidation_bits
            values = signal.samples if invalid is None else np.where(invalid, np.nan, signal.samples)
            columns.append(Column(name, values, unit=signal.unit, times=signal.timestamps))
        if not columns:
            raise FlareError(f"{path} holds no signals over time. If it holds raw bus frames, decode them first.")
        notes = [f"{path}: left out {listed(unread)}, which are not numbers over time."] * bool(unread)
        return [Table(str(path), columns, notes=notes, time_base="the master channels of the MDF file", epoch=began)]


def _opened(stream: BinaryIO, path: Path) -> Any:
    """What asammdf could not open fails again in its finaliser, with a traceback that is kept from the user."""
    library = from_extra("asammdf", path)
    if stream.read(8) == b"UnFinMF ":
        raise FlareError(
            f"{path} was not finalised: its logger was switched off while it wrote. Finalise a copy with the logger's "
            "own tool, or with asammdf.MDF(PATH).save(COPY)."
        )
    stream.seek(0)
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return library.MDF(stream)
        except Exception as error:
            cause = str(error)
        gc.collect()
    finally:
        sys.unraisablehook = hook
    raise FlareError(f"Cannot read {path}: {cause}. Is it damaged, or not an MDF file?")
