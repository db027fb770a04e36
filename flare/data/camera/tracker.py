"""From frames to the coordinates of the objects in them, and back. Exported models get a copy of this code."""

from typing import NamedTuple

import numpy as np

# The window around an object shrinks from the whole frame to the object in so many steps, and then stays for a few.
_SHRINKING, _STAYING = 9, 3
# An object is lost where less than this share of its usual area is seen.
_LEAST_SEEN = 0.25
# Pixels that are handled at once.
_AT_ONCE = 500_000


def differences(frames: np.ndarray, background: np.ndarray, shade: float) -> np.ndarray:
    """The RMS over the colours of what is left once the background is dimmed by up to `shade`, or lit by half that."""
    power = np.einsum("...c,...c->...", background, background) + np.float32(1e-6)
    along = np.einsum("...c,...c->...", frames, background)
    gain = (along / power).clip(1 - shade, 1 + shade / 2)
    squares = np.einsum("...c,...c->...", frames, frames) - gain * (2 * along - gain * power)
    return np.sqrt(squares.clip(0, None) / frames.shape[-1])


class Tracker(NamedTuple):
    """Objects before a still background. Places are (x, y) in a frame's pixels, and K is the number of objects.

    Attributes:
        background: (height, width, colours).
        threshold: The distance from the background at which a pixel counts half.
        shade: The share by which a shadow may darken the background without counting.
        colours: (K, colours), the mean of each object, and `spreads` (K,), how far its pixels are from that.
        regions: (K, height, width), near one where an object may be.
        radii: (K,), of a circle that holds the object, and `areas` (K,), the pixels that it usually covers.
        origins: (K, 2), where an object's coordinates are zero.
        tangents: (K, 2), the direction of its path there, and `curvatures` (K,), one over the path's radius.
        units: (K,), a coordinate's change for each pixel.
        free: (K,), whether an object has two coordinates, to the right and upwards, and not one along its path.
        sprites: (K, side, side, colours + 1), its picture times its opacity, and the opacity.
        knots: (coordinates, knots), even steps of each coordinate.
        scenery: (coordinates * knots, pixels * colours), what else changes with them, such as a string or a shadow.
        scatter: (height, width, colours), the RMS of what the drawn frames missed in training.
    """

    background: np.ndarray
    threshold: np.ndarray
    shade: np.ndarray
    colours: np.ndarray
    spreads: np.ndarray
    regions: np.ndarray
    radii: np.ndarray
    areas: np.ndarray
    origins: np.ndarray
    tangents: np.ndarray
    curvatures: np.ndarray
    units: np.ndarray
    free: np.ndarray
    sprites: np.ndarray
    knots: np.ndarray
    scenery: np.ndarray
    scatter: np.ndarray

    def locate(self, frames: np.ndarray) -> np.ndarray:
        """The places (T, K, 2) of the objects in frames (T, height, width, ...). NaN where one is lost."""
        places, areas = self.measure(frames)
        return np.where(areas[..., None] < _LEAST_SEEN * self.areas[:, None], np.nan, places)

    def measure(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centroids (T, K, 2) and the areas (T, K) of the objects, by mean shift with a shrinking window."""
        step = max(1, _AT_ONCE // self.regions.size)
        parts = [self._measured(frames[start : start + step]) for start in range(0, len(frames), step)]
        return np.concatenate([one for one, _ in parts]), np.concatenate([one for _, one in parts])

    def silhouettes(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames (T, height, width, colours) at the background's exposure, and how surely each pixel differs."""
        frames = np.asarray(frames, np.float32).reshape(-1, *self.background.shape)
        ratios = (frames[:, ::3, ::3].mean(3) + 0.02) / (self.background[::3, ::3].mean(2) + 0.02)
        frames = frames / np.maximum(np.median(ratios, axis=(1, 2)), 0.1)[:, None, None, None]
        level = (differences(frames, self.background, float(self.shade)) / np.float32(self.threshold)) ** 2
        return frames, ((level - 0.4) / 1.2).clip(0, 1)

    def coordinates(self, places: np.ndarray) -> np.ndarray:
        """(..., coordinates) from places (..., K, 2)."""
        x, y = np.moveaxis(places - self.origins, -1, 0)
        (across, down), bend = self.tangents.T, self.curvatures
        along = np.arctan2(bend * (x * across + y * down), 1 - bend * (y * across - x * down)) / bend
        both = np.stack([np.where(self.free, x, along), -y], axis=-1) * self.units[:, None]
        return both[..., self._used]

    def places(self, coordinates: np.ndarray) -> np.ndarray:
        """(..., K, 2) from coordinates (..., coordinates)."""
        both = np.zeros((*coordinates.shape[:-1], *self._used.shape))
        both[..., self._used] = coordinates
        first, second = np.moveaxis(both / self.units[:, None], -1, 0)
        (across, down), bend = self.tangents.T, self.curvatures
        along, aside = np.sin(bend * first) / bend, 2 * np.sin(bend * first / 2) ** 2 / bend
        x, y = along * across - aside * down, along * down + aside * across
        return self.origins + np.stack([np.where(self.free, first, x), np.where(self.free, -second, y)], axis=-1)

    def draw(self, coordinates: np.ndarray) -> np.ndarray:
        """Frames (T, height, width, colours) with the objects at `coordinates` (T, coordinates), or NaN as those."""
        frames = np.empty((len(coordinates), *self.background.shape), np.float32)
        step = max(1, _AT_ONCE // self.regions[0].size)
        for start in range(0, len(frames), step):
            some = coordinates[start : start + step]
            scenery = (self.hats(some) @ self.scenery).reshape(-1, *self.background.shape)
            frames[start : start + step] = self.pasted(self.places(some)) + scenery
        return frames.clip(0, 1, out=frames)

    def pasted(self, places: np.ndarray) -> np.ndarray:
        """The background with each object's sprite at its place (T, K, 2)."""
        frames, side = self.background[None], self.sprites.shape[1]
        for sprite, place in zip(self.sprites, np.moveaxis(places, 1, 0), strict=True):
            rows, columns = self.samplers(place, side)
            layer = rows[:, None] @ np.moveaxis(sprite, 2, 0) @ columns[:, None].swapaxes(2, 3)
            layer = np.moveaxis(layer, 1, 3)
            frames = frames * (1 - layer[..., -1:]) + layer[..., :-1]
        return frames

    def samplers(self, place: np.ndarray, side: int) -> list[np.ndarray]:
        """Interpolation between frames and a square about `place` (T, 2): (T, height, side), (T, width, side)."""
        offsets = np.arange(side) - side // 2
        return [
            (1 - np.abs(np.arange(size)[:, None] - offsets - at[:, None, None])).clip(0, None).astype(np.float32)
            for size, at in zip(self.background.shape, place.T[::-1], strict=False)
        ]

    def hats(self, coordinates: np.ndarray) -> np.ndarray:
        """The weights (T, coordinates * knots) of linear interpolation between the knots."""
        inside = coordinates.clip(self.knots[:, 0], self.knots[:, -1])[..., None]
        weights = 1 - np.abs(inside - self.knots) / (self.knots[:, 1:2] - self.knots[:, :1])
        return weights.clip(0, None).reshape(len(coordinates), -1).astype(np.float32)

    @property
    def _used(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.free), bool), self.free])

    def _measured(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only the pixels that differ from the background are looked at. The objects compete for each of them."""
        frames, silhouettes = self.silhouettes(frames)
        frame, y, x = at = np.nonzero(silhouettes)
        unlike = ((frames[at] - self.colours[:, None]) ** 2).mean(2) / self.spreads[:, None] ** 2
        fitting = self.regions[:, y, x] / (1 + unlike**2)
        places = np.repeat(self.origins[None], len(frames), axis=0)
        widths = np.geomspace(np.full_like(self.radii, max(self.regions.shape)), self.radii, _SHRINKING)
        for width in (*widths, *[self.radii] * _STAYING):
            squares = (x - places[frame, :, 0].T) ** 2 + (y - places[frame, :, 1].T) ** 2
            near = 1 / (squares / width[:, None] ** 2 + 1e-3) ** 2
            claims = fitting * near
            weights = silhouettes[at] * fitting * claims / (claims.sum(0) + 1e-30) * near**2 / (1 + near**2)
            areas, *sums = (
                np.array([np.bincount(frame, one * factor, len(frames)) for one in weights]).T for factor in (1, x, y)
            )
            places = (np.stack(sums, axis=-1) + 1e-30 * places) / (areas[..., None] + 1e-30)
        return places, areas
