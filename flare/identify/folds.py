"""Cross-validation: a candidate is fitted again without each fold of the training data, and forecasts that fold."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flare.identify import config
from flare.identify.problem import IdentificationProblem
from flare.identify.repeats import folds
from flare.identify.segments import Series, seen_in, with_seen


def fold_problems(problem: IdentificationProblem) -> Iterator[IdentificationProblem]:
    """For each fold, the problem that validates on it, and trains on the rest and on the validation data.

    Validation data that repeats a fold is left out with it. A fold that is too short to forecast gives no problem.
    """
    whole = problem.with_validation()
    labels = folds(problem.train + problem.val, problem.pace, config.FOLDS, len(problem.train))
    labels, of_validation = labels[: len(problem.train)], labels[len(problem.train) :]
    for label, before in zip(of_validation, problem.continued, strict=True):
        if before is None:
            labels.append(label)
        else:
            labels[before] = np.concatenate([labels[before], label])
    shortest = problem.history + problem.first_horizon
    for fold in range(config.FOLDS):
        train = _stretches(whole.train, [label != fold for label in labels], 0, shortest)
        val = _stretches(whole.train, [label == fold for label in labels], problem.history, shortest)
        if train and val:
            yield replace(whole, train=train, val=val, continued=(None,) * len(val))


def _stretches(series: Series, masks: list[np.ndarray], lead: int, shortest: int) -> Series:
    """The stretches where `masks` hold, each with up to `lead` samples before it. Short parts are left out."""
    found: Series = []
    for (y, u), seen, mask in zip(series, seen_in(series) or (None,) * len(series), masks, strict=True):
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        for start, end in edges.reshape(-1, 2):
            some = slice(max(0, start - lead), end)
            if mask.all() or end - some.start >= shortest:
                found.append(with_seen(y[some], u[some], None if seen is None else seen[some]))
    return found
