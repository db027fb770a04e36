"""A model of frames that follows the objects in them."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor, nn

from flare.data.camera.footage import places_in
from flare.data.camera.tracker import Tracker
from flare.data.storage import padded
from flare.data.trajectories import Trajectories
from flare.errors import FlareError
from flare.model import arguments
from flare.model.model import Model
from flare.model.observer import Observer
from flare.model.uncertainty import Interval

if TYPE_CHECKING:
    from flare.model.design import Design

# The places within a band of the coordinates at which a frame is drawn, for the band of its pixels.
_ACROSS_BAND = (0.0, 0.25, 0.75, 1.0)
# Frames before those that a forecast uses, which show the rhythm of any repeats.
_FOR_REPEATS = 36


class TrackedModel(Model):
    """Frames go in and come out. In between, `tracks` forecasts the coordinates of the objects that `tracker` finds.

    Attributes:
        tracks: An ordinary model whose responses are those coordinates. All else that a model has is that one's.
        tracker: Finds the objects in frames, and draws them.
    """

    def __init__(self, tracks: Model, tracker: Tracker, shape: Sequence[int], scene: str = "") -> None:
        nn.Module.__init__(self)
        self.tracks, self.tracker = tracks, tracker
        self.signals = replace(tracks.signals, response_names=(), response_units=(), shape=tuple(shape), scene=scene)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name == "tracks" or name.startswith("__"):
                raise
            return getattr(self.tracks, name)

    def locate(self, frames: Any) -> np.ndarray:
        """The objects' coordinates (T, coordinates) in `frames` (T, ...). A leading batch axis is allowed."""
        x, batched = arguments.responses(self.signals, frames, "frames", 1)
        found = np.array([self.tracker.coordinates(places_in(self.tracker, one)) for one in x])
        return found if batched else found[0]

    def draw(self, coordinates: Any) -> np.ndarray:
        """Frames (..., *shape) with the objects at `coordinates` (..., coordinates)."""
        x, names = arguments.numbers(coordinates, "coordinates"), self.tracks.signals.response_names
        if x.shape[-1:] != (len(names),):
            raise FlareError(f"coordinates has shape {x.shape}, but its last axis must hold {', '.join(names)}.")
        return self.tracker.draw(x.reshape(-1, len(names))).reshape(*x.shape[:-1], *self.signals.shape)

    def located(self, data: Trajectories, history: int | None = None) -> Trajectories:
        """Recordings with the objects' coordinates in place of their frames; NaN after any `history`."""
        records = [record._replace(x=padded(self.locate(record.x[:history]), len(record.t))) for record in data]
        return Trajectories.from_records(records, data.input_names, self.tracks.signals.response_names)

    def scaled(self, x: np.ndarray) -> Tensor:
        return self.tracks.scaled(self._past(x))

    def forecast(self, history: Any, u: Any = None, steps: int | None = None) -> np.ndarray:
        return self.draw(self.tracks.forecast(self._past(history), u, steps))

    def forecast_interval(self, history: Any, u: Any = None, level: float = 0.9, steps: int | None = None) -> Interval:
        """A pixel's band spans its values while the objects cross their own bands, and its scatter in training."""
        middle, low, high = self.tracks.forecast_interval(self._past(history), u, level, steps)
        lower = upper = mean = self.draw(middle)
        for share in _ACROSS_BAND:
            frames = self.draw(low + share * (high - low))
            lower, upper = np.minimum(lower, frames), np.maximum(upper, frames)
        width = NormalDist().inv_cdf(0.5 + level / 2) * self.tracker.scatter.reshape(self.signals.shape)
        return Interval(mean, lower - width, upper + width)

    def encode(self, x: Any, u: Any = None, rates: bool = False) -> np.ndarray:
        return self.tracks.encode(self.locate(x), u, rates)

    def decode(self, z: Any, u: Any = None) -> np.ndarray:
        return self.draw(self.tracks.decode(z, u))

    def design(
        self,
        target: Any,
        history: Any,
        u: Any = None,
        channels: Sequence[str | int] | None = None,
        bounds: Any = None,
        rate: Any = None,
    ) -> "Design":
        """As for any model, with frames as the target. Its errors are those of the objects' coordinates."""
        frames = arguments.responses(self.signals, target, "target", 1)[0][0]
        given = np.isfinite(frames).all(tuple(range(1, frames.ndim)))
        wanted = np.full((len(frames), *self.tracks.signals.shape), np.nan)
        if given.any():
            wanted[given] = self.tracker.coordinates(self.tracker.locate(frames[given]))
        found = self.tracks.design(wanted, self._past(history), u, channels, bounds, rate)
        return found._replace(response=self.draw(found.response))

    def equations(self, *given: Any, **named: Any) -> Any:
        return self.tracks.equations(*given, **named)

    def linearize(self, *given: Any, **named: Any) -> Any:
        """The linear model of small motions. Its outputs are the objects' coordinates."""
        return self.tracks.linearize(*given, **named)

    def observer(self, hold: bool = False, load: Any = 0.0, noise: Any = None) -> Observer:
        """An observer of frames. That of `tracks` takes and gives the objects' coordinates."""
        return _FrameObserver(self, hold, load, noise)

    def update(self, data: Any) -> Model:
        """As for any model. The objects are found and drawn as before."""
        from flare.data.read import read_for

        tracks = self.tracks.update(self.located(read_for(self.signals, data).data))
        return TrackedModel(tracks, self.tracker, self.signals.shape, self.signals.scene)

    def to_casadi(self) -> Any:
        """As for any model. Its outputs are the objects' coordinates."""
        return self.tracks.to_casadi()

    def _past(self, history: Any) -> np.ndarray:
        """The coordinates in the frames of a history that matter. Those before them are left missing."""
        x, batched = arguments.responses(self.signals, history, "history", self.window)
        found = np.full((*x.shape[:2], *self.tracks.signals.shape), np.nan)
        whole = np.isfinite(x).all(tuple(range(2, x.ndim))).all(0)[::-1][: self.history + _FOR_REPEATS]
        if usable := int(np.logical_and.accumulate(whole).sum()):
            found[:, -usable:] = self.locate(x[:, -usable:])
        return found if batched else found[0]


class _FrameObserver(Observer):
    """Finds the objects in each frame, and draws its estimates. A frame with any NaN counts as not measured."""

    def __init__(self, model: TrackedModel, *settings: Any) -> None:
        super().__init__(model.tracks, *settings)
        self._frames = model

    def step(self, u: Any = None, y: Any = None) -> np.ndarray:
        if y is not None:
            frame = arguments.responses(self._frames.signals, [y], "y", 1)[0][0]
            tracker = self._frames.tracker
            y = tracker.coordinates(tracker.locate(frame))[0] if np.isfinite(frame).all() else None
        return self._frames.draw(super().step(u, y))

    def forecast(self, u: Any = None, steps: int | None = None) -> np.ndarray:
        return self._frames.draw(super().forecast(u, steps))


def plain(model: Model) -> Model:
    """The model that holds the equation: `model` itself, or that of its objects' coordinates."""
    return model.tracks if isinstance(model, TrackedModel) else model
