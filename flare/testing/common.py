"""What the checks of all kinds share."""

import inspect
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

from flare import registry
from flare.data.cache import fingerprint
from flare.data.trajectories import Trajectories


class Fault(Exception):
    """A promise that a plugin breaks."""


class Subject(NamedTuple):
    """The plugin under test, the shape of one response sample, and a file for a reader."""

    plugin: Any
    shape: tuple[int, ...]
    sample: Path | None = None

    def new(self, **changes: Any) -> Any:
        """Another instance, made as FLARE makes one: from the arguments that the plugin keeps."""
        return type(self.plugin)(**deepcopy(registry.arguments(self.plugin)) | changes)


Check = Callable[[Subject], None]


def require(condition: Any, fault: str) -> None:
    if not condition:
        raise Fault(fault)


def as_json(value: Any, what: str) -> str:
    try:
        return json.dumps(value, default=lambda array: array.tolist())
    except (AttributeError, TypeError) as error:
        raise Fault(f"{what} must be JSON data: numbers, strings, lists and dictionaries.") from error


@contextmanager
def sandbox(plugin: Any) -> Iterator[None]:
    """With the plugin registered, and with no trace left in the registry, the cache or torch's random numbers."""
    entry = {registry.name_of(type(plugin)): registry.Entry(type(plugin), "under test")}
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        patch.dict(os.environ, FLARE_CACHE=folder),
        patch.dict(registry.entries(plugin.kind), entry),
        torch.random.fork_rng(devices=[]),
    ):
        torch.manual_seed(0)
        yield


def recordings(count: int, seed: int) -> Trajectories:
    """A damped oscillator's steady response to two sines, seen through six sensors."""
    rng, t = np.random.default_rng(seed), np.arange(60) * 0.1
    speeds = rng.uniform(0.5, 3, (count, 1, 2))
    waves = np.exp(1j * (speeds * t[:, None] + rng.uniform(0, 6, speeds.shape)))
    position = waves / (4 - speeds**2 + 1j * speeds)
    states = np.stack([position, 1j * speeds * position], axis=-1).sum(axis=2).real
    return Trajectories(t, waves.real.sum(axis=2, keepdims=True), states @ np.cos([range(6), range(2, 8)]))


def arguments(subject: Subject) -> None:
    """Each argument has a type for the config, and is kept as it was given."""
    kept = registry.describe(subject.plugin)["arguments"]
    for cls in type(subject.plugin).__mro__[:-1]:
        for name, parameter in inspect.signature(vars(cls).get("__init__", lambda: None)).parameters.items():
            untyped = name in kept and parameter.annotation is parameter.empty
            require(not untyped, f"Annotate the argument {name!r} with its type, which a config is checked against.")
    for name, value in registry.arguments(subject.new()).items():
        same = _plain(value) == _plain(kept[name])
        require(same, f"Given {name}={kept[name]!r}, it keeps {value!r}. Keep each argument as it was given.")


def _plain(value: Any) -> Any:
    is_plugin = getattr(value, "kind", None) in registry.GROUPS
    return {name: _plain(one) for name, one in registry.arguments(value).items()} if is_plugin else fingerprint(value)
