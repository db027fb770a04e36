"""Video files and folders of images."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from flare.data.camera.pictures import picked
from flare.data.camera.scene import Scene
from flare.data.camera.survey import SURVEYED_IMAGES, reduced, shared, survey
from flare.data.readers.base import Reader
from flare.data.readers.options import Options
from flare.data.readers.table import LARGEST_ARRAYS, Table, check_size
from flare.data.readers.units import SECONDS, time_unit
from flare.data.storage import allocate, blocks
from flare.errors import FlareError

LONGEST_SIDE = 128
_CONTAINERS = "mov,mp4,avi,matroska,webm,gif,mpeg,asf"  # No playlists, which would open other files.
# Decodes the images with these rising numbers.
Images = Callable[[Sequence[int]], Iterator[np.ndarray]]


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
    if not np.isfinite(t).all() or (np.diff(t) <= 0).any():
        t = np.arange(len(t)) / (options.rate or fps or 1)
    elif options.rate:
        t = _frames_shot(t, fps) / options.rate
    t = t - t[:1]
    wanted = _wanted(str(path), t, options)

    def images(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        chosen = set(numbers)
        with opened() as container:
            for number, frame in enumerate(islice(container.decode(video=0), numbers[-1] + 1)):
                if number in chosen:
                    deep = frame.format.components[0].bits > 8
                    kind = "rgb24" if not deep else "gray16le" if len(frame.format.components) == 1 else "rgb48le"
                    yield np.rot90(frame.to_ndarray(format=kind), round(frame.rotation / 90))

    return [_timed(_table(str(path), images, wanted, options), t, wanted)]


def _frames_shot(stamps: np.ndarray, fps: float) -> np.ndarray:
    """The number of each frame among those that the camera shot. A step of several intervals skips dropped frames."""
    steps = np.diff(stamps)
    if not len(steps):
        return np.zeros(len(stamps))
    usual = np.quantile(steps, 0.5, method="lower")
    interval = 1 / fps if 0.75 < usual * fps < 1.5 else usual  # Stamps are often rounded to milliseconds.
    # A step of one and a half is still one: a GIF mixes steps of 2 and 3 ticks.
    return np.append(0, np.cumsum(np.maximum(np.ceil(steps / interval - 0.6), 1)))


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
    with opened(paths[0]) as picture:
        stated = re.search(r"(?s)^ImageJ=.*\nfinterval=([\d.eE+-]+)", str(getattr(picture, "tag_v2", {}).get(270, "")))
    unit = re.search(r"\ntunit=(\w+)", stated.string) if stated else None
    step = float(stated[1]) * SECONDS[(unit and time_unit(unit[1])) or "s"] if stated else 0.0
    t = np.arange(len(pages)) * (1 / options.rate if options.rate else step) if options.rate or step else None
    wanted = range(len(pages)) if t is None else _wanted(origin, t, options)

    def images(numbers: Sequence[int]) -> Iterator[np.ndarray]:
        for path, group in groupby((pages[at] for at in numbers), key=lambda page: page[0]):
            with opened(path) as picture:
                for _, page in group:
                    picture.seek(page)
                    upright = ImageOps.exif_transpose(picture)
                    yield np.asarray(upright if upright.mode.startswith(("I", "F")) else upright.convert("RGB"))

    table = _table(origin, images, wanted, options)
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


def one_scene(tables: list[Table], options: Options) -> Options | None:
    """The options under which clips must be read again to have frames of one kind. None if they have already."""
    scenes = [table.scene for table in tables if table.scene]
    if all(one.box == scenes[0].box and not (one.shaken or one.lamp) for one in scenes) or len(scenes) < 2:
        return None
    if scene := shared(scenes, LONGEST_SIDE):
        return replace(options, scene=scene)
    return replace(options, crop="none") if options.crop is None else None


def _scene(origin: str, images: Images, wanted: range, options: Options) -> Scene:
    """That of the model or of the other clips, if this one can show it. Otherwise the clip's own."""
    if (first := next(images(wanted[:1]), None)) is None:
        raise FlareError(f"{origin} holds no frames.")
    native, known = first.shape[:2], options.scene
    kept = options.box.cut(first, origin).shape[:2] if options.box else native
    box = tuple(options.box or (0, 0, *native[::-1]))
    if known and known.fits(native) and (options.crop is None or (box, native) == (known.box, known.native)):
        return known
    if options.shape:
        return Scene(native, box, kept if options.shape[:2] == kept else reduced(kept, LONGEST_SIDE))
    some = _checked(origin, images([wanted[at] for at in picked(len(wanted), SURVEYED_IMAGES)]))
    return survey(some, native, None if options.crop is None else box, LONGEST_SIDE)


def _checked(origin: str, images: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    shapes = []
    for image in images:
        shapes.append(image.shape[:2])
        if shapes[-1] != shapes[0]:
            raise FlareError(f"{origin}: frame {len(shapes)} has shape {shapes[-1]}, but the first has {shapes[0]}.")
        yield image


def _table(origin: str, images: Images, wanted: range, options: Options) -> Table:
    """Frames in [0, 1], no larger than the limit, and grey unless some pixel has colour."""
    numbers = wanted[: options.history]
    scene, stored, colour = _scene(origin, images, wanted, options), 0, False
    check_size(origin, 12 * len(numbers) * scene.size[0] * scene.size[1], LARGEST_ARRAYS)
    frames = allocate((len(numbers), *scene.size, 3))
    for stored, image in enumerate(_checked(origin, images(numbers)), 1):
        frames[stored - 1] = frame = scene.frame(image)
        colour = colour or np.ptp(frame, axis=2).max() > 0.02  # Codecs tint grey a little.
    frames = frames[:stored]
    if not (len(options.shape) == 3 if options.shape else colour):
        grey = allocate(frames.shape[:3])
        for block in blocks(frames):
            grey[block] = frames[block].mean(axis=3)
        frames = grey
    (left, top, width, height), size, notes = scene.box, scene.size, []
    if options.crop is None and (height, width) != scene.native:
        why = "as for the model" if options.shape else "where things move; --crop none keeps it all"
        notes.append(f"{origin}: cropped to {left},{top},{width},{height} (left, top, width, height), {why}.")
    if size != (height, width):
        notes.append(f"{origin}: frames reduced from {height} x {width} to {size[0]} x {size[1]}.")
    rows = np.arange(1, (len(wanted) if options.history else stored) + 1)
    return Table(origin, [], rows, frames=frames, notes=notes, scene=scene)
