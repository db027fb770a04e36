"""Fit a model: run all phases, then score it on the held-out data and write the run directory."""

from collections.abc import Sequence

from flare.cli.main import Parser
from flare.config.fit import fit


def main(parser: Parser, arguments: Sequence[str]) -> None:
    fit(arguments, parser.description, began=parser.began)
