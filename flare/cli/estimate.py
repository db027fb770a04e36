"""Run the observer over recordings, and write its estimate of all responses. Absent columns count as not measured."""

import argparse

from flare.cli.options import add_reading_options, check_not_read, recordings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory or a saved model")
    parser.add_argument("data", metavar="DATA", nargs="+", help="files with the inputs, and any of the responses")
    parser.add_argument("--out", required=True, metavar="FILE", help="as for `flare forecast`")
    parser.add_argument("--hold", action="store_true", help="the inputs were held between samples")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from flare.data.trajectories import Record
    from flare.data.write import check_writable, write
    from flare.model.storage import load

    check_not_read(args.out, args.data)
    model = load(args.run)
    check_writable(args.out, model.signals.is_video)
    data, observer, records = recordings(model, args, some=True), model.observer(args.hold), []
    for t, u, x, _ in data:
        observer.reset()
        records.append(Record(t, u, np.array([observer.step(*sample) for sample in zip(u, x, strict=True)])))
    write(args.out, data.with_records(records))
    print(f"Wrote {sum(data.lengths)} estimated samples to {args.out}")
