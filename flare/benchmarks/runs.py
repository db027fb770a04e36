"""What the benchmarks share: a fit in a process of its own, and results that are kept so that a benchmark resumes."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from flare.benchmarks.tables import Row, as_json
from flare.config import plugins
from flare.config.app import App, quiet_lightning
from flare.config.files import class_rules
from flare.data.module import DataModule
from flare.errors import FlareError
from flare.files import write_text

VERSION = 1


def fit_in_process(arguments: Sequence[str], run: Path) -> tuple[float, float]:
    """Run `flare ARGUMENTS --out RUN` as a user would, with its output in `RUN.log`. Returns CPU and wall seconds.

    Both include starting up and writing the run.
    """
    shutil.rmtree(run, ignore_errors=True)  # what an interrupted or outdated attempt left
    log, cpu, wall = Path(f"{run}.log"), _children_cpu(), time.perf_counter()
    write_text(log, "")
    with log.open("wb") as file:
        command = [sys.executable, "-m", "flare", *arguments, f"--out={run}"]
        status = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file).returncode
    if status:
        last = log.read_text(encoding="utf-8", errors="replace").strip().rpartition("\n")[2]
        raise FlareError(f"Training ended with status {status} (see {log}): {last}")
    return _children_cpu() - cpu, time.perf_counter() - wall


def kept(path: Path, conditions: dict[str, Any], measure: Callable[[], Row]) -> Row:
    """The result stored in `path` if it was measured under the same conditions, else a new one, which is stored."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if (stored["version"], stored["conditions"]) == (VERSION, conditions):
            return stored
    except (OSError, ValueError, KeyError, TypeError):
        pass
    result = {"version": VERSION, "conditions": conditions} | measure()
    write_text(path, as_json(result))
    return result


def config_data(config: Path, settings: Sequence[str] = ()) -> DataModule:
    """The data that a config describes, which must have a set to score on."""
    with quiet_lightning():
        app = App("fit", None, ["--config", str(config), *settings])
        with class_rules([]):
            data = app.parser.instantiate(app.config).data
    if not data.held_out:
        raise FlareError(f"{config} has no test set to score on. Give its data a `test`.")
    return data


def plugin_options() -> list[str]:
    """The options that give another process the plugins of this one."""
    modules = [sys.modules[module] for module in sorted(plugins.allowed)]
    return [f"--plugin={module.__name__ if module.__package__ else module.__file__}" for module in modules]


def _children_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system
