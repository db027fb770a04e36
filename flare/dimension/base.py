"""The interface of dimension estimators."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A whole dimension, the value it was rounded from, a sentence that says why, and JSON data to plot."""

    dimension: int
    value: float
    reason: str
    evidence: dict[str, Any]


class DimensionEstimator(ABC):
    """Says how many coordinates a cloud of points needs. Keep each constructor argument as an attribute."""

    kind = "estimator"

    @abstractmethod
    def estimate(self, points: np.ndarray, times: np.ndarray) -> Estimate:
        """The dimension of `points` (N, m). `times` (N,) are sample numbers, with different recordings far apart."""
