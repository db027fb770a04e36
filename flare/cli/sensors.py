"""Name the responses from which the observer best recovers all the others."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument("--count", type=int, default=3, metavar="N", help="how many (default: %(default)s)")


def run(args: argparse.Namespace) -> None:
    from flare.model.storage import load

    print("\n".join(load(args.run).best_sensors(args.count)))
