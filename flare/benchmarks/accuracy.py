"""Fits and scores one model on one data set, and keeps each result in a file so that a benchmark can resume."""

import hashlib
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import flare
from flare.analysis.metrics import Forecaster, score
from flare.benchmarks.runs import fit_in_process, kept
from flare.benchmarks.tables import Row
from flare.data.trajectories import Trajectories
from flare.registry import resolve


@dataclass
class Benchmark:
    """One data set under the protocol: every model gets the same splits, history and future inputs.

    Attributes:
        name: The label of the data set.
        splits: `train`, `val`, and the sets to score on.
        history: The samples that a forecast starts from.
        folder: Where results and FLARE's runs are kept.
        config: The config that trains FLARE on these splits.
        options: Further arguments of `flare fit`.
    """

    name: str
    splits: dict[str, Trajectories]
    history: int
    folder: Path
    config: Path
    options: Sequence[str] = ()

    def baseline(self, model: str, seed: int, seconds: float) -> Row:
        def measure() -> Row:
            baseline = resolve("baseline", model)()
            torch.manual_seed(seed)
            cpu, wall = time.process_time(), time.perf_counter()
            with threadpool_limits(1):  # the budget is CPU time, and further threads would spend it on waiting
                baseline.fit(self.splits["train"], self.splits["val"], self.history, seconds)
            cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
            return self._scored(baseline, baseline.active_terms, cpu, wall) | {"settings": baseline.settings}

        return self._kept(model, seed, {"seconds": seconds}, measure)

    def flare(self, model: str, seed: int, overlays: Sequence[Path] = ()) -> Row:
        """FLARE as a user runs it, in a process of its own. Its time includes starting up and writing the run."""

        def measure() -> Row:
            run = self._path(model, seed)
            arguments = [*(f"--config={path}" for path in configs), *self.options]
            cpu, wall = fit_in_process(
                ["fit", *arguments, f"--model.history={self.history}", f"--seed_everything={seed}"], run
            )
            fitted = flare.load(run)
            return self._scored(fitted, int(fitted.equation.active_terms), cpu, wall)

        configs = [self.config, *overlays]
        return self._kept(model, seed, {"configs": [path.read_text(encoding="utf-8") for path in configs]}, measure)

    def forget(self, model: str, seed: int) -> None:
        Path(f"{self._path(model, seed)}.json").unlink(missing_ok=True)

    def _kept(self, model: str, seed: int, conditions: dict[str, Any], measure: Callable[[], Row]) -> Row:
        conditions = conditions | {"history": self.history, "digest": self._digest}
        labels = {"data": self.name, "model": model, "seed": seed}
        return kept(Path(f"{self._path(model, seed)}.json"), conditions, lambda: labels | measure())

    def _scored(self, forecaster: Forecaster, terms: int | None, cpu: float, wall: float) -> Row:
        held_out = {name: data for name, data in self.splits.items() if name not in ("train", "val")}
        scores = {name: score(forecaster, data, self.history) for name, data in held_out.items()}
        return {"scores": scores, "active_terms": terms, "cpu_seconds": cpu, "wall_seconds": wall}

    def _path(self, model: str, seed: int) -> Path:
        return self.folder / "results" / quote(self.name, safe="") / f"{quote(model, safe='')}-seed{seed}"

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256()
        for name, data in sorted(self.splits.items()):
            digest.update(name.encode())
            for record in data:
                for array in record[:3]:
                    digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()
