"""The background behind objects that dwell in one place, as a pendulum does once it has come to rest."""

import numpy as np
from scipy import ndimage

from flare.data.camera.pictures import distance, picked, threshold_of

_UNLIKE_FRAMES, _MOST_FRAMES = 25, 100
# The frames in which a pixel must be uncovered for its colour to be known.
_FEWEST_VIEWS = 3


def backgrounds(frames: np.ndarray) -> list[np.ndarray]:
    """Two guesses from frames (T, height, width, colours).

    The first is the median of frames that are as unlike as can be, so that no place of an object counts twice. It
    fails where the object covers a pixel over half of its travel. The second takes, wherever things change, the
    colours that are most like those around that region.
    """
    flat = frames[:, ::2, ::2].reshape(len(frames), -1)
    gram = (flat := flat - flat.mean(0)) @ flat.T
    gaps = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram
    chosen = [int(gram.diagonal().argmax())]
    while len(chosen) < min(_UNLIKE_FRAMES, len(frames)):
        chosen.append(int(gaps[chosen].min(0).argmax()))
    unlike = frames[chosen]
    median = np.median(unlike, 0)
    distances = distance(unlike, median)
    swept = ndimage.binary_dilation((distances > threshold_of(distances)).any(0), iterations=2)
    if (swept := ndimage.binary_fill_holes(swept)).all():
        return [median]
    around = median[tuple(ndimage.distance_transform_edt(swept, return_distances=False, return_indices=True))]
    nearest = np.argsort(distance(unlike, ndimage.gaussian_filter(around, (2, 2, 0))), axis=0)[:_FEWEST_VIEWS]
    return [median, np.where(swept[..., None], np.median(np.take_along_axis(unlike, nearest[..., None], 0), 0), median)]


def uncovered(frames: np.ndarray, places: np.ndarray, radii: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """For each pixel, the median of the frames in which no object is near; `guess` where there are too few."""
    some = picked(len(frames), _MOST_FRAMES)
    rows, columns = np.ogrid[: frames.shape[1], : frames.shape[2]]
    x, y = np.moveaxis(places[some], 2, 0)[..., None, None]
    covered = ((columns - x) ** 2 + (rows - y) ** 2 < radii[:, None, None] ** 2).any(1)
    views = (~covered).sum(0)[None, ..., None]
    ranked = np.sort(np.where(covered[..., None], np.inf, frames[some]), axis=0)
    return np.where(views[0] >= _FEWEST_VIEWS, np.take_along_axis(ranked, views // 2, 0)[0], guess).astype(np.float32)
