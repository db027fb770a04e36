"""Observation maps: drawn at random, or read from a file."""

from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile

from flare import FlareError

CHANNELS = 64


def read_map(path: str, **shapes: tuple[int, ...]) -> list[np.ndarray]:
    """The named arrays of an `.npz` file. Each has one row for each channel, of the given shape."""
    wanted = " and ".join(f"{key} ({', '.join(['n', *map(str, shape)])})" for key, shape in shapes.items())
    advice = f"observation_map must be an .npz file with the finite arrays {wanted}."
    try:
        with open(path, "rb") as file, NpzFile(file) as archive:
            arrays = [np.asarray(archive[key]).astype(float, casting="same_kind") for key in shapes]
    except (OSError, BadZipFile, KeyError, TypeError, ValueError) as error:
        raise FlareError(f"Cannot read the map {path}: {error}. {advice}") from error
    rows = arrays[0].shape[:1] or (1,)
    for (key, shape), array in zip(shapes.items(), arrays, strict=True):
        if array.shape != rows + shape or not array.size or not np.isfinite(array).all():
            raise FlareError(f"The array {key} of shape {array.shape} in {path} does not fit. {advice}")
    return arrays


def linear_weights(rng: np.random.Generator, states: int, weak: float) -> np.ndarray:
    """Standard normal weights (channels, states). A row whose norm is below `weak` gets a second draw added."""
    weights = rng.standard_normal((CHANNELS, states))
    return weights + (np.linalg.norm(weights, axis=1, keepdims=True) < weak) * rng.normal(0, 0.8, weights.shape)
