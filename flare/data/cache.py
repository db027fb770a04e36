"""Generated recordings on disk: written once, record by record, and read memory-mapped."""

import ast
import hashlib
import json
import os
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from filelock import FileLock, Timeout
from platformdirs import user_cache_path

from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError
from flare.files import atomic

VERSION = 1

# Each record with the name of its split. The records of a split follow one another.
Stream = Iterable[tuple[str, Record]]


def cache_root() -> Path:
    return Path(os.environ.get("FLARE_CACHE") or user_cache_path("flare")).expanduser()


def fingerprint(*parts: Any) -> str:
    """A short hash of plain data, in which the path of a file stands for its content too."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return sorted((str(key), plain(item)) for key, item in value.items())
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, str | os.PathLike) and os.path.isfile(value):
            with open(value, "rb") as file:
                return os.path.basename(value), hashlib.file_digest(file, "sha256").hexdigest()
        return value.tolist() if hasattr(value, "tolist") else value

    return hashlib.sha256(repr(plain([VERSION, *parts])).encode()).hexdigest()[:16]


def source_files(modules: Iterable[str]) -> list[Path] | None:
    """The files of these modules, and of all that they import from their own package or folder.

    None if a module has no file, as in a notebook.
    """
    found = {name: _file(name) for name in modules}
    waiting = list(found)
    while waiting:
        name = waiting.pop()
        if (file := found[name]) is None:
            return None
        for other in _imports(file, sys.modules[name].__package__):
            if other not in found and (path := _file(other)):
                same_package = other.partition(".")[0] == name.partition(".")[0]
                if same_package or path.parent == file.parent:
                    found[other] = path
                    waiting.append(other)
    return sorted(file for file in found.values() if file)


def cached(folder: Path, generate: Callable[[], Stream]) -> dict[str, Trajectories]:
    """The splits kept in `folder`. If they are absent or damaged, one process generates them while the others wait."""
    if splits := _read(folder):
        return splits
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with _lock(folder):
            if splits := _read(folder):
                return splits
            if folder.exists():
                print(f"The cached data in {folder} is damaged and will be made again.", file=sys.stderr)
            for leftover in (folder, *folder.parent.glob(f".*-{folder.name}")):
                shutil.rmtree(leftover, ignore_errors=True)
            with atomic(folder) as temporary:
                _write(temporary, generate())
            if splits := _read(folder):
                return splits
    except OSError as error:
        raise FlareError(
            f"Cannot write to the cache {folder.parent}: {error.strerror or error}. Set FLARE_CACHE to another folder."
        ) from error
    raise FlareError(f"Cannot read back the data just written to {folder}. Set FLARE_CACHE to another folder.")


def _file(module: str) -> Path | None:
    file = getattr(sys.modules.get(module), "__file__", None)
    return Path(file) if file and file.endswith(".py") and os.path.isfile(file) else None


def _imports(file: Path, package: str | None) -> Iterator[str]:
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= len(package.split(".") if package else []):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


def _lock(folder: Path) -> Any:
    lock = FileLock(folder.with_name(f"{folder.name}.lock"))
    try:
        return lock.acquire(timeout=2)
    except Timeout:
        print(f"Waiting for another process to generate {folder.name}.", file=sys.stderr)
        return lock.acquire()


class _Column:
    """An `.npy` file that grows by rows. Plain writes report a full disk, where a memory map would raise SIGBUS."""

    def __init__(self, file: BinaryIO, dtype: str) -> None:
        self.file, self.dtype, self.rows = file, dtype, 0

    def append(self, values: np.ndarray) -> None:
        self.rows += len(values)
        header = {"descr": self.dtype, "fortran_order": False, "shape": (self.rows, *values.shape[1:])}
        self.file.seek(0)
        np.lib.format.write_array_header_1_0(self.file, header)  # NumPy pads it so that the first axis can grow.
        self.file.seek(0, os.SEEK_END)
        self.file.write(values.astype(self.dtype).tobytes())


def _write(folder: Path, stream: Stream) -> None:
    folder.mkdir()
    columns: dict[str, _Column] = {}
    splits: list[str] = []
    with ExitStack() as files:
        for split, record in stream:
            if split not in splits:
                splits.append(split)
            for key, values in {**record._asdict(), "lengths": np.array([len(record.t)])}.items():
                if values is None:
                    continue
                if (name := f"{split}.{key}.npy") not in columns:
                    dtype = {"t": "<f8", "lengths": "<i8"}.get(key, "<f4")
                    columns[name] = _Column(files.enter_context((folder / name).open("wb")), dtype)
                columns[name].append(values)
    manifest = {"version": VERSION, "splits": splits, "files": {name: _checksum(folder / name) for name in columns}}
    (folder / "manifest.json").write_text(json.dumps(manifest))


def _read(folder: Path) -> dict[str, Trajectories] | None:
    try:
        manifest = json.loads((folder / "manifest.json").read_text())
        files = manifest["files"]
        if manifest["version"] != VERSION or any(_checksum(folder / name) != files[name] for name in files):
            return None
        arrays = {name: np.load(folder / name, mmap_mode="r") for name in files}
        return {split: _cut(arrays, split) for split in manifest["splits"]}
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _cut(arrays: dict[str, np.ndarray], split: str) -> Trajectories:
    lengths = arrays[f"{split}.lengths.npy"]

    def records(rows: np.ndarray | None) -> Any:
        if rows is None:
            return None
        if lengths.min() == lengths.max():
            return rows.reshape(len(lengths), lengths[0], *rows.shape[1:])
        return np.split(rows, np.cumsum(lengths)[:-1])

    return Trajectories(*(records(arrays.get(f"{split}.{key}.npy")) for key in Record._fields))


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib.crc32(block, checksum)
    return checksum
