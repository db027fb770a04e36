"""Run a fitted model on the data of its config, as in: --config RUN/config.yaml"""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flare.config.app import App, option, quiet_lightning, with_configs_found
from flare.config.devices import one_process
from flare.config.files import find_config
from flare.config.launch import is_first, launch, leave_group, own_environment
from flare.data.signals import Signals
from flare.data.write import write
from flare.errors import FlareError
from flare.model.storage import FILE_NAME, load
from flare.model.tracked import plain
from flare.training.checkpoints import SafeCheckpoints
from flare.training.results import table
from flare.training.run import CONFIG, run_of
from flare.training.state import check_signals, saved_model


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    command = parser.prog.split()[-1]
    if arguments and not arguments[0].startswith("-"):
        arguments = ["--config", *arguments]
    configs = [find_config(name) for name in option(arguments, "--config", "-c") if "{" not in name]
    checkpoint = (option(arguments, "--ckpt_path") or [""])[-1]
    run = run_of(checkpoint) if checkpoint else next((path.parent for path in configs if path.name == CONFIG), None)
    if run and not configs:
        arguments = ["--config", str(run / CONFIG), *arguments]
    if command == "predict" and not is_first():
        return
    with quiet_lightning(), own_environment():
        app = App(command, parser.description, _on_this_machine(arguments, run))
        if not checkpoint and not (run and (run / FILE_NAME).is_file()):
            raise FlareError(f"{command} needs a fitted model. Give a finished run's {CONFIG}, or a --ckpt_path.")
        model = saved_model(SafeCheckpoints().load_checkpoint(checkpoint)["flare"]) if checkpoint else load(run or "")
        app.build(logger=False, enable_progress_bar=False, alone=command == "predict")
        model, data = plain(model), app.datamodule
        app.model.model, data.frames_wanted = model, model.signals.is_video
        check_signals(model, Signals.of(data.splits["val"]))
        if command == "predict":
            return _predict(app, Path(app.config.out or (run or Path()) / "predictions"))
        if command == "test" and not data.held_out:
            raise FlareError("This config has no test data. Give some, as in --data.test FILE, or use `flare score`.")
        launch(app.trainer, lambda: _score(app), [command, *arguments])


def _on_this_machine(arguments: Sequence[str], run: Path | None) -> list[str]:
    """The arguments, without the processes that the run's own config asks for: those were for its fit."""
    words = with_configs_found(arguments)
    if not run or str(run / CONFIG) not in words:
        return words
    after = words.index(str(run / CONFIG)) + 1
    strategy = re.search(r"^  strategy:.*(\n    .*)*", (run / CONFIG).read_text("utf-8", "replace"), re.MULTILINE)
    settings = one_process(strategy[0] if strategy else "")
    return [*words[:after], "--config", json.dumps({"trainer": settings}), *words[after:]]


def _score(app: App) -> None:
    rows = getattr(app.trainer, app.command)(app.model, datamodule=app.datamodule, verbose=False)
    leave_group(app.trainer)
    scores: dict[str, Any] = {}
    for key, value in rows[0].items():
        split, _, name = key.partition("/")
        scores.setdefault(split, {})[name] = value
    if app.trainer.is_global_zero:
        print(json.dumps(scores, indent=2) if app.config.json else table(scores, app.model.scoring_history))


def _predict(app: App, folder: Path) -> None:
    splits = app.datamodule.held_out or ["val"]
    forecasts: Any = app.trainer.predict(app.model, datamodule=app.datamodule)
    for name, records in zip(splits, forecasts if len(splits) > 1 else [forecasts], strict=True):
        write(folder / f"{name}.npz", app.datamodule.splits[name].with_records(records))
        print(folder / f"{name}.npz")
