"""The look that all plots share."""

import base64
import io
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

RECORDED, FORECAST, INPUT, ALERT, MUTED = "#c3c9d1", "#0b5fbe", "#b4560f", "#c0262d", "#5b6572"
INPUTS = (INPUT, "#1d8a6b", "#8250c4", MUTED)
_STRETCHES = 700
# Narrow enough to read on a phone. A wide screen shows two side by side.
WIDTH = 4.8
_SETTINGS: Any = {
    "text.parse_math": False,  # a column's name may hold a dollar sign
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.limits": (-4, 6),
    "axes.xmargin": 0.02,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "svg.fonttype": "none",  # the browser has the glyphs of more scripts than matplotlib
    "svg.hashsalt": "flare",
    "svg.image_inline": True,
}
P = ParamSpec("P")
R = TypeVar("R")


def styled(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with matplotlib.rc_context(_SETTINGS):
            return function(*args, **kwargs)

    return wrapped


def panels(rows: int = 1, height: float = 2.9, left: float = 0.8, top: float = 0.3) -> tuple[Figure, list[Axes]]:
    """Axes above one another. The margins are in inches, and fixed: finding them would double the cost of a plot."""
    figure = Figure(figsize=(WIDTH, height))
    margins = {"left": left / WIDTH, "right": 0.965, "bottom": 0.48 / height, "top": 1 - top / height, "hspace": 0.4}
    axes = list(figure.subplots(rows, sharex=True, squeeze=False, gridspec_kw=margins)[:, 0])
    for one in axes:
        one.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        one.yaxis.set_major_locator(MaxNLocator(5 if rows == 1 else 3, steps=[1, 2, 5, 10]))
    return figure, axes


def view(truth: np.ndarray, forecast: np.ndarray) -> tuple[float, float]:
    """Limits that hold the truth, and the forecast unless it runs away."""
    low, high = truth.min(), truth.max()
    width = high - low or abs(high) or 1.0
    low, high = np.clip(
        [np.fmin.reduce(forecast, initial=low), np.fmax.reduce(forecast, initial=high)], low - width, high + width
    )
    return low - 0.06 * width, high + 0.06 * width


def trace(axes: Axes, t: np.ndarray, values: np.ndarray, **look: Any) -> Line2D:
    """Plot a line. Of a very long one it keeps the extremes of each short stretch, which looks the same."""
    if (width := len(t) // _STRETCHES) > 2:
        starts = np.arange(0, len(t), width)
        extremes = [extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)]
        t, values = t[starts].repeat(2), np.column_stack(extremes).ravel()
    return axes.plot(t, values, **look)[0]


def band(axes: Axes, t: np.ndarray, lower: np.ndarray, upper: np.ndarray, name: str) -> None:
    """Shade between two edges, which are thinned like a `trace`."""
    starts = np.arange(0, len(t), max(1, len(t) // _STRETCHES))
    edges = np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
    axes.fill_between(t[starts], *edges, color=FORECAST, alpha=0.25, linewidth=0, zorder=2.1, label=name)


def logarithmic(axes: Axes) -> None:
    """Give plotted axes a vertical log scale with plain numbers, or a linear one from zero if they span little."""
    low, high = axes.dataLim.minposy, axes.dataLim.ymax
    if high > 10 * low:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=7))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_locator(NullLocator())
    elif high > 0 and axes.dataLim.ymin >= 0:
        axes.set_ylim(0, 1.15 * high)


def legend_above(axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    axes.figure.legend(handles, labels, loc="upper right", ncols=3, borderaxespad=0.1, columnspacing=1.2)


def label(name: str, longest: int = 60) -> str:
    """A user's name on one short line."""
    name = "".join(sign if sign.isprintable() else " " for sign in name)
    return name if len(name) <= longest else f"{name[: longest // 2]}…{name[1 - longest // 2 :]}"


@styled
def data_url(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
