"""A reading at a glance, for `flare inspect`: the range of each channel, and a picture."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flare.data.reading import Reading
from flare.errors import FlareError
from flare.files import atomic

_PICTURES = (".png", ".svg", ".pdf")
_MOST_ROWS = 40
_MOST_PANELS = {"input": 4, "response": 8}
_MOST_RECORDS = 10  # As many as there are colours.
_FRAMES = 6
_POINTS = 2000  # About twice the pixels of a panel.


class _Channel(NamedTuple):
    name: str
    role: str
    unit: str
    records: list[np.ndarray]


def channel_table(reading: Reading) -> str:
    """A line for each channel, with its role, its unit and its range."""
    channels = list(_channels(reading))
    rows = [("Channel", "Role", "Unit", "First", "Least", "Greatest", "Mean")] * bool(channels)
    for name, role, unit, records in channels[:_MOST_ROWS]:
        values = np.concatenate(records)
        figures = (f"{figure:.6g}" for figure in (values[0], values.min(), values.max(), values.mean(dtype=float)))
        rows.append((repr(name)[1:-1], role, repr(unit)[1:-1], *figures))  # type: ignore[arg-type]
    if not reading.units:
        rows = [row[:2] + row[3:] for row in rows]  # type: ignore[misc]
    words = 2 + bool(reading.units)
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{cell:{'<' if at < words else '>'}{widths[at]}}" for at, cell in enumerate(row)) for row in rows
    ]
    return "\n".join(lines + [f"... and {len(channels) - _MOST_ROWS} more."] * (len(channels) > _MOST_ROWS))


def check_picture(path: Path, sources: Sequence[str]) -> Path:
    """Refuse a name that is no picture's, or would overwrite what is being read."""
    if path.suffix.lower() not in _PICTURES:
        raise FlareError(f"--plot writes {', '.join(_PICTURES)}, and not {path}. Give the data before --plot.")
    if any(path.resolve() == Path(source).resolve() for source in sources):
        raise FlareError(f"--plot would overwrite {path}, which is being read. Choose another name.")
    return path


def draw(reading: Reading, path: Path) -> None:
    """Draw each channel over time, a colour for each recording, below some frames if it is a video."""
    import matplotlib
    from matplotlib.figure import Figure

    data, channels = reading.data, list(_channels(reading))
    shown = [one for role, most in _MOST_PANELS.items() for one in [c for c in channels if c.role == role][:most]]
    records = range(min(len(data), _MOST_RECORDS))
    settings: Any = {"text.parse_math": False, "font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings(action="ignore"):  # Of glyphs that the font lacks.
        figure = Figure(figsize=(9, 0.9 + 1.3 * (len(shown) + 1.5 * data.is_video)), layout="constrained")
        grid = figure.add_gridspec(len(shown) + data.is_video, _FRAMES)
        for place, at in enumerate(np.linspace(0, data.lengths[0] - 1, _FRAMES).astype(int) if data.is_video else ()):
            still = figure.add_subplot(grid[0, place], title=f"t = {data[0].t[at]:.4g}", xticks=[], yticks=[])
            still.imshow(data.x[0][at].clip(0, 1) if len(data.shape) == 3 else data.x[0][at], cmap="gray")
        axes = None
        for row, channel in enumerate(shown, data.is_video):
            axes = figure.add_subplot(grid[row, :], sharex=axes)
            axes.set_title(f"{channel.name}{f' [{channel.unit}]' * bool(channel.unit)}, {channel.role}", loc="left")
            for index in records:
                axes.plot(
                    *_thinned(data[index].t, channel.records[index]),
                    linewidth=0.9,
                    marker="." * (data.lengths[index] < 100),
                )
        if axes:
            axes.set_xlabel("time in samples" if "in samples" in reading.time_base else "time in seconds")
        parts = (len(shown), len(channels), "channels"), (len(records), len(data), "recordings")
        figure.suptitle(", ".join(f"{some} of {every} {what}" for some, every, what in parts if some < every))
        with atomic(path) as temporary:
            figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=110)


def _channels(reading: Reading) -> Iterator[_Channel]:
    data = reading.data
    for role, names, records in (("input", data.input_names, data.u), ("response", data.response_names, data.x)):
        for index, name in enumerate(names):
            yield _Channel(name, role, reading.units.get(name, ""), [one[:, index] for one in records])


def _thinned(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value of each short stretch, so that no spike is lost from the picture."""
    if len(t) <= 2 * _POINTS:
        return t, values
    starts = np.linspace(0, len(t), _POINTS, endpoint=False).astype(int)
    extremes = np.column_stack([np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)])
    return np.repeat(t[starts], 2), extremes.ravel()
