"""`flare.model.estimation.refined`, step for step, as nodes of an ONNX graph."""

from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from flare.export.onnx_builder import Builder, Value
from flare.model.estimation import DAMPINGS, HORIZONS, LEAST_NOISE, NUDGE


def refined(
    build: Builder, run: Callable, y: Value, guesses: Value, prior: Value, size: np.ndarray, spread: float
) -> Value:
    """As its namesake, but `run` gives the responses flattened, as (batch, lanes, samples * channels)."""
    n, total = len(size), y.length(1)

    def evaluate(starts: Value, trials: int, samples: Value) -> tuple[Value, Value, Value, Value, Value]:
        """The last states, both kinds of residual, the variance of the first kind, and the cost."""
        responses, last = run(starts.reshape(0, -1, n), samples)
        measured = y.at(build("Range", 0, samples, 1), 1).reshape(0, 1, -1)
        misses = (responses - measured).rows_like(starts, 3)
        last = last.reshape(0, -1, trials, n)
        whole = build("Cast", build("Equal", samples, total), to=TensorProto.DOUBLE)
        apart = (last - prior.reshape(0, 1, 1, n)) * (1 / (spread * size)) * whole
        count = build("Cast", misses.length(3), to=TensorProto.DOUBLE)
        variance = build("ReduceSum", misses * misses, [3]) / count + LEAST_NOISE**2
        cost = build("Log", variance) * count + build("ReduceSum", apart * apart, [3])
        return last, misses, apart, variance, build("Where", build.finite(cost), cost, np.inf)

    def best(rows: Value, axis: int) -> Value:
        """The row with the lowest first entry."""
        place = build("ArgMin", rows.span(0, 1, -1), axis=axis)
        return build("GatherElements", rows, place + np.zeros(2 * n + 1, int), axis=axis)

    def step(index: Value, rows: Value) -> Value:
        """`rows` (batch, guesses, 1, 2 n + 1) holds the cost, the first state and the last state."""
        starts = rows.span(1, n + 1, 3)
        share = build("Gather", np.array(HORIZONS), index) * build("Cast", total, to=TensorProto.DOUBLE)
        samples = build("Min", total, build("Max", build("Cast", share, to=TensorProto.INT64), n + 1))
        _, misses, apart, variance, cost = evaluate(starts + NUDGE * size * np.eye(n + 1, n, -1), n + 1, samples)
        residuals = build("Concat", misses / build("Sqrt", variance.span(0, 1, 2)), apart, axis=3)
        residuals = build("Where", build.finite(build("ReduceSum", cost, [2])), residuals, 0.0)
        slopes = (residuals.span(1, None, 2) - residuals.span(0, 1, 2)) * (1 / NUDGE)
        joined = build("Transpose", build("Concat", slopes, residuals.span(0, 1, 2), axis=2), perm=[0, 1, 3, 2])
        normal = build("MatMul", slopes, joined).reshape(0, 0, 1, n, n + 1)
        mean = build("ReduceSum", normal * (np.eye(n, n + 1) / n), [3, 4])
        system = normal + (mean * np.reshape(DAMPINGS, (-1, 1, 1)) + 1e-100) * np.eye(n, n + 1)
        trials = build("Concat", starts, starts - _solved(build, system, n) * size, axis=2)
        last, _, _, _, cost = evaluate(trials, 1 + len(DAMPINGS), samples)
        return best(build("Concat", cost, trials, last, axis=3), 2)

    first = build("Pad", guesses.reshape(0, 0, 1, n), [1, n], 0.0, [3])
    found = best(build.loop(len(HORIZONS), first, step).reshape(0, 0, -1), 1).reshape(0, -1)
    return build("Where", build.finite(found.span(0, 1, 1)), found.span(n + 1, None, 1), prior)


def _solved(build: Builder, system: Value, n: int) -> Value:
    """The solutions (..., n) of positive definite systems (..., n, n + 1), by Gauss-Jordan elimination."""

    def eliminate(index: Value, rows: Value) -> Value:
        at = index.reshape(1)
        pivot = rows.at(at, 3) / rows.at(at, 3).at(at, 4)
        return rows - (rows.at(at, 4) - build("Gather", np.eye(n), at, axis=1)) * pivot

    return build.loop(n, system, eliminate).at(n, 4)
