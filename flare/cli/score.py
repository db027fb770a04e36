"""Forecast each recording from its first samples, and measure the errors over 25, 50 and 100 % of the rest.

It also says whether the plant is still the one that was fitted.
"""

import argparse
import json
import warnings

from flare.cli.options import add_model_and_data, history_for, recordings
from flare.errors import FlareWarning


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_and_data(parser)
    parser.add_argument("--json", action="store_true", help="print the metrics as JSON")


def run(args: argparse.Namespace) -> None:
    from flare.analysis.metrics import score
    from flare.analysis.verdict import on_new_data
    from flare.model.storage import load
    from flare.model.tracked import TrackedModel
    from flare.training.results import table
    from flare.training.summary import findings_text

    model = load(args.run)
    history = history_for(model, args)
    data = recordings(model, args)
    with warnings.catch_warnings(record=True, action="always", category=FlareWarning) as caught:
        scores = score(model, data, history)
        tracks = score(model.tracks, model.located(data), history) if isinstance(model, TrackedModel) else None
    # Each recording has its own figures, so one warning stands for all that begin alike.
    for warning in {tuple(str(one.message).split()[:2]): one for one in caught}.values():
        warnings.warn(warning.message, stacklevel=1)
    seen = (model.tracks, model.located(data)) if isinstance(model, TrackedModel) else (model, data)
    verdict = on_new_data(*seen, history).json()
    if args.json:
        print(json.dumps({**scores, "verdict": verdict, **({"tracks": tracks} if tracks else {})}, indent=2))
        return
    if tracks:
        print(table({"data": tracks}, history, " of the tracks"), end="\n\n")
    print(table({"data": scores}, history, " of the pixels" * bool(tracks)))
    print(f"\nVerdict: {verdict['grade']}", *findings_text(verdict), sep="\n")
