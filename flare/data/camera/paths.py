"""The path that an object keeps to: a line or an arc, by Taubin's circle fit."""

from typing import NamedTuple

import numpy as np

# An object has one coordinate if it strays from the arc by less than this share of its motion along it (both RMS).
_ON_PATH = 0.1
# From this swing to either side, in radians, the pivot is well enough known to give the coordinate as an angle.
_WIDE_SWING = 0.35
_STRAIGHT = 1e-7


class Path(NamedTuple):
    """An object's entries in a `Tracker`, and the names of its coordinates."""

    origin: np.ndarray
    tangent: np.ndarray
    curvature: float
    unit: float
    free: bool
    names: tuple[str, ...]


def path_of(places: np.ndarray, size: float, pixel: float) -> Path:
    """The path through the `places` (T, 2) of an object of radius `size`.

    Coordinates grow to the right or upwards, in units of `pixel` or in radians. An object that reaches near its pivot
    gets no angle, as its centroid does not show where the pivot is.
    """
    mean = places.mean(0)
    centred = places - mean
    squares = (centred**2).sum(1)
    spread = np.sqrt(squares.mean()) + 1e-9
    table = np.column_stack([(squares - spread**2) / (2 * spread), centred])
    _, sizes, axes = np.linalg.svd(table, full_matrices=False)
    if sizes[-1] > _ON_PATH * spread * np.sqrt(len(places)):
        return Path(mean, np.array([1.0, 0.0]), _STRAIGHT, pixel, True, ("x", "y"))
    bend = np.copysign(max(abs(axes[-1, 0]) / (2 * spread), _STRAIGHT), axes[-1, 0])
    centre = -axes[-1, 1:] / (2 * bend)
    radius, inwards = np.sqrt(centre @ centre + spread**2), centre / (np.linalg.norm(centre) + 1e-300)
    tangent = np.array([inwards[1], -inwards[0]])
    level = abs(tangent[0]) >= abs(tangent[1])
    sign = np.sign(tangent[0] if level else -tangent[1])
    wide = np.ptp(centred @ tangent) > 2 * radius * np.sin(_WIDE_SWING) and radius > 2 * size
    name = "angle" if wide else "x" if level else "y"
    origin = mean + centre - radius * inwards
    return Path(origin, sign * tangent, sign / radius, 1 / radius if wide else pixel, False, (name,))
