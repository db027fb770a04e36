"""Print the linear model of small motions about an equilibrium: its poles, gains, dead times and matrices."""

import argparse
import json
import sys

from flare.errors import FlareError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run directory or a saved model")
    add("--input", metavar="X", type=float, nargs="+", help="the constant value of each input (default: near the data)")
    add("--state", metavar="X", type=float, nargs="+", help="the value of each state (default: an equilibrium)")
    add("--json", action="store_true", help="print JSON")
    add("--out", metavar="FILE", help="also write a MATLAB file, whose name ends in .mat")


def run(args: argparse.Namespace) -> None:
    from flare.model.storage import load

    if args.out and not args.out.lower().endswith(".mat"):
        raise FlareError(f"--out writes a MATLAB file, so end {args.out} in .mat. For JSON, redirect --json.")
    linear = load(args.run).linearize(args.state, args.input)
    print(json.dumps(linear.json(), indent=2) if args.json else linear)
    if args.out:
        print(f"Wrote {linear.save_mat(args.out)}", file=sys.stderr)
