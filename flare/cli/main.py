"""The `flare` command. It imports only the module of the command that is asked for."""

import argparse
import gc
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from flare.config.plugins import load_plugins
from flare.config.streams import printable
from flare.errors import FlareError, FlareWarning, suggest

# Command -> its module and its line of help. A module has `add_arguments(parser)` and `run(args)`, or, if it parses
# for itself, `main(parser, arguments)`.
COMMANDS = {
    "fit": ("fit", "fit a model as a config describes"),
    "discover": ("discover", "fit a model to your own files, with no config"),
    "inspect": ("inspect", "show how files are read, without fitting"),
    "forecast": ("forecast", "forecast from the first samples of recordings and their inputs"),
    "score": ("score", "measure a model's forecast errors on recordings"),
    "equations": ("equations", "print a model's equation"),
    "linearize": ("linearize", "print the poles, gains and state-space matrices at an equilibrium"),
    "export": ("export", "write a model that runs without FLARE"),
    "design": ("design", "find the input that gives a wanted response"),
    "estimate": ("estimate", "estimate all responses from whichever were measured"),
    "sensors": ("sensors", "name the few sensors from which the rest are best recovered"),
    "update": ("update", "fit a model's constants to new recordings, and keep its terms"),
    "plan": ("plan", "write the input of the next experiment"),
    "validate": ("evaluate", "score a run on its config's validation data"),
    "test": ("evaluate", "score a run on its config's held-out data"),
    "predict": ("evaluate", "write a run's forecasts of its config's held-out data"),
    "generate": ("generate", "write the data of a simulated system"),
    "list": ("listing", "list the plugins and the bundled configs"),
    "benchmark channels": ("channels", "count the true equations that come back through curved channels"),
    "benchmark suite": ("suite", "fit and score data sets, beside recorded figures"),
    "benchmark rollout": ("rollout", "time the fused rollout against torchdiffeq"),
    "benchmark speed": ("speed", "time whole fits"),
    "benchmark accuracy": ("accuracy", "compare forecast errors with the baselines'"),
}


class Parser(argparse.ArgumentParser):
    """A command's parser. `began` is when the command started, by `time.monotonic`, before its slow imports."""

    began: float | None = None

    def error(self, message: str) -> NoReturn:
        wrong = message.removeprefix("unrecognized arguments: ").split()[0].partition("=")[0]
        hint = f"See `{self.prog} --help`."
        if wrong.startswith("--") and (nearest := suggest(wrong, self._option_string_actions)).startswith("Did"):
            hint = nearest
        raise FlareError(f"{message[0].upper()}{message[1:]}. {hint}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake exits with status 2 and one message."""
    try:
        with printable(own_process=True), _plain_warnings(), _interruptible():
            _dispatch([str(argument) for argument in (sys.argv[1:] if arguments is None else arguments)])
            sys.stdout.flush()
    except FlareError as error:
        _leave(f"Error: {error}", 2)
    except KeyboardInterrupt as interruption:
        _leave(f"Interrupted. {interruption}".strip(), 130)
    except BrokenPipeError:  # as in `flare list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


def _dispatch(arguments: list[str]) -> None:
    began = time.monotonic()
    common = Parser(prog="flare", add_help=False, allow_abbrev=False)
    common.add_argument("--plugin", action="append", default=[], metavar="FILE", help="a file or module with plugins")
    known, arguments = common.parse_known_args(arguments)
    if arguments[:1] == ["--version"]:
        from importlib.metadata import version

        return print(f"flare {version('flare-dynamics')}")
    words = arguments[: 2 if arguments[:1] == ["benchmark"] else 1]
    command = " ".join(words)
    if command in ("", "benchmark") or words[-1] in ("-h", "--help"):
        return print(_overview())
    if command not in COMMANDS:
        raise FlareError(f"Unknown command {command!r}. {suggest(command, COMMANDS)}")
    with loading():
        load_plugins(known.plugin)
        module = import_module(f"flare.cli.{COMMANDS[command][0]}")
    parser = Parser(f"flare {command}", description=module.__doc__, parents=[common], allow_abbrev=False)
    parser.began = began
    if hasattr(module, "main"):
        module.main(parser, arguments[len(words) :])
    else:
        module.add_arguments(parser)
        module.run(parser.parse_args(arguments[len(words) :]))


def _overview() -> str:
    lines = "\n".join(f"  {command:<20}{summary}" for command, (_, summary) in COMMANDS.items())
    return (
        "usage: flare COMMAND [--plugin FILE] ...\n\n"
        f"Short differential equations and forecasts from recordings of forced systems.\n\ncommands:\n{lines}\n\n"
        "`flare COMMAND --help` describes one. To begin: flare fit --config configs/robot.yaml"
    )


def _leave(message: str, status: int) -> NoReturn:
    if os.environ.get("LOCAL_RANK", "0") == "0":
        with printable(own_process=True):
            print(message, file=sys.stderr)
    sys.exit(status)


@contextmanager
def loading() -> Iterator[None]:
    """Around the first imports of a process of its own, which make a million objects that all stay."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    # Read once, when OpenMP loads: idle threads sleep, where they would spin and take the cores from other fits.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of FLARE's warnings once, as a plain line."""
    usual, seen = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if not issubclass(category, FlareWarning):
            usual(message, category, *place, **options)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=FlareWarning):
        warnings.showwarning = show
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
