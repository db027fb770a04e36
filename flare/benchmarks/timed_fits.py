"""The rows of `flare benchmark speed` that need whole fits. Each fit has a new process and finds the caches warm."""

import json
import math
import multiprocessing
import re
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cached_property, wraps
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from torch.optim.optimizer import register_optimizer_step_post_hook

from flare.analysis.metrics import score
from flare.benchmarks.runs import fit_in_process, plugin_options
from flare.config.app import App, quiet_lightning
from flare.config.plugins import load_plugins
from flare.data.system import System
from flare.data.trajectories import Trajectories
from flare.errors import FlareError, FlareWarning
from flare.identify import jobs
from flare.identify.problem import IdentificationProblem
from flare.identify.simulation import load_kernel
from flare.model.model import Model
from flare.training import sequence
from flare.training.checkpoints import Saver
from flare.training.module import FlareModule
from flare.training.phase import Observer
from flare.training.tracking import Tracker

Row = dict[str, Any]
_FACTOR = 10


class Cost(NamedTuple):
    """Of one `Trainer.fit`: its seconds, those spent on the method itself, and peak resident memory in MB.

    `unmapped` leaves out mapped files. Both are zero without Linux's /proc.
    """

    seconds: float
    working: float
    memory: float
    unmapped: float
    reached: bool
    searching: float


class Fits:
    """Each public method gives the rows of that name."""

    def __init__(self, configs: Sequence[str], plugins: Sequence[str], accuracy: float | None, cap: float) -> None:
        self.arguments = [*(f"--config={config}" for config in configs), "--trainer.enable_progress_bar=false"]
        # In one process, so that its memory and its candidates are seen.
        self.arguments.append("--model.workers=0")
        self.plugins, self.accuracy, self.cap = plugins, accuracy, cap
        self.data = _data(self.arguments)

    def overhead(self) -> Iterator[Row]:
        rest = self._usual.seconds - self._usual.working
        yield _ratio("Lightning, logging, checkpoints and loading", rest, "the whole fit", self._usual.seconds, "s")

    def channels(self) -> Iterator[Row]:
        if self.data.splits["train"].is_video:
            raise FlareError("The row channels needs a config with sensors, not video.")
        yield from self._growth("channels", self._fit(self.arguments, factor=_FACTOR))

    def samples(self) -> Iterator[Row]:
        if not isinstance(self.data, System):
            raise FlareError("The row samples needs a simulated system, which can give more trajectories.")
        arguments = [*self.arguments, f"--data.train={_FACTOR * self.data.train}"]
        _data(arguments)
        yield from self._growth("trajectories", self._fit(arguments))

    def workers(self) -> Iterator[Row]:
        one, two = (self._fit([*self.arguments, f"--model.workers={count}"]).searching for count in (1, 2))
        yield _ratio("the search on two workers", two, "on one", one, "s")

    def ranks(self) -> Iterator[Row]:
        one, two = (self._search_seconds(count) for count in (1, 2))
        yield _ratio("the search on two ranks", two, "on one", one, "s")

    def _search_seconds(self, ranks: int) -> float:
        """Of a whole command, since further ranks start by running that."""
        with tempfile.TemporaryDirectory() as folder:
            run = Path(folder, "run")
            options = ["--trainer.accelerator=cpu", f"--trainer.devices={ranks}", *plugin_options()]
            fit_in_process(["fit", *self.arguments, *options], run)
            return json.loads((run / "evidence.json").read_text(encoding="utf-8"))["structure"]["seconds"]

    def paper(self) -> Iterator[Row]:
        ours = self._fit(self.arguments, goal=self.accuracy, cap=self.cap)
        if not ours.reached:
            raise FlareError(f"The fit itself did not reach {self.accuracy:g} %. Raise --accuracy or --cap.")
        theirs = self._fit([*self.arguments, "--config=paper", "--model.solver=rk4"], goal=self.accuracy, cap=self.cap)
        yield {
            "measure": f"time to {self.accuracy:g} % NRMSE on the validation data",
            "against": "the paper's recipe through torchdiffeq",
            "ours": ours.seconds,
            "theirs": theirs.seconds,
            "unit": "s",
            "speedup": theirs.seconds / ours.seconds,
            "bound": not theirs.reached,
        }

    @cached_property
    def _usual(self) -> Cost:
        return self._fit(self.arguments)

    def _growth(self, what: str, cost: Cost) -> Iterator[Row]:
        measures = {"seconds": "fit time", "memory": "peak memory", "unmapped": "peak memory without mapped files"}
        for field, name in measures.items():
            if usual := getattr(self._usual, field):
                title, unit = f"{name}, {_FACTOR} times the {what}", "s" if field == "seconds" else "MB"
                yield _ratio(title, getattr(cost, field), "the usual fit", usual, unit)

    def _fit(self, arguments: list[str], **settings: Any) -> Cost:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_timed_fit, arguments, self.plugins, **settings).result()


class _StopError(BaseException):
    """Ends a fit that has reached its goal or its cap. The search would take an `Exception` for a failed trial."""


class _Watch(Observer):
    """Adds up the time of closed-form work, losses, gradients, optimiser steps and validation; checks the goal."""

    def __init__(self, goal: float | None, cap: float) -> None:
        self.goal, self.cap, self.reached, self.scored = goal, cap, False, None
        self.started, self.working, self._since = time.perf_counter(), 0.0, 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def timed(self, function: Callable) -> Callable:
        @wraps(function)
        def timed(*arguments: Any, **options: Any) -> Any:
            before, started = self.working, time.perf_counter()
            result = function(*arguments, **options)
            self.working = before + time.perf_counter() - started
            return result

        return timed

    def on_before_optimizer_step(self, *_: Any) -> None:
        self._since = time.perf_counter()

    def after_optimizer_step(self, *_: Any) -> None:
        if self._since:
            self.working, self._since = self.working + time.perf_counter() - self._since, 0.0
        if self.seconds > self.cap:
            raise _StopError

    def on_progress(self, module: FlareModule) -> None:
        if module.best.model is not None and module.best.error != self.scored:
            self.scored = module.best.error  # type: ignore[assignment]
            self._check(module.best.model, module)

    def screening(self, validate: Callable, module: FlareModule) -> Callable:
        """Checks each candidate of the structure phase too, which is a whole model as that of an epoch is."""

        def checked(problem: IdentificationProblem, model: Model) -> Any:
            self._check(model, module)
            return validate(problem, model)

        return checked

    def _check(self, model: Model, module: FlareModule) -> None:
        if not self.goal:
            return
        paused = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=FlareWarning):
            self.reached = score(model, module.splits["val"], model.window)["nrmse_100"] <= self.goal
        self.started += time.perf_counter() - paused
        if self.reached:
            raise _StopError


def _timed_fit(
    arguments: list[str], plugins: Sequence[str], factor: int = 1, goal: float | None = None, cap: float = math.inf
) -> Cost:
    load_plugins(plugins)
    load_kernel()
    watch, peaks = _Watch(goal, cap), np.zeros(2)
    threading.Thread(target=_follow_memory, args=(peaks,), daemon=True).start()
    with quiet_lightning(), tempfile.TemporaryDirectory() as run:
        app = App("fit", None, arguments)
        app.build(watch, Saver(Path(run)), Tracker(app.dump()), default_root_dir=run)
        if factor > 1:
            app.datamodule.splits = {name: _widened(data, factor) for name, data in app.datamodule.splits.items()}
        work = [(phase, name) for phase in app.model.phases for name in ("start", "losses", "end_epoch")]
        for owner, name in [*work, (app.model, "build"), (app.model, "backward"), (sequence, "validation_error")]:
            patch.object(owner, name, watch.timed(getattr(owner, name))).start()
        patch.object(jobs, "validate", watch.screening(jobs.validate, app.model)).start()
        register_optimizer_step_post_hook(watch.after_optimizer_step)
        watch.started = time.perf_counter()
        with suppress(_StopError):
            app.trainer.fit(app.model, datamodule=app.datamodule)
        searching = app.model.evidence.get("structure", {}).get("seconds", 0.0)
        return Cost(watch.seconds, watch.working, float(peaks[0]), float(peaks[1]), watch.reached, searching)


def _follow_memory(peaks: np.ndarray) -> None:
    while (status := Path("/proc/self/status")).exists():
        sizes = re.findall(r"^(?:VmHWM|RssAnon):\s*(\d+)", status.read_text(), re.MULTILINE)
        np.maximum(peaks, np.array(sizes, float) / 1024, out=peaks)
        time.sleep(0.05)


def _widened(data: Trajectories, factor: int) -> Trajectories:
    """With further channels that are fixed random mixtures of the real ones."""
    (count,) = data.shape
    mixtures = np.random.default_rng(0).normal(size=(count, (factor - 1) * count)) / math.sqrt(count)
    records = [record._replace(x=np.hstack([record.x, record.x @ mixtures], dtype=record.x.dtype)) for record in data]
    return Trajectories.from_records(records, data.input_names)


def _data(arguments: list[str]) -> Any:
    """The config's DataModule, with its cache filled."""
    with quiet_lightning():
        data = App("fit", None, arguments).instantiate().data
    _ = data.splits
    return data


def _ratio(measure: str, ours: float, against: str, theirs: float, unit: str) -> Row:
    return {
        "measure": measure,
        "against": against,
        "ours": ours,
        "theirs": theirs,
        "unit": unit,
        "ratio": ours / theirs,
    }
