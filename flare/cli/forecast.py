"""Forecast from the first samples of each recording and its inputs. Later responses may be empty, and are not read."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from flare.cli.options import add_model_and_data, check_not_read, history_for, recordings
from flare.data.fields.writing import SUFFIXES, write_field
from flare.errors import FlareError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_data(parser)
    parser.add_argument(
        "--out",
        required=True,
        metavar="FILE",
        help=".npz, .csv or .tsv; for frames .mp4 or .gif; for fields .pvd or .xdmf",
    )
    parser.add_argument(
        "--steps", type=int, metavar="N", help="samples to forecast (default: as many as DATA has left)"
    )
    parser.add_argument("--interval", type=float, metavar="LEVEL", help="add lower and upper bounds, as in: 0.9")
    parser.add_argument("--input-scale", type=float, metavar="G", help="1 g in the input's unit, for .AT2 records")


def run(args: argparse.Namespace) -> None:
    from flare.data.trajectories import Record
    from flare.data.write import TABLES, VIDEOS, check_writable, write
    from flare.model.storage import load
    from flare.model.tracked import TrackedModel

    if args.steps is not None and args.steps < 1:
        raise FlareError(f"--steps must be at least 1, not {args.steps}.")
    check_not_read(args.out, args.data)
    if args.interval is not None and args.out.lower().endswith(VIDEOS):
        raise FlareError("A video cannot hold the bounds of --interval. End the name of --out in .npz.")
    model = load(args.run)
    as_tracks = isinstance(model, TrackedModel) and args.out.lower().endswith(tuple(TABLES))
    on_mesh = args.out.lower().endswith(SUFFIXES)
    if on_mesh and not model.signals.mesh:
        raise FlareError(
            "This model was not fitted to a field, so it has no mesh. End the name of --out in .npz or .csv."
        )
    check_writable(
        Path(args.out).with_suffix(".npz") if on_mesh else args.out, model.signals.is_video and not as_tracks
    )
    history = history_for(model, args)
    data = recordings(model, args, history=history, input_scale=args.input_scale)
    if as_tracks and isinstance(model, TrackedModel):
        data, model = model.located(data, history), model.tracks
    forecasts = []
    bounds: dict[str, list[np.ndarray]] = {} if args.interval is None else {"lower": [], "upper": []}
    for t, u, x, _ in data:
        if args.steps and not model.signals.input_names:
            t, u = t[0] + model.signals.dt * np.arange(history + args.steps), np.empty((history + args.steps, 0))
        if bounds:
            future, *band = model.forecast_interval(x[:history], u, args.interval, args.steps)
            for arrays, bound in zip(bounds.values(), band, strict=True):
                arrays.append(bound.astype(np.float32) if data.is_video else bound)
        else:
            future = model.forecast(np.asarray(x[:history]), u, args.steps)
        ahead = slice(history, history + len(future))
        forecasts.append(Record(t[ahead], u[ahead], future.astype(np.float32) if data.is_video else future))
    if on_mesh:
        _write_on_mesh(model, args, forecasts, bounds)
    else:
        write(args.out, data.with_records(forecasts), bounds)
    print(f"Wrote {sum(len(one.t) for one in forecasts)} forecast samples, after {history} of history, to {args.out}")


def _write_on_mesh(model: Any, args: argparse.Namespace, forecasts: list[Any], bounds: dict[str, list]) -> None:
    """A file for each recording, with the error if the data holds the truth."""
    truths: list[Any] = []
    with suppress(FlareError):
        truths = list(recordings(model, args, quiet=True))
    for index, (t, _, x, _) in enumerate(forecasts):
        series = {"": x} | {f"_{name}": arrays[index] for name, arrays in bounds.items()}
        if len(truths) == len(forecasts):
            first = np.searchsorted(truths[index].t, t[0] - model.signals.dt / 2)
            if len(truth := truths[index].x[first : first + len(t)]) == len(t):
                series["_error"] = x - np.asarray(truth)
        out = Path(args.out)
        write_field(
            out.with_stem(f"{out.stem}-{index + 1}") if len(forecasts) > 1 else out, model.signals.mesh, t, series
        )
