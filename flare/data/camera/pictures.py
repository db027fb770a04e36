"""Resampling single images, and telling change from noise. Frames here are (..., height, width, colours) in [0, 1]."""

from collections.abc import Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

LEVEL = 1 / 255
# A change counts from this share of the strongest contrast on. Above `_PLAIN` it counts whatever else is in view,
# and below `_ABOVE_NOISE` times the noise never.
_SHARE_OF_CONTRAST, _PLAIN, _ABOVE_NOISE = 0.25, 0.12, 4.0
# The outer band of a frame, as a share of each side, and how much of a region lies there if it is "at the edge".
_BAND, _IN_BAND = 0.25, 0.8
# Something moves if it shows in this share of the frames.
_BUSY = 0.15
# The pixels by which a still edge may seem to move.
_EDGE_SLACK = 0.4


def resized(image: np.ndarray, size: Sequence[int], warp: Sequence[float] | None = None) -> np.ndarray:
    """An image as it was decoded, as a frame of `size` (height, width), by averaging over areas.

    With `warp`, that frame is then sampled at `(a x + b y + c, d x + e y + f)` on a grid of `(height, width)`, for the
    eight numbers in this order. Beyond its edges it goes on as at the edge.
    """
    white = {"uint8": 255, "float32": 1}.get(image.dtype.name, 65535)
    image = image if white == 255 else image.astype(np.float32)
    if tuple(size) != image.shape[:2]:
        image = np.asarray(Image.fromarray(image).resize((size[1], size[0]), Image.Resampling.BOX))
    if warp is not None:
        a, b, c, d, e, f, height, width = warp
        pad = max(size) // 8 + 2
        padded = Image.fromarray(np.pad(image, [(pad, pad), (pad, pad), (0, 0)][: image.ndim], mode="edge"))
        matrix = (a, b, c + pad, d, e, f + pad)
        shape = (int(width), int(height))
        image = np.asarray(padded.transform(shape, Image.Transform.AFFINE, matrix, Image.Resampling.BICUBIC))
    return np.atleast_3d(image).astype(np.float32) / white


def coloured(frames: np.ndarray) -> np.ndarray:
    """Frames (T, height, width) or (T, height, width, 3), with an axis of colours in either case."""
    return frames if frames.ndim == 4 else frames[..., None]


def picked(count: int, most: int) -> np.ndarray:
    """At most `most` indices below `count`: one at random from each equal part, so that no period aliases."""
    if count <= most:
        return np.arange(count)
    edges = np.linspace(0, count, most + 1).astype(int)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def distance(frames: np.ndarray, background: np.ndarray) -> np.ndarray:
    """How far each pixel is from the background: the RMS over its colours."""
    difference = frames - background
    return np.sqrt(np.einsum("...c,...c->...", difference, difference) / difference.shape[-1])


def noise_of(distances: np.ndarray) -> float:
    """The standard deviation of a pixel in which nothing happens, from `distance`s to the median frame."""
    return float(1.3 * np.median(distances.reshape(-1)[:: 1 + 2 * (distances.size // 400_000)]))


def threshold_of(distances: np.ndarray) -> float:
    """The `distance` (T, height, width) from which a pixel shows something else than the background."""
    contrast = float(np.quantile(distances.max((1, 2)), 0.75))
    return max(min(_SHARE_OF_CONTRAST * contrast, _PLAIN), _ABOVE_NOISE * noise_of(distances), 2 * LEVEL)


def slopes(grey: np.ndarray) -> np.ndarray:
    """The steepest change of brightness, for each pixel, in or next to it."""
    return ndimage.maximum_filter(ndimage.morphological_gradient(grey, 3) / 2, 3)


def reaching_in(masks: np.ndarray) -> np.ndarray:
    """The patches of each mask (T, height, width) that are joined to the frame's border, as an arm is."""
    labels = ndimage.label(masks, np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)]))[0]
    return masks & np.isin(labels, np.union1d(labels[:, [0, -1]], labels[..., [0, -1]]))


def changes(frames: np.ndarray, background: np.ndarray) -> np.ndarray:
    """The `distance` after a blur against noise, less what alignment and compression leave along sharp edges."""
    blurred = distance(ndimage.uniform_filter(frames - background, (1, 3, 3, 1)), np.zeros(1, np.float32))
    allowed = _EDGE_SLACK * slopes(background.mean(2))
    return blurred / (1 + allowed / (_ABOVE_NOISE * noise_of(blurred) + 2 * LEVEL))


def at_the_edge(changed: np.ndarray) -> np.ndarray:
    """From `changes` (T, height, width), the regions that reach in from outside and stay there, as a hand in a corner.

    There are none unless something else moves, however faintly.
    """
    swept = ndimage.binary_dilation((changed > threshold_of(changed)).any(0))
    labels, count = ndimage.label(swept, np.ones((3, 3)))
    outer = np.ones(swept.shape, bool)
    outer[tuple(slice(round(_BAND * side), side - round(_BAND * side)) for side in swept.shape)] = False
    sizes, outside = (np.bincount(labels[mask], minlength=count + 1) for mask in (swept, swept & outer))
    edge = reaching_in(swept[None])[0] & (outside >= _IN_BAND * sizes)[labels]
    thick = np.isin(labels, labels[ndimage.binary_erosion(edge, iterations=3)])
    edge = ndimage.binary_dilation(thick, iterations=2)
    rest = np.where(edge, changed.dtype.type(noise_of(changed)), changed)
    busy = ((rest > threshold_of(rest)) & ~outer).sum((1, 2)) > 2
    return edge & (busy.mean() > _BUSY)
