"""From paths to tables: finding the files, choosing a reader for each, and pairing frames with their inputs."""

import glob
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from flare.data.clean import listed
from flare.data.readers.arrays import PART, read_hdf5, read_mat, read_npy, read_npz
from flare.data.readers.sheets import read_parquet, read_workbook
from flare.data.readers.table import Options, Table
from flare.data.readers.text import read_text
from flare.data.readers.variables import natural
from flare.data.readers.video import read_images, read_video
from flare.errors import FlareError, suggest

Paths = str | os.PathLike | Sequence[str | os.PathLike]

READERS: dict[str, Callable[[Path, Options], list[Table]]] = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".prn"), read_text),
    **dict.fromkeys((".xlsx", ".xlsm"), read_workbook),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), read_hdf5),
    **dict.fromkeys((".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".gif", ".mpg", ".wmv"), read_video),
    ".mat": read_mat,
    ".npz": read_npz,
}
IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm", ".webp")
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth", ".joblib"), "FLARE never unpickles. Save it as .npz or .csv."),
    **dict.fromkeys((".xls", ".ods"), "Save it as .xlsx or .csv."),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz", ".7z", ".tar"), "Unpack it first."),
    ".at2": "A PEER record holds no responses: it can only be the input of a forecast.",
}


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


def tables_in(files: list[Path], options: Options, notes: list[str]) -> list[Table]:
    images, parts, tables = defaultdict(list), defaultdict(list), []
    for path in files:
        if path.suffix.lower() in IMAGES:
            images[path.parent].append(path)
        elif path.suffix.lower() == ".npy":
            part = PART.fullmatch(path.stem)
            parts[(path.parent, part[2]) if part else path].append(path)
    groups = {paths[0]: paths for paths in (*images.values(), *parts.values())}
    for path in files:
        suffix = path.suffix.lower()
        if suffix in _REFUSED:
            raise FlareError(f"Cannot read {path}. {_REFUSED[suffix]}")
        with _reading(path):
            if suffix not in (*IMAGES, ".npy"):
                tables += [(path, table) for table in READERS.get(suffix, read_text)(path, options)]
            elif path in groups and suffix == ".npy":
                tables += [(path, table) for table in read_npy(groups[path], options)]
            elif (
                path in groups
                and len(groups[path]) < 8
                and suffix not in (".tif", ".tiff")
                and len(groups[path]) < len(files)
                and not _films(options)
            ):
                notes.append(f"Left out, as too few for a video: {listed([str(one) for one in groups[path]])}.")
            elif path in groups:
                tables.append((path.parent, read_images(groups[path], options)))
    return _paired(tables)


def _films(options: Options) -> bool:
    return len(options.shape or ()) > 1


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    inside = sorted((path for path in folder.rglob("*") if path.is_file()), key=natural)
    shown = [
        path
        for path in inside
        if not any(part.startswith((".", "~$", "__")) for part in path.relative_to(folder).parts)
    ]
    files = [
        path
        for path in shown
        if path.suffix.lower() in (*READERS, *IMAGES, ".npy")
        and path.stem.lower() not in ("readme", "license", "licence", "notes")
    ]
    if any(path.stem.lower() == "train" for path in files):
        files = [path for path in files if path.stem.lower() not in ("test", "unseen")]
    if not files:
        raise FlareError(f"{folder} holds no file that FLARE reads: {', '.join([*READERS, '.npy'])}, or images.")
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
