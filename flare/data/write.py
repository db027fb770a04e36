"""Writing recordings and forecasts in forms that `flare.data.read` reads back."""

import csv
import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.storage import blocks
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.files import atomic

TABLES = {".csv": ",", ".tsv": "\t"}
VIDEOS = (".mp4", ".gif")


def check_writable(path: str | Path, video: bool | None = None) -> None:
    """Raise now what `write` would raise later. `video` says whether the responses are frames, if that is known."""
    path = Path(path)
    suffixes = [".npz", *(TABLES if not video else ()), *(VIDEOS if video is not False else ())]
    if path.suffix.lower() not in suffixes:
        what = {None: "", True: " frames to", False: " these responses to"}[video]
        raise FlareError(f"Cannot write{what} {path}. End the name in one of {', '.join(suffixes)}.")
    if os.path.isdir(path):
        raise FlareError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise FlareError(f"Cannot write {path}: {folder} is not a folder that you may write to. Choose another place.")


def write(path: str | Path, data: Trajectories, extra: dict[str, list[np.ndarray]] | None = None) -> None:
    """Write recordings in the format that the suffix names. In a video they follow one another.

    Args:
        path: An `.npz` file; a `.csv` or `.tsv` file for vectors; an `.mp4` or `.gif` file for frames.
        data: The recordings.
        extra: Further values with the shape of the responses, one array for each recording. The key names the
            array in an `.npz` file, and ends the names of the columns in a table. A video does not show them.
    """
    check_writable(path, data.is_video)
    extra = extra or {}
    for key, arrays in extra.items():
        if [np.shape(one) for one in arrays] != [one.shape for one in data.x]:
            raise FlareError(f"{key!r} must have the shape of the responses, with one array for each recording.")
    suffix = Path(path).suffix.lower()
    if suffix in TABLES:
        _write_table(path, data, extra, TABLES[suffix])
    elif suffix in VIDEOS:
        write_video(path, [frame for frames in data.x for frame in frames], 1 / data.dt)
    else:
        data.save(path, extra)


def write_inputs(path: str | Path, data: Trajectories) -> None:
    """Write a recording that has inputs alone, which `data` holds in the place of its responses."""
    check_writable(path, False)
    if Path(path).suffix.lower() in TABLES:
        return write(path, data)
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, t=data[0].t, u=data[0].x, input_names=np.array(data.response_names))


def write_video(path: str | Path, frames: np.ndarray | list[np.ndarray], fps: float) -> None:
    """Write grey or colour frames with values in [0, 1]. A GIF plays at no more than 50 frames a second."""
    import av

    suffix = Path(path).suffix.lower()
    if suffix not in VIDEOS or not len(frames) or not 0 < fps < np.inf:
        raise FlareError(f"Cannot write {path}: a video needs frames, a positive rate, and the suffix .mp4 or .gif.")
    height, width, *colour = frames[0].shape
    if suffix == ".gif":
        codec, pixels, fps = "gif", "rgb8" if colour else "gray", min(fps, 50)
    else:  # Every player shows yuv420p, but it needs even sides.
        codec, pixels = "libx264", "yuv444p" if height % 2 or width % 2 else "yuv420p"
    rate = Fraction(fps).limit_denominator(10_000)
    # An MP4's edit list counts in milliseconds, and would drop the last frame of a high-speed video.
    muxer, encoder = ({"use_editlist": "0"}, {"crf": "10", "bf": "0"}) if suffix == ".mp4" else ({}, {})
    with atomic(path) as temporary, av.open(str(temporary.absolute()), "w", container_options=muxer) as container:
        stream: Any = container.add_stream(codec, rate, encoder)
        stream.height, stream.width, stream.pix_fmt = height, width, pixels
        for frame in frames:
            levels = np.round(255 * np.clip(np.nan_to_num(frame), 0, 1)).astype(np.uint8)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(levels, "rgb24" if colour else "gray")))
        container.mux(stream.encode())


def _write_table(path: str | Path, data: Trajectories, extra: dict[str, list[np.ndarray]], delimiter: str) -> None:
    names = [*data.input_names, *data.response_names]
    for name in (f"{one}_{key}" for key in extra for one in data.response_names):
        names.append(_unused([name], names))
    numbered = len(data) > 1 or "record" in names
    first = [_unused(["record", "recording", "run"], names)] * numbered + [_unused(["t", "time", "seconds"], names)]
    # A spreadsheet would run a name such as =A1. The apostrophe keeps it text, and FLARE's reader drops it again.
    names = [f"'{name}" if name.lstrip().startswith(tuple("=+-@'")) else name for name in names]
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"  # Excel needs the mark.
    with atomic(path) as temporary, temporary.open("w", encoding=encoding, newline="") as file:
        quoting: Any = csv.QUOTE_ALL if any(set(name) & set(",;\t") for name in names) else csv.QUOTE_MINIMAL
        header = csv.writer(file, delimiter=delimiter, lineterminator="\n", quoting=quoting)
        header.writerow([*first, *names])
        for index, (t, u, x, _) in enumerate(data):
            for block in blocks(x):
                lead = [[str(index + 1)] * numbered + [f"{time:.15g}"] for time in t[block]]
                arrays = (u, x, *(np.asarray(more[index]) for more in extra.values()))
                cells = [np.where(np.isnan(one[block]), "", one[block].astype(str)) for one in arrays]
                file.writelines(delimiter.join(row) + "\n" for row in np.hstack([lead, *cells]).tolist())


def _unused(choices: list[str], taken: list[str]) -> str:
    """The first of the `choices` that is not taken, or else the last with underscores after it."""
    return next((name for name in choices if name not in taken), None) or _unused([f"{choices[-1]}_"], taken)
