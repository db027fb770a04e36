"""Step and frequency responses of a model's linearisation."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator
from scipy.linalg import expm, qr

from flare.errors import FlareError, suggest
from flare.model.model import Model
from flare.model.state_space import Linearization
from flare.report import style
from flare.report.style import label, legend_above, panels, styled

_OUTPUTS, _COLOURS = 3, (style.FORECAST, *style.INPUTS)
_FREQUENCIES, _LEAST_STEPS, _MOST_STEPS = 300, 400, 4000
# A step response is drawn for this many time constants of the slowest mode, but for no more periods of it than this.
_TIME_CONSTANTS, _PERIODS = 5.0, 25.0


class ResponsePlots:
    """The responses of the linearised model to each input. Each method gives a matplotlib figure.

    Args:
        model: The model.
        linear: Its linearisation. By default `model.linearize()`.

    Attributes:
        outputs: The names of what is drawn: up to three responses that differ, or the first coordinates of a video.
    """

    def __init__(self, model: Model, linear: Linearization | None = None) -> None:
        linear = linear or model.linearize()
        if linear.outputs:
            # Pivoting takes the response that moves most, then the one that adds most to it, and so on.
            moved = linear.C * model.state_size / model.scaling.scale.numpy(force=True)[:, None]
            rows = np.sort(qr(moved.T, mode="r", pivoting=True)[1][:_OUTPUTS])
            self.outputs, c, d = [linear.outputs[row] for row in rows], linear.C[rows], linear.D[rows]
        else:
            count = min(_OUTPUTS, model.equation.dimension)
            self.outputs, c, d = linear.states[:count], np.eye(count, len(linear.A)), np.zeros((count, len(linear.u)))
        self._linear = replace(linear, C=c, D=d)

    @styled
    def step(self, name: str) -> Figure:
        """The change of each output after the input `name` steps up by one unit at time zero. It is exact."""
        linear, column, n = self._linear, self._column(name), len(self._linear.A)
        delay, duration = linear.delays[column], self._duration()
        fastest = max(abs(mode.eigenvalue.imag) for mode in linear.modes)
        t, step = np.linspace(
            0, duration, int(np.clip(3 * duration * fastest, _LEAST_STEPS, _MOST_STEPS)), retstep=True
        )
        advance = expm(step * np.block([[linear.A, linear.B[:, [column]]], [np.zeros((1, n + 1))]]))
        states = [np.eye(n + 1)[n]]
        for _ in t[1:]:
            states.append(advance @ states[-1])
        y = np.array(states) @ np.column_stack([linear.C, linear.D[:, column]]).T
        t, y = np.r_[0, 0, delay + t], np.vstack([0 * y[0], y[0], y])
        figure, axes = panels(len(self.outputs), max(2.9, 0.7 + 1.0 * len(self.outputs)))
        for panel, output, values, colour in zip(axes, self.outputs, y.T, _COLOURS, strict=False):
            style.trace(panel, t, values, color=colour)
            panel.set_title(label(output), loc="right")
        axes[-1].set_xlabel("time")
        return figure

    @styled
    def bode(self, name: str) -> Figure:
        """Gain and phase from the input `name`, from below the slowest mode up to half the sampling rate."""
        linear, column, highest = self._linear, self._column(name), 0.5 / self._linear.dt
        corners = np.array([abs(mode.eigenvalue) / math.tau for mode in linear.modes if mode.eigenvalue])
        lowest = max(corners.min(initial=highest / 3) / 10, highest * 1e-5)
        # The damped frequencies, just missed, catch the top of each resonance.
        peaks = [(1 + 1e-6) * abs(mode.eigenvalue.imag) / math.tau for mode in linear.modes]
        frequencies = np.union1d(
            np.geomspace(lowest, highest, _FREQUENCIES), [f for f in peaks if lowest < f < highest]
        )
        response = linear.frequency_response(frequencies)[:, :, column]
        # A dead time turns the phase too fast to unwrap, so it is taken out for that.
        lag = math.tau * frequencies[:, None] * linear.delays[column]
        phases = np.degrees(np.unwrap(np.angle(response * np.exp(1j * lag)), axis=0) - lag)
        figure, (gain, phase) = panels(2, 3.6)
        for output, gains, angles, colour in zip(self.outputs, np.abs(response).T, phases.T, _COLOURS, strict=False):
            if gains.any():
                gain.plot(frequencies, 20 * np.log10(gains + 1e-300), color=colour, label=" " + label(output, 16))
                phase.plot(frequencies, angles, color=colour)
        gain.set(ylabel="gain, dB", xscale="log")
        phase.set(ylabel="phase, degrees", xlabel="frequency, in cycles per unit of time", xlim=(lowest, highest))
        if linear.delays[column]:
            phase.set_ylim(max(phases.min(), phases.max() - 720) - 20, phases.max() + 20)
        phase.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 1.8, 3, 4.5, 9, 10]))
        phase.xaxis.set_major_locator(LogLocator())
        phase.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        for axes in (gain, phase):
            axes.grid(color=style.RECORDED, linewidth=0.4)
        if gain.lines:
            legend_above(gain)
        return figure

    def _column(self, name: str) -> int:
        if name not in self._linear.inputs:
            raise FlareError(f"The model has no input {name!r}. {suggest(name, self._linear.inputs)}")
        return self._linear.inputs.index(name)

    def _duration(self) -> float:
        """Until the slowest mode has settled, or a growing one has shown itself."""
        modes, dt = [mode for mode in self._linear.modes if mode.eigenvalue], self._linear.dt
        spans = [
            min(_TIME_CONSTANTS * abs(mode.time_constant), _PERIODS / mode.frequency if mode.frequency else math.inf)
            for mode in modes
        ]
        growing = [_TIME_CONSTANTS * -mode.time_constant / 2 for mode in modes if mode.time_constant < 0]
        return max(min([max(spans, default=100 * dt), *growing]), 5 * dt)
