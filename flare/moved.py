"""Modules that a release had under another name. The released name still imports the same module."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "flare.analysis.coverage": "flare.uncertainty.coverage",
    "flare.analysis.equilibria": "flare.model.equilibria",
    "flare.analysis.export": "flare.export",
    "flare.analysis.report": "flare.report",
    "flare.analysis.rollout_speed": "flare.benchmarks.rollout",
    "flare.baselines.benchmark": "flare.benchmarks.accuracy",
    "flare.baselines.tables": "flare.benchmarks.tables",
    "flare.cli.app": "flare.config.app",
    "flare.cli.configs": "flare.config.files",
    "flare.cli.mistakes": "flare.config.mistakes",
    "flare.cli.plugins": "flare.config.plugins",
    "flare.cli.timed_fits": "flare.benchmarks.timed_fits",
    "flare.identify.bands": "flare.uncertainty.bands",
    "flare.identify.ensemble": "flare.uncertainty.ensemble",
    "flare.identify.freedom": "flare.uncertainty.freedom",
    "flare.training.calibrate": "flare.training.phases.calibrate",
    "flare.training.confine": "flare.training.phases.confine",
    "flare.training.dimension": "flare.training.phases.dimension",
    "flare.training.formal": "flare.training.phases.formal",
    "flare.training.post": "flare.training.phases.post",
    "flare.training.pretrain": "flare.training.phases.pretrain",
    "flare.training.structure": "flare.training.phases.structure",
    "flare.training.transfer": "flare.training.phases.transfer",
}


def current(path: str) -> str:
    """The present name of a module or class that may have moved."""
    return next((new + path[len(old) :] for old, new in _MOVED.items() if f"{path}.".startswith(f"{old}.")), path)


class _Alias(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith("flare.") and current(name) != name else None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever a loader leaves in `sys.modules`.
        sys.modules[module.__name__] = import_module(current(module.__name__))


def install() -> None:
    sys.meta_path.insert(0, _Alias())
