"""Fits one data set of the suite as a user would, and scores the model on the set's test data."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import torch

import flare
from flare.analysis.metrics import centred_by_channel, forecasts, longer_than, rmse_by_channel, score_pairs
from flare.benchmarks.runs import config_data, fit_in_process, kept, plugin_options
from flare.benchmarks.suite_sets import DataSet, fetched
from flare.benchmarks.tables import Row
from flare.data.read import read_for
from flare.data.trajectories import Trajectories
from flare.dynamics.program import Program
from flare.errors import FlareError, FlareWarning
from flare.model.model import Model

# The relative error of each state's rate within which an equation counts as the true one.
RATE_TOLERANCE = 0.02
# Up to this many channels get an RMSE each. More are pooled.
_MOST_CHANNELS = 3


def measure(data: DataSet, settings: dict[str, Any], options: Sequence[str], folder: Path, redo: bool = False) -> Row:
    """The figures of one set. They are kept in `folder`, and reused while code, data and options are the same.

    Args:
        data: The set.
        settings: Its entry in the record.
        options: Further arguments of the fit.
        folder: Where runs, logs and results are kept.
        redo: Whether to fit again in any case.
    """
    run = folder.joinpath(*(quote(part, safe="") for part in data.name.split("/") if part))
    if not (data.config or data.train):
        data = fetched(data.name, settings["official"], Path(f"{run}-data"))
    history = settings.get("history")
    if data.config:
        arguments = ["fit", f"--config={data.config}", *([f"--model.history={history}"] if history else [])]
    else:
        arguments = ["discover", str(data.train), *([f"--history={history}"] if history else [])]
        arguments += [f"--val={data.test}"] * bool(settings.get("validates_on_test"))
    arguments += [*options, *plugin_options()]

    def fit_and_score() -> Row:
        cpu, wall = fit_in_process(arguments, run)
        model, metrics = flare.load(run), json.loads((run / "metrics.json").read_text(encoding="utf-8"))
        if data.config:
            module = config_data(run / "config.yaml")
            test = module.splits[module.held_out[0]]
        else:
            test = read_for(model.signals, [str(data.test)]).data
        verdict = metrics.get("verdict", {})
        return {
            "name": data.name,
            **scores(model, test, history or model.history),
            "terms": metrics["active_terms"],
            "cpu_seconds": cpu,
            "wall_seconds": wall,
            "grade": verdict.get("grade"),
            "codes": verdict.get("codes"),
            "validation": metrics["val"]["centred_nrmse_100"],
            "found": is_found(model.equations().json(), data.truth, test) if data.truth else None,
        }

    stored = Path(f"{run}.json")
    if redo:
        stored.unlink(missing_ok=True)
    inputs = [path for path in (data.config, data.train, data.test) if path]
    conditions = {"arguments": arguments, "truth": data.truth} | fingerprint(inputs)
    return kept(stored, conditions, fit_and_score)


def scores(model: Model, test: Trajectories, history: int) -> Row:
    """NRMSE, centred NRMSE, that of the worst channel, and the RMSE of each record, of free runs after `history`.

    Where no recording is longer than the history, the forecasts start after the model's window.
    """
    history = max(history, model.window) if max(test.lengths) > history else model.window
    if not (scorable := longer_than(test, history)):
        raise FlareError(f"No test recording is longer than the model's window of {history} samples.")
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        pairs = list(forecasts(model, scorable, history))
    whole = score_pairs(pairs)
    errors = [rmse_by_channel(*pair).ravel() for pair in pairs]
    rmse = [one.tolist() if len(one) <= _MOST_CHANNELS else [float(np.sqrt(np.mean(one**2)))] for one in errors]
    worst = None if test.is_video else float(np.fmax.reduce(centred_by_channel(pairs)))
    return {"nrmse": whole["nrmse_100"], "centred": whole["centred_nrmse_100"], "worst_channel": worst, "rmse": rmse}


def is_found(equations: dict[str, Any], truth: dict[str, Any], test: Trajectories) -> bool:
    """Whether `equations`, as JSON, are the true ones.

    They must be of first order in the measured columns, have no more terms than the truth, and give each state's rate
    within `RATE_TOLERANCE` at the test set's true states, or at its responses if it has none.
    """
    names, rows = list(test.response_names), equations["equations"]
    if equations["order"] != 1 or sorted(equations["states"]) != sorted(names) or sum(map(len, rows)) > truth["terms"]:
        return False
    if len(truth["rates"]) != len(names):
        raise FlareError(f"truth.json gives {len(truth['rates'])} rates for {len(names)} responses. Give one for each.")
    points = torch.from_numpy(np.vstack([np.hstack([x if s is None else s, u]) for _, u, x, s in test]).astype(float))
    true_rates = Program(truth["rates"], [*names, *test.input_names])(points)
    for state, row in zip(equations["states"], rows, strict=True):
        try:
            terms = Program(list(row), [*names, *equations["inputs"]])(points)
        except FlareError:  # a fitted function or a dead time, which the truth cannot hold
            return False
        rate, true = terms @ points.new_tensor(list(row.values())), true_rates[:, names.index(state)]
        if not (rate - true).norm() <= RATE_TOLERANCE * true.norm():
            return False
    return True


def fingerprint(paths: Iterable[Path]) -> dict[str, str]:
    """Digests of these files and of FLARE's code. A kept result holds while neither changes."""
    return {"data": _digest(paths), "code": _code()}


def _digest(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        for file in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
            with file.open("rb") as content:
                digest.update(hashlib.file_digest(content, "sha256").digest())
    return digest.hexdigest()


@cache
def _code() -> str:
    return _digest(sorted(Path(flare.__file__).parent.rglob("*.py")))
