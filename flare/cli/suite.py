"""Fit and score data sets, and print the figures beside recorded ones. Settings such as --model.order 2 can follow."""

import argparse
import math
import sys
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

from flare.cli.options import split_settings
from flare.errors import FlareError
from flare.files import write_text


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    add = parser.add_argument
    add(
        "sets",
        nargs="*",
        metavar="SET",
        help="configs; folders with train.* and test.*, or of such folders; names or patterns under --data; "
        "official or official/NAME (default: the bundled systems and all of --data)",
    )
    add("--data", type=Path, metavar="DIR", help="a folder with data sets at any depth")
    add("--out", type=Path, default=Path("runs/suite"), help="where runs and results are kept (default: %(default)s)")
    add("--history", type=int, metavar="N", help="samples that a forecast starts from (default: each set's own)")
    add("--time-limit", type=float, metavar="SECONDS", help="for each fit")
    add("--workers", type=int, metavar="N", help="for each fit")
    add("--redo", action="store_true", help="fit again even where a result is kept")
    add("--figures", type=Path, metavar="FILE", help="the recorded figures and settings (default: the bundled ones)")
    add("--record", action="store_true", help="write the new figures into that file")
    add(
        "--check",
        action="store_true",
        help="exit with status 1 if anything but a time got worse, or a model graded good tests badly",
    )
    add("--list", action="store_true", help="only name the sets")
    add("--format", choices=("markdown", "json"), default="markdown", help="what to print; both are written")
    own, options = split_settings(arguments)
    args = parser.parse_args(own)
    for option in ("history", "time_limit", "workers"):
        flag, value = f"--{option.replace('_', '-')}", getattr(args, option)
        if value is not None and not 0 < value < math.inf:
            raise FlareError(f"{flag} must be above zero, not {value}.")
        options += [f"{flag}={value}"] * (value is not None and option != "history")
    if args.figures and not args.record and not args.figures.exists():
        raise FlareError(f"There is no file {args.figures}. Add --record to start it.")
    _run(args, options)


def _run(args: argparse.Namespace, options: list[str]) -> None:
    from flare.benchmarks.suite_record import Record, as_table, is_overrated, worse
    from flare.benchmarks.suite_sets import find_sets
    from flare.benchmarks.tables import as_json

    record = Record.read(args.figures)
    sets = find_sets(args.sets, args.data, record)
    if not sets:
        raise FlareError("Name at least one data set, or give a folder of them with --data.")
    if args.list:
        return print("\n".join(one.name for one in sets))
    from flare.benchmarks.suite import measure

    results, failures = list[dict[str, Any]](), []
    for number, data in enumerate(sets, start=1):
        print(f"{data.name} ({number} of {len(sets)})", file=sys.stderr)
        settings = record.settings_of(data.name) | ({"history": args.history} if args.history else {})
        try:
            result = measure(data, settings, options, args.out, args.redo)
        except FlareError as error:
            failures.append(f"{data.name}: {error}")
            continue
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command, without --redo, goes on from here.") from None
        recorded = record.figures.get(data.name, {})
        results.append(
            result | {"recorded": recorded, "worse": worse(result, recorded), "overrated": is_overrated(result)}
        )
    if results:
        texts = {"markdown": as_table(results), "json": as_json({"version": 1, "sets": results, "failures": failures})}
        for suffix, text in zip(("md", "json"), texts.values(), strict=True):
            write_text(args.out / f"suite.{suffix}", text)
        print(texts[args.format], end="")
        print(f"The runs, their logs and this table are in {args.out}.", file=sys.stderr)
        if args.record:
            record.write(results, " ".join([f"measured on {date.today()}", *options]))
            print(f"The figures are recorded in {record.path}.", file=sys.stderr)
    if failures:
        raise FlareError("\n".join(["These sets failed. The same command tries them again.", *failures]))
    if args.check and any(result["overrated"] or set(result["worse"]) - {"cpu_seconds"} for result in results):
        sys.exit(1)
