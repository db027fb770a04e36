"""What a finished fit says: the verdict, then the equation, its modes and its errors."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

from flare.analysis.findings import listing
from flare.analysis.metrics import WINDOWS
from flare.errors import FlareWarning
from flare.model.model import Model
from flare.model.modes import MODE_HEADINGS, Mode, columns, mode_cells
from flare.report.alternatives import ALTERNATIVES, alternative_sizes
from flare.training.module import FlareModule

_TITLES = {"nrmse": "NRMSE %", "centred_nrmse": "centred NRMSE %", "ssim": "SSIM"}
_RIVALS = {"linear": "a linear model", "hold": "holding the last value"}
_MODES_SHOWN, _COORDINATES_SHOWN, _WIDTH = 8, 6, 110


def summarise(module: FlareModule, metrics: dict[str, Any], run: Path | None) -> None:
    """Print the summary from the content of `metrics.json`, and issue the fit's warnings."""
    verdict, scores = metrics["verdict"], {name: metrics[name] for name in module.splits if name in metrics}
    if "nothing_learned" in verdict["codes"]:
        found = ["The equation is no finding, and is not shown here."]
    else:
        found = [_equation(module.model, metrics), _modes(metrics["poles"])]
    parts = [_verdict(verdict), *found, table(scores, metrics["history"]), _comparison(metrics)]
    if "tracks" in metrics:
        parts[-2:-1] = [
            table(metrics["tracks"], metrics["history"], " of the tracks"),
            table(scores, metrics["history"], " of the pixels"),
        ]
    print("\n" + "\n\n".join(filter(None, parts)))
    for sentence in dict.fromkeys(module.evidence["warnings"]):
        warnings.warn(sentence, FlareWarning, stacklevel=1)
    if run and (sizes := alternative_sizes(run)):
        print(f"Equations of other sizes ({listing(sizes)}) are in {run / ALTERNATIVES}, and in the report.")
    if run:
        print(f"\nThe run is in {run}")


def table(scores: dict[str, dict[str, float]], history: int, what: str = "") -> str:
    """The metrics of each set of recordings, for people."""
    measures = [measure for measure in _TITLES if all(f"{measure}_100" in one for one in scores.values())]
    width = max(len("horizon"), *map(len, scores))
    lines = [
        f"Forecasts{what} from {history} sample{'s' * (history > 1)} of history:",
        " " * width + "".join(f"{_TITLES[measure]:>30}" for measure in measures),
        f"{'horizon':<{width}}" + f"   {''.join(f'{percent:>7} %' for percent in WINDOWS)}" * len(measures),
    ]
    for name, one in scores.items():
        groups = ("".join(f" {one[f'{measure}_{percent}']:>8.3g}" for percent in WINDOWS) for measure in measures)
        lines.append(f"{name:<{width}}   " + "   ".join(groups))
    return "\n".join(lines)


def findings_text(verdict: dict[str, Any]) -> list[str]:
    """The reasons of a verdict, each with what to do next."""
    lines = []
    for finding in verdict["findings"]:
        lines.append(_filled(f"{finding['code']}: {finding['reason']}", "- ", "  "))
        lines += [_filled(finding["advice"], "  Next: ", "  ")] * bool(finding["advice"])
    return lines


def _filled(text: str, first: str = "", others: str = "") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=others, break_on_hyphens=False)


def _verdict(verdict: dict[str, Any]) -> str:
    return "\n".join([f"Verdict: {verdict['grade']}", _filled(verdict["summary"]), *findings_text(verdict)])


def _equation(model: Model, metrics: dict[str, Any]) -> str:
    terms = metrics["active_terms"]
    lines = [
        f"Equation of order {model.equation.order}, with {terms} term{'s' * (terms != 1)}:",
        str(model.equations()),
    ]
    if len(metrics["most_like"]) <= _COORDINATES_SHOWN:
        for state, channels in metrics["most_like"].items():
            alike = [f"{one['name']} (correlation {one['correlation']:.2f})" for one in channels]
            lines.append(f"# {state} is most like {', then '.join(alike)}")
    return "\n".join(lines)


def _modes(poles: list[list[float]]) -> str:
    if not poles:
        return ""
    rows = [[str(number), *mode_cells(Mode(complex(*pole)))] for number, pole in enumerate(poles[:_MODES_SHOWN], 1)]
    more = [f"... and {len(poles) - len(rows)} faster ones, which `flare linearize` lists."] * (len(poles) > len(rows))
    title = "Modes at the equilibrium, in the data's unit of time (frequencies in Hz, if that is seconds):"
    return "\n".join([title, *columns([["mode", *MODE_HEADINGS], *rows]), *more])


def _comparison(metrics: dict[str, Any]) -> str:
    references = metrics["references"]
    errors = {name: scores["centred_nrmse_100"] for name, scores in references.items() if name != "history"}
    compared = "".join(f", {text} {errors[name]:.3g} %" for name, text in _RIVALS.items() if name in errors)
    lines = [
        f"Validation, centred NRMSE after {references['history']} samples: FLARE {errors['flare']:.3g} %{compared}."
    ]
    lines += ["Neither model had been fitted to those samples."] * ("linear" in errors and metrics["held_out"])
    for name, shares in metrics.get("coverage_90", {}).items():
        clean = f" with the training noise added, and {shares['clean']:.1f} % without" if "clean" in shares else ""
        lines.append(f"The 90 % bands cover {shares['measured']:.1f} % of the {name} samples{clean}.")
    return "\n".join(lines)
