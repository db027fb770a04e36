"""Find the input that makes chosen responses follow a target."""

import argparse
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from flare.data.camera.scene import Scene
from flare.data.read import read_for
from flare.data.readers.records import records_of
from flare.data.readers.roles import match
from flare.data.readers.sources import find, tables_in
from flare.data.readers.table import Options, Table
from flare.data.signals import Signals
from flare.data.trajectories import Record, Trajectories
from flare.data.write import VIDEOS, check_writable, write
from flare.errors import FlareError, suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run directory or a saved model")
    add("target", metavar="TARGET", help="a history, then the wanted responses; empty cells are left free")
    add("--out", metavar="FILE", required=True, help="for the input and the predicted response: .csv, .tsv or .npz")
    add("--channels", metavar="NAME", nargs="+", help="the responses that must follow (default: all that are given)")
    start = parser.add_mutually_exclusive_group().add_argument
    start("--history", metavar="N", type=int, help="the samples of TARGET that are history (default: as needed)")
    start("--start", metavar="DATA", help="a recording whose end is the history; all of TARGET then follows it")
    for name, meaning in (("low", "least value"), ("high", "greatest value"), ("max-rate", "fastest change in time")):
        add(f"--{name}", metavar="X", type=float, nargs="+", help=f"the {meaning} of each input (default: as trained)")


def run(args: argparse.Namespace) -> None:
    from flare.model.storage import load

    model = load(args.run)
    signals, names = model.signals, model.signals.response_names
    if not signals.input_names:
        raise FlareError("This model has no input, so there is none to design.")
    if Path(args.out).suffix.lower() in VIDEOS:
        raise FlareError(f"{args.out} would not hold the input. End the name in .npz.")
    check_writable(args.out, signals.is_video)
    if Path(args.out).resolve() in [Path(path).resolve() for path in (args.target, args.start) if path]:
        raise FlareError(f"--out would overwrite {args.out}, which is being read. Choose another name.")
    if unknown := [name for name in args.channels or () if name not in names]:
        raise FlareError(f"The model has no response {unknown[0]!r}. {suggest(unknown[0], names)}")
    n = model.history if args.history is None else args.history
    if n < model.window:
        raise FlareError(f"This model needs a history of at least {model.window} samples, not {n}.")

    notes: list[str] = []
    targets = _targets(signals, args.target, notes)
    start = None
    if args.start:
        data, more = read_for(signals, args.start)
        start, notes = Record(*(values[-n:] for values in data[len(data) - 1][:3])), notes + more
    for note in dict.fromkeys(notes):
        print(note, file=sys.stderr)

    results = []
    for label, (t, u, x, _) in targets:
        past, wanted = (start, x) if start else (Record(t[:n], u[:n], x[:n]), x[n:])
        if not len(wanted) or not np.isfinite(past.x).all():
            raise FlareError(
                f"{label} must start with {n} samples of every response, as the history, and go on with the target. "
                "If it holds the target alone, give a recording of the history with --start."
            )
        if args.channels:
            wanted = wanted[:, [names.index(name) for name in args.channels]]
        known = None if np.isnan(past.u).all() else past.u
        found = model.design(wanted, past.x, known, args.channels, (args.low, args.high), args.max_rate)
        times = t[0] + signals.dt * (np.arange(len(found.u)) - (len(past.x) if start else 0))
        results.append(Record(times, found.u, np.concatenate([past.x, found.response])))
        relative = "" if np.isnan(found.error) else f"{found.error:.3g} % centred NRMSE, "
        print(f"{label}: the predicted error is {relative}{found.rmse:.3g} RMS")
    write(args.out, Trajectories.from_records(results, signals.input_names, names))
    print(f"Wrote the input and the predicted response to {args.out}.", file=sys.stderr)


def _targets(signals: Signals, path: str, notes: list[str]) -> list[tuple[str, Record]]:
    """The recordings as they stand, since an empty cell has a meaning here. Absent columns are NaN."""
    options, found = Options(shape=signals.shape, scene=Scene.of(signals.scene) if signals.scene else None), []
    for table in tables_in(find(path, notes), options, notes):
        if (table.frames is not None) != signals.is_video:
            raise FlareError(f"{table.origin} must hold {'frames' if signals.is_video else 'sensors'}, like the model.")
        inputs, responses = _present(table, options, signals)
        roles = match(table, options, inputs, responses, "the model")
        for label, (t, u, x, _) in records_of(table, roles, options, signals.dt):
            if np.abs((t - t[0]) / signals.dt - np.arange(len(t))).max() > 0.3:
                raise FlareError(f"{label} needs one row every {signals.dt:.6g}. Resample it, or add empty rows.")
            x = x if signals.is_video else _widened(x, responses, signals.response_names)
            found.append((label, Record(t, _widened(u, inputs, signals.input_names), x)))
        notes += table.notes
    return found


def _present(table: Table, options: Options, signals: Signals) -> tuple[Sequence[str], Sequence[str]]:
    """The model's inputs and responses that a table holds."""
    for inputs in (signals.input_names, ()):
        with suppress(FlareError):
            match(table, options, inputs, signals.response_names, "the model")
            return inputs, signals.response_names
    named = {column.name for column in table.columns if column.named}
    some = [name for name in signals.response_names if name in named]
    return () if some else signals.input_names, some or signals.response_names


def _widened(values: np.ndarray, present: Sequence[str], names: Sequence[str]) -> np.ndarray:
    wide = np.full((len(values), len(names)), np.nan)
    wide[:, [names.index(name) for name in present]] = values
    return wide
