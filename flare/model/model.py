"""The fitted model, in plain torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flare.errors import FlareError
from flare.model.file import save
from flare.model.forecaster import Forecaster
from flare.model.linearization import linearize
from flare.model.observer import Observer
from flare.model.sensors import best_sensors
from flare.model.state_space import Linearization
from flare.model.uncertainty import Interval, outlooks, require

if TYPE_CHECKING:
    from flare.model.design import Design
    from flare.model.graph.to_casadi import CasadiModel
    from flare.model.symbolic import Equations


class Model(Forecaster):
    """Forecasts the response of a forced system. Get one from `flare.discover` or `flare.load`.

    `forecast`, `encode`, `decode` and the methods here take and return NumPy arrays in the user's units.
    """

    def forecast_interval(self, history: Any, u: Any = None, level: float = 0.9, steps: int | None = None) -> Interval:
        """The `mean` that `forecast` gives, with a band from `lower` to `upper`.

        The band is meant to hold the share `level` of the values that the sensors will measure, noise included.
        """
        require(self)
        factor = self.uncertainty.factor(level)
        mean, batch = self.forecast(history, u, steps), self._batch(history, u, steps)
        every = np.arange(batch.u.shape[1] - batch.history.shape[1])
        parts = (part for pair in zip(batch.history, batch.u, strict=True) for part in outlooks(self, *pair, every))
        width = factor * np.concatenate([self.uncertainty.scale(part) for part in parts]).reshape(mean.shape)
        return Interval(mean, mean - width, mean + width)

    def design(
        self,
        target: Any,
        history: Any,
        u: Any = None,
        channels: Sequence[str | int] | None = None,
        bounds: Any = None,
        rate: Any = None,
    ) -> "Design":
        """The input under which the responses after `history` come nearest to `target`.

        Args:
            target: (H, channels). NaN leaves a value free.
            history: (n, ...), at least `window` samples.
            u: (n, inputs), the input during the history. Without it, the input may start anywhere.
            channels: The names or indices of the responses in `target`. By default its column names, or else all.
            bounds: `(low, high)`, each a number or one for each input. By default the training range.
            rate: The fastest change of each input, per unit of time. By default the fastest in training.
        """
        from flare.model.design import design  # SciPy's optimisers are slow to import

        return design(self, target, history, u, channels, bounds, rate)

    def equations(self, intervals: bool = False) -> "Equations":
        """The equation in the user's units. It prints as text, and has `latex`, `sympy` and `json`.

        With `intervals`, each term comes with a 90 % interval and an inclusion frequency.
        """
        from flare.model.symbolic import Equations  # SymPy is slow to import

        if intervals:
            require(self)
        return Equations.of_model(self, intervals)

    def linearize(self, state: Any = None, u: Any = None) -> Linearization:
        """The linear model `A`, `B`, `C`, `D` of small motions about a point, with its poles and gains.

        Args:
            state: The coordinates, or the whole state. By default a stable equilibrium near the training data.
            u: The constant input. By default zero where the training range lies on both sides of it, or else its mean.
        """
        return linearize(self, state, u)

    def observer(self, hold: bool = False, load: Any = 0.0, noise: Any = None) -> Observer:
        """A running estimator of the state and of all responses, from whichever sensors there are at each sample.

        Args:
            hold: Whether each input stays as it is until the next sample, as under a digital controller. By default
                it is interpolated as in the fit.
            load: To estimate an unmeasured load that acts like the input: how far it may drift in one sample, in the
                input's units. One number, or one for each input.
            noise: The standard deviation of the sensors' noise, if it is not that of the training data. One number,
                or one for each response.
        """
        return Observer(self, hold, load, noise)

    def best_sensors(self, count: int) -> list[str]:
        """The names of the `count` responses from which the observer best recovers all, the most useful first."""
        return list(best_sensors(self, count))

    def update(self, data: Any) -> "Model":
        """A model with the same terms, whose constants and error bars are fitted to `data`.

        `data` is `Trajectories`, a DataFrame or paths, with this model's channels. Dead times, fitted functions and
        the networks stay as they are.
        """
        from flare.data.read import read_for
        from flare.uncertainty.update import updated

        return updated(self, read_for(self.signals, data, holes=True).data)

    def to_casadi(self) -> "CasadiModel":
        """The CasADi functions `rate(x, u)`, `step(x, u)` and `output(x, u)`, where `x` is the observer's `state`."""
        try:
            from flare.model.graph.to_casadi import translated
        except ModuleNotFoundError as error:
            raise FlareError("to_casadi needs CasADi. Install it with: pip install casadi") from error
        return translated(self)

    def save(self, path: str | Path) -> Path:
        """Write `model.safetensors` into the folder `path`, or to `path` itself if it has that suffix."""
        return save(self, path)
