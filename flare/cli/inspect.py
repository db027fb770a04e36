"""Show how files are read: the recordings, the time base, the channels, and all that was assumed. Nothing is fitted."""

import argparse
from pathlib import Path

from flare.cli.options import add_files, add_reading_options, name_of
from flare.config.recordings import READING


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_files(parser)
    parser.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="draw the reading into a .png, .svg or .pdf file (default: NAME-inspect.png, here)",
    )
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from flare.data.camera.footage import Footage
    from flare.data.overview import channel_table, check_picture, draw
    from flare.data.read import describe, read

    name = name_of(args.paths) or "data"
    picture = None if args.plot is None else check_picture(Path(args.plot or f"{name}-inspect.png"), args.paths)
    reading = read(args.paths, args.inputs, args.responses, **{key: getattr(args, key) for key in READING})
    if reading.data.is_video:
        reading.notes.extend(fault.reason for fault in Footage.of(reading.data, reading.scene).faults)
    print(f"{describe(reading, in_full=True)}\n\n{channel_table(reading)}".rstrip())
    if picture:
        draw(reading, picture)
        print(f"\nDrew it in {picture}")
