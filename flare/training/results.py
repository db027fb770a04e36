"""What a finished fit writes and says."""

import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from flare.analysis.metrics import WINDOWS, score
from flare.baselines.references import Hold, Linear
from flare.data.excerpts import excerpts
from flare.data.system import System
from flare.data.trajectories import Trajectories
from flare.data.write import write_video
from flare.errors import FlareError, FlareWarning
from flare.files import write_text
from flare.model.model import Model
from flare.report import write_report
from flare.training.checkpoints import write_evidence
from flare.training.module import FlareModule
from flare.uncertainty.coverage import added_noise, coverage

FORMAT_VERSION = 1
_COMPARED_VALUES = 20_000_000
_FILMED_FRAMES = 500
_TITLES = {"nrmse": "NRMSE %", "centred_nrmse": "centred NRMSE %", "ssim": "SSIM"}


def write(module: FlareModule, run: Path) -> dict[str, Any]:
    """Write the model and all that describes it into the run directory. Returns the content of `metrics.json`."""
    model, splits = module.model.cpu(), module.splits
    model.save(run)
    write_text(run / "equations.txt", f"{model.equations()}\n")
    equation = model.equation
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        scorable = {name: _longer(data, model.window) for name, data in splits.items() if name != "train"}
        metrics: dict[str, Any] = {name: score(model, data, model.window) for name, data in scorable.items() if data}
        if "validated" in module.kept:
            module.evidence["refitted"] = True
            metrics["val"] = score(_validated(module), scorable["val"] or splits["val"], model.window)
        module.evidence["warnings"] += [
            f"A forecast of the {name} data diverges." for name in metrics if metrics[name]["nrmse_100"] == math.inf
        ]
        metrics["references"] = _references(module, metrics["val"])
        if model.calibrated:
            fraction = module.data.noise if isinstance(module.data, System) else 0
            noise = added_noise(splits["train"], fraction) if fraction else None
            held_out = {name: data for name, data in scorable.items() if data and name != "val"}
            metrics["coverage_90"] = {name: coverage(model, data, noise) for name, data in held_out.items()}
        if model.signals.is_video:
            _film(model, scorable.get("test") or scorable["val"] or splits["val"], run / "forecast.mp4")
    metrics |= {
        "active_terms": equation.active_terms,
        "structure": {"dimension": equation.dimension, "order": equation.order, "window": model.window},
        "format_version": FORMAT_VERSION,
    }
    write_evidence(module, run)
    write_text(run / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    # Whatever is made from the finished run, such as a report, belongs here.
    try:
        write_report(model, splits, run)
    except Exception as error:  # the fit is worth more than its report
        module.evidence["warnings"].append(f"The model is saved, but its report could not be written: {error}")
    return metrics


def summarise(module: FlareModule, metrics: dict[str, Any], run: Path | None) -> None:
    """Print the equation, the scores and the comparison with the references, and issue the fit's warnings."""
    model, references = module.model, metrics["references"]
    print(f"\nEquation of order {model.equation.order}, with {metrics['active_terms']} terms:\n{model.equations()}\n")
    print(table({name: metrics[name] for name in module.splits if name in metrics}, model.window))
    errors = {name: scores["centred_nrmse_100"] for name, scores in references.items() if name != "history"}
    rivals = {"linear": "a linear model", "hold": "holding the last value"}
    compared = ", ".join(f"{text} {errors[name]:.3g} %" for name, text in rivals.items() if name in errors)
    print(
        f"\nValidation, centred NRMSE after {references['history']} samples: FLARE {errors['flare']:.3g} %, {compared}."
    )
    if better := [text for name, text in rivals.items() if name in errors and not errors["flare"] < errors[name]]:
        print(f"On the validation data FLARE is no better than {' or '.join(better)}.")
    for name, shares in metrics.get("coverage_90", {}).items():
        clean = f" with the training noise added, and {shares['clean']:.1f} % without" if "clean" in shares else ""
        print(f"The 90 % bands cover {shares['measured']:.1f} % of the {name} samples{clean}.")
    for sentence in dict.fromkeys(module.evidence["warnings"]):
        warnings.warn(sentence, FlareWarning, stacklevel=1)
    if run:
        print(f"\nThe run is in {run}")


def table(scores: dict[str, dict[str, float]], history: int) -> str:
    """The metrics of each set of recordings, for people."""
    measures = [measure for measure in _TITLES if all(f"{measure}_100" in one for one in scores.values())]
    width = max(len("horizon"), *map(len, scores))
    lines = [
        f"Forecasts from {history} sample{'s' * (history > 1)} of history:",
        " " * width + "".join(f"{_TITLES[measure]:>30}" for measure in measures),
        f"{'horizon':<{width}}" + f"   {''.join(f'{percent:>7} %' for percent in WINDOWS)}" * len(measures),
    ]
    for name, one in scores.items():
        groups = ("".join(f" {one[f'{measure}_{percent}']:>8.3g}" for percent in WINDOWS) for measure in measures)
        lines.append(f"{name:<{width}}   " + "   ".join(groups))
    return "\n".join(lines)


def _validated(module: FlareModule) -> Model:
    """The model as it was before any fit to the validation data, which would flatter its error there."""
    return module.kept.get("validated", module.model).cpu()


def _longer(data: Trajectories, history: int) -> Trajectories | None:
    records = [record for record in data if len(record.t) > history]
    return data.with_records(records) if records else None


def _references(module: FlareModule, scores: dict[str, float]) -> dict[str, Any]:
    """FLARE, a linear model and holding the last value, on the same validation samples after the same history."""
    model, train, val = _validated(module), module.splits["train"], module.splits["val"]
    history = max(model.window, min(module.history, min(max(val.lengths), max(train.lengths)) // 4))
    some = excerpts(val, max(_COMPARED_VALUES // math.prod(val.shape), max(val.lengths)))
    part = _longer(val.with_records(some), history) or val
    whole = history == model.window and part.lengths == val.lengths
    found: dict[str, Any] = {"history": history, "flare": scores if whole else score(model, part, history)}
    for name, reference in (("linear", Linear()), ("hold", Hold())):
        try:
            reference.fit(train, val, history)
            found[name] = score(reference, part, history)
        except FlareError as error:
            module.evidence["warnings"].append(f"There is no {name} reference to compare with: {error}")
    return found


def _film(model: Model, data: Trajectories, path: Path) -> None:
    """The truth, the forecast and the size of the error, side by side."""
    _, u, x, _ = data[0]
    end = model.window + _FILMED_FRAMES
    truth, forecast = x[model.window : end], model.forecast(x[: model.window], u[:end])
    gap = np.ones_like(truth[:, :, :2])
    frames = np.concatenate([truth, gap, forecast, gap, np.abs(forecast - truth)], axis=2, dtype=np.float32)
    zoom = 2 if truth.shape[1] < 200 else 1
    write_video(path, frames.repeat(zoom, axis=1).repeat(zoom, axis=2), min(max(1 / data.dt, 10), 50))
