"""The interface of the models that FLARE is compared with."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from flare.data.trajectories import Trajectories
from flare.errors import FlareError


class Baseline(ABC):
    """A model that is fitted on the same recordings as FLARE, and forecasts through the same call.

    Attributes:
        active_terms: After `fit`, the number of terms in the model's sparse equation, if it has one.
        settings: After `fit`, what the search on the validation data chose, as JSON data.
    """

    kind = "baseline"
    active_terms: int | None = None
    settings: dict[str, Any] | None = None

    @abstractmethod
    def fit(self, train: Trajectories, val: Trajectories, history: int, seconds: float) -> None:
        """Learn to forecast from `history` samples, in about `seconds` of CPU time at most. Choose only by `val`."""

    @abstractmethod
    def forecast(self, history: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The H samples that follow `history` (n, ...), under inputs (n + H, nu) that start with it.

        Both may have a leading batch axis. A forecast that diverges is `inf` from there on.
        """


@contextmanager
def from_extra() -> Iterator[None]:
    """Around the imports of a library that only the `baselines` extra installs."""
    try:
        yield
    except ImportError as error:
        raise FlareError(f"{error}. Install the extra: pip install 'flare-dynamics[baselines]'") from error
