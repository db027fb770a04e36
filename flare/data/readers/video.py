"""Video files and folders of images."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Table, check_size
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

LONGEST_SIDE = 128
_CONTAINERS = "mov,mp4,avi,matroska,webm,gif,mpeg,asf"  # No playlists, which would open other files.


class Video(Reader):
    """Video files, by FFmpeg."""

    suffixes = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".gif", ".mpg", ".wmv")

    def read(self, path: Path, options: Options) -> list[Table]:
        return read_video(path, options)


def read_video(path: Path, options: Options) -> list[Table]:
    import av

    def opened() -> Any:
        return av.open(str(path.resolve()), options={"format_whitelist": _CONTAINERS, "min_delay": "1"})

    with opened() as container:
        if not container.streams.video:
            raise FlareError(f"{path} holds no video.")
        stream = container.streams.video[0]
        fps = float(stream.guessed_rate or stream.average_rate or 0)
        packets = (packet for packet in container.demux(stream) if packet.size and not packet.is_discard)
        t = np.sort(np.array([packet.pts for packet in packets], float)) * float(stream.time_base or np.nan)
    if options.rate or not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        t = np.arange(len(t)) / (options.rate or fps or 1)
    t = t - t[:1]
    wanted = _wanted(str(path), t, options)
    with opened() as container:
        frames = islice(container.decode(video=0), wanted.start, wanted.stop)
        images = (np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90)) for frame in frames)
        return [_timed(_table(str(path), images, len(wanted), options), t, wanted)]


def read_images(paths: list[Path], options: Options) -> Table:
    """The frames in image files, each of which may hold several pages, as a TIFF stack does."""
    from PIL import Image, ImageOps

    @contextmanager
    def opened(path: Path) -> Iterator[Any]:
        try:
            with Image.open(path) as picture:
                yield picture
        except OSError as error:
            raise FlareError(f"{path} cannot be read as an image: {error}") from None

    pages: list[tuple[Path, int]] = []
    for path in paths:
        with opened(path) as picture:  # The further pictures of a JPEG are previews.
            pages += [(path, page) for page in range(1 if picture.format == "MPO" else getattr(picture, "n_frames", 1))]
    origin = str(paths[0].parent if len(paths) > 1 else paths[0])
    t = np.arange(len(pages)) / options.rate if options.rate else None
    wanted = range(len(pages)) if t is None else _wanted(origin, t, options)

    def images() -> Iterator[np.ndarray]:
        for path, group in groupby(pages[wanted.start : wanted.stop], key=lambda page: page[0]):
            with opened(path) as picture:
                for _, page in group:
                    picture.seek(page)
                    upright = ImageOps.exif_transpose(picture)
                    yield np.asarray(upright if upright.mode.startswith(("I", "F")) else upright.convert("RGB"))

    table = _table(origin, images(), len(wanted), options)
    return table if t is None else _timed(table, t, wanted)


def _wanted(origin: str, t: np.ndarray, options: Options) -> range:
    """The numbers of the frames from `start` to `end`."""
    if not len(t):
        raise FlareError(f"{origin} holds no frames.")
    if not len(inside := np.flatnonzero(options.wants(t))):
        raise options.outside(origin, t[0], t[-1])
    return range(inside[0], inside[-1] + 1)


def _timed(table: Table, t: np.ndarray, wanted: range) -> Table:
    """A table of the `wanted` frames, with the times of all. A clip that is cut off ends with its last good frame."""
    t = t if len(table.rows) == len(wanted) else t[: wanted.start + len(table.rows)]
    table.frame_times, table.rows, table.first_frame = t, np.arange(1, len(t) + 1), wanted.start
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
        image = options.box.cut(image, origin) if options.box else image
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
