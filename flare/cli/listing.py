"""List the plugins of each kind, where each came from, and the bundled configs."""

import argparse
import inspect

from flare import registry
from flare.config.files import bundled
from flare.errors import FlareError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=[*registry.GROUPS, "config"], help="list only these")


def run(args: argparse.Namespace) -> None:
    for kind in [args.kind] if args.kind else [*registry.GROUPS, "config"]:
        if kind == "config":
            rows = [(f"configs/{path.name}", "", path.read_text().partition("\n")[0]) for path in bundled().values()]
        else:
            rows = [(name, entry.origin, _summary(kind, name)) for name, entry in registry.entries(kind).items()]
        widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
        print(f"{kind}:")
        for name, origin, summary in rows:
            print(f"  {name:<{widths[0]}}  {origin:<{widths[1]}}  {summary.removeprefix('# ')}".rstrip())


def _summary(kind: str, name: str) -> str:
    try:
        return inspect.cleandoc(registry.resolve(kind, name).__doc__ or "").partition("\n")[0]
    except FlareError as error:
        return f"UNAVAILABLE: {error}"
