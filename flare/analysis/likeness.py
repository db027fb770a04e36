"""Which measured channel each learned coordinate resembles."""

from typing import Any

import numpy as np

from flare.analysis.residuals import sampled
from flare.data.trajectories import Trajectories
from flare.model.model import Model
from flare.model.symbolic import Equations

_CHANNELS_NAMED = 2


def likeness(model: Model, data: Trajectories) -> dict[str, list[dict[str, Any]]]:
    """For each latent coordinate, the responses that correlate best with it: their `name` and `correlation`.

    With one response there is no choice, and the result is empty.
    """
    names, d = model.signals.response_names, model.equation.dimension
    latent = [index for index, name in enumerate(model.equation.names or [""] * d) if not name]
    if len(names) < 2 or not latent or max(data.lengths) <= model.window:
        return {}
    records = sampled(model, data, model.window)
    z = np.concatenate([model.encode(x, u) for _, u, x, _ in records])
    x = np.concatenate([record.x[model.window - 1 :] for record in records], dtype=float)
    z, x = ((one - one.mean(0)) / np.where(np.ptp(one, axis=0) > 0, one.std(0), np.inf) for one in (z, x))
    correlations, symbols = (
        np.nan_to_num(z.T @ x / len(z)),
        Equations.of(model.equation, model.signals.input_names).states,
    )
    return {
        symbols[index]: [
            {"name": names[at], "correlation": round(float(correlations[index, at]), 3)}
            for at in np.argsort(-np.abs(correlations[index]))[:_CHANNELS_NAMED]
        ]
        for index in latent
    }
