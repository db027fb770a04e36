"""For a model of frames: its coordinate drawn over them, and a forecast that plays."""

import base64
import io
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from flare.data.camera.footage import places_in
from flare.data.trajectories import Record, Trajectories
from flare.model.model import Model
from flare.model.tracked import TrackedModel
from flare.report import style
from flare.report.style import styled

# The animation: the most samples that it covers, its frames, and its width in pixels.
_PLAYED, _SHOWN, _WIDTH = 400, 200, 480
_STILLS, _MARK = 4, "#ffd400"


class Video:
    """Pictures of the longest test recording, or else validation recording. `shown` is false for sensors."""

    def __init__(self, model: Model, splits: Mapping[str, Trajectories]) -> None:
        usable = [name for name in splits if max(splits[name].lengths) > model.window + 1]
        self._model, self.shown = model, model.signals.is_video and bool(usable)
        self.tracked = isinstance(model, TrackedModel)
        if self.shown:
            self.split = next((name for name in ("test", "val") if name in usable), usable[-1])
            t, u, x, _ = max(splits[self.split], key=lambda record: len(record.t))
            self.history = model.history_for(len(t))
            self._record = Record(*(one[: self.history + _PLAYED] for one in (t, u, x)))

    @styled
    def coordinate(self) -> Figure:
        """Frames from one extreme of the first coordinate to the other, above its course. Tracks are drawn on them."""
        t, u, x, _ = self._record
        if isinstance(model := self._model, TrackedModel):
            name, values = model.tracks.signals.response_names[0], model.tracker.coordinates(self._places)[:, 0]
        else:
            name, values = "z1", np.append([np.nan] * (model.window - 1), model.encode(x, u)[:, 0])
        levels = np.linspace(np.nanmin(values), np.nanmax(values), _STILLS)
        stills = [int(np.nanargmin(np.abs(values - level))) for level in levels]
        columns = 2 if x.shape[2] > 1.2 * x.shape[1] else _STILLS
        rows, tall = _STILLS // columns, min(style.WIDTH / columns * x.shape[1] / x.shape[2], 2.4) + 0.25
        figure = Figure(figsize=(style.WIDTH, rows * tall + 1.7), layout="constrained")
        above, below = figure.subfigures(2, height_ratios=[rows * tall, 1.7], squeeze=False).flat
        course = below.subplots()
        course.plot(t, values, color=style.FORECAST)
        for letter, at, axes in zip("ABCD", stills, above.subplots(rows, columns).flat, strict=True):
            axes.imshow(x[at].clip(0, 1), "gray", vmin=0, vmax=1)
            if self.tracked:
                axes.plot(*self._places.T.swapaxes(1, 2), color=_MARK, linewidth=0.5, scalex=False, scaley=False)
                axes.plot(*self._places[at].T, "o", color=_MARK, markeredgecolor="black", markersize=5)
            axes.set_title(f"{letter}: {name} = {values[at]:.3g}")
            axes.set_axis_off()
            course.plot(t[at], values[at], "o", color=_MARK, markeredgecolor="black", markersize=5)
            course.annotate(letter, (t[at], values[at]), (5, 0), textcoords="offset points", va="center")
        course.set(xlabel="time", ylabel=style.label(name), ymargin=0.12)
        return figure

    @property
    def stacked(self) -> bool:
        """Whether the forecast plays below the recording, and not beside it."""
        return self._record.x.shape[2] > 1.2 * self._record.x.shape[1]

    def film(self) -> str:
        """The recording and its forecast as a data URL: VP9 in WebM, which browsers play without a licensed codec."""
        import av

        (_, u, x, _), history = self._record, self.history
        step = -(-(len(x) - history) // _SHOWN)
        truth, forecast = x[history::step], self._model.forecast(x[:history], u)[::step]
        axis = 1 if self.stacked else 2
        frames = np.concatenate([truth, np.ones_like(truth).take([0], axis), forecast], axis)
        zoom = _WIDTH / max(frames.shape[1:3])
        size = [2 * max(8, round(zoom * side / 2)) for side in frames.shape[2:0:-1]]
        with av.open(packed := io.BytesIO(), "w", "webm") as container:
            rate = round(np.clip(1 / (step * self._model.signals.dt), 10, 60))
            stream = container.add_stream("libvpx-vp9", rate, {"crf": "32", "deadline": "realtime", "cpu-used": "8"})
            (stream.width, stream.height), stream.pix_fmt, stream.bit_rate = size, "yuv420p", 0
            for frame in np.round(255 * np.nan_to_num(frames).clip(0, 1)).astype(np.uint8):
                picture = Image.fromarray(frame).convert("RGB").resize((size[0], size[1]), Image.Resampling.BICUBIC)
                container.mux(stream.encode(av.VideoFrame.from_image(picture)))
            container.mux(stream.encode())
        return "data:video/webm;base64," + base64.b64encode(packed.getvalue()).decode()

    @cached_property
    def _places(self) -> np.ndarray:
        return places_in(self._model.tracker, self._record.x)  # type: ignore[arg-type]
