"""The modes of a linear system, and tables of them."""

import math
from collections.abc import Sequence
from typing import NamedTuple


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
