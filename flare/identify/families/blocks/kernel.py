"""Runge-Kutta steps of a block-oriented system, with forward sensitivities. They are the fused kernel's own steps.

The fused kernel computes eight trajectories at once. Here there are few long trajectories and many unknowns, so the
lanes hold the derivatives by `WIDE` unknowns instead, in single precision, which is enough for a Gauss-Newton step.

A `layout` is `(firsts, middles, sources, shapes, places)`. The first three are the system's matrix in CSR form, where
the entries of a row that read a state or a function end at `middles`. The spline of function `j` has the coefficients
from `places[j]` to `places[j + 1]`. The signals are the matrix's columns, then the weight of each spline coefficient.
"""

import math

import numpy as np

from flare.dynamics.jit import compiled, inlined
from flare.dynamics.lanes import WIDE, empty, load, splat, store
from flare.dynamics.spline import blend

SPLINE, ABS, RAMP, CLIP, DEAD_ZONE, ROOT, SQUARE, CUBE, DRAG, TANH = range(10)

Array = np.ndarray
Layout = tuple[Array, Array, Array, Array, Array]

_NODES = (0.0, 0.5, 0.5, 1.0, 0.0)
_SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# Signals are of order one, so a rollout that gets this far has blown up.
_LIMIT = 1e4
# Added to every derivative, so that none decays into the subnormal numbers, which are slow.
_TINY = 1e-15
_blend = inlined(blend)


@inlined
def _shape(code: int, v: float) -> tuple[float, float]:
    """The value and the slope of a function in closed form."""
    if code == ABS:
        return abs(v), np.sign(v)
    if code == RAMP:
        return max(v, 0.0), 1.0 * (v > 0)
    if code == CLIP:
        return min(max(v, -1.0), 1.0), 1.0 * (abs(v) < 1)
    if code == DEAD_ZONE:
        return v - min(max(v, -1.0), 1.0), 1.0 * (abs(v) > 1)
    if code == ROOT:
        return (math.sqrt(v), 0.5 / math.sqrt(v + 1e-4)) if v > 0 else (0.0, 0.0)
    if code == SQUARE:
        return v * v, 2 * v
    if code == CUBE:
        return v * v * v, 3 * v * v
    if code == DRAG:
        return v * abs(v), 2 * abs(v)
    value = math.tanh(v)
    return value, 1 - value * value


@compiled
def closed_form(code: int, v: Array) -> Array:
    """The values of the shape `code` at `v` (samples,)."""
    return np.array([_shape(code, one)[0] for one in v])


@inlined
def _row(layout: Layout, values: Array, row: int, signals: Array) -> float:
    firsts, _, sources, _, _ = layout
    even = odd = 0.0
    for entry in range(np.uint64(firsts[row]), np.uint64(firsts[row + 1])):
        even, odd = odd, even + values[entry] * signals[sources[entry]]
    return even + odd


@inlined
def _functions(layout: Layout, values: Array, splines: Array, n: int, signals: Array, slopes: Array) -> None:
    """Fill the signals of the functions and of their coefficients, from those of the states and the inputs."""
    _, _, _, shapes, places = layout
    weights = len(signals) - len(splines)
    for j in range(len(shapes)):
        v = _row(layout, values, n + j, signals)
        if shapes[j] != SPLINE:
            signals[n + j], slopes[j] = _shape(shapes[j], v)
            continue
        intervals = places[j + 1] - places[j] - 3
        place = (v + 1) / 2 * intervals
        inside = min(place, intervals) if place > 0 else 0.0
        first = min(int(inside), intervals - 1)
        of_value, of_slope = _blend(inside - first, place - inside)
        for at in range(places[j], places[j + 1]):
            signals[np.uint64(weights + at)] = 0.0
        value = slope = 0.0
        for offset in range(4):
            at = places[j] + first + offset
            value, slope = value + splines[at] * of_value[offset], slope + splines[at] * of_slope[offset]
            signals[weights + at] = of_value[offset]
        signals[n + j], slopes[j] = value, slope * intervals / 2


@inlined
def _tangent(layout: Layout, values: Array, row: int, tangents: Array, total):  # type: ignore[no-untyped-def]
    firsts, middles, sources, _, _ = layout
    for entry in range(np.uint64(firsts[row]), np.uint64(middles[row])):
        total = total + splat(values[entry]) * load(tangents, sources[entry])
    return total


@compiled
def _wide(rows: int) -> Array:
    array = empty(2 * rows).ravel().view(np.float32).reshape((rows, WIDE))
    array[:] = _TINY
    return array


@compiled
def run(
    layout: Layout,
    values: Array,
    splines: Array,
    pieces: Array,
    step: float,
    substeps: int,
    start: Array,
    unknowns: Array,
    path: Array,
    jacobian: Array,
) -> bool:
    """Simulate one segment from `start`, and say whether it stayed bounded.

    Args:
        layout: See above. `values` and `splines` are the matrix's entries and the splines' coefficients.
        pieces: (samples, 4, inputs), the input from each sample on, as a cubic in the elapsed fraction.
        step: The time from one sample to the next, which takes `substeps` steps.
        unknowns: (count, 2), the row and the signal that each unknown multiplies. The rows go on with the functions'
            values. The first state follows them as further unknowns.
        path: (samples, states + functions + outputs), filled with the states, the arguments and the outputs.
        jacobian: (samples, outputs, blocks, WIDE), filled with the outputs' derivatives. It may have no blocks.
    """
    n, q, inputs, rows, blocks = len(start), len(layout[3]), pieces.shape[2], path.shape[1], jacobian.shape[2]
    h, outputs, single = step / substeps, rows - n - q, values.astype(np.float32)
    signals, slopes = np.ones((4, n + q + inputs + 1 + len(splines))), np.zeros((4, q + 1))
    state, end = start.copy(), start.copy()
    pushes, of_states = _wide(blocks * 4 * (rows + q)), _wide(blocks * n)
    tangents, rates, of_end = _wide(n + q), _wide(n), _wide(n)
    for i in range(n if blocks else 0):
        of_states[(len(unknowns) + i) // WIDE * n + i, (len(unknowns) + i) % WIDE] = 1.0
    for sample in range(len(path)):
        for substep in range(substeps):
            for i in range(n):
                signals[0, i] = state[i]
            for stage in range(4):
                now, time = signals[stage], (substep + _NODES[stage]) / substeps
                for j in range(inputs):
                    high = pieces[sample, 2, j] + time * pieces[sample, 3, j]
                    now[n + q + j] = pieces[sample, 0, j] + time * (pieces[sample, 1, j] + time * high)
                _functions(layout, values, splines, n, now, slopes[stage])
                for i in range(n):
                    rate = _row(layout, values, i, now)
                    end[i] += h * _SHARES[stage] * rate
                    if stage < 3:
                        signals[stage + 1, i] = state[i] + h * _NODES[stage + 1] * rate
            for row in range(rows * (substep == 0)):
                path[sample, row] = state[row] if row < n else _row(layout, values, row, signals[0])
                if not abs(path[sample, row]) < _LIMIT:
                    return False
            for i in range(n):
                state[i] = end[i]

            for block in range(blocks):
                for at in range(block * WIDE, min(len(unknowns), (block + 1) * WIDE)):
                    for stage in range(4):
                        place = np.uint64((4 * block + stage) * (rows + q) + unknowns[at, 0])
                        pushes[place, np.uint64(at - block * WIDE)] = signals[stage, unknowns[at, 1]]
                for i in range(n):
                    store(tangents, i, load(of_states, block * n + i))
                    store(of_end, i, load(of_states, block * n + i))
                for stage in range(4):
                    first = (4 * block + stage) * (rows + q)
                    for j in range(q):
                        of_v = _tangent(layout, single, n + j, tangents, load(pushes, first + n + j))
                        of_w = splat(np.float32(slopes[stage, j])) * of_v + load(pushes, first + rows + j)
                        store(tangents, n + j, of_w)
                    for k in range(outputs * (stage + substep == 0)):
                        of_y = _tangent(layout, single, n + q + k, tangents, load(pushes, first + n + q + k))
                        store(jacobian, (sample * outputs + k) * blocks + block, of_y)
                    for i in range(n):
                        store(rates, i, _tangent(layout, single, i, tangents, load(pushes, first + i)))
                    share, ahead = splat(np.float32(h * _SHARES[stage])), splat(np.float32(h * _NODES[stage + 1]))
                    for i in range(n):
                        store(of_end, i, load(of_end, i) + share * load(rates, i))
                        store(tangents, i, load(of_states, block * n + i) + ahead * load(rates, i))
                for i in range(n):
                    store(of_states, block * n + i, load(of_end, i))
    return True
