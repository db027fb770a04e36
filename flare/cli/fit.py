"""Fit a model: run all phases, then score it on the held-out data and write the run directory."""

import argparse
from collections.abc import Sequence

from flare.config.fit import fit


def main(parser: argparse.ArgumentParser, arguments: Sequence[str]) -> None:
    fit(arguments, parser.description)
