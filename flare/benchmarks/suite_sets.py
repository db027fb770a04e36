"""Finding the suite's data sets: configs, folders of recordings, and the official benchmark sets."""

import json
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from flare.benchmarks.suite_record import Record
from flare.config.files import bundled
from flare.data.trajectories import Trajectories
from flare.errors import FlareError, suggest

_TRAINING_FILE = re.compile(r"(?:(.+)_)?train(\.\w+)?")


@dataclass(frozen=True)
class DataSet:
    """A config, a pair of training and test files, or, with neither, an official set that is still to be fetched.

    Attributes:
        name: A config's name, or the last two parts of the place of the recordings, such as `rigs/motor`.
        truth: The true equations, if known: the `rates` of the states and their number of `terms`.
    """

    name: str
    config: Path | None = None
    train: Path | None = None
    test: Path | None = None
    truth: dict[str, Any] | None = None


def find_sets(wanted: Sequence[str], root: Path | None, record: Record) -> list[DataSet]:
    """The sets that `wanted` names, by path or by name; a name may be a glob pattern or leave out its first part.

    With nothing wanted: the bundled configs that have recorded figures, and all that lies under `root`.
    """
    if root and not (root.is_dir() and any(_in_folder(root))):
        raise FlareError(f"There are no data sets in {root}. A set is a folder with the files train.* and test.*.")
    configs = [DataSet(name, config=path) for name, path in bundled().items() if name in record.figures]
    local = configs + (list(_in_folder(root)) if root else [])
    official = [DataSet(name) for name, settings in record.settings.items() if "official" in settings]
    found: list[DataSet] = [] if wanted else local
    for word in wanted:
        path, pattern = Path(word), word.rstrip("/")
        named = [one for one in local if _matches(one.name, pattern)]
        if not named and pattern.partition("/")[0] == "official" and not path.exists():
            named = [one for one in official if _matches(one.name, pattern)]
        if not named and path.exists():
            named = list(_in_folder(path)) if path.is_dir() else _in_file(path)
        if not named:
            raise FlareError(
                f"There is no data set {word}. Give a config, a folder with the files train.* and test.*, or a name "
                f"under --data. {suggest(word, [one.name for one in local + official])}"
            )
        found += named
    by_name: dict[str, DataSet] = {}
    for one in found:
        if by_name.setdefault(one.name, one) != one:
            raise FlareError(f"Two data sets would both be called {one.name}. Rename one, or run them apart.")
    return list(by_name.values())


def fetched(name: str, official: dict[str, Any], folder: Path) -> DataSet:
    """An official set as a pair of files in `folder`, loaded through the package `nonlinear-benchmarks`.

    Args:
        name: The set's name.
        official: The package's `loader`, and for a loader that gives one response at a time, how many `responses`.
        folder: Where the files are kept. If they are there, the package is not needed.
    """
    files = folder / "train.npz", folder / "test.npz"
    if not all(path.is_file() for path in files):
        try:
            import nonlinear_benchmarks
        except ImportError as error:
            raise FlareError(f"{name} needs an extra: pip install 'flare-dynamics[official]'") from error
        calls = [{"output_index": index} for index in range(official.get("responses", 0))] or [{}]
        try:
            with redirect_stdout(sys.stderr):
                loaded = [getattr(nonlinear_benchmarks, official["loader"])(**call) for call in calls]
        except Exception as error:  # the package raises plain exceptions when a download fails
            raise FlareError(f"nonlinear-benchmarks could not load {name}: {error}. Check the network.") from error
        for path, by_response in zip(files, zip(*loaded, strict=True), strict=True):
            _as_trajectories(by_response).save(path)
    return DataSet(name, train=files[0], test=files[1])


def _as_trajectories(by_response: Sequence[Any]) -> Trajectories:
    """One split, given for each response as one of the package's recordings or as a tuple of them."""
    records = list(zip(*(one if isinstance(one, tuple | list) else [one] for one in by_response), strict=True))
    dt = float(records[0][0].sampling_time)
    return Trajectories(
        [dt * np.arange(len(responses[0].u)) for responses in records],
        [np.asarray(responses[0].u) for responses in records],
        [np.column_stack([one.y for one in responses]) for responses in records],
    )


def _matches(name: str, pattern: str) -> bool:
    return any(fnmatchcase(name, one) for one in (pattern, f"{pattern}/*", f"*/{pattern}"))


def _in_folder(root: Path) -> Iterator[DataSet]:
    for path in sorted(root.rglob("*train*")):
        if _TRAINING_FILE.fullmatch(path.name):
            yield from _in_file(path)


def _in_file(path: Path) -> list[DataSet]:
    """The set of a config, or of a training file `train.*` or `NAME_train.*` that has its test file beside it."""
    path = Path(os.path.abspath(path))
    if not (parts := _TRAINING_FILE.fullmatch(path.name)):
        return [DataSet(path.stem, config=path)] if path.suffix in (".yaml", ".yml") else []
    label, suffix = parts[1], parts[2] or ""
    test = path.with_name(f"{label}_test{suffix}" if label else f"test{suffix}")
    place = path.parent / label if label else path.parent
    name = f"{place.parent.name}/{place.name}"
    return [DataSet(name, train=path, test=test, truth=_truth(place))] if test.exists() else []


def _truth(place: Path) -> dict[str, Any] | None:
    """The set's entry in a `truth.json` beside it."""
    if not (path := place.with_name("truth.json")).is_file():
        return None
    try:
        entry = json.loads(path.read_text(encoding="utf-8")).get(place.name)
        return entry and {"rates": [str(rate) for rate in entry["rates"]], "terms": int(entry["terms"])}
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        example = '{"NAME": {"rates": ["u1 - 2*x1"], "terms": 2}}'
        raise FlareError(f"Cannot read {path} ({error!r}). It should look like {example}.") from error
