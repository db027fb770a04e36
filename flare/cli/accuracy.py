"""Compare FLARE's forecast errors with those of the baselines."""

import argparse
import math
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import yaml

from flare.config.files import find_config
from flare.errors import FlareError, suggest
from flare.files import write_text
from flare.registry import entries, resolve

if TYPE_CHECKING:
    from flare.benchmarks.accuracy import Benchmark

_FILE_OPTIONS = ("val", "test", "inputs", "responses")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("configs", nargs="*", metavar="CONFIG", help="config files, or names of bundled ones")
    add("--out", type=Path, default=Path("runs/accuracy"), help="where results are kept (default: %(default)s)")
    add("--models", nargs="+", metavar="NAME", help="flare, variants and baselines (default: all)")
    add("--variant", action="append", default=[], metavar="NAME=OVERLAY", help="a row for FLARE with this overlay")
    add("--seeds", type=int, default=3, help="how many seeds for FLARE and its variants (default: %(default)s)")
    add("--baseline-seeds", type=int, default=1, help="how many for each baseline (default: %(default)s)")
    add("--seconds", type=float, default=60.0, help="CPU time for a baseline's fit (default: %(default)s)")
    add("--history", type=int, default=5, help="samples that a forecast starts from (default: %(default)s)")
    add("--redo", nargs="+", default=[], metavar="NAME", help="measure these models again")
    add("--format", choices=("markdown", "csv", "json"), default="markdown", help="what to print; all are written")
    add = parser.add_argument_group("your own recordings (a config gives more options)").add_argument
    add("--train", nargs="+", metavar="DATA", help="files to learn from")
    add("--val", nargs="+", metavar="DATA", help="files to choose settings on (default: a part of --train)")
    add("--test", nargs="+", metavar="DATA", help="files to score on")
    add("--inputs", nargs="+", metavar="PATTERN", help="the input columns")
    add("--responses", nargs="+", metavar="PATTERN", help="the response columns")


def run(args: argparse.Namespace) -> None:
    from flare.benchmarks import tables

    for option in ("seeds", "baseline_seeds", "seconds", "history"):
        if not 0 < getattr(args, option) < math.inf:
            raise FlareError(f"--{option.replace('_', '-')} must be above zero, not {getattr(args, option)}.")
    variants = _variants(args.variant)
    models = _models(args, variants)
    results, failures = [], []
    for name, config in _configs(args).items():
        benchmark = _benchmark(name, config, args)
        for model in models:
            for seed in range(args.seeds if model in variants else args.baseline_seeds):
                print(f"{name}: {model}, seed {seed}", file=sys.stderr)
                if model in args.redo:
                    benchmark.forget(model, seed)
                try:
                    if model in variants:
                        results.append(benchmark.flare(model, seed, variants[model]))
                    else:
                        results.append(benchmark.baseline(model, seed, args.seconds))
                except FlareError as error:
                    failures.append(f"{name}, {model}, seed {seed}: {error}")
    if results:
        rows = tables.summarise(results)
        report = {"version": 1, "rows": rows, "runs": results, "failures": failures}
        texts = {"markdown": tables.as_markdown(rows), "csv": tables.as_csv(rows), "json": tables.as_json(report)}
        for suffix, text in zip(("md", "csv", "json"), texts.values(), strict=True):
            write_text(args.out / f"accuracy.{suffix}", text)
        print(texts[args.format], end="")
        print(f"The tables are in {args.out / 'accuracy'}.md, .csv and .json.", file=sys.stderr)
    if failures:
        raise FlareError("\n".join(["These runs failed. The same command tries them again.", *failures]))


def _variants(given: list[str]) -> dict[str, list[Path]]:
    """The overlays of each of FLARE's rows."""
    variants: dict[str, list[Path]] = {"flare": []}
    for text in given:
        name, _, overlay = text.partition("=")
        if not name or not overlay:
            raise FlareError(f"--variant takes NAME=OVERLAY, such as paper=configs/paper.yaml, not {text!r}.")
        if name in variants or name in entries("baseline"):
            raise FlareError(f"There is already a model named {name!r}. Give the variant another name.")
        variants[name] = [find_config(overlay)]
        if re.search(r"^data[.:]", variants[name][0].read_text(errors="replace"), re.MULTILINE):
            raise FlareError(f"The overlay {overlay} changes the data, but all rows of a table must share them.")
    return variants


def _models(args: argparse.Namespace, variants: dict[str, list[Path]]) -> list[str]:
    known = [*variants, *entries("baseline")]
    models = list(dict.fromkeys(args.models or known))
    for name in (*models, *args.redo):
        if name not in known:
            raise FlareError(f"Unknown model {name!r}. {suggest(name, known)}")
        if name not in variants:
            resolve("baseline", name)  # a missing library is reported now, not after the other fits
    return models


def _configs(args: argparse.Namespace) -> dict[str, Path]:
    """The config of each data set, by its label. A user's files get one, so that FLARE trains on the same splits."""
    paths = [find_config(name) for name in args.configs]
    options = {key: getattr(args, key) for key in _FILE_OPTIONS if getattr(args, key)}
    if (args.train or options) and not (args.train and args.test):
        raise FlareError("To compare on your own recordings, give both --train and --test.")
    if args.train:
        paths.append(args.out / "configs" / f"{Path(args.train[0]).stem}.yaml")
        data = {"class_path": "files", "init_args": {"paths": args.train} | options}
        write_text(paths[-1], yaml.safe_dump({"data": data}))
    if not paths:
        raise FlareError("Name at least one config, or give your own recordings with --train and --test.")
    if len({path.stem for path in paths}) < len(paths):
        raise FlareError("Data sets are labelled by file name, and two have the same. Rename one.")
    return {path.stem: path for path in paths}


def _benchmark(name: str, config: Path, args: argparse.Namespace) -> "Benchmark":
    from flare.benchmarks.accuracy import Benchmark
    from flare.benchmarks.runs import config_data, plugin_options

    return Benchmark(name, config_data(config).splits, args.history, args.out, config, plugin_options())
