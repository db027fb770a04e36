"""FLARE: short differential equations and forecasts from recordings of forced systems."""

from importlib import import_module
from typing import Any

from flare import moved, numba_cache

moved.install()
numba_cache.provide()

# Imported on first use, so that a saved model forecasts without waiting for Lightning.
_PUBLIC = {
    "Baseline": "flare.baselines.base",
    "Column": "flare.data.readers.table",
    "Constant": "flare.identify.solvers.template.form",
    "DataModule": "flare.data.module",
    "Decoder": "flare.networks.base",
    "DimensionEstimator": "flare.dimension.base",
    "Element": "flare.identify.elements.base",
    "Correction": "flare.dynamics.correction",
    "Encoder": "flare.networks.base",
    "FlareError": "flare.errors",
    "FlareWarning": "flare.errors",
    "Library": "flare.dynamics.library",
    "Model": "flare.model.model",
    "ModelFamily": "flare.identify.families.base",
    "OdeSystem": "flare.data.system",
    "Phase": "flare.training.phase",
    "Reader": "flare.data.readers.base",
    "Record": "flare.data.trajectories",
    "System": "flare.data.system",
    "Table": "flare.data.readers.table",
    "Trajectories": "flare.data.trajectories",
    "discover": "flare.api",
    "load": "flare.model.storage",
    "register": "flare.registry",
}

__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'flare' has no attribute {name!r}")
    return getattr(import_module(_PUBLIC[name]), name)


def __dir__() -> list[str]:
    return __all__
