"""Hands in the picture: one that touches the system, one that stays at the edge, and an object that is held still."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from flare.data.camera.pictures import at_the_edge, coloured, distance, on_border, picked, threshold_of
from flare.data.storage import blocks

_SIDE = 64
# A hand covers at least this share of the frame, and is thicker than a string.
_HAND = 0.01
# What reaches in more often than this, or for more than this share of the clip, is part of the system.
_MOST_VISITS, _LONGEST_STAY = 3, 0.4
# Frames that go with a visit on either side, as fingers come first and leave last.
_LINGER = 2
# An object is at rest while it is within this share of its range.
_AT_REST = 0.02


class Hands(NamedTuple):
    """The frames (T,) in which something reaches into the motion, and the pixels where it stays at the edge."""

    touching: np.ndarray
    edge: np.ndarray


def find_hands(frames: np.ndarray) -> Hands:
    """What differs from the median frame and is joined to the frame's border, as an arm is."""
    stride = max(1, round(np.sqrt(frames.shape[1] * frames.shape[2]) / _SIDE))
    small = coloured(frames)[:, ::stride, ::stride]
    some = small[picked(len(small), 100)]
    background = np.median(some, 0)
    threshold = threshold_of(distance(some, background))
    changed = np.concatenate([distance(small[block], background) > threshold for block in blocks(small)])
    thick = ndimage.binary_dilation(ndimage.binary_erosion(changed, np.ones((1, 3, 3))), np.ones((1, 3, 3)))
    edge = at_the_edge(thick.any(0))
    reaching = np.zeros(len(frames), bool)
    for block in blocks(thick):
        labels = ndimage.label(thick[block] & ~edge, np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)]))[0]
        reaching[block] = np.isin(labels, on_border(labels)).mean((1, 2)) > _HAND
    touching = ndimage.binary_dilation(reaching, iterations=_LINGER)
    if ndimage.label(touching)[1] > _MOST_VISITS or touching.mean() > _LONGEST_STAY:
        touching[:] = False
    edge = ndimage.binary_dilation(edge, iterations=2) if edge.mean() > _HAND / 2 else np.zeros_like(edge)
    return Hands(touching, edge.repeat(stride, 0).repeat(stride, 1)[: frames.shape[1], : frames.shape[2]])


def held(places: np.ndarray) -> int:
    """The frames for which objects (T, K, 2) rest before they are let go. A turning point is too brief to count."""
    away = np.abs(places - places[0]).max((1, 2))
    rest, under_way = (int(np.argmax(away > share * away.max())) for share in (_AT_REST, 0.5))
    return rest if rest > max(under_way - rest, 2 * _LINGER) else 0
