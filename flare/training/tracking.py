"""What a fit sends to the trainer's loggers, and to Weights & Biases in particular."""

import os
import uuid
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from flare.files import write_text
from flare.training.phase import Observer
from flare.training.state import FitState

_RESULTS = ("model.safetensors", "config.yaml", "equations.txt", "metrics.json", "report.html", "evidence.json")


@rank_zero_only
def attach(loggers: Any, run: Path) -> None:
    """Tie the parsed, unbuilt W&B loggers to a run directory, so that a resumed fit continues the same W&B run."""
    for logger in loggers if isinstance(loggers, list) else [loggers]:
        if getattr(logger, "class_path", "").endswith(".WandbLogger"):
            options, file = logger.init_args, run / "wandb_id.txt"
            if not file.is_file():
                write_text(file, options.id or os.environ.get("WANDB_RUN_ID") or uuid.uuid4().hex[:12])
            options.id, options.name = file.read_text().strip(), options.name or run.name
            options.save_dir = str(run) if str(options.save_dir) == "." else options.save_dir


class Tracker(Observer):
    """Logs the config, each epoch and each phase. Without a logger it does nothing."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        for logger in trainer.loggers:
            logger.log_hyperparams(self.config)

    def on_progress(self, module: FitState) -> None:
        if module.position.epoch:
            self._log_epoch(module, module.key)

    def on_phase_end(self, module: FitState, key: str) -> None:
        record = module.evidence[key]
        if record.get("epochs"):
            self._log_epoch(module, key)
        estimates = record.get("evidence", {}).get("estimates", {}) if "reason" in record else {}
        facts = {name: value for name, value in record.items() if name not in ("validation", "active_terms")}
        facts |= {"best_validation": record.get("validation")} | {name: one["value"] for name, one in estimates.items()}
        self._log(module, {key: facts, "active_terms": record.get("active_terms")})

    def finish(self, module: FitState, run: Path, metrics: dict[str, Any]) -> None:
        """Log the final scores and, to W&B, the equation, the plots and the model."""
        self._log(module, {"final": {name: value for name, value in metrics.items() if name != "format_version"}})
        for logger in module.trainer.loggers:
            logger.save()
            if isinstance(logger, WandbLogger):
                _send_results(logger.experiment, module, run)

    def close(self, trainer: Trainer) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger) and trainer.is_global_zero and logger._experiment is not None:
                logger.experiment.finish(exit_code=int(trainer.interrupted))

    def _log_epoch(self, module: FitState, key: str) -> None:
        rows = module.evidence[key]["epochs"]
        values = rows[-1]["losses"] | {"epoch": len(rows), "validation": rows[-1].get("validation")}
        self._log(module, {key: values, "active_terms": rows[-1].get("active_terms")})

    def _log(self, module: FitState, values: dict[str, Any]) -> None:
        for logger in module.trainer.loggers:
            logger.log_metrics(_numbers(values), module.trainer.global_step)


def _numbers(values: dict[str, Any], prefix: str = "") -> dict[str, float]:
    """The numbers in nested dictionaries, by their paths. An estimator's evidence is for plots only."""
    found: dict[str, float] = {}
    for name, value in values.items():
        if isinstance(value, dict) and name != "evidence":
            found |= _numbers(value, f"{prefix}{name}/")
        elif isinstance(value, int | float):
            found[prefix + name] = value
    return found


def _send_results(experiment: Any, module: FitState, run: Path) -> None:
    import wandb

    from flare.training.plots import plots

    equations = module.model.equations()
    described = equations.json()
    rows = zip(described["states"], described["equations"], strict=True)
    terms = [[state, term, value] for state, row in rows for term, value in row.items()]
    media: dict[str, Any] = {f"plots/{name}": wandb.Image(figure) for name, figure in plots(module)}
    if (run / "forecast.mp4").is_file():
        media["plots/video"] = wandb.Video(str(run / "forecast.mp4"), format="mp4")
    experiment.log({"terms": wandb.Table(columns=["state", "term", "coefficient"], data=terms), **media})
    experiment.summary["equation"] = str(equations)
    artifact = wandb.Artifact(f"model-{experiment.id}", type="model")
    for name in _RESULTS:
        if (run / name).is_file():  # The report may have failed.
            artifact.add_file(str(run / name))
    experiment.log_artifact(artifact)
