"""WAV sound files."""

import warnings
from pathlib import Path

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Column, Table, check_size
from flare.errors import FlareError


class Wav(Reader):
    """WAV files, by SciPy. Whole numbers are scaled so that full scale is 1."""

    suffixes = (".wav",)

    def recognises(self, head: bytes) -> bool:
        return head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE"

    def read(self, path: Path, options: Options) -> list[Table]:
        from scipy.io import wavfile

        check_size(path, 4 * path.stat().st_size, LARGEST_ARRAYS)  # 16 bits become 64.
        with warnings.catch_warnings(record=True, action="always") as warned:
            try:
                rate, samples = wavfile.read(path)
            except ValueError as error:
                raise FlareError(f"Cannot read {path}: {error}. Save it as PCM or floating-point WAV.") from error
        if samples.dtype.kind != "f":
            full = 2.0 ** (8 * samples.dtype.itemsize - 1)
            samples = samples / full - (samples.dtype.kind == "u")
        channels = np.atleast_2d(samples.T)
        columns = [Column(f"channel{index}", values, named=False) for index, values in enumerate(channels, 1)]
        notes = [f"{path} is shorter than its header says."] * any("EOF" in str(one.message) for one in warned)
        return [Table(str(path), columns, rate=rate, time_base="the rate in the WAV header", notes=notes)]
