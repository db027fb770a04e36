"""The modes of a linear system, and tables of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Mode(NamedTuple):
    """A real eigenvalue, or the upper one of a complex pair. Time is in the data's unit."""

    eigenvalue: complex

    @property
    def frequency(self) -> float | None:
        """The undamped natural frequency, in cycles per unit of time. None if the mode does not oscillate."""
        return abs(self.eigenvalue) / math.tau if self.eigenvalue.imag else None

    @property
    def damping_ratio(self) -> float | None:
        return -self.eigenvalue.real / abs(self.eigenvalue) if self.eigenvalue.imag else None

    @property
    def time_constant(self) -> float:
        """The time in which the mode shrinks by a factor of e. It is negative for one that grows."""
        return -1 / self.eigenvalue.real if self.eigenvalue.real else math.inf


def modes_of(matrix: np.ndarray, dt: float) -> list[Mode]:
    """The modes of `x' = matrix @ x`, slowest first. Parts of an eigenvalue at the level of rounding become zero."""
    values = np.linalg.eigvals(matrix)
    rounding = 1e-10 * max(np.abs(values).max(), 1e-3 / dt)
    real, imag = (np.where(np.abs(part) < rounding, 0.0, part) for part in (values.real, values.imag))
    return [Mode(complex(value)) for value in sorted((real + 1j * imag)[imag >= 0], key=abs)]


def stability(modes: Sequence[Mode]) -> str:
    """`stable`, `unstable`, or `marginal` where a linearisation cannot tell."""
    growth = max(mode.eigenvalue.real for mode in modes)
    return "stable" if growth < 0 else "unstable" if growth > 0 else "marginal"


MODE_HEADINGS = ("frequency", "damping ratio", "time constant")


def mode_cells(mode: Mode) -> list[str]:
    """The text under `MODE_HEADINGS`."""
    return [
        "-" if one is None else f"{one + 0:.5g}" for one in (mode.frequency, mode.damping_ratio, mode.time_constant)
    ]


def columns(cells: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """The lines of a table whose first `left` columns are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    sides = "<" * left + ">" * len(widths)
    return ["  ".join(map("{:{}{}}".format, row, sides, widths)).rstrip() for row in cells]
