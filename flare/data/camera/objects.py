"""Finding the objects that move before a still background, and making a `Tracker` for them."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.optimize import linear_sum_assignment

from flare.data.camera.backgrounds import backgrounds, uncovered
from flare.data.camera.paths import path_of
from flare.data.camera.pictures import distance, picked, threshold_of
from flare.data.camera.tracker import Tracker, differences

_MOST_OBJECTS, _EXAMINED_FRAMES = 6, 80
# A patch is an object if it has this share of the largest one's area, and so many are apart in this share of frames.
_LEAST_AREA, _APART = 0.12, 0.4
# What is thinner than this share of the thickest patch is a string, a rod or a spring.
_THIN = 0.4
# Objects cover less than this share of a frame, and make up at least this share of what differs from the background.
_SMALL, _EXPLAINED = 0.3, 0.5
# Nine tenths of an object's areas lie within this share of their median. Waves and shadows come and go.
_STEADY_AREA = 0.45
# Some object must travel this many times its thickness. Below that, pixels are nearly linear in the motion.
_TRAVEL = 0.8
# The shadows that are tried: none, and the usual ones on a wall. Allowing for them would hide a faint grey object.
_SHADES = (0.0, 0.3)
# A shadow pulls at the centroid without changing the area much, so allowing for it has this head start.
_FOR_SHADE = 0.05
# The window is this much wider than the object, for motion blur. The colours' tolerance is at least `_TINT`.
_WINDOW, _TINT = 1.4, 0.25
# The values that the scenery may take (8 MB), and the most knots for one coordinate.
_SCENERY_VALUES, _MOST_KNOTS = 2_000_000, 32


class _Patch(NamedTuple):
    place: np.ndarray
    colour: np.ndarray
    spread: float
    radius: float
    thickness: float


def find_objects(frames: np.ndarray, pixel: float = 1.0) -> tuple[Tracker, list[str]] | None:
    """The tracker of the objects in some frames (T, height, width, colours), and the names of their coordinates.

    None unless a few objects of steady size account for what changes. `pixel` is the unit of the coordinates.
    """
    some = frames[picked(len(frames), _EXAMINED_FRAMES)]
    found = [one for guess in backgrounds(frames) for shade in _SHADES if (one := _candidate(some, guess, shade))]
    if not found:
        return None
    tracker = min(found, key=lambda one: one[0])[1]
    places = tracker.locate(frames)
    seen = np.isfinite(places).all((1, 2))
    frames, places = frames[seen], places[seen]
    tracker = tracker._replace(background=uncovered(frames, places, tracker.radii, tracker.background))
    places, areas = tracker.measure(frames)
    *columns, names = zip(*map(partial(path_of, pixel=pixel), np.moveaxis(places, 1, 0), tracker.radii), strict=True)
    fields = dict(zip(("origins", "tangents", "curvatures", "units", "free"), map(np.array, columns), strict=True))
    tracker = tracker._replace(areas=np.median(areas, 0), **fields)
    numbered = [f"{name}_{index}" if len(names) > 1 else name for index, own in enumerate(names, 1) for name in own]
    return _with_pictures(tracker, frames, places), numbered


def _candidate(frames: np.ndarray, background: np.ndarray, shade: float) -> tuple[float, Tracker] | None:
    """A tracker that can locate but not yet draw, after how much the objects' areas vary under it."""
    distances, threshold = differences(frames, background, shade), threshold_of(distance(frames, background))
    threshold *= 1 - shade
    masks = distances > threshold
    if not 0 < np.median(masks.mean((1, 2))) < _SMALL or not (objects := _identified(_patches(frames, masks))):
        return None
    tracks = [np.array([patch.place for patch in patches]) for patches in objects]
    colours, spreads, radii, thickness = (
        np.array([np.median([getattr(patch, name) for patch in patches], axis=0) for patches in objects])
        for name in _Patch._fields[1:]
    )
    if all(np.ptp(track, axis=0).max() < _TRAVEL * 2 * thick for track, thick in zip(tracks, thickness, strict=True)):
        return None
    radii = _WINDOW * radii + 1
    regions = np.array([_region(track, radius, masks.shape[1:]) for track, radius in zip(tracks, radii, strict=True)])
    # Colour tells objects apart. With only one, it need but keep out what is plainly different.
    spreads = np.maximum(2 * spreads, _TINT if len(objects) > 1 else 2 * _TINT)
    origins, unset = np.array([track.mean(0) for track in tracks]), np.empty(0)
    known = (background, np.array(threshold), np.array(shade), colours, spreads, regions, radii, unset, origins)
    tracker = Tracker(*known, *[unset] * (len(Tracker._fields) - len(known)))
    places, areas = tracker.measure(frames)
    usual = np.median(areas, 0)
    unsteady = float(np.quantile(np.abs(areas / (usual + 1e-9) - 1), 0.9, axis=0).max())
    rows, columns = np.ogrid[: masks.shape[1], : masks.shape[2]]
    x, y = np.moveaxis(places, 2, 0)[..., None, None]
    held = ((columns - x) ** 2 + (rows - y) ** 2 < radii[:, None, None] ** 2).any(1)
    explained = np.sum(distances[masks & held] ** 2) / np.sum(distances[masks] ** 2)
    if unsteady > _STEADY_AREA or explained < _EXPLAINED:
        return None
    return unsteady + 1 - explained - _FOR_SHADE * (shade > 0), tracker._replace(areas=usual)


def _patches(frames: np.ndarray, masks: np.ndarray) -> list[list[_Patch]]:
    """The sizeable patches of each frame that differ from the background, without their thin parts."""
    depths = [ndimage.distance_transform_edt(ndimage.binary_fill_holes(np.pad(one, 1)))[1:-1, 1:-1] for one in masks]
    thin = _THIN * float(np.median([depth.max() for depth in depths]))
    found = []
    for frame, depth in zip(frames, depths, strict=True):
        cores, count = ndimage.label(depth > thin, np.ones((3, 3)))
        gap, nearest = ndimage.distance_transform_edt(cores == 0, return_indices=True)
        labels = np.where((gap <= thin + 0.5) & (depth > 0), cores[tuple(nearest)], 0)
        areas, patches = np.bincount(labels.ravel(), minlength=count + 1)[1:], []
        for label in 1 + np.flatnonzero(areas >= _LEAST_AREA * areas.max(initial=1)):
            inside = labels == label
            points, colours = np.argwhere(inside)[:, ::-1], frame[inside]
            radius = np.linalg.norm(points - points.mean(0), axis=1).max() + 0.5
            spread = np.sqrt(colours.var(0).mean())
            patches.append(_Patch(points.mean(0), colours.mean(0), spread, radius, depth[inside].max()))
        found.append(patches)
    return found


def _identified(found: list[list[_Patch]]) -> list[list[_Patch]]:
    """The patches of each object, from left to right, in the frames that show all apart.

    They are told apart by place and colour: k-means, with one patch of each frame for each object.
    """
    counts = np.array([len(patches) for patches in found])
    count = int(np.quantile(counts, 1 - _APART, method="lower"))
    if not 0 < count <= _MOST_OBJECTS:
        return []
    whole = [patches for patches in found if len(patches) == count]
    size = 4 * np.median([patch.radius for patches in whole for patch in patches])
    features = np.array([[[*one.place / size, *one.colour / 0.05, one.radius * 20 / size] for one in p] for p in whole])
    means = features[0]
    for _ in range(5):
        orders = np.array([linear_sum_assignment(((means[:, None] - one) ** 2).sum(2))[1] for one in features])
        means = np.take_along_axis(features, orders[..., None], 1).mean(0)
    ranks = np.argsort(means[:, int(np.ptp(means[:, 1]) > np.ptp(means[:, 0]))])
    return [[patches[order[rank]] for patches, order in zip(whole, orders, strict=True)] for rank in ranks]


def _region(track: np.ndarray, radius: float, shape: tuple[int, ...]) -> np.ndarray:
    """One near the places that an object was seen in, and fading over half its travel."""
    away = np.ones(shape, bool)
    away[tuple(np.round(track).astype(int).T[::-1])] = False
    reach = 2 * radius + np.ptp(track, axis=0).max() / 2
    return (1 / (1 + (ndimage.distance_transform_edt(away) / reach) ** 8)).astype(np.float32)


def _with_pictures(tracker: Tracker, frames: np.ndarray, places: np.ndarray) -> Tracker:
    """Each sprite is the mean of the frames about its object. The scenery is a ridge regression of what is left."""
    frames, opacity = tracker.silhouettes(frames)
    side, sprites = 2 * int(tracker.radii.max()) + 1, []
    layers = np.concatenate([frames - (1 - opacity[..., None]) * tracker.background, opacity[..., None]], axis=3)
    for place, radius in zip(np.moveaxis(places, 1, 0), tracker.radii, strict=True):
        rows, columns = tracker.samplers(place, side)
        sprite = (rows[:, None].swapaxes(2, 3) @ np.moveaxis(layers, 3, 1) @ columns[:, None]).mean(0)
        sprites.append(np.moveaxis(sprite * (np.hypot(*(np.indices((side, side)) - side // 2)) <= radius), 0, 2))
    coordinates = tracker.coordinates(places)
    count = int(np.clip(min(_SCENERY_VALUES / frames[0].size, len(frames) / 6) // coordinates.shape[1], 2, _MOST_KNOTS))
    knots = np.linspace(coordinates.min(0), coordinates.max(0) + 1e-9, count, axis=1)
    tracker = tracker._replace(sprites=np.array(sprites), knots=knots)
    hats, left = tracker.hats(coordinates), frames - tracker.pasted(tracker.places(coordinates))
    inverse = np.linalg.inv(hats.T @ hats + 0.5 * np.eye(hats.shape[1])).astype(np.float32)
    scenery = inverse @ (hats.T @ left.reshape(len(left), -1))
    left -= (hats @ scenery).reshape(left.shape)
    return tracker._replace(scenery=scenery, scatter=np.sqrt((left**2).mean(0)))
