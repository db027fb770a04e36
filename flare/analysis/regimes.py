"""Where the plant may have changed within a log: a linear model of either side then fails on the other.

A nonlinear plant that is driven into another range looks the same, so this only says where to look.
"""

import numpy as np

from flare.analysis.arx import Arx, regressors, standardised
from flare.data.trajectories import Trajectories

_LAGS, _CUTS, _LONGEST = 12, 40, 200_000
# Each regime has at least this share of the log, and this many samples for each weight of the linear model.
_LEAST_SHARE, _PER_WEIGHT = 0.06, 4
# Each side's model must err this many times as much on the other side as that side's own.
_CLEAR = 3.0
_COMPONENTS = 2


def suspected_change(data: Trajectories) -> int | None:
    """The first sample of a later regime in a single recording without holes, if there seems to be one."""
    if len(data) > 1 or data.is_video or not data.input_names or data.lengths[0] > _LONGEST:
        return None
    (x,), (u,) = standardised(data.x), standardised(data.u)
    shortest = max(int(_LEAST_SHARE * len(x)), _PER_WEIGHT * (_LAGS + 1) * (1 + u.shape[1]))
    if len(x) < 3 * shortest:
        return None
    axes = np.linalg.svd(x[:: 1 + len(x) // 1000], full_matrices=False).Vh[:_COMPONENTS]
    return next(filter(None, (_change(standardised([x @ axis])[0], u, shortest) for axis in axes)), None)


def _change(y: np.ndarray, u: np.ndarray, shortest: int) -> int | None:
    cut = _chow(y, u, shortest)
    for _ in range(2):
        sides = [(y[part], u[part]) for part in (slice(cut), slice(cut, None))]
        early, late = (np.pad(Arx.fit([side], _LAGS).misses(y, u) ** 2, (_LAGS, 0)) for side in sides)
        cut = shortest + int(np.cumsum(early - late)[shortest:-shortest].argmin())
    # The medians pass over the transient after the change.
    before, after = (np.median([early[part], late[part]], axis=1) for part in (slice(cut), slice(cut, None)))
    return cut if before[1] > _CLEAR**2 * before[0] and after[0] > _CLEAR**2 * after[1] else None


def _chow(y: np.ndarray, u: np.ndarray, shortest: int) -> int:
    """The cut at which two regressions leave least, as in Chow's test."""
    table = np.column_stack([regressors(y, u, _LAGS), np.ones(len(y) - _LAGS), y[_LAGS:]])
    cuts = np.linspace(shortest, len(y) - shortest, _CUTS).astype(int)
    grams = np.cumsum([part.T @ part for part in np.split(table, cuts - _LAGS)], axis=0)
    ridge = 1e-9 * len(y) * np.eye(table.shape[1])
    left = sum(1 / np.linalg.inv(side + ridge)[:, -1, -1] for side in (grams[:-1], grams[-1] - grams[:-1]))
    return int(cuts[np.argmin(left)])
