"""The inputs of segments after their dead times, which reach back into the recordings, and the slopes of that."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from flare.dynamics.forcing import Interpolation, delay_taps
from flare.identify.segments import Segments

# Within one sample the taps are cubics in the dead time, which four places fix.
_PLACES = np.array([0.2, 0.4, 0.6, 0.8])


def late_inputs(segments: Segments, lags: Sequence[float], interpolation: Interpolation) -> np.ndarray:
    """(segments, length, inputs), each later by its lag in samples. It is constant before its recording begins."""
    if not any(lags):
        return segments.u
    return np.dstack([_filtered(segments, at, delay_taps(lag, interpolation)) for at, lag in enumerate(lags)])


def delay_slope(segments: Segments, column: int, lag: float, interpolation: Interpolation) -> np.ndarray:
    """(segments, length), the derivative of one late input by its lag. At a whole lag, that towards longer ones."""
    whole = math.floor(lag)
    taps = [delay_taps(whole + place, interpolation) for place in _PLACES]
    cubics = np.linalg.solve(np.vander(_PLACES - (lag - whole), increasing=True), [[*one.values()] for one in taps])
    return _filtered(segments, column, dict(zip(taps[0], cubics[1], strict=True)))


def _filtered(segments: Segments, column: int, taps: Mapping[int, float]) -> np.ndarray:
    assert segments.source
    samples = np.arange(segments.length)[:, None] - np.array(list(taps))
    weights = np.array(list(taps.values()))
    return np.array(
        [segments.source[at][1][np.maximum(first + samples, 0), column] @ weights for at, first in segments.places]
    )
