"""Print a model's equation, in its own coordinates or aligned to known states."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flare.data.read import read_for
from flare.data.sampling import count
from flare.data.signals import Signals
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError, FlareWarning, suggest

if TYPE_CHECKING:
    from flare.model.model import Model

_POOR_FIT = 0.99


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument("--align", metavar="DATA", nargs="+", help="recordings with known states to rewrite it in")
    parser.add_argument(
        "--states", metavar="NAME", nargs="+", help="the known states (default: s1 s2 ..., or else the responses)"
    )
    parser.add_argument("--format", choices=("text", "latex", "json"), default="text", help="(default: text)")
    parser.add_argument("--full", action="store_true", help="keep every term of modes, outputs and --align")
    parser.add_argument(
        "--intervals", action="store_true", help="add each term's 90 %% interval and inclusion frequency"
    )


def run(args: argparse.Namespace) -> None:
    from flare.analysis.alignment import align
    from flare.model.storage import load

    if args.states and not args.align:
        raise FlareError("--states names columns of the data to align to. Give that data with --align.")
    if args.intervals and (args.align or args.format == "latex"):
        raise FlareError(
            "--intervals are in the model's own coordinates, as text or JSON. Leave out --align and latex."
        )
    model = load(args.run)
    equations = model.equations(args.intervals)
    described = equations.json()
    if args.align:
        d = model.equation.dimension
        names = args.states[0].split(",") if args.states and len(args.states) == 1 < d else args.states
        if names and len(names) != d:
            raise FlareError(f"--states needs {count(d, 'name')}, one for each coordinate, not {len(names)}.")
        data, names = _with_states(model.signals, args.align, names) if names else _default_states(model, args.align)
        alignment = align(model, data, names, args.full)
        equations, described = alignment.equations, alignment.json()
        quality = ", ".join(f"{name} {r2:.6f}" for name, r2 in zip(names, alignment.r2, strict=True))
        print(f"R2 of the affine map: {quality}", file=sys.stderr)
        for wave, error in alignment.approximations.items():
            print(f"{wave} was rewritten in one state, with an error of {100 * error:.2g} %.", file=sys.stderr)
        if alignment.dropped:
            print(
                f"Dropped {count(alignment.dropped, 'term')} within the error of that map, which moves the solutions "
                f"by {100 * alignment.deviation:.2g} %. --full keeps them.",
                file=sys.stderr,
            )
        if alignment.r2.min() < _POOR_FIT:
            message = "The known states are no affine image of the coordinates: this equation describes them roughly."
            warnings.warn(message, FlareWarning, stacklevel=1)
    if args.format == "json":
        print(json.dumps(described, indent=2))
    else:
        print(equations.latex() if args.format == "latex" else equations.text(args.full))


def _default_states(model: "Model", paths: Sequence[str]) -> tuple[Trajectories, Sequence[str]]:
    """The states `s1, ...` or, where the data has none, the responses if there is one for each coordinate."""
    d, responses = model.equation.dimension, model.signals.response_names
    try:
        return _with_states(model.signals, paths, [f"s{index + 1}" for index in range(d)])
    except FlareError:
        if len(responses) != d:
            raise
    return _with_states(model.signals, paths, responses)


def _with_states(signals: Signals, paths: Sequence[str], names: Sequence[str]) -> tuple[Trajectories, Sequence[str]]:
    """The recordings, with the named columns as `s`. These may be states, channels or other columns of a table."""
    data, notes = read_for(signals, paths)
    states = [] if data.s is None else [f"s{index + 1}" for index in range(data.s[0].shape[1])]
    known = [*states, *signals.response_names, *signals.input_names]
    if others := list(dict.fromkeys(name for name in names if name not in known)):
        advice = f"Alignment needs {count(len(names), 'known state')}: an array s, or columns named with --states."
        if states:
            hint = suggest(others[0], known) if not others[0][1:].isdigit() else f"Its s has {len(states)} columns."
            raise FlareError(f"The data has no state {others[0]!r}. {hint} {advice}")
        try:
            data, notes = read_for(replace(signals, input_names=(*signals.input_names, *others)), paths)
        except FlareError as error:
            raise FlareError(f"Cannot read {', '.join(others)} from the data. {advice} ({error})") from error
        known += others
    for note in notes:
        print(note, file=sys.stderr)
    records = []
    for t, u, x, s in data:
        columns = np.hstack([u[:, :0] if s is None or not states else s, u[:, :0] if data.is_video else x, u])
        records.append(Record(t, u[:, : len(signals.input_names)], x, columns[:, [known.index(one) for one in names]]))
    return Trajectories.from_records(records, signals.input_names, signals.response_names), names
