"""Fit a model's constants to new recordings, keep its terms, and say which constants moved."""

import argparse
from pathlib import Path

from flare.cli.options import add_reading_options, recordings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument("data", metavar="DATA", nargs="+", help="files or folders with the model's channels")
    parser.add_argument("--out", required=True, metavar="NEW", help="a new folder for the model")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    from flare.files import write_text
    from flare.model.storage import load
    from flare.model.tracked import plain
    from flare.training.run import check_free
    from flare.uncertainty.update import moves

    check_free(Path(args.out))
    model = load(args.run)
    new = model.update(recordings(model, args))
    file = new.save(args.out)
    if file.parent == Path(args.out):
        write_text(file.parent / "equations.txt", f"{new.equations()}\n")
    moved = [f"{text[0].upper()}{text[1:]}." for text in map(str, moves(plain(model), plain(new)))]
    print("\n".join([str(new.equations()), "", *(moved or ["No constant moved by more than its error bars allow."])]))
    print(f"The model is in {args.out}")
