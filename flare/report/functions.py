"""Plots of a model's fitted functions over the data that they were fitted to."""

from functools import cached_property

import numpy as np
import sympy
from matplotlib.figure import Figure
from sympy import Expr
from sympy.core.function import AppliedUndef

from flare.analysis.metrics import usual_history
from flare.analysis.residuals import paths, sampled
from flare.data.trajectories import Trajectories
from flare.errors import FlareError, suggest
from flare.model.model import Model
from flare.model.symbols import written
from flare.report import style
from flare.report.style import label, legend_above, panels, styled

_BINS, _POINTS = 40, 600


class FunctionPlots:
    """The fitted functions of one variable, over where free runs of `data` take their arguments.

    Attributes:
        names: Those of the functions, as the equation prints them.
    """

    def __init__(self, model: Model, data: Trajectories) -> None:
        self._model, self._data, self._equations = model, data, model.equations()
        self.names = list(self._equations.functions)

    @styled
    def function(self, name: str) -> Figure:
        """The function, and a histogram of its argument.

        If it stands in the output equation, points show the values that would have given the recorded response.
        """
        if name not in self.names:
            raise FlareError(f"The model has no fitted function {name!r}. {suggest(name, self.names)}")
        equations, spline = self._equations, self._equations.functions[name]
        inner = _calls(name, [term for row in equations.rows for term in row])
        outer = _calls(name, list((equations.outputs or {}).values()))
        seen = np.concatenate([self._values(call.args[0], late=call in inner) for call in [*inner, *outer]])
        seen = seen[np.isfinite(seen)]
        low, high = (seen.min(), seen.max()) if len(seen) and np.ptp(seen) else (spline.low, spline.high)
        grid = np.linspace(low - 0.08 * (high - low), high + 0.08 * (high - low), 300)
        figure, (axes,) = panels()
        counts = axes.twinx()
        density, edges = np.histogram(seen, _BINS, (low, high))
        counts.stairs(density, edges, fill=True, color=style.RECORDED, alpha=0.6)
        counts.set(ylim=(0, 4 * max(1, density.max())), zorder=axes.get_zorder() - 1)
        counts.set_axis_off()
        axes.patch.set_visible(False)
        if outer and (points := self._implied(outer[0])):
            axes.plot(*points, ".", color=style.MUTED, markersize=2, alpha=0.5, label="implied by the recording")
        axes.plot(grid, spline(grid), color=style.FORECAST, linewidth=1.8, label=label(name))
        arguments = list(dict.fromkeys(written(call.args[0], 3) for call in [*inner, *outer]))
        axes.set(xlabel=label(arguments[0], 56) if len(arguments) == 1 else "argument", ylabel=label(name))
        legend_above(axes)
        return figure

    def _implied(self, call: Expr) -> tuple[np.ndarray, np.ndarray] | None:
        """Partial residuals: the argument of a call in the output equation, and the value that would close its miss."""
        channel, output = next(
            pair for pair in enumerate((self._equations.outputs or {}).values()) if pair[1].has(call)
        )
        factor = output.coeff(call)
        if not factor.is_Number or not factor:
            return None
        implied = self._values(call) + (self._runs[2][:, channel] - self._values(output)) / float(factor)
        some = np.random.default_rng(0).permutation(len(implied))[:_POINTS]
        return self._values(call.args[0])[some], implied[some]

    def _values(self, expression: Expr, late: bool = False) -> np.ndarray:
        """An expression along the free runs, with the inputs after their dead times if `late`."""
        symbols, table = list(map(sympy.Symbol, self._equations.variables)), self._runs[late]
        # Numbered symbols keep users' names out of the generated function.
        numbered = sympy.symbols(f"v:{len(symbols)}")
        plain = expression.xreplace(dict(zip(symbols, numbered, strict=True)))
        with np.errstate(all="ignore"):
            values = sympy.lambdify(numbered, plain, [dict(self._equations.functions), "numpy"])(*table.T)
        return np.broadcast_to(values, len(table))

    @cached_property
    def _runs(self) -> list[np.ndarray]:
        """Three tables with a row for each sample: states and inputs, states and delayed inputs, and responses."""
        model, history, parts = self._model, usual_history(self._model, self._data), []
        for record in sampled(model, self._data, history):
            states, (t, u, x) = paths(model, record, history), (one[history - 1 :] for one in record[:3])
            delays = self._equations.delays.values()
            late = [np.interp(t - delay, record.t, column) for delay, column in zip(delays, record.u.T, strict=True)]
            tables = np.hstack([states, u]), np.column_stack([states, *late]), x.reshape(len(x), -1)
            parts.append([table[np.isfinite(states).all(1)] for table in tables])
        return [np.concatenate(tables) for tables in zip(*parts, strict=True)]


def _calls(name: str, expressions: list[Expr]) -> list[Expr]:
    return sorted({call for one in expressions for call in one.atoms(AppliedUndef) if call.name == name}, key=str)
