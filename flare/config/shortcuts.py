"""The options of `fit` and `discover` that are short for a setting under `model:`."""

from argparse import SUPPRESS, ArgumentParser
from collections.abc import Sequence

SHORTCUTS = {
    "--time-limit": ("--model.time_limit", "SECONDS", "end about then, with the best model so far"),
    "--workers": ("--model.workers", "N", "candidates fitted side by side (default: the usable cores)"),
    "--equation": ("--model.equation", "FILE", "fit the constants of your own equation"),
}


def add_shortcuts(parser: ArgumentParser) -> None:
    """List them in a parser's help. The parser never meets them, once the arguments are `expanded`."""
    for name, (_, value, text) in SHORTCUTS.items():
        parser.add_argument(name, metavar=value, help=text, default=SUPPRESS)


def expanded(arguments: Sequence[str]) -> list[str]:
    parts = (argument.partition("=") for argument in arguments)
    return [SHORTCUTS.get(name, (name,))[0] + sign + value for name, sign, value in parts]
