"""A field on its geometry: the shape of each coordinate and mode, and a forecast beside the truth."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from flare.data.fields.cells import QUAD, TRIANGLE
from flare.data.fields.field import Field, Quantity
from flare.data.trajectories import Trajectories
from flare.model.model import Model
from flare.model.state_space import Linearization
from flare.report.style import label

_SHAPES, _TIMES, _POINTS = 6, 4, 20_000
# The values that are forecast for the pictures.
_VALUES = 20_000_000


class GeometryPlots:
    """Pictures of the first quantity. Sensors without a mesh are drawn over their index."""

    def __init__(self, model: Model, data: Trajectories) -> None:
        self.model, self.data = model, data
        self.field = model.signals.mesh or Field((Quantity("response"),), model.signals.shape[0])
        self.quantity = self.field.quantities[0]
        places = self.field.places(self.quantity.on_cells)
        spans = np.ptp(places, axis=0)
        widest = np.sort(np.argsort(-spans)[: max(1, min(2, np.count_nonzero(spans)))])
        self.places, self.nodes = places[:, widest], self.field.places(False)[:, widest]

    def coordinates(self) -> Figure:
        """What each coordinate adds as it moves by its usual size from the middle of its range."""
        model, d = self.model, min(self.model.equation.dimension, _SHAPES)
        states = model.state_range.mean(0).numpy() + np.eye(d + 1, len(model.state_size), -1) * model.state_size
        x = model.decode(states, np.tile(model.scaling.input_mean.numpy(), (d + 1, 1))).reshape(d + 1, -1)
        return self._panels([list(x[1:] - x[0])], [[f"z{at + 1}" for at in range(d)]])

    def modes(self, linear: Linearization) -> Figure:
        shapes = list(linear.shapes.real[:_SHAPES])
        titles = [
            f"{one.frequency:.3g} Hz" if one.frequency else f"real pole {one.eigenvalue.real:.3g}"
            for one in linear.modes
        ]
        return self._panels([shapes], [titles])

    def forecast(self) -> Figure:
        t, u, x, _ = max(self.data, key=lambda record: len(record.t))
        history = self.model.history_for(len(t))
        future = self.model.forecast(np.asarray(x[:history]), u[: history + max(_TIMES, _VALUES // self.field.size)])
        rows = np.linspace(0, len(future) - 1, _TIMES + 1).astype(int)[1:]
        truth, forecast = np.asarray(x[history + rows]).reshape(_TIMES, -1), future[rows].reshape(_TIMES, -1)
        titles = [[f"{name}, t = {t[history + row]:.4g}" for row in rows] for name in ("Truth", "Forecast", "Error")]
        return self._panels([list(truth), list(forecast), list(forecast - truth)], titles, shared=2)

    def _panels(self, rows: list[list[np.ndarray]], titles: list[list[str]], shared: int = 0) -> Figure:
        """The first `shared` rows have one scale of plain values. The others are differences, about zero."""
        figure = Figure((10, 0.4 + 2.0 * len(rows)), layout="constrained")
        grid = figure.subplots(len(rows), max(3, len(rows[0])), squeeze=False)
        values = [
            np.array([self._scalar(one, signed=index >= shared) for one in row]) for index, row in enumerate(rows)
        ]
        for index, (axes, row, names) in enumerate(zip(grid, values, titles, strict=True)):
            size = np.nanmax(np.abs(row)) + 1e-300
            limits = (np.nanmin(values[0]), np.nanmax(values[0])) if index < shared else (-size, size)
            for one in axes[len(row) :]:
                one.set_visible(False)
            for one, snapshot, name in zip(axes, row, names, strict=False):
                drawn = self._draw(one, snapshot, limits, "viridis" if index < shared else "RdBu_r")
                one.set_title(name, fontsize=9)
            if drawn:
                figure.colorbar(drawn, ax=axes[: len(row)], label=label(self.quantity.name), shrink=0.8)
            else:
                axes[0].set_ylabel(label(self.quantity.name))
        return figure

    def _scalar(self, x: np.ndarray, signed: bool) -> np.ndarray:
        """Of a vector, the size or, where the sign matters, the component that moves most."""
        values = self.field.unpacked(x)[self.quantity.name]
        return (
            values[:, np.nanstd(values, 0).argmax()]
            if signed or values.shape[1] == 1
            else np.linalg.norm(values, axis=1)
        )

    def _draw(self, axes: Axes, values: np.ndarray, limits: tuple[float, float], colours: str) -> Any:
        places, look = self.places, {"vmin": limits[0], "vmax": limits[1], "cmap": colours, "rasterized": True}
        if places.shape[1] == 1:
            order = np.argsort(places[:, 0])[:: 1 + len(places) // 2000]
            axes.plot(places[order, 0], values[order])
            axes.update_datalim([(places[0, 0], limit) for limit in limits])
            axes.autoscale_view()
            return None
        axes.set(aspect="equal", xticks=[], yticks=[])
        axes.grid(False)
        some = np.flatnonzero(np.isfinite(values))[:: 1 + len(values) // _POINTS]
        if len(self.field.grid) == 2 and not self.quantity.on_cells:
            return axes.pcolormesh(*(one.reshape(self.field.grid) for one in (*places.T, values)), **look)  # type: ignore[arg-type]
        cells = self.field.cells
        if cells and len(cells.types) <= 4 * _POINTS and np.isin(cells.types, (TRIANGLE, QUAD)).all():
            for _, numbers, nodes in cells.blocks():
                shades = values[numbers] if self.quantity.on_cells else values[nodes].mean(1)
                drawn = PolyCollection(
                    list(self.nodes[nodes]), array=shades, cmap=colours, clim=limits, rasterized=True
                )
                drawn.set_edgecolor("face")
                axes.add_collection(drawn)
            axes.autoscale_view()
            return drawn
        return axes.tripcolor(*places[some].T, values[some], **look)  # type: ignore[call-overload]
