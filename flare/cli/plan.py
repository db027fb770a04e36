"""Write the input of the next experiment: one that narrows a model's constants or, with no model, a test signal."""

import argparse
from pathlib import Path

import numpy as np

from flare.data.trajectories import Trajectories
from flare.data.write import write_inputs
from flare.errors import FlareError
from flare.model.design import Limits, limits_of
from flare.model.storage import load
from flare.model.tracked import plain
from flare.report.alternatives import ALTERNATIVES
from flare.uncertainty.plan import KINDS, excitation, planned, within

_FEWEST_SAMPLES, _MOST_SAMPLES = 16, 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", nargs="?", help="a run directory or a saved model")
    add("--samples", type=int, required=True, metavar="N", help="the length of the experiment")
    add("--out", required=True, metavar="FILE", help=".csv, .tsv or .npz")
    for name, meaning in (("low", "least value"), ("high", "greatest value"), ("max-rate", "fastest change in time")):
        add(f"--{name}", metavar="X", type=float, nargs="+", help=f"the {meaning} of each input (default: as trained)")
    add("--separate", action="store_true", help="tell the equation from those in alternatives/")
    add("--seed", type=int, default=0, help="another seed gives another input (default: %(default)s)")
    add = parser.add_argument_group("with no model").add_argument
    add("--kind", choices=KINDS, default=KINDS[0], help="default: %(default)s")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the frequencies of interest, in Hz")
    add("--rate", type=float, metavar="HZ", help="samples per second")


def run(args: argparse.Namespace) -> None:
    if not (_FEWEST_SAMPLES <= args.samples <= _MOST_SAMPLES and args.seed >= 0):
        raise FlareError(f"--samples must be from {_FEWEST_SAMPLES} to {_MOST_SAMPLES}, and --seed not negative.")
    dt, names, u = _for_model(args) if args.run else _test_signal(args)
    write_inputs(args.out, Trajectories(dt * np.arange(len(u)), x=u, response_names=names))
    print(f"Wrote {len(u)} samples of {', '.join(names)} to {args.out}")


def _for_model(args: argparse.Namespace) -> tuple[float, list[str], np.ndarray]:
    if args.band or args.rate:
        raise FlareError("A model has its own rate and frequencies. Give --band and --rate only without RUN.")
    model = plain(load(args.run))
    if not model.signals.input_names:
        raise FlareError("This model has no input, so there is none to plan.")
    limits = limits_of(model, (args.low, args.high), args.max_rate)
    _check_finite(limits)
    paths = sorted((Path(args.run) / ALTERNATIVES).glob("*")) if args.separate else []
    if args.separate and not paths:
        raise FlareError(f"{args.run} has no alternatives to tell its equation from. Leave out --separate.")
    rivals = [plain(load(path)) for path in [one for one in paths if one.name.startswith("twin")] or paths]
    return model.signals.dt, list(model.signals.input_names), planned(model, args.samples, limits, rivals, args.seed)


def _test_signal(args: argparse.Namespace) -> tuple[float, list[str], np.ndarray]:
    if not (args.band and args.rate and 0 < args.band[0] < args.band[1] <= args.rate / 2 < np.inf):
        raise FlareError("Give a RUN; or else --rate, and a --band from above zero to at most half of that rate.")
    try:
        low, high, fastest = np.broadcast_arrays(args.low or [-1.0], args.high or [1.0], args.max_rate or [np.inf])
    except ValueError:
        raise FlareError("--low, --high and --max-rate take one number, or one for each input.") from None
    _check_finite(limits := Limits(low, high, fastest / args.rate))
    rng, band = np.random.default_rng(args.seed), np.array(args.band) / args.rate
    signals = np.transpose([excitation(args.kind, args.samples, band, rng) for _ in low])
    # Slowing the signal down would add frequencies, so a smooth one is made smaller instead.
    if args.kind != "steps":
        signals *= np.minimum(1, limits.step / (np.abs(np.diff(signals, axis=0)).max(0) * (high - low) / 2))
    return 1 / args.rate, [f"u{at + 1}" for at in range(len(low))], within(limits, signals)


def _check_finite(limits: Limits) -> None:
    if not (np.isfinite(limits.high - limits.low) & (limits.low <= limits.high) & (limits.step >= 0)).all():
        raise FlareError("Each input needs a finite --low below its --high, and a --max-rate that is not negative.")
