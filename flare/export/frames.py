"""The NumPy module of a model that follows objects: that of their tracks, with the tracker around it."""

import base64
import inspect
import io
from pathlib import Path

import numpy as np

from flare.data.camera import tracker
from flare.export import to_numpy
from flare.files import write_text
from flare.model.tracked import TrackedModel

_AROUND = '''
FRAME = {shape}  # the shape of one frame
_PACKED_TRACKER = """
{packed}"""
TRACKER = Tracker(**np.load(io.BytesIO(base64.b64decode(_PACKED_TRACKER)), allow_pickle=False))
forecast_tracks = forecast


def forecast(history, u=None, steps=None):
    """As `forecast_tracks`, with frames (n, *FRAME) in place of the objects' coordinates, the RESPONSES."""
    frames, batched = _array(history, "history", [], FRAME)
    tracks = np.full((*frames.shape[:2], *SHAPE), np.nan)
    tracks[:, -HISTORY:] = [TRACKER.coordinates(TRACKER.locate(one[-HISTORY:])) for one in frames]
    future = forecast_tracks(tracks if batched else tracks[0], u, steps)
    return TRACKER.draw(future.reshape(-1, *SHAPE)).reshape(*future.shape[:-1], *FRAME)
'''


def write(model: TrackedModel, path: Path) -> list[Path]:
    to_numpy.write(model.tracks, path)
    np.savez_compressed(packed := io.BytesIO(), **model.tracker._asdict())
    around = _AROUND.format(shape=model.signals.shape, packed=base64.encodebytes(packed.getvalue()).decode())
    source = inspect.getsource(tracker).partition('"""\n')[2]
    write_text(path, f"{path.read_text('utf-8')}\n# From frames to the RESPONSES, and back.\n{source}\n{around}")
    return [path]
