"""One fit from its arguments: parse them, run all phases, score the model and write the run directory."""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import yaml

from flare.config.app import App, option, quiet_lightning
from flare.config.launch import is_first, launch, leave_group, own_environment
from flare.config.streams import printable
from flare.errors import FlareError
from flare.model.model import Model
from flare.model.storage import load
from flare.training import results, threads, tracking
from flare.training.checkpoints import Saver, last_checkpoint
from flare.training.lifted import for_data
from flare.training.run import CONFIG, claimed, run_of


def fit(
    arguments: Sequence[str],
    description: str | None = None,
    name: str = "",
    keep: bool = True,
    prepare: Callable[[], None] = lambda: None,
    began: float | None = None,
) -> Model:
    """Do what `flare fit` does with these arguments, and return the model.

    Args:
        arguments: As on the command line.
        description: For `--help`.
        name: The run's name if there is no `--out`. By default that of the first config.
        keep: Whether the run directory outlives the call, and so is worth naming.
        prepare: Called once the run directory exists, before the data is read.
        began: When the command started, by `time.monotonic`, for a time limit. By default now.
    """
    began = began or time.monotonic()
    resume, checkpoint = ((option(arguments, f"--{key}") or [""])[-1] for key in ("resume", "ckpt_path"))
    earlier = _earlier_run(resume, checkpoint)
    configs = option(arguments, "--config", "-c")
    if earlier and (resume or not configs):
        arguments = ["--config", str(earlier / CONFIG), *arguments]
    with quiet_lightning():
        app = App("fit", description, arguments)
        config = app.dump()
    out = Path(app.config.out) if app.config.out else earlier
    continued = bool(earlier and out and out.resolve() == earlier.resolve())
    if resume and not continued:
        raise FlareError("--resume continues a run in its own directory. Leave out --out.")
    if resume and not checkpoint and last_checkpoint(Path(resume)).is_file():
        checkpoint = str(last_checkpoint(Path(resume)))
    name, text = name or _name(configs, config["data"]["class_path"]), yaml.safe_dump(config, sort_keys=False)
    with (
        claimed(out, name, text, continued, is_first()) as run,
        quiet_lightning(),
        own_environment(),
        printable(),
        threads.managed(),
    ):
        prepare()
        tracking.attach(app.config.trainer.logger, run)
        tracker = tracking.Tracker(config)
        app.build(Saver(run), tracker, default_root_dir=app.config.trainer.default_root_dir or str(run))
        app.model.began, app.datamodule.frames_wanted = began, app.model.needs_frames
        launch(app.trainer, lambda: _train(app, tracker, run, checkpoint, keep), ["fit", *arguments], config)
    # Forked processes leave the model in the run directory alone.
    return for_data(app.model.model, app.datamodule) if hasattr(app.model, "model") else load(run)


def _train(app: App, tracker: tracking.Tracker, run: Path, checkpoint: str, keep: bool) -> None:
    try:
        app.trainer.fit(app.model, datamodule=app.datamodule, ckpt_path=checkpoint or None, weights_only=True)
        leave_group(app.trainer)
        if app.trainer.is_global_zero:
            threads.for_closed_form(app.model.model.signals.is_video, app.model.workers)
            metrics = results.write(app.model, run, report=keep or bool(app.trainer.loggers))
            tracker.finish(app.model, run, metrics)
            results.summarise(app.model, metrics, run if keep else None)
    finally:
        tracker.close(app.trainer)


def _earlier_run(resume: str, checkpoint: str) -> Path | None:
    if checkpoint and not os.path.isfile(checkpoint):
        raise FlareError(f"There is no checkpoint {checkpoint}. A run keeps its own in {last_checkpoint(Path('RUN'))}.")
    if resume and not (Path(resume) / CONFIG).is_file():
        raise FlareError(f"There is no run to resume in {resume}: it has no {CONFIG}. Start one with --config.")
    return Path(resume) if resume else run_of(checkpoint) if checkpoint else None


def _name(configs: list[str], system: str) -> str:
    first = Path(configs[0]) if configs and "{" not in configs[0] else Path(system.rpartition(".")[2])
    return first.resolve().parent.name if first.name == CONFIG else first.stem
