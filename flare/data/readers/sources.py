"""From paths to tables: finding the files, reading each, and putting together what belongs together."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from flare.data.readers.arrays import PART, read_npy
from flare.data.readers.detection import IMAGES, Readers
from flare.data.readers.formats.meshes import parts_of
from flare.data.readers.join import joined
from flare.data.readers.long import pivoted
from flare.data.readers.memory import in_memory
from flare.data.readers.names import natural
from flare.data.readers.options import Options
from flare.data.readers.paired import on_own_clocks
from flare.data.readers.series import chained, with_inputs
from flare.data.readers.snapshot_files import snapshot_files
from flare.data.readers.table import Table
from flare.data.readers.video import read_images
from flare.data.reading import listed
from flare.data.split import SHORTEST
from flare.errors import FlareError, suggest

# Paths, or data in memory: `Trajectories` or DataFrames. One or a list.
Paths = Any
# Data in memory that a config names by a path at which there is no file.
HELD: dict[Path, Any] = {}


def find(paths: Paths, notes: list[str]) -> list[Any]:
    """The files that paths, folders and glob patterns stand for, each once. Data in memory is passed on."""
    files: dict[Path, Any] = {}
    for given in paths if isinstance(paths, list | tuple) else [paths]:
        if not isinstance(given, str | os.PathLike) or Path(given) in HELD:
            files[Path(f"data {len(files) + 1}")] = HELD[Path(given)] if isinstance(given, str | os.PathLike) else given
            continue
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


def tables_in(files: list[Any], options: Options, notes: list[str], dt: float | None = None) -> list[Table]:
    """The tables in files, each with all channels of its recordings. `dt` is the interval of a fitted model."""
    held = [one for one in files if not isinstance(one, Path)]
    tables = [(Path(), table) for at, one in enumerate(held, 1) for table in in_memory(f"The data {at}", one, options)]
    tables = [(path, on_own_clocks(one, options, dt)) for path, table in tables for one in pivoted(table, options, dt)]
    files, stepwise = snapshot_files([one for one in files if isinstance(one, Path)], options)
    tables += stepwise
    images, parts, readers = defaultdict(list), defaultdict(list), Readers(notes)
    for path in files:
        if path.suffix.lower() in IMAGES:
            images[path.parent].append(path)
        elif path.suffix.lower() == ".npy":
            part = PART.fullmatch(path.stem)
            parts[(path.parent, part[2]) if part else path].append(path)
    groups = {paths[0]: paths for paths in (*images.values(), *parts.values())}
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
    return joined(_paired(tables, options), options, notes)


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
    named = {part for path in files for part in parts_of(path)}
    files, shown = ([path for path in some if path.resolve() not in named] for some in (files, shown))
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


def _paired(tables: list[tuple[Path, Table]], options: Options) -> list[Table]:
    """Give each video or field without inputs the table of the same name or folder, or else the next in order."""
    paths = {id(table): path for path, table in tables}
    tables = [(paths.get(id(one), tables[0][0].parent), one) for one in chained([table for _, table in tables])]
    videos = [(path, one) for path, one in tables if one.series or (one.frames is not None and not one.columns)]
    others = [(path, table) for path, table in tables if table.frames is None and not table.series]
    if not videos or not others:
        return [table for _, table in tables]
    if len(videos) != len(others) or len(videos) + len(others) != len(tables):
        kind = "fields" if videos[0][1].series else "videos"
        raise FlareError(f"There are {len(videos)} {kind} and {len(others)} tables. Give one table of inputs for each.")
    for key in (lambda path: path.stem, lambda path: path.parent if path.is_file() else path):
        by_key = {key(path): (path, table) for path, table in others}
        if len(by_key) == len(others) and {key(path) for path, _ in videos} == set(by_key):
            others = [by_key[key(path)] for path, _ in videos]
            break
    paired = []
    for (_, video), (_, table) in zip(videos, others, strict=True):
        if video.series:
            paired.append(with_inputs(video, table, options))
            continue
        notes = [*video.notes, *table.notes, f"{video.origin}: its inputs are in {table.origin}."]
        paired.append(replace(video, origin=table.origin, columns=table.columns, rows=table.rows, notes=notes))
        paired[-1].rate = table.rate
    return paired
