"""What compression leaves of a flickering lamp, after the light has been divided out.

A codec skips changes of a grey level or two. So its frames follow the lamp only in part, and block by block, and
dividing by the measured light leaves patterns that come and go with the lamp, or stay until the next key frame.
"""

import numpy as np
from scipy import ndimage

from flare.data.camera.pictures import LEVEL, coloured
from flare.data.storage import allocate, blocks

_EXAMINED = 40
# A pattern is the codec's if it nowhere exceeds this RMS, or the second one while it lights the whole picture alike.
_SKIPPED, _SKIPPED_LIGHT = 1.25 * LEVEL, 3 * LEVEL
# A pattern lights the whole picture if its mean is this share of its RMS.
_ALIKE = 0.6


def find_traces(frames: np.ndarray) -> np.ndarray:
    """The POD modes (modes, values) of some frames that are such traces. There are none unless something else moves."""
    changes = (frames - frames.mean(0)).reshape(len(frames), -1)
    courses = np.linalg.eigh(changes @ changes.T)[1][:, ::-1][:, : min(_EXAMINED, len(frames) // 2)]
    patterns = courses.T @ changes / np.sqrt(len(frames))
    sizes = np.linalg.norm(patterns, axis=1)
    blurred = ndimage.gaussian_filter(patterns.reshape(-1, *frames.shape[1:]), (0, 2, 2, 0))
    peaks = np.abs(blurred).max((1, 2, 3))
    alike = np.abs(patterns.sum(1)) > _ALIKE * sizes * np.sqrt(patterns.shape[1])
    traces = peaks < np.where(alike, _SKIPPED_LIGHT, _SKIPPED)
    if traces.all():
        return patterns[:0]
    traces &= sizes > 1e-4 * sizes[0]
    return patterns[traces] / sizes[traces, None]


def without_traces(frames: np.ndarray, traces: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """`frames` without their departure from the `usual` frame along `traces`."""
    cleaned = allocate(frames.shape)
    for block in blocks(frames):
        changes = (coloured(frames[block]) - usual).reshape(block.stop - block.start, -1)
        cleaned[block] = frames[block] - (changes @ traces.T @ traces).reshape(-1, *frames.shape[1:])
    return cleaned
