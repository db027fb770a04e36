"""The Levenberg-Marquardt iteration."""

import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

# The `time.monotonic()` at which every iteration stops with what it has. The search sets it for each trial.
DEADLINE = ContextVar("deadline", default=math.inf)


def out_of_time() -> bool:
    return time.monotonic() > DEADLINE.get()


class Normal(NamedTuple):
    """Gauss-Newton equations `hessian @ step = gradient`. Damping is relative to `scale`, a positive diagonal."""

    hessian: np.ndarray
    gradient: np.ndarray
    scale: np.ndarray

    def step(self, damping: float) -> np.ndarray:
        size = np.sqrt(self.scale) + 1e-150
        damped = self.hessian / size / size[:, None]
        damped.flat[:: len(size) + 1] += damping
        return cho_solve(cho_factor(damped, overwrite_a=True, check_finite=False), self.gradient / size) / size


class Equations(Protocol):
    @property
    def hessian(self) -> np.ndarray: ...

    @property
    def gradient(self) -> np.ndarray: ...

    def step(self, damping: float) -> np.ndarray: ...


class Point(Protocol):
    @property
    def loss(self) -> float: ...


P = TypeVar("P", bound=Point)


def minimise(
    point: P,
    linearise: Callable[[P], Equations],
    move: Callable[[P, np.ndarray], P | None],
    iterations: int,
    floor: float,
    tolerance: float,
    damping: float = 1e-4,
) -> P:
    """Descend until two steps in a row each gain less than `tolerance` of `loss + floor`. `move` may refuse a step."""
    slow = 0
    for _ in range(iterations):
        if out_of_time():
            break
        normal = linearise(point)
        if not (np.isfinite(normal.hessian).all() and np.isfinite(normal.gradient).all()):
            break
        for _ in range(8):
            try:
                trial = move(point, normal.step(damping))
            except LinAlgError:
                trial = None
            if trial is not None and trial.loss < point.loss:
                break
            damping *= 8
        else:
            break
        gain = (point.loss - trial.loss) / (point.loss + floor)
        point, damping = trial, max(damping / 6, 1e-12)
        slow = slow + 1 if gain < tolerance else 0
        if slow == 2:
            break
    return point
