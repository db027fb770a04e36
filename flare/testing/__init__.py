"""Conformance checks for the authors of plugins."""

import os
import traceback
from pathlib import Path
from typing import Any

from flare import registry
from flare.testing import common, elements, families, methods, networks, phases, readers, systems

__all__ = ["check_plugin"]

_CHECKS: dict[str, list[common.Check]] = {
    "system": [systems.splits, systems.determinism],
    "encoder": [networks.shapes, networks.causality, networks.gradients, networks.determinism, networks.saving],
    "decoder": [networks.shapes, networks.independence, networks.gradients, networks.determinism, networks.saving],
    "library": [methods.names, methods.values, methods.gradients, networks.saving],
    "estimator": [methods.estimates],
    "family": [families.proposals, families.fits],
    "element": [elements.expressions, elements.responses],
    "correction": [methods.units],
    "phase": [phases.training],
    "baseline": [methods.forecasts],
    "reader": [readers.suffixes, readers.recognition, readers.tables, readers.damage],
}


def check_plugin(plugin: Any, shape: tuple[int, ...] = (6,), sample: str | os.PathLike | None = None) -> None:
    """Raise an `AssertionError` that names each check that a plugin fails, and why.

    Args:
        plugin: An instance, which is left as it is, or a class that needs no arguments.
        shape: One response sample, for an encoder or a decoder. Networks for video need one such as (16, 16).
        sample: A small file of a reader's format. Without one, only how the reader claims files is checked.
    """
    plugin = plugin() if isinstance(plugin, type) else plugin
    if getattr(plugin, "kind", None) not in registry.GROUPS:
        raise AssertionError(f"{type(plugin).__name__} must derive from one of FLARE's plugin base classes.")
    subject = common.Subject(plugin, tuple(shape), None if sample is None else Path(sample))
    failures: dict[str, Exception] = {}
    with common.sandbox(plugin):
        for check in (common.arguments, *_CHECKS[plugin.kind]):
            try:
                check(subject)
            except Exception as error:
                failures[check.__name__] = error
                if check in (common.arguments, _CHECKS[plugin.kind][0]):  # The others build on these.
                    break
    if failures:
        lines = "".join(f"\n  {name}: {_reason(error)}" for name, error in failures.items())
        first = next(iter(failures.values()))
        raise AssertionError(f"The {plugin.kind} {type(plugin).__name__} fails:{lines}") from first


def _reason(error: Exception) -> str:
    if isinstance(error, common.Fault):
        return str(error)
    return traceback.format_exception_only(error)[0].strip().removeprefix("flare.errors.FlareError: ")
