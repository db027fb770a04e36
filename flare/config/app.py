"""The LightningCLI behind `fit`, `validate`, `test` and `predict`."""

import json
import logging
import re
import signal
import threading
import warnings
from argparse import ArgumentError
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from flare import registry
from flare.config.devices import settled
from flare.config.files import class_rules, equation_text, find_config, with_short_names
from flare.config.mistakes import explain, own_cause
from flare.config.shortcuts import add_shortcuts, expanded
from flare.data.module import DataModule
from flare.errors import FlareError
from flare.training.checkpoints import SafeCheckpoints
from flare.training.module import DEFAULT_PHASES, FlareModule
from flare.training.phase import Phase
from flare.training.progress import PhaseProgress

_TRAINER = {
    "devices": 1,
    "max_epochs": -1,
    "logger": False,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,
    "use_distributed_sampler": False,
    "inference_mode": False,
}


class App(LightningCLI):
    """Parses a command's arguments into `config`. Nothing is built until `build`."""

    model: FlareModule
    datamodule: DataModule

    def __init__(self, command: str, description: str | None, arguments: Sequence[str]) -> None:
        self.command, self.arguments = command, with_configs_found(expanded(arguments))
        super().__init__(
            FlareModule,
            DataModule,
            save_config_callback=None,
            trainer_defaults=_TRAINER,
            seed_everything_default=0,
            parser_kwargs={
                "prog": f"flare {command}",
                "description": description,
                "exit_on_error": False,
                "allow_abbrev": False,
            },
            subclass_mode_data=True,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--plugin", metavar="FILE", help="A file or module with plugins. May be repeated.")
        add("--ckpt_path", type=str | None, help="A checkpoint to continue from, or to evaluate.")
        if self.command == "fit":
            add("--out", type=str | None, metavar="RUN", help="The run directory. By default under runs/.")
            add("--resume", type=str | None, metavar="RUN", help="Finish an interrupted run.")
            add_shortcuts(parser)
        if self.command in ("validate", "test"):
            add("--json", action="store_true", help="Print the metrics as JSON.")
        if self.command == "predict":
            add("--out", type=str | None, metavar="DIR", help="Where to write. By default RUN/predictions.")
        for name in filter(str.isidentifier, registry.entries("phase")):
            add(f"--tune.{name}", type=dict[str, Any], help=f"Arguments of that phase, as in --tune.{name}.KEY=VALUE.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        defaults = json.dumps({"model": {"encoder": "kernel", "decoder": "kernel", "phases": DEFAULT_PHASES}})
        with class_rules(self.arguments) as errors:
            try:
                arguments, tuning = _split_tuning([one for one in self.arguments if one != "--print_config"])
                self.config = _tuned(parser.parse_args(["--config", defaults, *arguments]), tuning)
            except ArgumentError as error:
                raise (errors[-1] if errors else FlareError(explain(str(error), parser))) from None
        if self.command == "fit" and self.config.model.equation is not None:
            self.config.model.equation = equation_text(self.config.model.equation)
        if "--print_config" in self.arguments:
            print(yaml.safe_dump(self.dump(), sort_keys=False), end="")
            raise SystemExit(0)

    def _set_seed(self) -> None:
        """Unlike Lightning's, this leaves the environment alone. The module derives every draw from torch's seed."""
        seed = self.config.seed_everything
        seed = self.config.seed_everything = torch.seed() % 2**31 if isinstance(seed, bool) else seed
        if not 0 <= seed < 2**63:
            raise FlareError(f"The seed must be a whole number of at least 0, not {seed}.")
        torch.manual_seed(seed)

    def instantiate_classes(self) -> None:
        """Deferred to `build`, so that a command can first see to its files."""

    def dump(self) -> dict[str, Any]:
        """The complete config, which repeats the run."""
        with class_rules(self.arguments):
            config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        return with_short_names({key: config[key] for key in ("seed_everything", "data", "model", "trainer")})

    def instantiate(self) -> Namespace:
        with class_rules(self.arguments):
            try:
                return self.parser.instantiate(self.config)
            except (ValueError, ArgumentError) as error:
                raise own_cause(error) from None

    def build(self, *callbacks: Any, alone: bool = False, **overrides: Any) -> None:
        """Create `datamodule`, `model` and `trainer`, with further callbacks and other arguments for the trainer.

        With `alone`, the trainer has one process, whatever the settings and the launcher.
        """
        self.config.update(Namespace(overrides), "trainer")
        built = self.instantiate()
        self.datamodule, self.model, options = built.data, built.model, dict(built.trainer.items(True, False))
        options["callbacks"] = [*_listed(options["callbacks"]), *callbacks]
        options["callbacks"] += [PhaseProgress()] * (options["enable_progress_bar"] is not False)
        options["plugins"] = [*_listed(options["plugins"]), SafeCheckpoints()]
        options["enable_checkpointing"] = any(type(one).__name__ == "ModelCheckpoint" for one in options["callbacks"])
        options = settled(options, alone)
        try:
            self.trainer = Trainer(**options)
        except (MisconfigurationException, ValueError) as error:
            raise FlareError(f"The trainer's settings do not work here: {error}") from error
        # Lightning's handler waits for the end of a batch, and closed-form work has none. Stopping at once is safe.
        self.trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's notices and tips, and with Ctrl-C as an exception where Lightning would exit."""
    names = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning")
    loggers = {logger: logger.level for logger in map(logging.getLogger, names)}
    handler = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.|torch\.(distributed|nn\.parallel)")
            warnings.filterwarnings("ignore", category=DeprecationWarning, module=r"flare\.config\.app")
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)


def option(arguments: Sequence[str], *names: str) -> list[str]:
    """The values that the arguments give for an option, as `--name VALUE` or `--name=VALUE`."""
    words = _split(arguments, *names)
    return [value for name, value in zip(words, words[1:], strict=False) if name in names]  # noqa: RUF007


def _split(arguments: Sequence[str], *names: str) -> list[str]:
    return [word for one in arguments for word in (one.split("=", 1) if one.partition("=")[0] in names else [one])]


def with_configs_found(arguments: Sequence[str]) -> list[str]:
    """The arguments, with the path of each config as a word of its own."""
    words = _split(arguments, "--config", "-c")
    named = [
        before in ("--config", "-c") and not re.match(r"\s*\{", word)
        for before, word in zip(["", *words], words, strict=False)
    ]
    return [str(find_config(word)) if is_file else word for word, is_file in zip(words, named, strict=True)]


def _split_tuning(arguments: Sequence[str]) -> tuple[list[str], list[tuple[str, str, Any]]]:
    """The other arguments, and each `--tune.PHASE.KEY VALUE` in order, since a later one may build on an earlier."""
    others, tuning = [], []
    words = iter(arguments)
    for word in words:
        found = re.fullmatch(r"--tune\.(\w+)\.([^=]+)(?:=(.*))?", word, re.DOTALL)
        if found and found[1] in registry.entries("phase"):
            tuning.append((found[1], found[2], next(words, "") if found[3] is None else found[3]))
        else:
            others.append(word)
    return others, tuning


def _tuned(config: Namespace, tuning: list[tuple[str, str, Any]]) -> Namespace:
    """The config with its `tune` section, and then `tuning`, applied to the list of phases."""
    section = [
        (name, *item) for name, settings in vars(config.pop("tune")).items() for item in (settings or {}).items()
    ]
    phases = config.model.phases or []
    names = [with_short_names({"class_path": phase.class_path})["class_path"] for phase in phases]
    for name, key, value in section + tuning:
        if name not in names:
            raise FlareError(f"There are settings for the phase {name}, but model.phases does not list it.")
        for at in (at for at, listed in enumerate(names) if listed == name):
            one = ArgumentParser(exit_on_error=False, allow_abbrev=False)
            one.add_argument("--phase", type=Phase)
            text = value if isinstance(value, str) else json.dumps(value)
            phases[at] = one.parse_args([f"--phase.{key}={text}"], Namespace(phase=phases[at])).phase
    return config


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
