"""The output equation of a model whose decoder has one: it is made of expressions, or it is affine."""

import numpy as np

from flare.model.forecaster import Forecaster
from flare.networks.expression import ExpressionDecoder

# More channels than this are a field, whose output equation nobody reads.
_MOST_CHANNELS = 4096
# Networks compute in single precision. What stays below this share of a channel's spread is their rounding.
_ROUNDING = 3e-6
_SPARE_PROBES = 200


def output_expressions(model: Forecaster) -> list[str] | None:
    """Each response in `z1, ...` and `u1, ...`, in the user's units. None if the decoder is a curved network.

    A network counts as affine if a plane fits it at points drawn all over the training range.
    """
    if isinstance(model.decoder, ExpressionDecoder):
        return model.decoder.expressions
    if model.signals.is_video or model.signals.shape[0] > _MOST_CHANNELS:
        return None
    equation, d = model.equation, model.equation.dimension
    reach = (model.state_range.numpy(force=True).mean(0) + np.outer([-2, 2], model.state_size))[:, :d]
    low, high = np.hstack([reach, model.scaling.input_range.numpy(force=True)])
    draws = np.random.default_rng(0).uniform(-1, 1, (_SPARE_PROBES + 2 * len(low), len(low)))
    middle, half = (high + low) / 2, np.where(high > low, (high - low) / 2, 1.0)
    points = (middle + half * draws).astype(np.float32).astype(np.float64)
    x = model.decode(points[:, :d], points[:, d:])
    if not np.isfinite(x).all():
        return None
    design = np.column_stack([(points - middle) / half, np.ones(len(points))])
    weights = np.linalg.lstsq(design, x)[0]
    least = _ROUNDING * x.std(0) + 1e-12 * np.abs(x).max(0)
    if ((design @ weights - x).std(0) > least).any():
        return None
    slopes = np.where(np.abs(weights[:-1]) > least, weights[:-1], 0.0) / half[:, None]
    offsets = weights[-1] - middle @ slopes
    factors = [f"*{name}" for name in (*equation.states[:d], *equation.inputs)] + [""]
    return [
        " + ".join(f"{value:.7g}{factor}" for value, factor in zip(row, factors, strict=True) if value) or "0"
        for row in np.vstack([slopes, np.where(np.abs(offsets) > least, offsets, 0.0)]).T
    ]
