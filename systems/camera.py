"""Oscillators as a phone would film them, with a camera's faults: clips for tests and for the manual."""

from collections.abc import Callable, Collection
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.integrate import solve_ivp

from flare import FlareError

FAULTS = ("flicker", "exposure", "shake", "repeats", "hand", "corner", "noise")
HEIGHT, WIDTH, RATE = 144, 256, 30
# The hand holds the system for this long, and takes as long again to leave.
_HELD = 0.5
_Y, _X = np.mgrid[:HEIGHT, :WIDTH].astype(np.float32)


class Clip(NamedTuple):
    """The time (T,), the input (T,) and the true positions (T, n) of each frame, and the poles at rest."""

    t: np.ndarray
    u: np.ndarray
    q: np.ndarray
    poles: np.ndarray


class _Scene(NamedTuple):
    """`q'' = -stiffness @ restoring(q) - damping q' + u` for the first of q, and how to paint that on a frame."""

    stiffness: list[list[float]]
    damping: float
    start: list[float]
    paint: Callable[[np.ndarray, np.ndarray], None]
    restoring: Callable[[np.ndarray], np.ndarray] = np.positive


def _stroke(frame: np.ndarray, start: Any, end: Any, radius: float, colour: Any) -> None:
    """A line with round ends and smooth edges, between two points (x, y)."""
    (x, y), (dx, dy) = start, np.subtract(end, start)
    low, high = np.minimum(start, end) - radius - 1, np.maximum(start, end) + radius + 2
    box = tuple(slice(max(0, int(a)), max(0, int(b))) for a, b in zip(low[::-1], high[::-1], strict=True))
    along = (((_X[box] - x) * dx + (_Y[box] - y) * dy) / (dx * dx + dy * dy + 1e-9)).clip(0, 1)
    cover = (radius + 0.5 - np.hypot(_X[box] - x - along * dx, _Y[box] - y - along * dy)).clip(0, 1)
    frame[box] += cover[..., None] * (np.array(colour) - frame[box])


def _pendulum(frame: np.ndarray, q: np.ndarray) -> None:
    bob = 128 + 105 * np.sin(q[0]), 8 + 105 * np.cos(q[0])
    _stroke(frame, (128, 8), bob, 0.4, (0.2, 0.2, 0.2))
    _stroke(frame, bob, bob, 7, (0.8, 0.1, 0.15))


def _ruler(frame: np.ndarray, q: np.ndarray) -> None:
    _stroke(frame, (128, 20), (128 + 100 * np.sin(q[0]), 20 + 100 * np.cos(q[0])), 4, (0.15, 0.15, 0.1))


def _spring(frame: np.ndarray, q: np.ndarray) -> None:
    top = 82 - 30 * q[0]
    coils = np.column_stack([150 + 5 * (-1) ** np.arange(13), np.linspace(0, top, 13)])
    for start, end in pairwise(coils):
        _stroke(frame, start, end, 0.5, (0.3, 0.3, 0.3))
    _stroke(frame, (150, top + 6), (150, top + 14), 9, (0.1, 0.2, 0.5))


def _carts(frame: np.ndarray, q: np.ndarray) -> None:
    for middle, place in zip((85, 170), q, strict=True):
        _stroke(frame, (middle + 35 * place - 3, 90), (middle + 35 * place + 3, 90), 7, (0.1, 0.3, 0.15))


def _drum(frame: np.ndarray, q: np.ndarray) -> None:
    """A membrane that is lit from the side, so that its slope shows as shade."""
    box = slice(27, 118), slice(83, 174)
    x, y = (_X[box] - 128) / 45, (_Y[box] - 72) / 45
    _stroke(frame, (128, 72), (128, 72), 48, (0.25, 0.15, 0.1))
    _stroke(frame, (128, 72), (128, 72), 45, (0.7, 0.68, 0.6))
    frame[box] += (0.12 * q[0] * x * (1 - x * x - y * y).clip(0))[..., None]


SCENES = {
    "pendulum": _Scene([[16.0]], 0.2, [0.7], _pendulum, np.sin),
    "ruler": _Scene([[25.0]], 0.3, [0.6], _ruler, np.sin),
    "spring": _Scene([[49.0]], 0.5, [-1.0], _spring),
    "carts": _Scene([[25.0, -9.0], [-9.0, 25.0]], 0.2, [-1.0, 0.0], _carts),
    "drum": _Scene([[64.0]], 0.3, [1.0], _drum),
}


def film(
    path: str | Path,
    scene: str = "pendulum",
    faults: Collection[str] = FAULTS,
    forced: bool = False,
    seconds: float = 12.0,
    seed: int = 0,
) -> Clip:
    """Write an MP4 file of one of the `SCENES`, with some of the `FAULTS`, and return the truth.

    A `forced` system is driven by a sum of sines, which is written beside the clip as a CSV file with the column `u`.
    The `seed` draws that input and the faults. The room stays the same.
    """
    import av

    if unknown := ({scene} - set(SCENES)) | (set(faults) - set(FAULTS)):
        raise FlareError(f"There is no {min(unknown)!r}. The scenes are {list(SCENES)}, and the faults {list(FAULTS)}.")
    rng, t = np.random.default_rng(seed), np.arange(round(seconds * RATE)) / RATE
    clip = _simulated(SCENES[scene], t, _HELD * ("hand" in faults), forced, rng)
    if forced:
        table = np.column_stack([t, clip.u])
        np.savetxt(Path(path).with_suffix(".csv"), table, delimiter=",", header="t,u", comments="")
    room, poses = _room(), ndimage.gaussian_filter1d(rng.normal(size=(len(t), 3)), 5, axis=0) * [4, 4, 0.015]
    light = 1 + 0.05 * np.sin(2 * np.pi * 4.3 * t) * ("flicker" in faults)
    light *= 1 - 0.08 * (1 + np.tanh(3 * (t - 0.6 * seconds))) * ("exposure" in faults)
    repeated = (rng.random(len(t)) < 0.04) & (t > 0) & ("repeats" in faults)
    with av.open(str(path), "w") as container:
        quality = {"crf": "26" if "noise" in faults else "12", "preset": "veryfast", "threads": "1"}
        stream: Any = container.add_stream("libx264", Fraction(RATE), quality)
        stream.height, stream.width, stream.pix_fmt = HEIGHT, WIDTH, "yuv420p"
        for index, time in enumerate(t):
            if not repeated[index]:
                SCENES[scene].paint(frame := room.copy(), clip.q[index])
                _paint_hands(frame, time, faults)
                frame *= light[index]
                frame += 0.015 * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32) if "noise" in faults else 0
                picture = _shaken(np.round(255 * frame.clip(0, 1)).astype(np.uint8), poses[index] * ("shake" in faults))
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode())
    return clip


def _simulated(scene: _Scene, t: np.ndarray, release: float, forced: bool, rng: np.random.Generator) -> Clip:
    stiffness, n = np.array(scene.stiffness), len(scene.start)
    rates, phases = np.sqrt(stiffness[0, 0]) * np.linspace(0.2, 2, 8), rng.uniform(0, 2 * np.pi, 8)

    def u(time: Any) -> Any:
        return forced * 0.04 * stiffness[0, 0] * np.sin(np.multiply.outer(time, rates) + phases).sum(-1)

    def rate(time: float, s: np.ndarray) -> np.ndarray:
        return np.append(s[n:], np.eye(n)[0] * u(time) - stiffness @ scene.restoring(s[:n]) - scene.damping * s[n:])

    path = solve_ivp(rate, (release, t[-1]), [*scene.start, *[0] * n], "DOP853", dense_output=True, rtol=1e-8).sol
    poles = -scene.damping / 2 + 1j * np.sqrt(np.linalg.eigvalsh(stiffness) - scene.damping**2 / 4)
    return Clip(t, u(t), path(np.maximum(t, release))[:n].T, poles)


def _room() -> np.ndarray:
    """A shaded wall with a grain, a door frame, a shelf and a picture."""
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=_X.shape), 2)
    room = ((0.72 - 0.12 * _X / WIDTH + 0.12 * grain)[..., None] * [1, 0.96, 0.88]).astype(np.float32)
    _stroke(room, (14, 0), (14, HEIGHT), 5, (0.45, 0.32, 0.2))
    _stroke(room, (0, 136), (WIDTH, 136), 3, (0.4, 0.3, 0.25))
    _stroke(room, (215, 22), (235, 22), 12, (0.35, 0.5, 0.65))
    _stroke(room, (100, 70), (100, 130), 2, (0.5, 0.5, 0.45))
    return room


def _paint_hands(frame: np.ndarray, time: float, faults: Collection[str]) -> None:
    skin = (0.62, 0.4, 0.3)
    if "hand" in faults and time < 2 * _HELD:
        gone = 130 * max(0, time / _HELD - 1)
        _stroke(frame, (165 + gone, 98), (WIDTH + 60 + gone, 120), 15, skin)
    if "corner" in faults:
        _stroke(frame, (-10, -10), (22 + 8 * np.sin(5.1 * time), 14 + 5 * np.sin(2.3 * time)), 9, skin)


def _shaken(picture: np.ndarray, pose: np.ndarray) -> np.ndarray:
    from PIL import Image

    padded = Image.fromarray(np.pad(picture, [(8, 8), (8, 8), (0, 0)], mode="edge"))
    right, down, roll = pose
    matrix = 1, -roll, 8 + right + roll * HEIGHT / 2, roll, 1, 8 + down - roll * WIDTH / 2
    return np.asarray(padded.transform((WIDTH, HEIGHT), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR))
