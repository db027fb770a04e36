"""Gathering what the report shows. The templates hold its words and its layout."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from flare.analysis.verdict import linearized
from flare.data.trajectories import Trajectories
from flare.errors import FlareWarning
from flare.files import write_text
from flare.model.equilibria import equilibria, resting_input
from flare.model.model import Model
from flare.model.tracked import TrackedModel
from flare.report import fitting
from flare.report.alternatives import alternatives
from flare.report.forecasts import ForecastPlots
from flare.report.functions import FunctionPlots
from flare.report.geometry import GeometryPlots
from flare.report.mathml import typeset
from flare.report.responses import ResponsePlots
from flare.report.style import data_url
from flare.report.video import Video

# In the order of the page. Each is `templates/NAME.html`, and is left out if it renders nothing.
SECTIONS = {
    "verdict": "Verdict",
    "equation": "Equation",
    "video": "Video",
    "geometry": "Shapes",
    "functions": "Fitted functions",
    "forecasts": "Forecasts",
    "errors": "Errors",
    "portraits": "Phase portraits",
    "equilibria": "Equilibria and modes",
    "responses": "Step and frequency responses",
    "dimension": "Dimension",
    "terms": "Terms",
    "training": "Training",
}
_MANY_SENSORS = 12
_SPLITS = {"train": "training", "val": "validation", "unseen": "unseen-input"}


def write_report(
    model: Model,
    splits: Mapping[str, Trajectories],
    run: str | Path,
    field: tuple[Model, Mapping[str, Trajectories]] | None = None,
) -> Path:
    """Write `report.html` into a run directory, from its `metrics.json` and `evidence.json`.

    The plots show the first two of `splits` that were held out, or else the validation data. A section that fails is
    replaced by a note, with a warning. If `model` and `splits` stand in for a field, `field` has that one's.
    """
    run = Path(run)
    video = cache(partial(Video, model, dict(splits)))
    if isinstance(model, TrackedModel):
        splits = {name: model.located(data) for name, data in splits.items()}
        model = model.tracks
    fit, metrics = fitting.FitPlots(run), fitting.read_json(run / "metrics.json")
    usable = [name for name, data in splits.items() if name != "train" and max(data.lengths) > model.window]
    names = [name for name in usable if name != "val"][:2] or usable
    environment = Environment(
        loader=PackageLoader("flare.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"url": data_url, "number": _number, "split": lambda name: _SPLITS.get(name, name)}
    forecasts: dict[str, ForecastPlots] = {}
    verdict = metrics.get("verdict")  # which earlier runs lack
    whole, sets = field or (model, splits)
    shaped = names and (field or (not model.signals.is_video and model.signals.shape[0] >= _MANY_SENSORS))
    context = {
        "geometry": lambda: shaped and GeometryPlots(whole, sets[names[0]]),
        "linearized_whole": lambda: linearized(whole),
        "model": model,
        "splits": splits,
        "metrics": metrics,
        "verdict": verdict,
        "fit": fit,
        "forecasts": forecasts,
        "phases": fitting.phases(fit.evidence),
        "dimension": fitting.last_with(fit.evidence, "used"),
        "estimates": fitting.estimates(fit.evidence),
        "estimators": fitting.ESTIMATORS,
        "structure": fitting.last_with(fit.evidence, "candidates"),
        "alternatives": lambda: alternatives(run),
        "written": cache(model.equations),
        "functions": lambda: FunctionPlots(model, splits.get("train") or splits["val"]),
        "linearized": cache(lambda: linearized(model)),
        "response_plots": ResponsePlots,
        "video": video,
        "typeset": typeset,
        "equilibria": equilibria,
        "resting_input": resting_input,
    }
    faults: list[str] = []

    def attempt(what: str, work: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return work(*arguments)
        except Exception as error:
            faults.append(f"The report lacks {what}: {type(error).__name__}: {error}")
            warnings.warn(faults[-1], FlareWarning, stacklevel=3)

    horizon = verdict and verdict["horizon"]
    for name in names:
        if plots := attempt(f"the forecasts of the {name} data", ForecastPlots, model, splits[name], horizon):
            forecasts[name] = plots
    sections = [
        (name, title, body)
        for name, title in SECTIONS.items()
        if (body := attempt(f"its section {title!r}", environment.get_template(f"{name}.html").render, context))
        and body.strip()
    ]
    page = {"sections": sections, "faults": faults, "name": run.resolve().name, "version": version("flare-dynamics")}
    write_text(run / "report.html", environment.get_template("page.html").render(context | page))
    return run / "report.html"


def _number(value: float | None, infinite: str = "diverges") -> str:
    if value is None or math.isnan(value):
        return "\N{EN DASH}"
    text = infinite if math.isinf(value) else f"{value:.0f}" if 999 < abs(value) < 1e6 else f"{value + 0:.3g}"
    return "\N{MINUS SIGN}" + text[1:] if text.startswith("-") else text
