"""Write the whole model in a form that runs without FLARE or torch."""

import argparse

from flare.export import FORMATS, export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument(
        "--format", required=True, choices=FORMATS, help="a Python module, ONNX graphs, an FMU, or C with an observer"
    )
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="a .py, .onnx or .fmu file; for ONNX and C a folder"
    )


def run(args: argparse.Namespace) -> None:
    from flare.model.storage import load

    for path in export(load(args.run), args.format, args.out):
        print(f"Wrote {path}")
