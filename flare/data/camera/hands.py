"""Hands in the picture: one that touches the system, one that stays at the edge, and an object that is held still."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from flare.data.camera.pictures import at_the_edge, changes, coloured, distance, picked, reaching_in, threshold_of
from flare.data.storage import blocks

_SIDE = 64
# A hand covers at least this share of the frame, differs from the background by this, and is thicker than a string.
_HAND, _BOLD = 0.01, 0.06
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
    edge = at_the_edge(changes(some, background))
    threshold, reaching = max(threshold_of(distance(some, background)), _BOLD), np.zeros(len(frames), bool)
    for block in blocks(small):
        thick = ndimage.binary_opening(distance(small[block], background) > threshold, np.ones((1, 3, 3)))
        reaching[block] = reaching_in(thick & ~edge).mean((1, 2)) > _HAND
    touching = ndimage.binary_dilation(reaching, iterations=_LINGER)
    if ndimage.label(touching)[1] > _MOST_VISITS or touching.mean() > _LONGEST_STAY:
        touching[:] = False
    return Hands(touching, edge.repeat(stride, 0).repeat(stride, 1)[: frames.shape[1], : frames.shape[2]])


def held(places: np.ndarray) -> int:
    """The frames for which objects (T, K, 2) rest before they are let go. A turning point is too brief to count."""
    away = np.abs(places - places[0]).max((1, 2))
    rest, under_way = (int(np.argmax(away > share * away.max())) for share in (_AT_REST, 0.5))
    return rest if rest > max(under_way - rest, 2 * _LINGER) else 0
