"""How many threads a fit uses.

NumPy, SciPy and torch each keep threads that spin while they wait for one another. On the small matrices of most fits
they gain nothing, and where several fits share the cores they multiply the work. So a fit runs on one thread, and takes
more only for large tensors.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from threadpoolctl import threadpool_limits

from flare.model.model import Model

# From about here on, one layer's product takes far longer than it takes to wake a thread.
_MANY_PARAMETERS = 250_000
_allowed: ContextVar[int | None] = ContextVar("allowed", default=None)


@contextmanager
def managed() -> Iterator[None]:
    """Run on one thread, but for what the two functions below grant. The process's own settings return afterwards."""
    before = torch.get_num_threads()
    token = _allowed.set(before)
    try:
        with threadpool_limits(1):
            torch.set_num_threads(1)
            yield
    finally:
        _allowed.reset(token)
        torch.set_num_threads(before)


def for_closed_form(video: bool, workers: int | None) -> None:
    _grant(video, workers)


def for_epochs(model: Model, workers: int | None) -> None:
    frames = len(model.scaling.shape) > 1
    _grant(frames or sum(parameter.numel() for parameter in model.parameters()) > _MANY_PARAMETERS, workers)


def _grant(large: bool, workers: int | None) -> None:
    if allowed := _allowed.get():
        torch.set_num_threads(min(allowed, workers or allowed) if large else 1)
