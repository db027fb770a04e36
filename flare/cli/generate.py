"""Write the splits of a simulated system. Its arguments can follow, as in: --data.train 20 --data.noise 0.05"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from flare import registry
from flare.cli.options import split_settings
from flare.config.app import App, quiet_lightning
from flare.config.files import bundled
from flare.data.write import check_writable, write
from flare.errors import FlareError, suggest


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    parser.add_argument("system", metavar="SYSTEM", help="a bundled config, a plugin system, or a config file")
    parser.add_argument("--out", required=True, type=Path, metavar="DIR", help="gets one file for each split")
    parser.add_argument("--format", choices=("npz", "csv"), default="npz", help="(default: npz)")
    own, settings = split_settings(arguments)
    args = parser.parse_args(own)
    check_writable(args.out / f"train.{args.format}")
    known = {*registry.entries("system"), *bundled()}
    if args.system not in known and not Path(args.system).suffix:
        raise FlareError(f"Unknown system {args.system!r}. {suggest(args.system, known)} Pass a plugin with --plugin.")
    is_config = args.system in bundled() or Path(args.system).suffix in (".yaml", ".yml")
    with quiet_lightning():
        app = App("generate", None, ["--config" if is_config else "--data", args.system, *settings])
        splits = app.instantiate().data.splits
    for name, data in splits.items():
        write(args.out / f"{name}.{args.format}", data)
        print(args.out / f"{name}.{args.format}")
