"""Measure FLARE's speed and memory, each as a ratio within this one run."""

import argparse
import json
import math
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flare.errors import FlareError

if TYPE_CHECKING:
    from flare.benchmarks.timed_fits import Fits

# Row -> the function that measures it, and the package that this needs.
_ROLLOUTS = {
    "rollout": ("against_torchdiffeq", "torchdiffeq"),
    "jax": ("against_jax", "diffrax"),
    "forecast": ("against_pysindy", "pysindy"),
}
_READING, _EQUATIONS = "reading", "equations"
_FITS = ("overhead", "channels", "samples", "workers", "ranks", "paper")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--rows",
        nargs="+",
        choices=[*_ROLLOUTS, _READING, _EQUATIONS, *_FITS],
        help="what to measure (default: all that can be)",
    )
    add("--config", action="append", help=f"what to fit for the rows {', '.join(_FITS)}; repeat it for overlays")
    add("--data", type=Path, metavar="DIR", help="for the row equations: data sets whose responses are the states")
    add("--accuracy", type=float, metavar="NRMSE", help="for the row paper: the validation NRMSE to reach, in %%")
    add("--cap", type=float, default=1800, metavar="SECONDS", help="when that row gives up (default: %(default)s)")
    add("--json", action="store_true", help="print a list of rows")


def run(args: argparse.Namespace) -> None:
    for option in ("accuracy", "cap"):
        if (value := getattr(args, option)) is not None and not 0 < value < math.inf:
            raise FlareError(f"--{option} must be above zero, not {value}.")
    names = []
    for name in args.rows or [*_ROLLOUTS, _READING, _EQUATIONS, *_FITS]:
        if not (lack := _lack(name, args)):
            names.append(name)
        elif args.rows:
            raise FlareError(f"The row {name} needs {lack}.")
        else:
            print(f"Left out: the row {name} needs {lack}.", file=sys.stderr)
    fits = None
    if set(names) & set(_FITS):
        from flare.benchmarks.timed_fits import Fits

        fits = Fits(args.config, args.plugin, args.accuracy, args.cap)
    show(measure(names, fits, args.data), args.json)


def measure(names: Sequence[str], fits: "Fits | None" = None, data: Path | None = None) -> Iterator[dict[str, Any]]:
    for name in names:
        print(f"Measuring: {name}", file=sys.stderr)
        if name == _READING:
            from flare.benchmarks.reading import against_pandas as rows
        elif name == _EQUATIONS and data:
            from flare.benchmarks.discovery import against_pysindy

            rows = partial(against_pysindy, data)
        else:
            from flare.benchmarks import rollout as rollout_speed

            rows = getattr(rollout_speed, _ROLLOUTS[name][0]) if name in _ROLLOUTS else getattr(fits, name)
        yield from ({"row": name} | row for row in rows())


def show(rows: Iterator[dict[str, Any]], as_json: bool) -> None:
    """Print a Markdown table, or JSON. What was measured is printed even if a later row fails."""
    done: list[dict[str, Any]] = []
    try:
        done.extend(rows)
    finally:
        if done:
            print(json.dumps(done, indent=2) if as_json else _table(done))


def _table(rows: list[dict[str, Any]]) -> str:
    lines = ["| Measure | FLARE | Against | Theirs | Ratio |", "|---|---|---|---|---|"]
    for row in rows:
        bound = "over " * row.get("bound", False)
        ours, theirs = (f"{row[side]:.4g} {row['unit']}" for side in ("ours", "theirs"))
        ratio = f"{row['speedup']:.1f} times as fast" if "speedup" in row else f"{row['ratio']:.3g}"
        lines.append(f"| {row['measure']} | {ours} | {row['against']} | {bound}{theirs} | {bound}{ratio} |")
    return "\n".join(lines)


def _lack(name: str, args: argparse.Namespace) -> str | None:
    if name == _EQUATIONS and not args.data:
        return "--data"
    if name in (*_ROLLOUTS, _EQUATIONS):
        package = _ROLLOUTS[name][1] if name in _ROLLOUTS else "pysindy"
        return None if find_spec(package) else f"{package}: pip install 'flare-dynamics[benchmark]'"
    if name == _READING:
        return None
    if not args.config:
        return "--config"
    return "--accuracy" if name == "paper" and not args.accuracy else None
