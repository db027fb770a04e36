"""`flare.discover`: a fit from Python."""

import json
import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities.seed import isolate_rng

from flare import registry
from flare.config.fit import fit
from flare.config.launch import is_first
from flare.config.recordings import DATA, DEFAULT_HISTORY, FILES, READING, data_section
from flare.data.readers.memory import as_arrow
from flare.data.readers.sources import HELD
from flare.data.trajectories import Trajectories
from flare.errors import FlareError, suggest
from flare.files import atomic
from flare.model.model import Model
from flare.training.module import FlareModule
from flare.training.run import check_free


def discover(
    data: Any,
    inputs: str | Sequence[str] | None = None,
    responses: str | Sequence[str] | None = None,
    *,
    history: int = DEFAULT_HISTORY,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    workers: int | None = None,
    equation: str | os.PathLike[str] | None = None,
    tune: Mapping[str, Mapping[str, Any]] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **options: Any,
) -> Model:
    """Fit a model to recordings, as `flare discover` does.

    Args:
        data: `Trajectories`, a DataFrame, a path, or a list of DataFrames or of paths.
        inputs: Names or glob patterns of a table's input columns. By default `u`, `u1`, `u_*` or `input*`.
        responses: The same for the responses. By default all other columns of numbers.
        history: The most samples that a forecast may ask for.
        out: A run directory to write. It gets a copy of data that is not in files, so that its config repeats the fit.
        seed: The same seed gives the same model.
        time_limit: The seconds after which the fit should end, with the best model so far.
        workers: The candidates that are fitted side by side. By default the cores that this process may use.
        equation: Your own equation, whose constants are to be fitted: its text, or the path of its file.
        tune: Arguments of phases, by phase, such as `{"formal": {"epochs": 50}}`.
        trainer: Arguments of Lightning's Trainer, such as `{"enable_progress_bar": False}`.
        options: Any argument under `model:` in a config, such as `order=2` or `encoder="mlp"`; `val` and `test` data;
            or a reading option, such as `rate=100`. Plugins may be given by name or as instances.
    """
    began = time.monotonic()
    out = out if is_first() else None  # Further processes, as under torchrun, write nothing there.
    known = [*DATA[1:], "track", *list(FlareModule.__init__.__annotations__)[:-1]]
    if wrong := [key for key in options if key not in known]:
        raise FlareError(f"discover has no argument {wrong[0]!r}. {suggest(wrong[0], known)}")
    if out is not None:
        check_free(Path(out))
    given = {"paths": data, "inputs": inputs, "responses": responses}
    given |= {key: options.pop(key, None) for key in (*FILES[1:], *READING)}
    with tempfile.TemporaryDirectory(prefix="flare-") as scratch, isolate_rng():
        run = Path(scratch) / "run" if out is None else Path(out)
        copies: dict[Path, Any] = {}
        given |= {
            key: _as_paths(given[key], run.absolute() / "data" / key, copies) for key in FILES if given[key] is not None
        }
        options |= {"time_limit": time_limit, "workers": workers, "equation": equation and os.fspath(equation)}
        given["track"] = options.pop("track", True)
        config = {"data": data_section(given), "model": {"history": history, **options}, "seed_everything": seed}
        config |= {"tune": dict(tune or {}), "trainer": dict(trainer or {})}
        arguments = ["--config", json.dumps(config, default=_plain), "--out", str(run)]
        HELD.update(copies)
        try:
            # Only a run that is kept, or whose further processes are spawned, needs the data in files.
            needed = copies if out is not None or set(trainer or ()) & {"devices", "strategy"} else {}
            return fit(arguments, keep=out is not None, prepare=lambda: _write(needed), began=began)
        finally:
            for path in copies:
                del HELD[path]


def _as_paths(data: Any, stem: Path, copies: dict[Path, Any]) -> list[Any]:
    """The paths of `data`. What is not in a file is noted in `copies`, by the path that it is to get."""
    paths: list[Any] = []
    for number, one in enumerate(data if isinstance(data, list | tuple) else [data], start=1):
        if isinstance(one, str | os.PathLike):
            paths.append(one)
        elif isinstance(one, Trajectories) or hasattr(one, "to_parquet"):
            name = f"{stem.name.replace('paths', 'recording')}-{number}"
            paths.append(stem.with_name(name + (".npz" if isinstance(one, Trajectories) else ".parquet")))
            copies[paths[-1]] = one
        else:
            raise FlareError(
                f"discover takes Trajectories, DataFrames or paths, not {type(one).__name__}. "
                "Wrap arrays as flare.Trajectories(t=t, u=u, x=x)."
            )
    if not paths:
        raise FlareError("discover was given no recordings.")
    return paths


def _write(copies: dict[Path, Any]) -> None:
    from pyarrow.parquet import write_table

    for path, data in copies.items():
        if path.suffix == ".npz":
            data.with_records([record._replace(s=None) for record in data]).save(path)
            continue
        with atomic(path) as temporary:
            write_table(as_arrow(data), temporary)


def _plain(value: Any) -> Any:
    """A setting as JSON data. A plugin's instance becomes its name and its arguments."""
    if getattr(value, "kind", None) in registry.GROUPS and not isinstance(value, type):
        name, arguments = registry.describe(value).values()
        registry.entries(value.kind)[name] = registry.Entry(type(value), f"module {type(value).__module__}")
        return {"class_path": name, "init_args": arguments}
    if hasattr(value, "tolist"):
        return value.tolist()
    raise FlareError(f"The setting {value!r} cannot be written into a config. Give numbers, text, lists or plugins.")
