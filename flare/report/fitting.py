"""Plots of the evidence that a fit leaves in its run directory."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flare.errors import FlareError
from flare.report import style
from flare.report.style import label, legend_above, logarithmic, panels, styled

ESTIMATORS = {"levina_bickel": "Levina-Bickel", "twonn": "TwoNN", "pca": "PCA", "local_pca": "Local PCA"}
_COMPONENTS = 20


def read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise FlareError(f"Cannot read {path}. Give the directory of a finished run.") from error


class FitPlots:
    """How the fit in the directory `run` went. Each method gives a matplotlib figure, or None without its evidence.

    Attributes:
        evidence: The content of the run's `evidence.json`.
    """

    def __init__(self, run: str | Path) -> None:
        self.evidence = read_json(Path(run) / "evidence.json")

    @styled
    def neighbours(self) -> Figure | None:
        """The Levina-Bickel estimate of the dimension against the size of the neighbourhood, with TwoNN's."""
        if not (curve := self._measured("stable_k")):
            return None
        figure, (axes,) = panels()
        axes.plot(curve["k"], curve["estimates"], "o-", color=style.FORECAST, markersize=3, label="Levina-Bickel")
        axes.axvspan(*curve["stable_k"], color=style.FORECAST, alpha=0.1, linewidth=0, label="most stable")
        if twonn := estimates(self.evidence).get("twonn"):
            axes.axhline(twonn["value"], color=style.INPUT, linestyle="--", label="TwoNN")
        axes.set(xlabel="neighbours", ylabel="dimension", ylim=(0, np.ceil(axes.get_ylim()[1]) + 0.5))
        legend_above(axes)
        return figure

    @styled
    def variance(self) -> Figure | None:
        """The variance that principal components leave, in the whole cloud of samples and in small patches of it."""
        whole = self._measured("cumulative_variance")
        if len(whole.get("cumulative_variance", [])) < 2:
            return None
        figure, (axes,) = panels()
        curves = [("whole cloud", style.FORECAST, 1 - np.array([0, *whole["cumulative_variance"][:-1]]))]
        if local := self._measured("variance_left"):
            curves.append(("small patches", style.INPUT, np.array(local["variance_left"])))
        for name, colour, left in curves:
            shown = np.where(left > 1e-8, 100 * left, np.nan)[:_COMPONENTS]
            axes.plot(shown, "o-", color=colour, markersize=3, label=name)
        axes.axhline(100 * (1 - whole["threshold"]), color=style.MUTED, linestyle=":", label="taken as noise")
        axes.set(xlabel="principal components", ylabel="variance left, %")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        logarithmic(axes)
        legend_above(axes)
        return figure

    @styled
    def trade_off(self) -> Figure | None:
        """The error of the best equation of each size."""
        record = last_with(self.evidence, "trade_off")
        if not record.get("trade_off"):
            return None
        terms, errors = np.array([(row["terms"], row["error"]) for row in record["trade_off"]], float).T
        terms, errors = np.sort(terms), errors[np.argsort(terms)]
        figure, (axes,) = panels()
        axes.plot(terms, errors, "o-", color=style.FORECAST, markersize=3, label="tried")
        if "active_terms" in record:
            axes.axvline(record["active_terms"], color=style.INPUT, linestyle="--", label="kept")
        # Runs from before there were model families have the training errors of one structure here.
        validated = "family" in record and not record.get("penalised")
        axes.set(xlabel="terms", ylabel=f"{'validation' if validated else 'training'} error, %")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        logarithmic(axes)
        legend_above(axes)
        return figure

    @styled
    def losses(self, phase: str) -> Figure | None:
        """The losses and the validation error in each epoch of a phase, such as `formal`."""
        record = phases(self.evidence).get(phase, {})
        if not (rows := record.get("epochs")):
            return None
        validated, epochs = "validation" in rows[0], np.arange(1, len(rows) + 1)
        figure, axes = panels(1 + validated, 3.4 if validated else 2.9, left=0.9, top=0.45)
        marks: Any = {"marker": "o" if len(rows) < 15 else "", "markersize": 3}
        for name in dict.fromkeys(name for row in rows for name in row["losses"]):
            axes[0].plot(epochs, [row["losses"].get(name, np.nan) for row in rows], label=label(name, 16), **marks)
        axes[0].set_ylabel("weighted loss")
        legend_above(axes[0])
        if validated:
            errors = [record.get("start", np.nan), *(row.get("validation", np.nan) for row in rows)]
            axes[1].plot(errors, color=style.MUTED, **marks)
            axes[1].set_ylabel("validation, %")
        for one in axes:
            logarithmic(one)
        axes[-1].set_xlabel("epoch")
        axes[-1].xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        return figure

    def _measured(self, key: str) -> dict[str, Any]:
        """The evidence of the estimator that measures `key`."""
        return next((one["evidence"] for one in estimates(self.evidence).values() if one["evidence"].get(key)), {})


def phases(evidence: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {key: record for key, record in evidence.items() if isinstance(record, dict) and "seconds" in record}


def last_with(evidence: dict[str, Any], key: str) -> dict[str, Any]:
    """The record of the last phase that has `key`, which is empty if none has."""
    return next((record for record in reversed(phases(evidence).values()) if key in record), {})


def estimates(evidence: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each estimator's result. A single estimator has no name."""
    record = last_with(evidence, "used")
    return record["evidence"].get("estimates", {"": record}) if record else {}
