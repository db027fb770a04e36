"""How the images of a clip become frames. A model keeps this, so that later clips are read in the same way."""

import base64
import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flare.data.camera.faults import Fault
from flare.data.camera.light import Lamp, Meter
from flare.data.camera.pictures import resized
from flare.data.camera.shake import Aligner


@dataclass(frozen=True, eq=False)
class Scene:
    """What a still camera was looking at.

    Attributes:
        native: The height and the width of the clip, in pixels.
        box: The part that is kept: left, top, width and height in those pixels.
        size: The height and the width to which it is reduced.
        reference: A small picture of the whole background, in bytes. Its last plane is the trust that alignment has
            in each pixel. It is stored only if there is shake or flicker.
        shaken: Whether the images are aligned with the reference.
        lamp: How the light changes, if it does.
        faults: What was found. It is not stored.
    """

    native: tuple[int, ...]
    box: tuple[int, ...]
    size: tuple[int, ...]
    reference: np.ndarray | None = None
    shaken: bool = False
    lamp: Lamp | None = None
    faults: list[Fault] = field(default_factory=list)

    @property
    def pixel(self) -> float:
        """The clip's pixels for each of a frame's."""
        return self.box[2] / self.size[1]

    def fits(self, native: tuple[int, ...]) -> bool:
        """Whether images of this height and width can show the same view: their proportions are the same."""
        return abs(native[0] * self.native[1] / (native[1] * self.native[0]) - 1) < 0.02

    def frame(self, image: np.ndarray) -> np.ndarray:
        """An image as it was decoded, aligned, cropped, reduced and evenly lit: (height, width, colours)."""
        part = tuple(side / whole for side, whole in zip(self.box, self.native[::-1] * 2, strict=True))
        small = resized(image, self._background.shape[:2]) if self.shaken or self.lamp else image
        if self.shaken:
            frame = self._aligned(image, part, self._aligner(small.mean(2)))
        else:
            left, top, width, height = np.round(np.multiply(part, image.shape[1::-1] * 2)).astype(int)
            frame = resized(image[top : top + height, left : left + width], self.size)
        if self.lamp:
            small = small if small.shape[2] == self._background.shape[2] else small.mean(2, keepdims=True)
            frame = self.lamp.steadied(frame, self._meter(small), part).clip(0, 1)
        return frame

    def text(self) -> str:
        """As JSON, which `of` reads."""
        stored = {name: getattr(self, name) for name in ("native", "box", "size", "shaken", "lamp")}
        if self.reference is not None and (self.shaken or self.lamp):
            stored["reference"] = [self.reference.shape, base64.b64encode(self.reference.tobytes()).decode()]
        return json.dumps(stored, default=lambda number: number.item())

    @classmethod
    def of(cls, text: str) -> "Scene":
        stored, reference = json.loads(text), None
        if "reference" in stored:
            shape, data = stored["reference"]
            reference = np.frombuffer(base64.b64decode(data), np.uint8).reshape(shape)
        native, box, size = (tuple(stored[name]) for name in ("native", "box", "size"))
        return cls(native, box, size, reference, stored["shaken"], stored["lamp"] and Lamp(*stored["lamp"]))

    def _aligned(self, image: np.ndarray, part: tuple[float, ...], pose: np.ndarray) -> np.ndarray:
        """The whole image is reduced to the frame's scale first, as it is slow to resample at its own."""
        whole = round(self.size[0] / part[3]), round(self.size[1] / part[2])
        right, down = pose[:2] * whole[1] / self._background.shape[1]
        x, y, roll = (part[0] - 0.5) * whole[1], (part[1] - 0.5) * whole[0], pose[2]
        across = (1, -roll, whole[1] / 2 + x - roll * y + right)
        return resized(image, whole, (*across, roll, 1, whole[0] / 2 + y + roll * x + down, *self.size))

    @cached_property
    def _background(self) -> np.ndarray:
        assert self.reference is not None
        return self.reference[..., :-1] / np.float32(255)

    @cached_property
    def _aligner(self) -> Aligner:
        assert self.reference is not None
        return Aligner(self._background.mean(2), self.reference[..., -1] / 255)

    @cached_property
    def _meter(self) -> Meter:
        return Meter(self._background)
