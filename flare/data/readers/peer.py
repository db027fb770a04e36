"""Accelerograms in the PEER `.AT2` format, as the inputs of a forecast."""

import re
from pathlib import Path

import numpy as np

from flare.data.readers.table import LARGEST_TABLE, check_size
from flare.data.readers.text import encoding_of
from flare.data.sampling import resample
from flare.data.signals import Signals
from flare.data.trajectories import Record
from flare.errors import FlareError

GRAVITY = 9.80665
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[Ee][-+]?\d+)?"
_SIZES = (rf"NPTS\s*=\s*(\d+)[\s,;]*DT\s*=\s*({_NUMBER}).*", rf"(\d+)\s+({_NUMBER})\s+NPTS\s*,\s*DT.*")


def read_at2(path: Path) -> tuple[float, np.ndarray]:
    """The sampling interval, and the accelerations in g."""
    check_size(path, path.stat().st_size, LARGEST_TABLE)
    text = path.read_text(encoding=encoding_of(path, None)[0], errors="replace")
    sizes = next(filter(None, (re.search(pattern, text[:4000], re.IGNORECASE) for pattern in _SIZES)), None)
    if sizes is None or not float(sizes[2]) > 0:
        raise FlareError(f"{path} is not a PEER record: its header has no line such as 'NPTS= 7995, DT= .0050 SEC'.")
    if (unit := re.search(r"UNITS\s+OF\s+([\w/]+)", text[: sizes.start()], re.IGNORECASE)) and unit[1].upper() != "G":
        raise FlareError(f"{path} is in units of {unit[1]}, but an .AT2 record holds accelerations in g.")
    body = text[sizes.end() :].replace("\u2212", "-")
    if stray := re.sub(rf"{_NUMBER}|[\s\x1a\0]+", " ", body).split():
        raise FlareError(f"{path} has {stray[0][:20]!r} among its numbers. Get the record again.")
    values, declared = np.array(re.findall(_NUMBER, body), float), int(sizes[1])
    if len(values) < max(declared, 2) or values[declared:].any():
        raise FlareError(f"{path} declares {declared} samples but holds {len(values)}. Get the record again.")
    return float(sizes[2]), values[:declared]


def shaken(signals: Signals, files: list[Path], past: Record, scale: float | None, notes: list[str]) -> list[Record]:
    """Recordings in which the ground motions follow the history `past`. They begin at t = 0."""
    inputs = len(signals.input_names)
    if inputs != 1 and inputs != len(files):
        raise FlareError(
            f"The model has {inputs} inputs, so it needs {inputs} .AT2 files in their order, not {len(files)}."
        )
    factor = GRAVITY if scale is None else scale
    if not np.isfinite(factor):
        raise FlareError(f"The input scale must be a finite number, not {scale}.")
    motions = []
    for index, path in enumerate(files):
        dt, values = read_at2(path)
        t = dt * np.arange(len(values))
        motions.append(
            factor * resample(t, values[:, None], signals.dt * np.arange(int(t[-1] / signals.dt + 1e-6) + 1))
        )
        unit = f"multiplied by {factor:g}" + (" to give m/s² (for another unit, give --input-scale)" * (scale is None))
        notes.append(
            f"{path}: ground acceleration in g, {unit}, taken from {1 / dt:g} Hz to {1 / signals.dt:g} Hz "
            f"and used as the input {signals.input_names[index % inputs]!r}, which must be an acceleration too."
        )
    if inputs > 1:
        motions = [np.hstack([motion[: min(map(len, motions))] for motion in motions])]
    return [
        Record(signals.dt * np.arange(-len(past.u), len(motion)), np.vstack([past.u, motion]), past.x)
        for motion in motions
    ]
