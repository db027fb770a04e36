"""Time the fused rollout with its gradient against torchdiffeq's RK4."""

import argparse

from flare.cli.speed import measure, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print a list of rows")


def run(args: argparse.Namespace) -> None:
    show(measure(["rollout"]), args.json)
