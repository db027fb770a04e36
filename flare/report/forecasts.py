"""Plots of forecasts against recordings."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.linalg import qr
from sklearn.utils.extmath import randomized_svd

from flare.analysis.metrics import usual_history
from flare.analysis.residuals import paths, restarted
from flare.data.signals import Signals
from flare.data.trajectories import Record, Trajectories
from flare.errors import FlareError, FlareWarning, suggest
from flare.model.angles import unwrap
from flare.model.model import Model
from flare.model.symbolic import Equations
from flare.report import style
from flare.report.style import label, legend_above, panels, styled

# What one set of plots may forecast, in samples and in values. Without the fused kernel a sample costs far more.
_SAMPLES, _SLOW_SAMPLES, _VALUES = 20_000, 500, 3_000_000
_RECORDS, _BARS, _INPUTS, _POINTS = 10, 12, len(style.INPUTS), 300
# Uneven, so that a periodic motion is seen in different phases.
_FRAMES = (0.0, 0.19, 0.43, 0.74, 1.0)
# From this many samples on, a trace is too dense to follow.
_LONG = 1500


class _Case(NamedTuple):
    """A recording, and the same with all after the history replaced by its forecast. Samples are flattened."""

    number: int
    t: np.ndarray
    u: np.ndarray
    truth: np.ndarray
    forecast: np.ndarray
    spread: np.ndarray  # the variance of each channel after the history
    errors: np.ndarray  # at each sample after it, in % of the whole spread


def _portrait(truth: np.ndarray, forecast: np.ndarray, names: tuple[str, str], recorded: str) -> Figure:
    figure, (axes,) = panels(height=3.4)
    axes.plot(*truth, color=style.RECORDED, linewidth=4, label=recorded)
    axes.plot(*forecast, color=style.FORECAST, linewidth=1, label="forecast")
    axes.plot(*forecast[:, 0], "o", color=style.FORECAST, label="start")
    across, up = (style.view(*pair) for pair in zip(truth, forecast, strict=True))
    axes.set(xlabel=names[0], ylabel=names[1], xlim=across, ylim=up)
    legend_above(axes)
    return figure


class ForecastPlots:
    """Forecasts from the first `history` samples of recordings, as many as the model asks for.

    Each method gives a matplotlib figure. Of much data it takes up to ten recordings, evenly spaced, and the start of a
    very long one. The plots of a single recording show the one with the median error. With a `horizon`, as an unstable
    system needs, the forecast of the responses starts again from the recording after that many samples.
    """

    def __init__(self, model: Model, data: Trajectories, horizon: int | None = None) -> None:
        self.history, self.horizon = usual_history(model, data), horizon
        self._model, self._names = model, list(model.signals.response_names)
        if replace(Signals.of(data), dt=model.signals.dt) != model.signals:
            raise FlareError("These recordings do not have the model's channels. Give them its names, in its order.")
        if not (usable := [index for index, length in enumerate(data.lengths) if length > self.history]):
            raise FlareError(f"A forecast starts after {self.history} samples, and no recording is longer than that.")
        budget = max(50, min(_SAMPLES if model.equation.fused else _SLOW_SAMPLES, _VALUES // math.prod(data.shape)))
        count = max(1, min(len(usable), _RECORDS, budget // max(data.lengths)))
        chosen = [usable[index] for index in np.linspace(0, len(usable) - 1, count).astype(int)]
        self._cases = [self._case(data, index, self.history + budget) for index in chosen]
        self._typical = sorted(self._cases, key=lambda case: np.nan_to_num(case.errors, nan=1e9).mean())[count // 2]
        self._total, self._cut = len(data), len(self._typical.t) < data.lengths[self._typical.number - 1]

    @property
    def shown(self) -> str:
        """Which recording the plots of a single one show."""
        text = f"the first {len(self._typical.t)} samples of " * self._cut
        if self._total == 1:
            return f"{text}the only recording"
        count = len(self._cases)
        median = f", the median in error{f' of the {count} tried' * (count < self._total)}" * (count > 2)
        return f"{text}recording {self._typical.number} of {self._total}{median}"

    @property
    def close_up(self) -> tuple[float, float] | None:
        """For a long recording, the first and last time of the short stretch in which it moves most."""
        t, truth = self._typical.t, self._typical.truth
        if len(t) < _LONG:
            return None
        start = int(np.convolve(((truth - truth.mean(0)) ** 2).sum(1), np.hanning(_POINTS), "valid").argmax())
        return t[start], t[start + _POINTS - 1]

    @styled
    def traces(self, channels: Sequence[str] | None = None, between: tuple[float, float] | None = None) -> Figure:
        """Responses and inputs over time, or `between` two times. For video, the first coordinates.

        By default the channels are two large ones that differ, and the one most in error.
        """
        case, inputs, history = self._typical, self._model.signals.input_names[:_INPUTS], self.history
        if self._names or channels:
            picked = self._channels(channels)
            rows = [(self._names[at], case.t, case.truth[:, at], case.forecast[:, at]) for at in picked]
        else:
            truth, forecast = self._states
            names = self._model.equation.states[: min(3, self._model.equation.dimension)]
            rows = [(name, case.t[history - 1 :], truth[:, at], forecast[:, at]) for at, name in enumerate(names)]
        begin, end = between or (-np.inf, np.inf)
        if not (times := case.t[(case.t >= begin) & (case.t <= end)])[history:].size and between:
            raise FlareError(
                f"There are almost no samples between {begin} and {end}: the recording ends at {case.t[-1]:g}."
            )
        figure, axes = panels(len(rows) + bool(inputs), 0.9 + 1.0 * (len(rows) + bool(inputs)), top=0.42)
        if self._names and self._model.calibrated and not self.horizon:
            shown = (case.t[history:] >= begin) & (case.t[history:] <= end)
            for panel, at in zip(axes, picked, strict=False):
                lower, upper = (edge[shown, at] for edge in self._band)
                style.band(panel, case.t[history:][shown], lower, upper, "90 % band")
        for panel, (name, t, truth, forecast) in zip(axes, rows, strict=False):
            t, truth, forecast = (values[(t >= begin) & (t <= end)] for values in (t, truth, forecast))
            style.trace(panel, t, truth, color=style.RECORDED, linewidth=4 if len(t) < _LONG else 1.5, label="recorded")
            style.trace(
                panel, t, forecast, color=style.FORECAST, linewidth=1.2 if len(t) < _LONG else 0.5, label="forecast"
            )
            panel.set_title(label(name), loc="right")
            panel.set_ylim(style.view(truth, forecast))
            self._mark_divergence(panel, [case], case.t[history - 1])
        legend_above(axes[0])
        if inputs:
            pairs = zip(case.u[(case.t >= begin) & (case.t <= end)].T, style.INPUTS, strict=False)
            lines = [style.trace(axes[-1], times, u, color=colour, linewidth=1) for u, colour in pairs]
            names = [" " + label(name, 44 // len(inputs)) for name in inputs]  # a leading underscore would hide one
            place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderpad": 0, "borderaxespad": 0.2}
            axes[-1].legend(lines, names, ncols=_INPUTS, handlelength=1, handletextpad=0.3, columnspacing=1, **place)
            axes[-1].set_ylabel("input")
        axes[-1].set(xlabel="time", xlim=(times[0], times[-1]))
        return figure

    @styled
    def error_over_time(self) -> Figure:
        """The error at each time after the history, in % of the recording's spread: the median and the range."""
        longest = max(len(case.errors) for case in self._cases)
        errors = np.full((len(self._cases), longest), np.nan)
        for row, case in zip(errors, self._cases, strict=True):
            row[: len(case.errors)] = case.errors
        starts = np.arange(0, longest, -(-longest // _POINTS))
        widths = np.diff(starts, append=longest)
        errors, t = np.sqrt(np.add.reduceat(errors**2, starts, axis=1) / widths), starts + (widths + 1) / 2
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, middle, high = (summary(errors, axis=0) for summary in (np.nanmin, np.nanmedian, np.nanmax))
        figure, (axes,) = panels()
        t, several = t * self._model.signals.dt, len(errors) > 1
        axes.plot(t, middle, color=style.FORECAST, label=f"median of {len(errors)} recordings" if several else "error")
        if several:
            axes.fill_between(t, low, high, color=style.FORECAST, alpha=0.15, linewidth=0, label="best to worst")
        self._mark_divergence(axes, self._cases, 0)
        axes.set(xlabel="time after the history", ylabel="error, % of the spread")
        axes.set_ylim(0, min(axes.get_ylim()[1], 500))
        legend_above(axes)
        return figure

    @styled
    def error_by_channel(self) -> Figure:
        """The centred NRMSE of the worst channels that move. For video, the RMS error of each pixel."""
        squares = np.ma.masked_invalid([self._squares(case) for case in self._cases]).mean(0).filled(np.nan)
        if self._model.signals.is_video:
            figure, (axes,) = panels(left=0.2)
            pixels = np.sqrt(squares.reshape(*self._model.signals.shape[:2], -1).mean(-1))
            figure.colorbar(axes.imshow(pixels, cmap="magma", vmin=0), label="RMS error in brightness")
            axes.set_axis_off()
            return figure
        spread = np.mean([case.spread for case in self._cases], axis=0)
        moving = np.flatnonzero(spread > 1e-12 * spread.max())
        errors = 100 * np.sqrt(squares[moving] / spread[moving])
        worst = np.argsort(-errors)[:_BARS]
        names = [label(self._names[index], 20) for index in moving[worst]]
        figure, (axes,) = panels(left=0.4 + 0.085 * max(map(len, names), default=0))
        bars = axes.barh(range(len(worst)), errors[worst], color=style.FORECAST, height=0.65)
        axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
        axes.set_yticks(range(len(worst)), names, parse_math=False)
        axes.set(xlabel="centred NRMSE %", ylim=(max(len(worst), 5) - 0.4, -0.6), xmargin=0.15)
        if len(moving) > _BARS:
            axes.set_title(f"The worst {_BARS} of {len(moving)}; the median is {np.median(errors):.3g} %")
        return figure

    @styled
    def portrait(self, horizontal: str = "z1", vertical: str | None = None) -> Figure:
        """One state against another: by default `z1` against its rate, or against `z2`, or else against time.

        Of a long recording it covers the `close_up`.
        """
        equation, (truth, forecast) = self._model.equation, self._states
        names = [*equation.states, "time"]
        vertical = vertical or ("dz1" if equation.order == 2 else names[1])
        if unknown := {horizontal, vertical} - set(names):
            raise FlareError(f"The model has no state {min(unknown)!r}. {suggest(min(unknown), names)}")
        pair = (vertical, horizontal) if vertical == "time" else (horizontal, vertical)
        t, columns = self._typical.t[self.history - 1 :], [names.index(name) for name in pair]
        begin, end = self.close_up or (t[0], t[-1])
        shown = (t >= begin) & (t <= end)
        truth, forecast = (np.column_stack([states, t])[shown][:, columns].T for states in (truth, forecast))
        across, up = ([*self._state_names, "time"][column] for column in columns)
        return _portrait(truth, forecast, (across, up), "recorded, encoded")

    @styled
    def pod_portrait(self, horizontal: int = 1, vertical: int = 2) -> Figure:
        """The recording and its forecast in two of the recording's own POD modes, which owe nothing to the model."""
        truth, forecast = (one[self.history :] for one in (self._typical.truth, self._typical.forecast))
        if not 1 <= min(horizontal, vertical) <= max(horizontal, vertical) <= min(truth.shape):
            raise FlareError(f"This recording has the POD modes 1 to {min(truth.shape)}.")
        mean = truth.mean(0)
        modes = randomized_svd(truth - mean, max(horizontal, vertical), random_state=0)[2][
            [horizontal - 1, vertical - 1]
        ]
        names = (f"POD mode {horizontal}", f"POD mode {vertical}")
        return _portrait(modes @ (truth - mean).T, modes @ (forecast - mean).T, names, "recorded")

    @styled
    def frames(self) -> Figure:
        """For video: recorded frames, their forecasts, and the size of the error on the same scale."""
        case, shape, history = self._typical, self._model.signals.shape, self.history
        if not self._model.signals.is_video:
            raise FlareError("This model forecasts sensors, not frames. Use traces().")
        times = np.unique(history + (np.array(_FRAMES) * (len(case.errors) - 1)).astype(int))
        truth, forecast = (one[times].reshape(-1, *shape) for one in (case.truth, case.forecast))
        tall = min(max(shape[0] / shape[1], 0.5), 2)
        figure = Figure(figsize=(style.WIDTH, 0.3 + 2.6 * tall))
        axes = figure.add_axes((0.14, 0.01, 0.85, 1 - 0.3 / figure.get_figheight()), frameon=False)
        gap = [(0, 0), (0, 0), *((size // 40 + 1,) * 2 for size in shape[:2]), *[(0, 0)] * (len(shape) - 2)]
        tiles = np.pad(np.array([truth, forecast, abs(forecast - truth)]).clip(0, 1), gap, constant_values=1)
        sheet = np.concatenate([np.concatenate(row, axis=1) for row in np.nan_to_num(tiles, nan=1)])
        axes.imshow(sheet, "gray", vmin=0, vmax=1, extent=(0, len(times), 3, 0), aspect=shape[0] / shape[1])
        axes.set_xticks(np.arange(len(times)) + 0.5, [f"t = {case.t[at]:.4g}" for at in times])
        axes.set_yticks([0.5, 1.5, 2.5], ["recorded", "forecast", "error"])
        axes.tick_params(length=0, labeltop=True, labelbottom=False, labelsize=8)
        return figure

    def _case(self, data: Trajectories, index: int, samples: int) -> _Case:
        (t, u, x), history = (np.asarray(values[:samples], float) for values in data[index][:3]), self.history
        x = unwrap(x, self._model.scaling.periods.numpy(force=True))
        with warnings.catch_warnings(action="ignore", category=FlareWarning):
            forecast = np.concatenate([x[:history], restarted(self._model, Record(t, u, x), history, self.horizon)[0]])
        t, u, truth, forecast = (one[: len(forecast)] for one in (t, u, x, forecast))
        truth, forecast = truth.reshape(len(t), -1), forecast.reshape(len(t), -1)
        spread = (truth[history:] - truth[history]).var(0)
        with np.errstate(all="ignore"):
            errors = 100 * np.sqrt(((forecast - truth)[history:] ** 2).sum(1) / (spread.sum() or np.nan))
        return _Case(index + 1, t, u, truth, forecast, spread, errors)

    @cached_property
    def _states(self) -> tuple[np.ndarray, np.ndarray]:
        """The encoded states of the typical recording, and those that the equation gives from the first."""
        case, model = self._typical, self._model
        record = Record(case.t, case.u, case.truth.reshape(-1, *model.signals.shape))
        encoded = model.encode(record.x, record.u, rates=True)[self.history - model.window :]
        return encoded, paths(model, record, self.history)

    @cached_property
    def _state_names(self) -> list[str]:
        equations = Equations.of(self._model.equation, self._model.signals.input_names)
        meanings = map(equations.meaning, equations.variables[: len(self._model.equation.states)])
        return [label(name, 30) + "'" * derivative for name, derivative in meanings]

    @cached_property
    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        case = self._typical
        with warnings.catch_warnings(action="ignore", category=FlareWarning):
            mean, *edges = self._model.forecast_interval(case.truth[: self.history], case.u)
        lower, upper = (edge - mean + case.forecast[self.history :] for edge in edges)  # which has no wrapped angles
        return lower, upper

    def _squares(self, case: _Case) -> np.ndarray:
        """The mean square error of each channel, up to where the forecast diverges."""
        differences = (case.forecast - case.truth)[self.history :]
        finite = differences[np.isfinite(differences).all(1)]
        return (finite**2).mean(0) if len(finite) else np.full(differences.shape[1], np.nan)

    def _channels(self, names: Sequence[str] | None) -> list[int]:
        if not names:
            # Pivoting takes the largest channel, then the one that adds most to it, and so on.
            truth = self._typical.truth[:: 1 + len(self._typical.t) // _POINTS]
            ranked = qr(truth - truth.mean(0), mode="r", pivoting=True)[1].tolist()
            return list(dict.fromkeys([*ranked[:2], int(self._squares(self._typical).argmax()), *ranked[2:3]]))[:3]
        names = [names] if isinstance(names, str) else names
        if unknown := [name for name in names if name not in self._names]:
            raise FlareError(f"The model has no response {unknown[0]!r}. {suggest(unknown[0], self._names)}")
        return [self._names.index(name) for name in names]

    def _mark_divergence(self, axes: Axes, cases: list[_Case], origin: float) -> None:
        ends = [lost.argmax() for case in cases if (lost := np.isnan(case.forecast[:, 0])).any()]
        if ends:
            time = origin + (min(ends) - self.history + 1) * self._model.signals.dt
            axes.axvline(time, color=style.ALERT, linestyle=":", label="diverges")
