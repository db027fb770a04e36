"""Sensors that were zeroed anew for each recording.

A linear model with an intercept for each half of each recording shows them: the halves agree, the recordings differ,
and the difference is well beyond what the model misses, so that no nonlinearity can be its cause.
"""

import numpy as np

from flare.analysis.arx import Arx, standardised
from flare.data.trajectories import Trajectories

_LAGS, _FEWEST_PER_LAG = 16, 8
# The channels that are examined, and the samples of each recording.
_EXAMINED, _SAMPLES, _MOST_CHANNELS = 8, 4000, 2000
# Offsets must be this many times the difference between halves, and this many times the errors of a free run.
_CONSISTENT, _DOMINANT = 6.0, 2.0
# A smaller share of a channel's spread is not worth reading from each history.
_LEAST = 0.02


def has_offsets(data: Trajectories) -> bool:
    """Whether some response has an offset of its own in each recording."""
    usable = _lags(data) > 1 and len(data) > 2 and not data.is_video and data.shape[0] <= _MOST_CHANNELS
    # An input that is constant in each recording may be what moves their levels.
    if not usable or (np.max([np.ptp(u, axis=0) for u in data.u], axis=0) == 0).any() or not data.input_names:
        return False
    inputs = standardised([u[:_SAMPLES] for u in data.u])
    for channel in np.unique(np.linspace(0, data.shape[0] - 1, _EXAMINED).astype(int)):
        responses = standardised([x[:_SAMPLES, channel] for x in data.x])
        pairs = zip(responses, inputs, strict=True)
        halves = [half for y, u in pairs for half in zip(np.array_split(y, 2), np.array_split(u, 2), strict=True)]
        arx = Arx.fit(halves, _lags(data))
        levels = arx.levels.reshape(-1, 2)
        missed = np.concatenate([arx.misses(*half, piece) for piece, half in enumerate(halves)]).std()
        within = np.sqrt(np.mean(np.diff(levels) ** 2) / 2)
        if levels.mean(1).std() > max(_CONSISTENT * within, _DOMINANT * missed, _LEAST):
            return True
    return False


def offsets(data: Trajectories) -> np.ndarray:
    """(recordings, channels), in the user's units. Their mean cannot be told from the plant's own, and is zero."""
    inputs, found = standardised([u[:_SAMPLES] for u in data.u]), []
    for channel in range(data.shape[0]):
        columns = [x[:_SAMPLES, channel] for x in data.x]
        pieces = list(zip(standardised(columns), inputs, strict=True))
        arx = Arx.fit(pieces, _lags(data))
        levels = arx.levels + [arx.misses(*one, piece).mean() for piece, one in enumerate(pieces)]
        found.append(np.concatenate(columns).std() * (levels - levels.mean()))
    return np.transpose(found)


def _lags(data: Trajectories) -> int:
    return min(_LAGS, min(data.lengths) // 2 // _FEWEST_PER_LAG)
