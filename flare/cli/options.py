"""Options that several commands share."""

import argparse
import os
import re
import sys
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flare.config.recordings import READING
from flare.errors import FlareError

if TYPE_CHECKING:
    from flare.data.trajectories import Trajectories
    from flare.model.model import Model


def add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="+", metavar="DATA", help="files, folders or glob patterns")
    add("--inputs", nargs="*", action="extend", metavar="PATTERN", help="input columns (default: u, u1, u_*, input*)")
    add("--responses", nargs="+", action="extend", metavar="PATTERN", help="response columns (default: the others)")


def name_of(paths: Sequence[str]) -> str:
    """What to call something that is made from these files; it may be empty."""
    return Path(paths[0].rstrip("*")).stem.strip("*?")


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the files (rarely needed)").add_argument
    add("--time", metavar="COLUMN", help="the time column, or none to ignore it")
    add("--time-unit", metavar="UNIT", help="the unit of that column: s, ms, us, ns, min, h or d")
    add(
        "--time-axis",
        type=int,
        metavar="AXIS",
        help="the axis of an array along which time runs: 0, or -1 for the last",
    )
    add("--rate", type=float, metavar="HZ", help="samples per second, for files without times")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--year-first", action=argparse.BooleanOptionalAction, help="whether 24/07/20 is in 2024")
    add("--encoding", help="the encoding of text that is not Unicode")
    add("--crop", metavar="LEFT,TOP,WIDTH,HEIGHT", help="the part of each frame to keep, in pixels; none keeps it all")
    add("--start", type=float, metavar="SECONDS", help="leave out what each recording holds before this time")
    add("--end", type=float, metavar="SECONDS", help="leave out what it holds after this time")


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument("data", metavar="DATA", nargs="+", help="files or folders with the model's channels")
    parser.add_argument("--history", type=int, metavar="N", help="samples to start from (default: as the model needs)")
    add_reading_options(parser)


def history_for(model: "Model", args: argparse.Namespace) -> int:
    if args.history is not None and args.history < model.window:
        raise FlareError(f"This model needs a --history of at least {model.window} samples, not {args.history}.")
    return args.history or model.history


def recordings(model: "Model", args: argparse.Namespace, quiet: bool = False, **options: Any) -> "Trajectories":
    """The recordings in `args.data`. What was assumed or mended goes to standard error."""
    from flare.data.read import read_for

    options.setdefault("holes", True)
    data, notes = read_for(model.signals, args.data, **{key: getattr(args, key) for key in READING}, **options)
    for note in () if quiet else notes:
        print(f"Note: {note}", file=sys.stderr)
    return data


def check_not_read(out: str, paths: Sequence[str]) -> None:
    if any(os.path.realpath(out) == os.path.realpath(path) for path in paths):
        raise FlareError(f"The result would overwrite the recording {out}. Choose another --out.")


def split_settings(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """A command's own arguments, and those that it hands to the config, such as `--model.order 2`."""
    own: list[str] = []
    settings: list[str] = []
    words = iter(arguments)
    for word in words:
        if re.match(r"--(\w+\.|(config|seed_everything)(=|$))", word):
            settings += [word] if "=" in word else [word, *islice(words, 1)]
        else:
            (settings if word == "--print_config" else own).append(word)
    return own, settings
