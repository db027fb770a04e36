"""A camera that shakes or drifts: its shift and roll in each frame, by robust Lucas-Kanade alignment."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from flare.data.camera.pictures import LEVEL, picked, slopes

# Coarse to fine: the blur in pixels, and the most points that are compared.
_LEVELS = ((3.0, 500), (0.8, 2000))
# A point is an edge from this slope on, for each pixel at the finest blur. Shading on a plain wall stays below it.
_EDGE, _FEWEST_EDGES = 1.5 * LEVEL, 30
_ITERATIONS, _SETTLED = 8, 0.01
# A direction that the edges fix less well than this share of the best, as along a pole, is drawn to zero.
_DAMPING = 0.01
# Less than this many pixels (RMS) is not worth resampling for.
_NOTICEABLE = 0.04
# The frame is judged in so many tiles a side. One shows shake if alignment leaves this share of its squared change.
_TILES, _CONFIRMS = 5, 0.6
_ROUNDS, _FIRST_FRAMES = 3, 40


class Aligner:
    """Finds the pose of frames against a grey `reference`, from its edges where `trust` (in [0, 1]) is high.

    A pose is the shift to the right and downwards, in pixels, and the roll about the middle, in radians.
    """

    def __init__(self, reference: np.ndarray, trust: np.ndarray) -> None:
        self._middle, self._mean = (np.array(reference.shape) - 1) / 2, reference
        self._arm = max(reference.shape) / 2
        inner = np.pad(trust[2:-2, 2:-2], 2)
        self._levels = []
        for blur, most in _LEVELS:
            smooth = ndimage.gaussian_filter(reference, blur, mode="nearest")
            down, across = np.gradient(smooth)
            slope = np.hypot(down, across)
            edges = np.flatnonzero((slope * max(1, blur) > _EDGE) & (inner > 0.1))
            if len(edges) >= _FEWEST_EDGES:
                at = np.unravel_index(edges[picked(len(edges), most)], reference.shape)
                y, x = at[0] - self._middle[0], at[1] - self._middle[1]
                jacobian = np.column_stack([across[at], down[at], (down[at] * x - across[at] * y) / self._arm])
                # All edges count about alike, so that one bold object cannot outvote a faint background.
                weight = trust[at] / (slope[at] ** 2 + np.median(slope[at]) ** 2)
                self._levels.append((blur, x, y, smooth[at], jacobian, weight, 2 * LEVEL + blur * slope[at]))

    def __call__(self, grey: np.ndarray) -> np.ndarray:
        pose = np.zeros(3)
        grey = grey / max(float(np.median((grey[::3, ::3] + 0.02) / (self._mean[::3, ::3] + 0.02))), 0.1)
        for blur, x, y, levels, jacobian, weight, tolerance in self._levels:
            smooth = ndimage.gaussian_filter(grey, blur, mode="nearest")
            for _ in range(_ITERATIONS):
                roll = pose[2] / self._arm
                places = [self._middle[0] + y + pose[1] + roll * x, self._middle[1] + x + pose[0] - roll * y]
                misses = levels - ndimage.map_coordinates(smooth, places, order=1, mode="nearest")
                weighted = jacobian.T * (weight / (1 + (misses / tolerance) ** 2) ** 2)
                gram = weighted @ jacobian
                damping = _DAMPING * gram.trace() + 1e-12
                step = np.linalg.solve(gram + damping * np.eye(3), weighted @ misses - 0.1 * damping * pose)
                pose += step
                if np.abs(step).max() < _SETTLED * blur:
                    break
        return pose / [1, 1, self._arm]


class Shake(NamedTuple):
    """Frames after alignment, the weight that each pixel had in it, and the `poses` (T, 3) that were undone."""

    frames: np.ndarray
    trust: np.ndarray
    poses: np.ndarray


def aligned(frame: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """`frame` (height, width, colours) as a camera at rest would have seen it."""
    matrix, middle = np.array([[1, pose[2]], [-pose[2], 1]]), (np.array(frame.shape[:2]) - 1) / 2
    offset = middle + pose[1::-1] - matrix @ middle
    planes = [
        ndimage.affine_transform(one, matrix, offset, order=1, mode="nearest") for one in frame.transpose(2, 0, 1)
    ]
    return np.stack(planes, axis=-1)


def find_shake(frames: np.ndarray) -> Shake | None:
    """The alignment of some frames of a clip, if it is the camera that moves and not only something before it."""
    if min(frames.shape[1:3]) < 4 * _TILES:
        return None
    grey = frames.mean(3, keepdims=True)
    grey /= np.maximum(np.median((grey + 0.02) / (np.median(grey, 0) + 0.02), (1, 2, 3), keepdims=True), 0.1)
    grey = grey[picked(len(grey), _FIRST_FRAMES)]
    steady, trust = grey, np.ones(grey.shape[1:3], np.float32)
    for _ in range(_ROUNDS):
        aligner = Aligner(np.median(steady[..., 0], 0), trust)
        poses = np.array([aligner(one[..., 0]) for one in grey])
        steady = np.array([aligned(one, pose) for one, pose in zip(grey, poses, strict=True)])
        reference = np.median(steady[..., 0], 0)
        left = np.quantile(np.abs(steady[..., 0] - reference), 0.9, axis=0)
        excess = left / (3 * np.median(left) + LEVEL + 0.5 * slopes(reference))
        trust = 1 / (1 + ndimage.maximum_filter(excess, 7) ** 4)
    sizes = np.linalg.norm((poses - poses.mean(0)) * [1, 1, max(trust.shape) / 4], axis=1)
    if np.sqrt(np.mean(sizes**2)) < _NOTICEABLE or not _is_the_camera(grey[..., 0], steady[..., 0]):
        return None
    aligner = Aligner(reference, trust)
    poses = np.array([aligner(frame.mean(2)) for frame in frames])
    return Shake(np.array([aligned(frame, pose) for frame, pose in zip(frames, poses, strict=True)]), trust, poses)


def _is_the_camera(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether alignment calms the frame all round; or from side to side, while most of the motion is left.

    Before a plain wall, an object that moves a little looks just like shake. It fails this, and so is kept.
    """
    energies = [_tile_energies(frames) for frames in (before, after)]
    was, now = (np.median(one, axis=2) for one in energies)
    calmed = now + (0.2 * LEVEL) ** 2 < _CONFIRMS * was
    spans = [calmed[0].any() and calmed[-1].any(), calmed[:, 0].any() and calmed[:, -1].any()]
    return all(spans) or (any(spans) and energies[1].sum() > 0.5 * energies[0].sum())


def _tile_energies(frames: np.ndarray) -> np.ndarray:
    """(tiles, tiles, T): the mean square change of each tile, beyond what its growing brighter or darker explains.

    Otherwise a shift would seem to calm the flank of a spot that only pulses.
    """
    # The blur hides the noise, which resampling would lower whether or not anything is aligned.
    frames = ndimage.gaussian_filter(frames, (0, 1.5, 1.5))

    def energy(tile: np.ndarray) -> np.ndarray:
        tile = tile.reshape(len(tile), -1)
        usual = np.median(tile, 0)
        lighting = np.linalg.qr(np.column_stack([np.ones_like(usual), usual]))[0]
        return ((tile - tile @ lighting @ lighting.T) ** 2).mean(1)

    rows = np.array_split(frames, _TILES, axis=1)
    return np.array([[energy(tile) for tile in np.array_split(row, _TILES, axis=2)] for row in rows])
