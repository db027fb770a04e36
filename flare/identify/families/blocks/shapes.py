"""Functions in closed form that may stand in for a spline: how they are matched to one, and how they are written."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from flare.identify.families.blocks.kernel import (
    ABS,
    CLIP,
    CUBE,
    DEAD_ZONE,
    DRAG,
    RAMP,
    ROOT,
    SPLINE,
    SQUARE,
    TANH,
    closed_form,
)

NAMES = {
    SPLINE: ("a fitted function", "fitted functions"),
    ABS: ("an absolute value", "absolute values"),
    RAMP: ("a one-sided limit", "one-sided limits"),
    CLIP: ("a clip", "clips"),
    DEAD_ZONE: ("a dead zone", "dead zones"),
    ROOT: ("a root", "roots"),
    SQUARE: ("a square", "squares"),
    CUBE: ("a cubic", "cubics"),
    DRAG: ("a signed square", "signed squares"),
    TANH: ("a tanh", "tanh functions"),
}
# A shape is worth a fit if it misses the function by less than this share of what a straight line does.
_ALIKE = 0.5
# A straight line beside the shape costs more terms, so it must cut the miss by this factor.
_WORTH_A_LINE = 0.6
_POINTS, _CORNERS = 300, 25


class Match(NamedTuple):
    """A function as `gain * shape(scale * v + shift) + slope * v + level`, with the relative miss."""

    miss: float
    shape: int
    gain: float
    slope: float
    level: float
    scale: float
    shift: float


def points(v: np.ndarray) -> np.ndarray:
    """Sorted values that are spread as `v` is."""
    return np.quantile(v, (np.arange(_POINTS) + 0.5) / _POINTS)


def matches(v: np.ndarray, values: np.ndarray) -> list[Match]:
    """The shapes that are like the function with `values` at the sorted `v`, the likest first. A grid places each."""
    corners = np.linspace(v[0], v[-1], _CORNERS + 2)[1:-1]
    beyond = v[0] - np.ptp(v) * np.array([0.0, 0.05, 0.2]), v[-1] + np.ptp(v) * np.array([0.0, 0.05, 0.2])
    one = [(1.0, -corner) for corner in corners]
    two = [(2 / (high - low), (low + high) / (low - high)) for low, high in combinations(corners, 2)]
    sided = one + [(-1.0, corner) for corner in corners]
    roots = [(1.0, -end) for end in beyond[0]] + [(-1.0, end) for end in beyond[1]]
    wide = [(1.0, -corner) for corner in np.concatenate([corners, *beyond])]
    grids = {ABS: one, RAMP: sided, CLIP: two, DEAD_ZONE: two, ROOT: sided + roots}
    grids |= {SQUARE: wide, CUBE: wide, DRAG: wide, TANH: two}
    line = np.column_stack([np.ones_like(v), v])
    curved = np.linalg.norm(values - line @ np.linalg.lstsq(line, values)[0]) + 1e-300
    found = []
    for shape, grid in grids.items():
        scales, shifts = np.array(grid).T
        columns = closed_form(shape, (v[:, None] * scales + shifts).ravel()).reshape(len(v), -1)
        variants = []
        for base in (line[:, :1], line):
            both = np.column_stack([columns, values])
            weights = np.linalg.lstsq(base, both)[0]
            rest = both - base @ weights
            gains = rest[:, -1] @ rest[:, :-1] / ((rest[:, :-1] ** 2).sum(0) + 1e-12)
            misses = np.linalg.norm(rest[:, -1:] - gains * rest[:, :-1], axis=0) / curved
            at = misses.argmin()
            level, slope = np.append(weights[:, -1] - gains[at] * weights[:, at], 0.0)[:2]
            variants.append(Match(misses[at], shape, gains[at], slope, level, scales[at], shifts[at]))
        found.append(min(variants, key=_handicapped))
    return sorted((match for match in found if match.miss < _ALIKE), key=_handicapped)


def _handicapped(match: Match) -> float:
    # The grid is coarse, so small misses say little.
    return (match.miss + 0.02) / (_WORTH_A_LINE if match.slope else 1.0)


def combination(weights: dict[str, float]) -> str:
    """A weighted sum of expressions, in which "1" is the constant."""
    parts = [
        (" - " if weight < 0 else " + ")
        + (f"{abs(weight):.10g}" if name == "1" else name if abs(weight) == 1 else f"{abs(weight):.10g}*{name}")
        for name, weight in weights.items()
        if weight
    ]
    return "".join(parts).removeprefix(" + ").strip() or "0"


def written(shape: int, weights: dict[str, float], scale: float, shift: float) -> tuple[str, float, float]:
    """`shape(scale * s + shift)`, where `s` is the sum with `weights`, as `gain * term + level`. Gives those three."""
    s, off, sign = combination(weights), combination(weights | {"1": shift / scale}), np.sign(scale)
    low, high = sorted([(-1 - shift) / scale, (1 - shift) / scale])
    clip = f"min(max({s}, {low:.10g}), {high:.10g})"
    whole = combination({name: scale * weight for name, weight in weights.items()} | {"1": shift})
    rising = combination({name: sign * weight for name, weight in (weights | {"1": shift / scale}).items()})
    return {
        ABS: (f"abs({off})", abs(scale), 0.0),
        RAMP: (f"{'max' if scale > 0 else 'min'}({s}, {-shift / scale:.10g})", scale, shift),
        CLIP: (clip, scale, shift),
        DEAD_ZONE: (f"({s} - {clip})", scale, 0.0),
        ROOT: (f"sqrt(max({rising}, 0))", abs(scale) ** 0.5, 0.0),
        SQUARE: (f"({off})**2", scale**2, 0.0),
        CUBE: (f"({off})**3", scale**3, 0.0),
        DRAG: (f"({off})*abs({off})", scale * abs(scale), 0.0),
        TANH: (f"tanh({whole})", 1.0, 0.0),
    }[shape]
