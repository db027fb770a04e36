"""The plots that go to an experiment tracker."""

import warnings
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from flare.errors import FlareWarning
from flare.training.state import FitState


def plots(module: FitState) -> Iterator[tuple[str, Figure]]:
    """A validation recording with its forecast, in the channels that move most and in the coordinates."""
    model, val = module.model, module.splits["val"]
    t, u, x = (values[: model.window + 500] for values in val[int(np.argmax(val.lengths))][:3])
    with warnings.catch_warnings(action="ignore", category=FlareWarning):
        whole = np.concatenate([x[: model.window], model.forecast(x[: model.window], u)])
    truth, forecast = x.reshape(len(t), -1), whole.reshape(len(t), -1)
    channels = np.argsort(-truth.std(0))[:4]
    names = [val.response_names[index] if val.response_names else f"pixel {index}" for index in channels]
    yield "forecast", _traces(t, truth[:, channels], forecast[:, channels], names)
    encoded, forecast = (model.encode(one, u)[:, :6] for one in (x, whole))
    yield "coordinates", _traces(t[model.window - 1 :], encoded, forecast, model.equation.states[: encoded.shape[1]])


def _traces(t: np.ndarray, truth: np.ndarray, forecast: np.ndarray, names: list[str]) -> Figure:
    figure = Figure(figsize=(8, 1 + 1.4 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for index, (panel, name) in enumerate(zip(axes, names, strict=True)):
        panel.plot(t, truth[:, index], color="0.6", linewidth=3, label="recorded")
        panel.plot(t, forecast[:, index], color="tab:blue", linewidth=1, label="forecast")
        panel.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel("time")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
