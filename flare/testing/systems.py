"""Checks of systems and other sources of recordings."""

import os
from typing import Any
from unittest.mock import patch

import numpy as np

from flare import registry
from flare.data.cache import cache_root
from flare.data.signals import Signals
from flare.data.system import System
from flare.data.trajectories import Trajectories
from flare.testing.common import Subject, require


def splits(subject: Subject) -> None:
    """There is a training and a validation set, they differ, and all splits are finite and have the same channels."""
    found = _splits(subject)
    require({"train", "val"} <= set(found), f"It must have the splits train and val, and has {list(found)}.")
    for name, data in found.items():
        require(isinstance(data, Trajectories), f"The split {name} must be a flare.Trajectories.")
        require(all(np.isfinite(one).all() for one in (*data.u, *data.x)), f"The split {name} has missing values.")
        own, first = Signals.of(data), Signals.of(found["train"])
        same = (own.shape, own.input_names) == (first.shape, first.input_names) and abs(own.dt / first.dt - 1) < 1e-3
        require(same, f"The split {name} has other channels or another sampling interval than the training set.")
    require(not _same(found["train"], found["val"]), "The training and validation sets are the same.")


def determinism(subject: Subject) -> None:
    """The same arguments give the same recordings, also without the cache."""
    first = _splits(subject)
    with patch.dict(os.environ, FLARE_CACHE=str(cache_root() / "again")):
        second = _splits(subject)
    for name, data in second.items():
        require(_same(data, first[name]), f"The split {name} differs from one time to the next. Draw only from `rng`.")


def _splits(subject: Subject) -> dict[str, Any]:
    counts = {"train": 1, "val": 1, "test": 0} if isinstance(subject.plugin, System) else {}
    adjustable = counts.keys() <= registry.arguments(subject.plugin).keys()
    require(adjustable, "Its __init__ must take **kwargs and pass them on, for the sizes, the seed and the noise.")
    return subject.new(**counts).splits


def _same(one: Trajectories, other: Trajectories) -> bool:
    return np.array_equal(one.x[0], other.x[0]) and np.array_equal(one.u[0], other.u[0])
