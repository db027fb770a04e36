"""How much each response counts in a fit."""

import re
from collections.abc import Sequence

import numpy as np

from flare.errors import FlareError, suggest

WEIGHTINGS = ("auto", "channel", "field")
# A few sensors of one kind keep their relative sizes, but none counts for less than this share of the largest.
_LEAST_WEIGHT = 0.05
# Beyond this ratio of sizes, a few channels must be in unrelated units whatever their names.
_UNRELATED = 1e4
# Fewer channels than this whose names are only numbers are more likely a system's states than samples of a field.
_LEAST_FIELD = 8
# This many channels of one kind are the nodes of a field, in whatever order they come.
_SURELY_FIELD = 64
# The sizes of a field's nodes leave no gap of this ratio, unless it holds two quantities.
_GAP = 100.0
# Words that say nothing of what a channel measures.
_EMPTY_WORDS = {"x", "y", "z", "ch", "chan", "channel", "col", "column", "out", "output", "response", "sensor", "var"}


def channel_scales(spread: np.ndarray, mean: np.ndarray, names: Sequence[str], weighting: str) -> np.ndarray:
    """What each flattened response is divided by.

    Args:
        spread: The standard deviation of each.
        mean: The mean of each.
        names: Their names. Pixels have none.
        weighting: `channel` lets all count alike, and `field` keeps their relative sizes. `auto` keeps the relative
            sizes within each kind of sensor, and lets the kinds count alike.
    """
    if weighting not in WEIGHTINGS:
        raise FlareError(f"Unknown weighting {weighting!r}. {suggest(weighting, WEIGHTINGS)}")
    moving = (spread > 2e-7 * np.abs(mean)) & (spread > 1e-14 * spread.max())
    if not moving.any():
        raise FlareError("Every response is constant, so there is nothing to model. Check which columns are responses.")
    if not names and weighting != "channel":
        return np.full_like(spread, spread[moving].max())
    scales = np.where(moving, spread, np.maximum(spread[moving].max(), np.abs(mean)))
    for kind in {"channel": [], "field": [list(range(len(spread)))], "auto": _kinds(names)}[weighting]:
        members = np.array(kind)[moving[kind]]
        sizes = spread[members]
        if _are_nodes(sizes):
            scales[members] = sizes.max() if weighting == "field" else _largest_of_quantity(sizes)
        elif len(sizes) and (weighting == "field" or sizes.max() <= _UNRELATED * sizes.min()):
            scales[members] = np.minimum(sizes.max(), sizes / _LEAST_WEIGHT)
    return scales


def _are_nodes(sizes: np.ndarray) -> bool:
    """Whether channels sample a field: they are many, or their sizes change smoothly from one to the next."""
    if len(sizes) < _LEAST_FIELD:
        return False
    levels = np.log(sizes)
    return bool(len(sizes) >= _SURELY_FIELD or np.median(np.abs(np.diff(levels, 2))) < levels.std() / 2)


def _largest_of_quantity(sizes: np.ndarray) -> np.ndarray:
    """For each node, the largest size in its quantity. A second quantity is a large, compact group below a gap."""
    ranked = np.sort(sizes)
    fewest = len(ranked) // 4
    for below in np.flatnonzero(ranked[1:] > _GAP * ranked[:-1]):
        if fewest <= below + 1 <= len(ranked) - fewest and ranked[below] < _GAP * ranked[below // 2]:
            return np.where(sizes <= ranked[below], ranked[below], ranked[-1])
    return np.full_like(sizes, ranked[-1])


def _kinds(names: Sequence[str]) -> list[list[int]]:
    """The channels of each kind: those with one unit in brackets, or whose names differ only in numbers and axes."""
    kinds: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        unit = re.search(r"[(\[]\s*([^\d\s()\[\]][^()\[\]]*)[)\]]\s*$", name)
        words = [word for word in re.findall(r"[^\W\d_]+", name.lower()) if word not in _EMPTY_WORDS]
        kinds.setdefault(f"({unit[1]})" if unit else " ".join(words), []).append(index)
    return [members for kind, members in kinds.items() if kind or len(members) >= _LEAST_FIELD]
