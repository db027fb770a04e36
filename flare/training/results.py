"""What a finished fit writes."""

import json
import math
import shutil
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from flare.analysis.likeness import likeness
from flare.analysis.metrics import longer_than, score
from flare.analysis.verdict import Verdict, gathered, judge, linearized
from flare.baselines.references import Hold, Linear
from flare.data.excerpts import excerpts
from flare.data.system import System
from flare.data.trajectories import Trajectories
from flare.data.write import write_video
from flare.errors import FlareError, FlareWarning
from flare.files import write_text
from flare.model.model import Model
from flare.report import write_report
from flare.report.alternatives import ALTERNATIVES, alternative_path
from flare.report.fitting import last_with
from flare.training import filmed
from flare.training.checkpoints import write_evidence
from flare.training.lifted import for_data
from flare.training.module import FlareModule
from flare.training.summary import summarise, table
from flare.uncertainty.coverage import added_noise, coverage

__all__ = ["summarise", "table", "write"]

FORMAT_VERSION = 1
_COMPARED_VALUES = 20_000_000
_FILMED_FRAMES = 500


def write(module: FlareModule, run: Path, report: bool = True) -> dict[str, Any]:
    """Write the model, all that describes it and, if wanted, its `report`. Returns the content of `metrics.json`."""
    model, splits, history = module.model.cpu(), module.splits, module.scoring_history
    footage, measured = module.data.footage, module.conditioned.measured
    (whole := for_data(model, module.data)).save(run)
    _save_alternatives(module, run)
    horizon = last_with(module.evidence, "candidates").get("horizon")
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        scorable = {name: longer_than(data, history) for name, data in measured.items() if name != "train"}
        metrics: dict[str, Any] = {name: score(model, data, history) for name, data in scorable.items() if data}
        module.evidence["warnings"] += [
            f"A forecast of the {name} data diverges."
            for name in metrics
            if name != "val" and metrics[name]["nrmse_100"] == math.inf and not horizon
        ]
        metrics["references"] = _references(module, metrics["val"])
        if "validated" in module.kept:
            module.evidence["refitted"] = True
        verdict = _verdict(module, metrics, horizon)
        if model.calibrated:
            fraction = module.data.noise if isinstance(module.data, System) else 0
            noise = added_noise(splits["train"], fraction) if fraction else None
            held_out = {name: data for name, data in scorable.items() if data and name != "val"}
            metrics["coverage_90"] = {name: coverage(model, data, noise) for name, data in held_out.items()}
        if footage and footage.tracker:
            splits, metrics["tracks"] = footage.frames, {name: metrics[name] for name in scorable if name in metrics}
            scorable = {name: longer_than(splits[name], history) for name in scorable}
            metrics |= {name: score(whole, data, history) for name, data in scorable.items() if data}
        if whole.signals.is_video and not whole.signals.mesh:
            _film(whole, scorable.get("test") or scorable["val"] or splits["val"], run / "forecast.mp4")
    equation, linear = model.equation, linearized(model)
    metrics = {"verdict": verdict.json(), **metrics} | {
        "history": history,
        "held_out": module.splits["val"] is not module.splits["train"],
        "active_terms": equation.explicit_terms,
        "structure": {"dimension": equation.dimension, "order": equation.order, "window": model.window},
        "poles": [[pole.real, pole.imag] for (pole,) in linear.modes] if linear and linear.at_rest else [],
        "most_like": likeness(model, module.splits["train"]),
        "format_version": FORMAT_VERSION,
    }
    caution = "# Nothing was learned: this equation is no finding.\n" * ("nothing_learned" in verdict.codes)
    write_text(run / "equations.txt", f"{caution}{(whole if whole.signals.mesh else model).equations()}\n")
    write_evidence(module, run)
    write_text(run / "metrics.json", json.dumps(metrics, indent=2) + "\n")
    # Whatever is made from the finished run, such as a report, belongs here.
    try:
        if report:
            shown = (whole, reduction.whole) if (reduction := module.data.reduction) else None
            write_report(model if shown else whole, splits, run, shown)
    except Exception as error:  # the fit is worth more than its report
        module.evidence["warnings"].append(f"The model is saved, but its report could not be written: {error}")
    return metrics


def _save_alternatives(module: FlareModule, run: Path) -> None:
    """The other equations along the search's curve of error against size, and the twins of the law."""
    shutil.rmtree(run / ALTERNATIVES, ignore_errors=True)  # of the fit that this one continues
    for name, model in module.kept.items():
        if name.startswith("alternative_"):
            twin = run / ALTERNATIVES / name.removeprefix("alternative_")
            path = twin if twin.name.startswith("twin") else alternative_path(run, model.equation.active_terms)
            for_data(model.cpu(), module.data).save(path)


def _verdict(module: FlareModule, metrics: dict[str, Any], horizon: int | None) -> Verdict:
    references = metrics["references"]
    return judge(
        module.model,
        module.splits,
        history=module.scoring_history,
        error=metrics["val"]["centred_nrmse_100"],
        references={name: one["centred_nrmse_100"] for name, one in references.items() if name != "history"},
        findings=[*module.conditioned.findings, *filmed.findings(module.data.footage), *gathered(module.evidence)],
        horizon=horizon,
        before_refit=module.kept["validated"].cpu() if "validated" in module.kept else None,
        longest_history=module.history,
        measured=module.conditioned.measured,
        folds=last_with(module.evidence, "candidates").get("folds", ()),
    )


def _references(module: FlareModule, scores: dict[str, float]) -> dict[str, Any]:
    """FLARE, a linear model and holding the last value, on the same validation samples after the same history."""
    model, train, val, least = module.model, module.splits["train"], module.splits["val"], module.scoring_history
    if "validated" in module.kept:  # The final model has seen those samples, and the others have not.
        model = module.kept["validated"].cpu()
        least = max(least, model.window)
    history = max(least, min(module.history, min(max(val.lengths), max(train.lengths)) // 4))
    some = excerpts(val, max(_COMPARED_VALUES // math.prod(val.shape), max(val.lengths)))
    part = longer_than(val.with_records(some), history) or val
    whole = model is module.model and history == least and part.lengths == val.lengths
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
    history = model.history_for(len(x))
    truth, forecast = x[history:][:_FILMED_FRAMES], model.forecast(x[:history], u[: history + _FILMED_FRAMES])
    gap = np.ones_like(truth[:, :, :2])
    frames = np.concatenate([truth, gap, forecast, gap, np.abs(forecast - truth)], axis=2, dtype=np.float32)
    zoom = 2 if truth.shape[1] < 200 else 1
    write_video(path, frames.repeat(zoom, axis=1).repeat(zoom, axis=2), min(max(1 / data.dt, 10), 50))
