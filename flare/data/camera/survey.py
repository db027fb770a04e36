"""A first look at a clip, on small copies of some of its images: the shake, the light, and where things move."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from flare.data.camera.faults import Fault
from flare.data.camera.light import Meter, find_lamp
from flare.data.camera.pictures import at_the_edge, changes, noise_of, reaching_in, resized, threshold_of
from flare.data.camera.scene import Scene
from flare.data.camera.shake import find_shake

SURVEYED_IMAGES = 120
_SURVEYED_SIDE, _FEWEST_IMAGES = 128, 16
# The room around what moves, as a share of the longer side of that region, and at least in the small copies' pixels.
_MARGIN, _LEAST_MARGIN = 0.08, 5
# A crop that keeps more than this share of the frame gains nothing.
_WORTH_CROPPING = 0.7
# A moving region is often a long strip. It may be this many times the usual longest side, within the usual area.
_STRIP, _USUAL_SHAPE = 3, 9 / 16
# What reaches in from the edge in fewer than this share of the images does not widen the crop, from this area on.
_VISITING, _VISITOR = 0.4, 0.003
# A faint change counts where it is seen this often, relative to the place where it is seen most.
_OFTEN = 0.2
# Two clips show the same view if most of their coarse backgrounds differ by less than this.
_SAME_VIEW = 0.04
EDGE = Fault(
    "hand",
    "Something moves at the edge of the picture, apart from the rest, such as a hand. It was left out.",
    "If it belongs to the system, film it in full, or choose the region with --crop.",
)


def survey(images: Iterable[np.ndarray], native: tuple[int, ...], box: Sequence[int] | None, longest: int) -> Scene:
    """The scene of a clip.

    Args:
        images: Some of its images, as they were decoded.
        native: Their height and width.
        box: The part to keep. By default the moving region, if the images are too large to keep whole.
        longest: The longest side of a frame.
    """
    given = tuple(box or (0, 0, *native[::-1]))
    scene = Scene(native, given, reduced((given[3], given[2]), longest))
    frames = np.array([resized(image, reduced(native, _SURVEYED_SIDE)) for image in images])
    if len(frames) < _FEWEST_IMAGES or min(frames.shape[1:3]) < 5:
        return scene
    faults = []
    if shake := find_shake(frames):
        frames, travel = shake.frames, np.ptp(shake.poses[:, :2], axis=0).max() * native[1] / frames.shape[2]
        reason = f"The camera moves, by up to {travel:.2g} pixels. The frames were aligned on the background."
        faults.append(Fault("shake", reason, "Put the camera on a tripod, or lean it against something."))
    background = np.median(frames, 0)
    lamp, found = find_lamp(frames, background)
    faults += found
    if lamp:
        meter = Meter(background)
        frames = np.array([lamp.steadied(frame, meter(frame)) for frame in frames])
    planes = np.dstack([background, shake.trust if shake else np.ones(background.shape[:2])])
    scene = replace(scene, reference=np.round(255 * planes.clip(0, 1)).astype(np.uint8))
    if box is None and max(native) > longest:
        region, edge = _moving_region(frames)
        scale = np.divide(native, frames.shape[1:3])
        (top, left), (bottom, right) = (np.round(corner * scale).astype(int).tolist() for corner in region)
        scene = cropped(scene, (left, top, right - left, bottom - top), longest)
        faults += [EDGE] * (edge and scene.box != given)
    return replace(scene, shaken=bool(shake), lamp=lamp, faults=faults)


def reduced(size: Sequence[int], longest: float) -> tuple[int, int]:
    """A height and a width in the same proportion, neither above `longest`."""
    scale = min(1.0, longest / max(*size, 1))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def cropped(scene: Scene, box: tuple[int, ...], longest: int) -> Scene:
    """`scene` with only this moving region, if that is clearly less than the whole."""
    width, height = box[2:]
    if width * height > _WORTH_CROPPING * math.prod(scene.native):
        return replace(scene, box=(0, 0, *scene.native[::-1]), size=reduced(scene.native, longest))
    stretch = min(_STRIP, math.sqrt(_USUAL_SHAPE * max(width, height) / min(width, height)))
    return replace(scene, box=box, size=reduced((height, width), longest * stretch))


def shared(scenes: Sequence[Scene], longest: int) -> Scene | None:
    """One scene for several clips, with the moving regions of all. None unless they show the same view."""
    first = max(scenes, key=lambda scene: (scene.shaken, bool(scene.lamp)))
    if not all(first.fits(one.native) and _alike(first.reference, one.reference) for one in scenes):
        return None
    boxes = np.array([np.multiply(one.box, first.native[0] / one.native[0]) for one in scenes]).round().astype(int)
    low, high = boxes[:, :2].min(0), np.minimum((boxes[:, :2] + boxes[:, 2:]).max(0), first.native[::-1])
    whole = cropped(first, (*low.tolist(), *(high - low).tolist()), longest) if np.ptp(boxes, axis=0).any() else first
    faults = list({fault.code: fault for scene in scenes[::-1] for fault in scene.faults}.values())
    return replace(whole, lamp=next((one.lamp for one in (first, *scenes) if one.lamp), None), faults=faults)


def _alike(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return True
    a, b = (resized(one[..., 0], (16, 16)) + 0.02 for one in (first, second))
    return bool(np.quantile(np.abs(a - b * np.median(a / b)), 0.8) < _SAME_VIEW)


def _moving_region(frames: np.ndarray) -> tuple[np.ndarray, bool]:
    """The top left and the bottom right corner of what moves, and whether something at the edge was left out."""
    changed, shape = changes(frames, np.median(frames, 0)), np.array(frames.shape[1:3])
    edge = at_the_edge(changed)
    changed[:, edge] = noise_of(changed)
    masks = changed > (threshold := threshold_of(changed))
    visited = reaching_in(masks).mean((1, 2)) > _VISITOR
    if visited.mean() < _VISITING:
        changed, masks = changed[~visited], masks[~visited]
    # Noise passes the threshold here and there, but neither far nor often. Alignment leaves strips along the border.
    often = masks.sum(0)
    swept = np.pad(((changed > 2 * threshold).any(0) | (often > _OFTEN * often.max()))[2:-2, 2:-2], 2)
    labels, count = ndimage.label(ndimage.binary_dilation(swept, iterations=3))
    if not count:
        return np.array([(0, 0), shape]), False
    weights = np.bincount(labels[swept], (changed**2 * masks).sum(0)[swept], count + 1)
    places = np.argwhere(swept & (weights > 0.01 * weights.max())[labels])
    low, high = places.min(0), places.max(0) + 1
    margin = max(_LEAST_MARGIN, round(_MARGIN * (high - low).max()))
    return np.array([np.maximum(low - margin, 0), np.minimum(high + margin, shape)]), bool(edge.any())
