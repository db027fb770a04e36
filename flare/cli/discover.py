"""Fit a model to your own files. Any setting of `flare fit` can follow, as in: --model.order 2"""

import json
from collections.abc import Sequence

from flare.cli.main import Parser, loading
from flare.cli.options import add_files, add_reading_options, name_of, split_settings
from flare.config.recordings import DATA, DEFAULT_HISTORY, data_section
from flare.config.shortcuts import add_shortcuts, expanded


def main(parser: Parser, arguments: Sequence[str]) -> None:
    add_files(parser)
    add = parser.add_argument
    add("--history", type=int, default=DEFAULT_HISTORY, metavar="N", help="the most samples a forecast may need (50)")
    add("--val", nargs="+", metavar="DATA", help="files to validate on (default: a quarter of DATA)")
    add("--test", nargs="+", metavar="DATA", help="files for the final score")
    add("--out", metavar="RUN", help="the run directory (default: under runs/)")
    add_shortcuts(parser)
    add_reading_options(parser)
    own, settings = split_settings(expanded(arguments))
    args = parser.parse_args(own)
    with loading():
        from flare.config.fit import fit

    config = {"data": data_section({key: getattr(args, key) for key in DATA}), "model": {"history": args.history}}
    name = name_of(args.paths) or "discover"
    out = ["--out", args.out] if args.out else []
    fit(["--config", json.dumps(config), *settings, *out], name=name, began=parser.began)
