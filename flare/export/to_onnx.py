"""The model as ONNX graphs in float64: the whole forecast, and its three parts."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto

from flare.errors import FlareError
from flare.export.onnx_builder import Builder, Value
from flare.export.onnx_estimation import refined
from flare.files import atomic
from flare.model.graph.description import SWEEPS, describe
from flare.model.graph.nodes import Node
from flare.model.model import Model

FORMAT_VERSION = 1


def write(model: Model, path: Path) -> list[Path]:
    """A path that ends in `.onnx` gets the forecast alone. Any other is a folder for all four graphs."""
    if path.suffix != ".onnx" and path.is_file():
        raise FlareError(f"{path} is a file. The onnx format needs a folder, or a name that ends in .onnx.")
    graphs = _Graphs(model)
    makers = (graphs.forecast, graphs.encoder, graphs.step, graphs.decoder)
    files = {path: graphs.forecast} if path.suffix == ".onnx" else {path / f"{m.__name__}.onnx": m for m in makers}
    facts = {"format_version": FORMAT_VERSION, **asdict(model.signals), "window": model.window}
    facts |= {"states": model.equation.states, "interpolation": model.equation.interpolation}
    facts |= {"history": model.history, "delays": [lag * model.signals.dt for lag in model.equation.lags]}
    for file, graph in {file: make(Builder(graphs.translated)) for file, make in files.items()}.items():
        onnx.helper.set_model_props(graph, {"flare": json.dumps(facts)})
        with atomic(file) as temporary:
            temporary.write_bytes(graph.SerializeToString())
    return list(files)


class _Graphs:
    def __init__(self, model: Model) -> None:
        self.model, self.description, self.equation = model, describe(model), model.equation
        self.window, self.shape = model.window, model.signals.shape
        self.inputs, self.states = len(model.equation.inputs), len(model.equation.states)
        self.translated: dict[Node, onnx.GraphProto] = {}

    def forecast(self, build: Builder) -> onnx.ModelProto:
        history = build.input("history", ["batch", "n", *self.shape])
        # Gathering fails on a history that is too short, where slicing would quietly take less.
        window = history.at(np.arange(-self.window, 0), 1)
        recent = build("Concat", history.span(-self.model.history, -self.window, 1), window, axis=1)
        known = recent.length(1)
        u = past = pieces = None
        if self.inputs:
            whole = build.input("u", ["batch", "n_plus_H", self.inputs])
            u = whole.at(build("Range", history.length(1) - known, whole.length(1), 1), 1)
            past, steps = u.at(build("Range", 0, known, 1), 1), u.length(1) - known
            late = self._delayed(build, u, known - self.window)
            pieces, u = self._pieces(build, late).span(self.window - 1, None, 1), u.after(known, 1)
        else:
            steps = build.input("steps", [], TensorProto.INT64)
        start = self._first_state(build, recent, past)
        path = build.loop(steps, start, lambda k, state: self._step(build, state, pieces and pieces.at(k, 1)), True)
        path = build("Transpose", path, perm=[1, 0, 2])
        present = u and self.model.feedthrough and u.reshape(-1, self.inputs)
        x = build.call(self.description.decode, path.reshape(-1, self.states), present or None)
        x = x.rows_like(path, 2) + path.span(0, 1, 2) * 0.0  # NaN after a divergence, whatever the decoder
        return build.finish("forecast", x.reshape(0, 0, *self.shape), ["batch", "H", *self.shape])

    def encoder(self, build: Builder) -> onnx.ModelProto:
        history = build.input("history", ["batch", self.model.history, *self.shape])
        needed = self.inputs and (self.model.past_inputs or self.model.refinement)
        u = build.input("u", ["batch", self.model.history, self.inputs]) if needed else None
        return build.finish("state", self._first_state(build, history, u), ["batch", self.states])

    def step(self, build: Builder) -> onnx.ModelProto:
        state = build.input("state", ["batch", self.states])
        piece = build.input("piece", ["batch", 4, self.inputs]) if self.inputs else None
        return build.finish("next_state", self._step(build, state, piece), ["batch", self.states])

    def decoder(self, build: Builder) -> onnx.ModelProto:
        state = build.input("state", ["batch", self.states])
        u = build.input("u", ["batch", self.inputs]) if self.inputs and self.model.feedthrough else None
        x = build.call(self.description.decode, state, u)
        return build.finish("response", x.reshape(0, *self.shape), ["batch", *self.shape])

    def _first_state(self, build: Builder, x: Value, u: Value | None) -> Value:
        """As `Model.first_state`, from the responses in the user's units."""
        x = x.span(-self.model.responses_used, None, 1)
        if self.description.angles:
            periods, mean = (one.numpy(force=True) for one in (self.model.scaling.periods, self.model.scaling.mean))

            def turns(change: Value) -> Value:
                return build("Floor", change / np.where(periods > 0, periods, np.inf) + 0.5) * periods

            x = x - build("CumSum", turns(x - build("Concat", x.span(0, 1, 1), x.span(0, -1, 1), axis=1)), 1)
            x = x - turns(build("ReduceMean", x, [1]) - mean)
        state = self._encode(build, x.span(-self.window, None, 1), u and u.span(-self.window, None, 1))
        return self._refined(build, state, x, u, self.model.refinement.spread) if self.model.refinement else state

    def _refined(self, build: Builder, state: Value, x: Value, u: Value | None, spread: float) -> Value:
        description, n, known = self.description, self.states, x.length(1)
        scaled, observe = description.scaled, description.observe
        assert scaled
        assert observe
        first = known - build("Min", known, build("Max", known - self.equation.in_transit, 2 * n + 1))
        pieces = u and self._pieces(build, self._delayed(build, u, first))
        seen = u.after(first, 1) if u and self.model.feedthrough else None

        def run(starts: Value, count: Value) -> tuple[Value, Value]:
            owner = build("Range", 0, starts.length(0) * starts.length(1), 1) / starts.length(1)
            forcing, flat = pieces and pieces.at(owner, 0), starts.reshape(-1, n)
            later = build.loop(count - 1, flat, lambda k, z: self._step(build, z, forcing and forcing.at(k, 1)), True)
            path = build("Concat", flat.reshape(0, 1, n), build("Transpose", later, perm=[1, 0, 2]), axis=1)
            present = seen and seen.at(owner, 0).at(build("Range", 0, count, 1), 1).reshape(-1, self.inputs)
            y = build.call(observe, path.reshape(-1, n), present)
            return y.rows_like(starts, 2), path.at(-1, 1).rows_like(starts, 2)

        fitted = x.after(first, 1)
        y = build.call(scaled, fitted.reshape(-1, math.prod(self.shape))).rows_like(fitted, 2)
        early = build("Max", first - (self.window - 1), 0) + np.arange(self.window)
        guess = self._encode(build, x.at(early, 1), u and u.at(early, 1)).reshape(0, 1, n)
        middle = build("Expand", self.model.state_range.mean(0).numpy(force=True), build("Shape", guess))
        return refined(build, run, y, build("Concat", guess, middle, axis=1), state, self.model.state_size, spread)

    def _delayed(self, build: Builder, u: Value, first: Value) -> Value:
        """As `delayed`, from the sample `first` on."""
        times = build("Range", first, u.length(1), 1)
        parts = [
            u.at(build("Max", times - lag, 0), 1) * np.array([taps.get(lag, 0.0) for taps in self.description.taps])
            for lag in sorted({lag for taps in self.description.taps for lag in taps})
        ]
        return sum(parts[1:], parts[0])

    def _encode(self, build: Builder, history: Value, u: Value | None) -> Value:
        features, encode = self.description.features, self.description.encode
        seen = u.reshape(-1, self.inputs) if u and self.model.past_inputs else None
        rows = build.call(features, history.reshape(-1, features.arguments[0].size), seen)
        return build.call(encode, rows.reshape(-1, encode.arguments[0].size))

    def _pieces(self, build: Builder, u: Value) -> Value:
        """As `input_pieces`. The spline's second derivatives at the samples come from Jacobi sweeps."""
        first, change = u.span(0, -1, 1), u.span(1, None, 1) - u.span(0, -1, 1)
        zero = first * 0.0
        powers = [first, change if self.equation.interpolation == "linear" else zero, zero, zero]
        if self.equation.interpolation == "cubic":
            index, last = build("Range", 0, u.length(1), 1), u.length(1) - 2

            def inward(at: Value) -> Value:
                return build("Min", build("Max", at, 1), last)

            def sweep(_: Value, second: Value) -> Value:
                return build(
                    "Where", free, bends * 1.5 - (second.at(inner - 1, 1) + second.at(inner + 1, 1)) * 0.25, bends
                )

            inner = inward(index)
            bends = change.at(inner, 1) - change.at(inner - 1, 1)
            free = build("And", build("Greater", index, 1), build("Less", index, last)).reshape(-1, 1)
            second = build.loop(SWEEPS, bends, sweep)
            second = second.at(inner, 1) * 2.0 - second.at(inward(inner * 2 - index), 1)
            left, right = second.span(0, -1, 1), second.span(1, None, 1)
            powers[1:] = change - (left * 2.0 + right) * (1 / 6), left * 0.5, (right - left) * (1 / 6)
        return build("Concat", *(power.reshape(0, 0, 1, -1) for power in powers), axis=2)

    def _step(self, build: Builder, state: Value, piece: Value | None) -> Value:
        description, h = self.description, self.equation.dt / self.description.substeps

        def substep(done: Value, start: Value) -> Value:
            slopes: list[Value] = []

            def advanced(weights: list[float]) -> Value:
                return sum((k * (h * weight) for k, weight in zip(slopes, weights, strict=True) if weight), start)

            for weights in description.tableau[:-1]:
                u = None
                if piece:
                    elapsed = build("Cast", done, to=TensorProto.DOUBLE) + float(sum(weights))
                    powers = build("Pow", elapsed * (1 / description.substeps), np.arange(4.0)[:, None])
                    u = build("ReduceSum", piece * powers, [1], keepdims=0)
                slopes.append(self._rate(build, advanced(weights), u))
            return advanced(description.tableau[-1])

        state = build.loop(description.substeps, state, substep)
        limits = np.where(np.arange(self.states) < self.equation.dimension, description.limit, np.inf)
        faults = build("Where", build("Less", build("Abs", state), limits), 0.0, np.nan)
        return state + build("ReduceSum", faults, [1])

    def _rate(self, build: Builder, state: Value, u: Value | None) -> Value:
        terms, weights = self.description.terms, self.description.coefficients
        if not terms.texts:
            terms, weights = terms._replace(texts=["0"]), np.zeros((1, self.equation.dimension))
        highest = build("MatMul", build.expressions(terms, build("Concat", state, u, axis=1) if u else state), weights)
        if self.equation.order == 1:
            return highest
        return build("Concat", state.span(self.equation.dimension, None, 1), highest, axis=1)
