"""Which axis of an array is time, from the evidence in its file."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from flare.data.clean import FEWEST
from flare.data.readers.names import matching
from flare.data.readers.options import Options
from flare.data.readers.table import TIME, Column
from flare.data.readers.workspace import clocks_in
from flare.errors import FlareError

Arrays = Mapping[str, Any]  # Each may still be in its file.

_CLOCK = re.compile(r"tt|t_?(span|vec|list|star|grid|eval|steps?|data)|time_?(vec|steps?|points)|t-coordinate", re.I)
AXIS = re.compile(r"(?:([xyz])\1?|lon(?:gitude)?|lat(?:itude)?|depth|r)(?:[_-]?(?:coord\w*|grid|star|vec|axis))?", re.I)
POINTS = re.compile(r"points|coord(inate)?s|nodes|vertices|xyz?|geometry|mesh_?points|x_star|x", re.I)
# A table of fewer channels than this, and so many times as many samples, is plainly one.
_PLAIN_CHANNELS, _PLAIN_RATIO = 100, 10


def is_vector(values: Any) -> bool:
    return 1 < values.size == max(values.shape, default=0)


def clock_of(arrays: Arrays, options: Options) -> str | None:
    """The name of the array of times."""
    if options.time in arrays:
        return options.time
    vectors = {name: np.asarray(one).ravel() for name, one in arrays.items() if is_vector(one)}
    others = [name for name, one in vectors.items() if _CLOCK.fullmatch(name) and (one[1:] > one[:-1]).all()]
    # A matrix named T is a temperature.
    plain = [name for name in arrays if TIME.fullmatch(name) and (name in vectors or name != "T")]
    return next(iter(clocks_in(vectors) or others or plain), None)


def inputs_among(arrays: Arrays, options: Options) -> list[str]:
    """The arrays that the user, or a fitted model, names as inputs."""
    columns = [Column(label, None, variable=name) for name in arrays for label in (name, f"{name}1")]
    return list(dict.fromkeys(one.variable for pattern in options.inputs for one in matching(columns, pattern)))


def places_among(arrays: Arrays) -> dict[str, Any]:
    """The arrays that are coordinates: by their names, their values, and a larger array that has their length."""

    def fits(length: int, size: int) -> bool:
        return any(length in one.shape and one.size > max(size, 3 * length) for one in arrays.values())

    found = {}
    for name, values in arrays.items():
        if is_vector(values) and AXIS.fullmatch(name) and fits(values.size, values.size):
            found[name] = np.asarray(values, float).ravel()
        elif (
            values.ndim == 2
            and 1 < min(values.shape) <= 3
            and POINTS.fullmatch(name)
            and fits(max(values.shape), values.size)
        ):
            found[name] = np.asarray(values if len(values) > 3 else values.T, float)
    return found


def samples_in(origin: str, arrays: Arrays, options: Options, notes: list[str]) -> int:
    """The number of samples: the length of the clock, or of an input, or the one axis that is not space."""
    name = max(arrays, key=lambda name: arrays[name].size)
    shape = arrays[name].shape
    if options.time_axis is not None:
        if not -len(shape) <= options.time_axis < len(shape):
            raise FlareError(f"{origin}: {name or 'the array'} has shape {shape}, so no axis {options.time_axis}.")
        return shape[options.time_axis]
    if clock := clock_of(arrays, options):
        return max(arrays[clock].shape) if is_vector(arrays[clock]) or len(shape) < 3 else arrays[clock].shape[-1]
    places = places_among(arrays)
    inputs = inputs_among(arrays, options) or [one for one in arrays if one == "u" != name]
    lengths = [max(arrays[one].shape) for one in inputs if one != name or is_vector(arrays[one])]
    if lengths and (options.history or max(lengths) in shape):
        return max(lengths)
    free = list(shape)
    known = options.shape if options.shape and np.prod(options.shape) > 1 else ()
    for length in (*known, *map(len, places.values())):
        if length in free and len(free) > 1:
            free.remove(length)
    vectors = {one.size for key, one in arrays.items() if is_vector(one) and key not in places}
    for candidates in (free, [side for side in free if side in vectors], [side for side in free if side >= FEWEST]):
        if len(set(candidates)) == 1:
            return candidates[0]
    if max(free) < FEWEST:
        return max(free)  # It is refused later, as too short.
    by_rows = name in ("", "x", "y", "arr_0") and shape[0] == max(shape)
    if len(shape) == 2 and (by_rows or (min(shape) < _PLAIN_CHANNELS and max(shape) >= _PLAIN_RATIO * min(shape))):
        notes.append(
            f"{origin}: nothing says which axis of {shape} is time, so it was read as {max(shape)} samples. "
            f"If that is wrong, give --time-axis {int(shape[0] >= shape[1])}."
        )
        return max(shape)
    raise ambiguous(origin, name, shape)


def ambiguous(origin: str, name: str, shape: tuple[int, ...]) -> FlareError:
    return FlareError(
        f"{origin}: {name or 'the array'} has shape {shape}, and nothing says which axis is time. Give --time-axis 0 "
        "if it is the first, or --time-axis -1 if it is the last."
    )
