"""Flicker and changes of exposure: one number for each frame and colour, and a smooth pattern over the frame."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from flare.data.camera.faults import Fault
from flare.data.camera.pictures import distance, noise_of, picked

# Darker pixels say little of the light, and brighter ones are clipped. Where fewer than `_LIT` are between, all count.
_DARK, _CLIPPED, _LIT = 0.08, 0.97, 0.15
_POINTS = 2000
# The light is corrected if its standard deviation is this share of its level, or it makes this share of all variance.
_NOTICEABLE, _DOMINANT = 0.005, 0.1
# Most pixels follow a lamp with this correlation. In dark scenes the lit part may be what moves, so it takes more.
_FOLLOWING = (0.7, 0.97)
# Something besides the light moves if some place varies by this many times the noise, and this share of the flicker.
_MOVES, _LEFT_OVER = 3.0, 0.25
_ADVICE = "Film in daylight or under a steady lamp, with the exposure locked."


class Lamp(NamedTuple):
    """A frame under the light `change` is `steady * (1 + change * gain) + change * offset`.

    `gain` and `offset` each hold the six coefficients of a quadratic in the place within the whole frame.
    """

    gain: list[float]
    offset: list[float]

    def steadied(self, frame: np.ndarray, change: np.ndarray, part: tuple[float, ...] = (0, 0, 1, 1)) -> np.ndarray:
        """`frame` under the usual light. It shows this `part` of the whole: left, top, width and height, as shares."""
        gain, offset = (_quadratics(frame.shape[:2], part) @ np.array(one, np.float32) for one in self)
        return (frame - change * offset[..., None]) / np.maximum(1 + change * gain[..., None], 0.1)


class Meter:
    """Measures the light of frames against a `reference` frame, by the interquartile mean over its pixels."""

    def __init__(self, reference: np.ndarray) -> None:
        grey = reference.mean(2).ravel()
        lit = (grey > _DARK) & (grey < _CLIPPED)
        usable = np.flatnonzero(lit if lit.mean() >= _LIT else np.ones_like(lit))
        self.lit = float(lit.mean())
        self.points = usable[picked(len(usable), _POINTS)]
        self._levels = reference.reshape(len(grey), -1)[self.points]

    def __call__(self, frame: np.ndarray) -> np.ndarray:
        """(colours,), the relative change of the light."""
        seen = frame.reshape(-1, frame.shape[2])[self.points]
        changes = np.sort((seen - self._levels) / np.maximum(self._levels, _DARK), axis=0)
        return changes[len(changes) // 4 : len(changes) - len(changes) // 4].mean(0)


def find_lamp(frames: np.ndarray, reference: np.ndarray) -> tuple[Lamp | None, list[Fault]]:
    """How the light changes in some frames of a still camera, if it does. If nothing else changes, it is left in."""
    meter = Meter(reference)
    changes = np.array([meter(frame) for frame in frames])
    light, grey = changes.mean(1) - changes.mean(), frames.mean(3) - frames.mean((0, 3))
    if not light.any():
        return None, []
    response, level = np.tensordot(light, grey, 1) / (light @ light), reference.mean(2)
    smooth = ndimage.uniform_filter(grey, (1, 5, 5)).reshape(len(grey), -1)[:, meter.points]
    following = np.median(light @ smooth / (np.linalg.norm(light) * np.linalg.norm(smooth, axis=0) + 1e-12))
    share = light.var() * np.median(np.abs(response)) ** 2 / grey.var()
    if following < _FOLLOWING[int(meter.lit < 0.5)] or (light.std() < _NOTICEABLE and share < _DOMINANT):
        return None, []
    scatter = (grey - light[:, None, None] * response).std(0)
    lamp = _pattern(response, level, scatter)
    size = f"The brightness of the whole picture varies by {100 * np.ptp(light):.2g} %"
    noise = noise_of(distance(grey[..., None], light[:, None, None, None] * response[..., None]))
    if scatter.max() < max(_MOVES * noise, _LEFT_OVER * light.std() * np.median(np.abs(response))):
        reason = f"{size}, and nothing is seen to move. An equation for these frames describes the light."
        return None, [Fault("flicker", reason, f"If the light is not what you study: {_ADVICE.lower()}", "failed")]
    return lamp, [Fault("flicker", f"{size}, from flicker or the camera's exposure. That was taken out.", _ADVICE)]


def _pattern(response: np.ndarray, level: np.ndarray, scatter: np.ndarray) -> Lamp:
    """Robust regression of each pixel's `response` to the light, drawn weakly towards one gain for all."""
    basis = _quadratics(level.shape, (0, 0, 1, 1)).reshape(-1, 6).astype(float)
    table, target = np.hstack([basis * level.reshape(-1, 1), basis]), (response - level).ravel()
    trust = ((level < _CLIPPED) / (1 + (scatter / (2 * np.median(scatter) + 1e-6)) ** 2)).ravel() + 1e-9
    weight = trust
    for _ in range(5):
        gram = (table.T * weight) @ table
        found = np.linalg.solve(gram + 1e-5 * weight.sum() * np.eye(12), (table.T * weight) @ target)
        misses = np.abs(target - table @ found)
        weight = trust / (1 + (misses / (3 * np.median(misses) + 1e-6)) ** 2)
    found[0] += 1
    return Lamp(found[:6].tolist(), found[6:].tolist())


@lru_cache(maxsize=4)
def _quadratics(shape: tuple[int, ...], part: tuple[float, ...]) -> np.ndarray:
    left, top, width, height = part
    across, down = ((np.arange(side) + 0.5) / side for side in shape[::-1])
    x, y = np.meshgrid(2 * (left + width * across) - 1, 2 * (top + height * down) - 1)
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1).astype(np.float32)
