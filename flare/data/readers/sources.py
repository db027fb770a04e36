"""From paths to tables: finding the files, reading each, and putting together what belongs together."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from flare.data.readers.arrays import PART, read_npy
from flare.data.readers.detection import IMAGES, Readers
from flare.data.readers.join import joined
from flare.data.readers.long import pivoted
from flare.data.readers.names import natural
from flare.data.readers.options import Options
from flare.data.readers.paired import on_own_clocks
from flare.data.readers.table import Table
from flare.data.readers.video import read_images
from flare.data.reading import listed
from flare.data.split import SHORTEST
from flare.errors import FlareError, suggest

Paths = str | os.PathLike | Sequence[str | os.PathLike]


def find(paths: Paths, notes: list[str]) -> list[Path]:
    """The files that paths, folders and glob patterns stand for, each once."""
    files: dict[Path, Path] = {}
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(given).expanduser()
        hits = [path] if os.path.exists(path) else sorted(map(Path, glob.glob(str(path), recursive=True)), key=natural)
        if not hits:
            near = [other.name for other in path.parent.iterdir()] if os.path.isdir(path.parent) else []
            raise FlareError(f"There is no file {given}. {suggest(path.name, near) if near else ''}".strip())
        for hit in hits:
            for file in _in_folder(hit, notes) if hit.is_dir() else [hit]:
                files.setdefault(file.resolve(), file)
    if not files:
        raise FlareError("No files were given.")
    return list(files.values())


def tables_in(files: list[Path], options: Options, notes: list[str], dt: float | None = None) -> list[Table]:
    """The tables in files, each with all channels of its recordings. `dt` is the interval of a fitted model."""
    images, parts, readers = defaultdict(list), defaultdict(list), Readers(notes)
    for path in files:
        if path.suffix.lower() in IMAGES:
            images[path.parent].append(path)
        elif path.suffix.lower() == ".npy":
            part = PART.fullmatch(path.stem)
            parts[(path.parent, part[2]) if part else path].append(path)
    groups = {paths[0]: paths for paths in (*images.values(), *parts.values())}
    tables: list[tuple[Path, Table]] = []
    for path in files:
        with _reading(path):
            if path.suffix.lower() not in (*IMAGES, ".npy"):
                found = [one for table in readers.read(path, options) for one in pivoted(table, options, dt)]
                found = [on_own_clocks(table, options, dt) for table in found]
                tables += [(path, table) for table in joined(found, options, notes)]
            elif path not in groups:
                continue
            elif path.suffix.lower() == ".npy":
                tables += [(path, table) for table in read_npy(groups[path], options)]
            elif _are_pictures(groups[path], files, options):
                notes.append(f"Left out, as too few for a video: {listed([str(one) for one in groups[path]])}.")
            elif _is_stack(path) and len(groups[path]) < SHORTEST:
                tables += [(one, read_images([one], options)) for one in groups[path]]
            else:
                tables.append((path.parent, read_images(groups[path], options)))
    if not tables:
        raise FlareError(f"There is no recording in {listed([str(path) for path in files])}. {' '.join(notes)}".strip())
    return joined(_paired(tables), options, notes)


def _are_pictures(images: list[Path], files: list[Path], options: Options) -> bool:
    """Whether images are a few plots or photographs beside the data, and no video."""
    return len(images) < min(SHORTEST, len(files)) and len(options.shape or ()) < 2 and not _is_stack(images[0])


def _is_stack(path: Path) -> bool:
    """Whether one image file holds enough pages to be a recording."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    from PIL import Image

    with Image.open(path) as picture:
        return getattr(picture, "n_frames", 1) >= SHORTEST


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    inside = sorted((path for path in folder.rglob("*") if path.is_file()), key=natural)
    shown = [
        path
        for path in inside
        if not any(part.startswith((".", "~$", "__")) for part in path.relative_to(folder).parts)
    ]
    readers, prose = Readers(notes), ("readme", "license", "licence", "notes")
    files = [path for path in shown if path.stem.lower() not in prose and readers.know(path)]
    if any(path.stem.lower() == "train" for path in files):
        files = [path for path in files if path.stem.lower() not in ("test", "unseen")]
    if not files:
        raise FlareError(f"{folder} holds no file that FLARE reads: see `flare list reader` for the formats.")
    if others := sorted(set(shown) - set(files)):
        notes.append(f"{folder}: left out {listed([str(path.relative_to(folder)) for path in others])}.")
    return files


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Each library has its own errors for a damaged file, and some let IndexError or KeyError through."""
    try:
        if not path.is_file():
            raise FlareError(f"{path} is not a regular file. Save the data to a file first.")
        if not path.stat().st_size:
            raise FlareError(f"{path} is empty.")
        yield
    except FlareError:
        raise
    except PermissionError:
        raise FlareError(f"No permission to read {path}. If another program has it open, close it there.") from None
    except Exception as error:
        raise FlareError(f"Cannot read {path}: {error}. Is it damaged, or not what its suffix says?") from error


def _paired(tables: list[tuple[Path, Table]]) -> list[Table]:
    """Give each video that came without inputs the table of the same name or folder, or else the next in order."""
    videos = [(path, table) for path, table in tables if table.frames is not None and not table.columns]
    others = [(path, table) for path, table in tables if table.frames is None]
    if not videos or not others:
        return [table for _, table in tables]
    if len(videos) != len(others) or len(videos) + len(others) != len(tables):
        raise FlareError(f"There are {len(videos)} videos and {len(others)} tables. Give one table of inputs for each.")
    for key in (lambda path: path.stem, lambda path: path.parent if path.is_file() else path):
        by_key = {key(path): (path, table) for path, table in others}
        if len(by_key) == len(others) and {key(path) for path, _ in videos} == set(by_key):
            others = [by_key[key(path)] for path, _ in videos]
            break
    paired = []
    for (_, video), (_, table) in zip(videos, others, strict=True):
        notes = [*video.notes, *table.notes, f"{video.origin}: its inputs are in {table.origin}."]
        paired.append(replace(video, origin=table.origin, columns=table.columns, rows=table.rows, notes=notes))
        paired[-1].rate = table.rate
    return paired
