"""What the user says about how to read files."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from flare.data.readers.units import checked_time_unit
from flare.errors import FlareError

if TYPE_CHECKING:
    from flare.data.camera.scene import Scene
    from flare.data.fields.field import Field

_SLACK = 1e-9  # Seconds. A stamp that misses `start` or `end` by rounding still counts.


class Box(NamedTuple):
    """A rectangle of a frame, in the file's own pixels, counted from the top left corner."""

    left: int
    top: int
    width: int
    height: int

    def cut(self, image: np.ndarray, origin: str) -> np.ndarray:
        """This part of an image of shape (height, width, ...)."""
        if self.left + self.width > image.shape[1] or self.top + self.height > image.shape[0]:
            raise FlareError(
                f"{origin}: --crop {','.join(map(str, self))} reaches beyond its frames, which are {image.shape[1]} "
                f"pixels wide and {image.shape[0]} high. Give LEFT,TOP,WIDTH,HEIGHT."
            )
        return image[self.top : self.top + self.height, self.left : self.left + self.width]


@dataclass(frozen=True)
class Options:
    """The reading options of `flare.data.read.read`. `history` and `shape` are set when reading for a fitted model."""

    time: str | None = None
    rate: float | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    history: int | None = None
    shape: tuple[int, ...] | None = None
    crop: str | Sequence[int] | None = None
    start: float | None = None
    end: float | None = None
    time_unit: str | None = None
    year_first: bool | None = None
    channels: tuple[str, ...] = ()  # Names or patterns of all the channels that are wanted, where that is known.
    scene: "Scene | None" = None  # How the clips of a model were read.
    holes: bool = False  # Whether responses that were not measured stay missing.
    some: bool = False  # Whether a file may lack responses of the model.
    time_axis: int | None = None
    inputs: tuple[str, ...] = ()  # Names or patterns of the inputs, where they are known.
    field: "Field | None" = None  # That of a model.

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < np.inf:
            raise FlareError(f"The rate must be a positive number of samples per second, not {self.rate}.")
        if self.decimal not in (None, ".", ","):
            raise FlareError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.history is not None and self.history < 1:
            raise FlareError(f"The history must be at least one sample, not {self.history}.")
        if not self.window[0] < self.window[1]:
            raise FlareError(f"--start must come before --end, but they are {self.start} and {self.end}.")
        _box(self.crop)
        checked_time_unit(self.time_unit or "s")

    @property
    def unit(self) -> str:
        """`time_unit` in its short spelling."""
        return checked_time_unit(self.time_unit or "s")

    @property
    def box(self) -> Box | None:
        """The part of each frame that `crop` asks for; None if it is not given, or is `none`."""
        return _box(self.crop)

    @property
    def window(self) -> tuple[float, float]:
        """The first and the last time that is wanted."""
        return -math.inf if self.start is None else self.start, math.inf if self.end is None else self.end

    def wants(self, t: np.ndarray | float) -> np.ndarray:
        """Which times lie from `start` to `end`."""
        return np.logical_and(t >= self.window[0] - _SLACK, t <= self.window[1] + _SLACK)

    def outside(self, origin: str, first: float, last: float) -> FlareError:
        """The error for a file that has no sample from `start` to `end`."""
        return FlareError(
            f"{origin} runs from t = {first:.10g} to {last:.10g}, so --start and --end leave nothing of it. "
            "Give them in seconds, within that range."
        )


def _box(crop: str | Sequence[int] | None) -> Box | None:
    if crop is None or (isinstance(crop, str) and crop.lower() == "none"):
        return None
    text = crop if isinstance(crop, str) else ",".join(map(str, np.ravel(crop)))
    sides = re.fullmatch(r"[\s(\[]*(\d+)[, ]+(\d+)[, ]+([1-9]\d*)[, ]+([1-9]\d*)[\s)\]]*", text)
    if sides is None:
        raise FlareError(f"--crop takes LEFT,TOP,WIDTH,HEIGHT in pixels, as in 40,0,320,240, or none; not {crop!r}.")
    return Box(*map(int, sides.groups()))
