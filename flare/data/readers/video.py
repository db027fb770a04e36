"""Video files and folders of images."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.table import LARGEST_ARRAYS, Options, Table, check_size
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

LONGEST_SIDE = 128
_CONTAINERS = "mov,mp4,avi,matroska,webm,gif,mpeg,asf"  # No playlists, which would open other files.


def read_video(path: Path, options: Options) -> list[Table]:
    import av

    def opened() -> Any:
        return av.open(str(path.resolve()), options={"format_whitelist": _CONTAINERS, "min_delay": "1"})

    with opened() as container:
        if not container.streams.video:
            raise FlareError(f"{path} holds no video.")
        stream = container.streams.video[0]
        native = stream.height, stream.width
        check_size(path, 12 * (not options.history) * stream.frames * np.prod(_size(native, options)), LARGEST_ARRAYS)
        fps = float(stream.guessed_rate or stream.average_rate or 0)
        packets = sum(packet.size > 0 for packet in container.demux(stream))
    stamps: list[float | None] = []

    def images(container: Any) -> Iterator[np.ndarray]:
        for frame in container.decode(video=0):
            stamps.append(frame.time)
            yield np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))

    with opened() as container:
        table = _table(str(path), images(container), packets, options)
    t = np.array(stamps, float)
    if options.rate or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        t = np.arange(len(t)) / (options.rate or fps or 1)
    if options.history and packets > len(t) > 1:
        t = np.append(t, t[-1] + (t[-1] - t[0]) / (len(t) - 1) * np.arange(1, packets - len(t) + 1))
    table.frame_times, table.rows = t - t[0], np.arange(1, len(t) + 1)
    return [table]


def read_images(paths: list[Path], options: Options) -> Table:
    import imageio.v3 as iio

    def images() -> Iterator[np.ndarray]:
        for path in paths:
            try:
                deep = iio.immeta(path, plugin="pillow")["mode"].startswith(("I", "F"))
                yield iio.imread(path, plugin="pillow", index=0, mode=None if deep else "RGB", rotate=True)
            except OSError as error:
                raise FlareError(f"{path} cannot be read as an image: {error}") from None

    table = _table(str(paths[0].parent), images(), len(paths), options)
    table.frame_times = np.arange(len(paths)) / options.rate if options.rate else None
    return table


def _size(native: tuple[int, ...], options: Options) -> tuple[int, int]:
    scale = 1.0 if options.shape and options.shape[:2] == native else min(1.0, LONGEST_SIDE / max(*native, 1))
    return max(1, round(native[0] * scale)), max(1, round(native[1] * scale))


def _table(origin: str, images: Iterable[np.ndarray], total: int, options: Options) -> Table:
    """Frames in [0, 1], no larger than the limit, and grey unless some pixel has colour."""
    from PIL import Image

    wanted = min(total, options.history or total)
    frames, native, size, stored, colour = np.empty(0), (0, 0), (0, 0), 0, False
    for stored, image in enumerate(islice(images, wanted), 1):
        if stored == 1:
            native, size = image.shape[:2], _size(image.shape[:2], options)
            check_size(origin, 12 * wanted * size[0] * size[1], LARGEST_ARRAYS)
            frames = allocate((wanted, *size, 3))
        if image.shape[:2] != native:
            raise FlareError(f"{origin}: frame {stored} has shape {image.shape[:2]}, but the first has {native}.")
        white = {"uint8": 255, "float32": 1}.get(image.dtype.name, 65535)
        if size != native:
            picture = Image.fromarray(image if white == 255 else image.astype(np.float32))
            image = np.asarray(picture.resize(size[::-1], Image.Resampling.BOX))
        frames[stored - 1] = np.atleast_3d(image) / white
        colour = colour or np.ptp(frames[stored - 1], axis=2).max() > 0.02  # Codecs tint grey a little.
    if not stored:
        raise FlareError(f"{origin} holds no frames.")
    frames = frames[:stored]
    if not (len(options.shape) == 3 if options.shape else colour):
        grey = allocate(frames.shape[:3])
        for block in blocks(frames):
            grey[block] = frames[block].mean(axis=3)
        frames = grey
    notes = [f"{origin}: frames reduced from {native[0]} x {native[1]} to {size[0]} x {size[1]}."] * (size != native)
    return Table(origin, [], np.arange(1, (total if options.history else stored) + 1), frames=frames, notes=notes)
