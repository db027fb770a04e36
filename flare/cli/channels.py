"""Show systems of known equations through curved channels or as video, and count the equations that come back."""

import argparse
import json
import sys
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flare.errors import FlareError
from flare.files import write_text


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DIR", help="a folder with truth.json, NAME_train.npz and NAME_test.npz")
    add("groups", nargs="*", metavar="NAMES", help="groups of systems, each with commas, or `all` (default: all)")
    add("--views", nargs="+", choices=("tanh", "bumps", "video"), default=["tanh", "bumps"], help="default: tanh bumps")
    add("--noise", type=float, default=1.0, metavar="PERCENT", help="of each channel's spread (default: %(default)s)")
    add("--seed", type=int, default=0, help="of the sensors and their noise (default: %(default)s)")
    add("--out", type=Path, default=Path("runs/channels"), help="where results are kept (default: %(default)s)")
    args = parser.parse_args(arguments)
    if not (0 <= args.noise <= 100 and args.seed >= 0):
        raise FlareError("--noise must be from 0 to 100, and --seed must not be negative.")
    truths = _truths(args.data / "truth.json")
    groups = [list(truths) if group == "all" else group.split(",") for group in args.groups or ["all"]]
    names = list(dict.fromkeys(name for group in groups for name in group))
    if unknown := [name for name in names if name not in truths]:
        raise FlareError(f"{args.data / 'truth.json'} has no system {unknown[0]!r}. It has {', '.join(truths)}.")

    from flare.benchmarks.channels import as_table, measure
    from flare.benchmarks.runs import kept
    from flare.benchmarks.suite import fingerprint
    from flare.data.read import read

    results = []
    for name in names:
        paths = [args.data / f"{name}_{part}.npz" for part in ("train", "test")]
        train, test = (read(path).data for path in paths)
        seed = zlib.crc32(name.encode()) + args.seed
        conditions = {"truth": truths[name], "noise": args.noise, "seed": seed} | fingerprint(paths)
        for view in args.views:
            print(f"{name} through {view}", file=sys.stderr)
            fit = partial(measure, train, test, truths[name], view, args.noise / 100, seed)
            result = kept(args.out / f"{quote(name, safe='')}-{view}.json", conditions, fit)
            results.append(result | {"name": name, "view": view})
    table = as_table(results, groups)
    write_text(args.out / "channels.md", table)
    print(table, end="")
    print(f"The equations and this table are in {args.out}.", file=sys.stderr)


def _truths(path: Path) -> dict[str, dict[str, Any]]:
    try:
        truths = json.loads(path.read_text(encoding="utf-8"))
        if truths and all(isinstance(one["rates"], list) and one["terms"] > 0 for one in truths.values()):
            return truths
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    raise FlareError(
        f'{path} must hold the systems as JSON, such as {{"decay": {{"rates": ["u1 - x1"], "terms": 2}}}}.'
    )
