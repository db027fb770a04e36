"""The fused rollout: classical Runge-Kutta steps of a `Program`, with their exact adjoint and tangents.

Every function works on one block of `LANES` trajectories, which are the last axis of every float array.

A `system` is `(operations, values, starts, sources)`: the program, and a sparse matrix in CSR form. The rate of state
`i` is the sum, over the entries `e` from `starts[i]` to `starts[i + 1]`, of `weights[e]` times register `sources[e]`.
The weights go on with the program's `inner` values: its named constants, and the numbers of its splines and forms.
A `block` is `(system, weights, pieces, dt, substeps)`, where `pieces` (steps, 4, inputs) is the input over each
sampling interval: a cubic in the elapsed fraction, lowest power first. Indices are unsigned, which spares Numba's test
for negative ones, and none is checked.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from flare.dynamics.jit import compiled, inlined
from flare.dynamics.lanes import LANES, empty, load, splat, store, tanh
from flare.dynamics.operations import (
    ABS,
    ADD,
    AFFINE,
    CONSTANT,
    FUNCTIONS,
    MULTIPLY,
    PARAMETER,
    POWER,
    SPLINE,
    TANH,
    Function,
)
from flare.dynamics.spline import blend

Array = np.ndarray
System = tuple[Array, Array, Array, Array]
Block = tuple[System, Array, Array, float, int]

_NODES = (0.0, 0.5, 0.5, 1.0, 0.0)
_SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@inlined
def _power(code: int, x: float, exponent: float) -> tuple[float, float]:
    if code != POWER:
        raise ValueError("The program holds an operation that is not in the table of operations.")
    if exponent == -1:
        return 1 / x, -1 / (x * x)
    if exponent == 0.5:
        return np.sqrt(x), 0.5 / np.sqrt(x) if x > 0 else 0.0
    slope = exponent * x ** (exponent - 1)
    return x**exponent, slope if math.isfinite(slope) else 0.0


def _extended(others: Callable, function: Function) -> Callable:
    """The case of one more function, ahead of the `others`."""
    own = function.code
    value_of = function.value
    slope_of = inlined(function.slope)

    def case(code: int, x: float, exponent: float) -> tuple[float, float]:
        if code != own:
            return others(code, x, exponent)
        value = value_of(x)
        return value, slope_of(x, value)

    return inlined(case)


# The value and the slope of a function of one variable, from its code, its argument and any exponent.
_function = reduce(_extended, reversed(FUNCTIONS.values()), _power)
_blend = inlined(blend)


@inlined
def _interval(place: float, size: float) -> tuple[int, tuple, tuple]:
    """The first of the four spline coefficients that act at `place`, and their weights in the value and the slope."""
    inside = min(place, size - 3) if place > 0 else 0.0
    first = min(int(inside), int(size) - 4)
    values, slopes = _blend(inside - first, place - inside)
    return first, values, slopes


@inlined
def _affine(weights: Array, first: int, registers: Array, count: int) -> Any:
    """The first `count` registers times the weights from `first` on, plus the weight that follows those."""
    even = load(weights, first + count)
    odd = splat(0.0)
    for j in range(count):
        even, odd = odd, even + load(weights, first + j) * load(registers, j)
    return even + odd


@inlined
def _evaluate(block: Block, step: int, fraction: float, registers: Array, slopes: Array) -> None:
    """Fill the registers that follow the state: the inputs, then the program's results."""
    (operations, values, starts, sources), weights, pieces, _, _ = block
    states, inputs, time = len(starts) - 1, pieces.shape[2], splat(fraction)
    for j in range(inputs):
        value = splat(0.0)
        for power in range(3, -1, -1):
            value = value * time + load(pieces, (4 * step + power) * inputs + j)
        store(registers, states + j, value)
    for k in range(len(operations)):
        code, left, right, result = operations[k, 0], operations[k, 1], operations[k, 2], states + inputs + k
        if code == MULTIPLY:
            store(registers, result, load(registers, left) * load(registers, right))
        elif code == ADD:
            store(registers, result, load(registers, left) + load(registers, right))
        elif code == CONSTANT:
            store(registers, result, splat(values[k]))
        elif code == PARAMETER:
            store(registers, result, load(weights, len(sources) + right))
        elif code == AFFINE:
            store(registers, result, _affine(weights, len(sources) + right, registers, states + inputs))
        elif code == TANH:
            value = tanh(load(registers, left))
            store(registers, result, value)
            store(slopes, k, splat(1.0) + splat(-1.0) * value * value)
        elif code == ABS:
            for lane in range(LANES):
                registers[result, lane], slopes[k, lane] = abs(registers[left, lane]), np.sign(registers[left, lane])
        elif code == SPLINE:
            for lane in range(LANES):
                first, of_value, of_slope = _interval(registers[left, lane], values[k])
                total = slope = 0.0
                for offset in range(4):
                    coefficient = weights[np.uint64(len(sources) + right + first + offset), lane]
                    total, slope = total + coefficient * of_value[offset], slope + coefficient * of_slope[offset]
                registers[result, lane], slopes[k, lane] = total, slope
        else:
            for lane in range(LANES):
                registers[result, lane], slopes[k, lane] = _function(code, registers[left, lane], values[k])


@inlined
def _copy(source: Array, first: int, target: Array, to: int, rows: int) -> None:
    for i in range(rows):
        store(target, to + i, load(source, first + i))


@inlined
def _clear(array: Array) -> None:
    for row in range(len(array)):
        store(array, row, splat(0.0))


@inlined
def _add(array: Array, row: int, value: float) -> None:
    store(array, row, load(array, row) + value)


@compiled
def _zeros(rows: int) -> Array:
    array = empty(rows)
    _clear(array)
    return array


@compiled
def _transpose(block: Block) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """The chain rule as a table, so that each register's adjoint is summed in one go, and the space to run it in.

    The adjoint of register `r` is the sum, over the edges `e` from `firsts[r]` to `firsts[r + 1]`, of
    `adjoints[users[e]] * values[factors[stage, e]]`. `adjoints` holds those of the registers, then of the rates.
    `values` holds the registers of the four stages, then their slopes, then the weights.
    """
    (operations, _, starts, sources), weights, pieces, _, _ = block
    n = len(starts) - 1
    first = n + pieces.shape[2]
    size = first + len(operations)
    edges: list = [(0, 0, 0, 0) for _ in range(0)]
    for i in range(n):
        for entry in range(np.int64(starts[i]), np.int64(starts[i + 1])):
            edges.append((np.int64(sources[entry]), size + i, 8 * size + entry, 0))
    for k in range(len(operations)):
        code, left, right = operations[k, 0], np.int64(operations[k, 1]), np.int64(operations[k, 2])
        slope = 4 * size + k
        if code == AFFINE:
            for j in range(first):
                edges.append((j, first + k, 8 * size + len(sources) + right + j, 0))
        elif code not in (CONSTANT, PARAMETER):
            edges.append((left, first + k, right if code == MULTIPLY else slope, size))
        if code in (MULTIPLY, ADD):
            edges.append((right, first + k, left if code == MULTIPLY else slope, size))
    firsts = np.zeros(size + 2, np.uint32)
    for edge in edges:
        firsts[edge[0] + 2] += 1
    for register in range(size):
        # Edges are summed in pairs. A spare one multiplies an adjoint that stays zero by a slope that stays one.
        if firsts[register + 2] % 2:
            edges.append((register, size + n, 8 * size - 1, 0))
            firsts[register + 2] += 1
        firsts[register + 2] += firsts[register + 1]
    users, factors = np.empty(len(edges), np.uint32), np.empty((4, len(edges)), np.uint32)
    for register, user, factor, by_stage in edges:
        at = firsts[register + 1]
        firsts[register + 1], users[at] = at + 1, user
        for stage in range(4):
            factors[stage, at] = factor + stage * by_stage
    values = empty(8 * size + len(weights))
    for row in range(8 * size):
        store(values, row, splat(1.0))
    _copy(weights, 0, values, 8 * size, len(weights))
    return firsts, users, factors, values, _zeros(size + n + 1), empty(4 * n), empty(n)


@compiled
def forward(block: Block, path: Array, stages: Array) -> None:
    """Fill `path` (steps + 1, n) from its first row and, unless it is empty, `stages` with each stage's state."""
    system, weights, pieces, dt, substeps = block
    _, _, starts, sources = system
    n, h = path.shape[1], dt / substeps
    size = n + pieces.shape[2] + len(system[0])
    registers, slopes, rates, start, end = _zeros(size), empty(size), empty(n), empty(n), empty(n)
    for array in (start, end, registers):
        _copy(path, 0, array, 0, n)
    for step in range(len(pieces)):
        for index in range(4 * substeps):
            stage = index & 3
            if len(stages):
                _copy(registers, 0, stages, (4 * substeps * step + index) * n, n)
            _evaluate(block, step, ((index >> 2) + _NODES[stage]) / substeps, registers, slopes)
            for i in range(n):
                # Two running sums take turns, so that an addition need not wait for the one before.
                even = odd = splat(0.0)
                for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    even, odd = odd, even + load(weights, entry) * load(registers, sources[entry])
                store(rates, i, even + odd)
            for i in range(n):
                _add(end, i, splat(h * _SHARES[stage]) * load(rates, i))
                if stage == 3:
                    store(start, i, load(end, i))
                    store(registers, i, load(end, i))
                else:
                    store(registers, i, load(start, i) + splat(h * _NODES[stage + 1]) * load(rates, i))
        _copy(end, 0, path, (step + 1) * n, n)


@inlined
def _add_inner(system: System, results: int, registers: Array, adjoints: Array, of_weights: Array, first: int) -> None:
    """Add one stage's gradient by the inner values, which begin at row `first` of `of_weights`."""
    operations, values, _, _ = system
    for k in range(len(operations)):
        code, left, at = operations[k, 0], operations[k, 1], first + operations[k, 2]
        if code == PARAMETER:
            _add(of_weights, at, load(adjoints, results + k))
        elif code == AFFINE:
            adjoint = load(adjoints, results + k)
            for j in range(results):
                _add(of_weights, at + j, adjoint * load(registers, j))
            _add(of_weights, at + results, adjoint)
        elif code == SPLINE:
            for lane in range(LANES):
                lowest, shares, _ = _interval(registers[left, lane], values[k])
                for offset in range(4):
                    of_weights[np.uint64(at + lowest + offset), lane] += adjoints[results + k, lane] * shares[offset]


@inlined
def _step_back(block: Block, stages: Array, step: int, scratch: tuple, gradients: tuple) -> None:
    """Carry several adjoints from the end of a sampling interval to its start.

    `gradients` is `(of_state, of_weights, of_pieces)`. The first two hold one adjoint after another. The last gets
    their sum, unless it is empty. `of_weights` may end before the inner values, which then get no gradient.
    """
    system, _, pieces, dt, substeps = block
    _, _, starts, sources = system
    firsts, users, factors, values, adjoints, of_rates, of_end = scratch
    of_state, of_weights, of_pieces = gradients
    n, inputs, h, size = len(starts) - 1, pieces.shape[2], dt / substeps, len(firsts) - 2
    entries = len(of_weights) * n // len(of_state)
    for substep in range(substeps - 1, -1, -1):
        for stage in range(4):
            registers, slopes = values[stage * size :], values[(4 + stage) * size :]
            _copy(stages, (4 * (substeps * step + substep) + stage) * n, registers, 0, n)
            _evaluate(block, step, (substep + _NODES[stage]) / substeps, registers, slopes)
        for which in range(len(of_state) // n):
            _copy(of_state, which * n, of_end, 0, n)
            for stage in range(3, -1, -1):
                for i in range(n):
                    of_rate = splat(h * _SHARES[stage]) * load(of_end, i)
                    if stage < 3:
                        of_rate = of_rate + splat(h * _NODES[stage + 1]) * load(adjoints, i)
                    store(of_rates, 4 * i + stage, of_rate)
                    store(adjoints, size + i, of_rate)
                table, edge = factors[stage], np.uint64(firsts[size])
                for register in range(size - 1, -1, -1):
                    adjoint, stop = splat(0.0), firsts[np.uint64(register)]
                    while edge != stop:
                        other, edge = edge - np.uint64(1), edge - np.uint64(2)
                        pair = load(adjoints, users[other]) * load(values, table[other])
                        adjoint = adjoint + (pair + load(adjoints, users[edge]) * load(values, table[edge]))
                    store(adjoints, register, adjoint)
                for i in range(n):
                    _add(of_state, which * n + i, load(adjoints, i))
                if entries > len(sources):
                    first = which * entries + len(sources)
                    _add_inner(system, n + inputs, values[stage * size :], adjoints, of_weights, first)
                for j in range(inputs if len(of_pieces) else 0):
                    adjoint = load(adjoints, n + j)
                    for power in range(4):
                        _add(of_pieces, (4 * step + power) * inputs + j, adjoint)
                        adjoint = adjoint * splat((substep + _NODES[stage]) / substeps)
            # The four stages at once, since stores are what limits the speed.
            for i in range(n):
                a, b = load(of_rates, 4 * i), load(of_rates, 4 * i + 1)
                c, d = load(of_rates, 4 * i + 2), load(of_rates, 4 * i + 3)
                for entry in range(np.int64(starts[i]), np.int64(starts[i + 1])):
                    at = sources[np.uint64(entry)]
                    early = a * load(values, at) + b * load(values, at + size)
                    late = c * load(values, at + 2 * size) + d * load(values, at + 3 * size)
                    _add(of_weights, which * entries + entry, early + late)


@compiled
def backward(block: Block, stages: Array, seeds: Array, of_state: Array, of_weights: Array, of_pieces: Array) -> None:
    """Fill the gradients of the initial state, the weights and, unless that is empty, the pieces.

    `seeds` (steps + 1, n) is the gradient of the path.
    """
    n, steps, scratch = len(of_state), len(seeds) - 1, _transpose(block)
    gradients = (of_state, of_weights, of_pieces)
    _clear(of_weights)
    _clear(of_pieces)
    _copy(seeds, steps * n, of_state, 0, n)
    for step in range(steps - 1, -1, -1):
        _step_back(block, stages, step, scratch, gradients)
        for i in range(n):
            _add(of_state, i, load(seeds, step * n + i))


@compiled
def tangents(block: Block, stages: Array, stride: int, entries: int, out: Array) -> None:
    """Fill `out` (trajectories, samples, d, directions) with derivatives of the first d states at each sample.

    Samples are `stride` steps apart. The directions are the last of the first `entries` weights, then the initial
    state. There are far more of them than states, so the derivatives from each sample to the next come from n adjoints,
    and are then chained.
    """
    n, directions = len(block[0][2]) - 1, out.shape[3]
    free, scratch = directions - n, _transpose(block)
    of_state, of_weights = empty(n * n), empty(n * entries)
    gradients = (of_state, of_weights, empty(0))
    total, before = _zeros(n * directions), empty(n)
    for i in range(n):
        total[i * directions + free + i] = 1.0
    for sample in range(out.shape[1]):
        if sample:
            _clear(of_state)
            _clear(of_weights)
            for i in range(n):
                store(of_state, i * n + i, splat(1.0))
            for step in range(sample * stride - 1, (sample - 1) * stride - 1, -1):
                _step_back(block, stages, step, scratch, gradients)
            for p in range(directions):
                for j in range(n):
                    store(before, j, load(total, j * directions + p))
                for i in range(n):
                    value = load(of_weights, (i + 1) * entries - free + p) if p < free else splat(0.0)
                    for j in range(n):
                        value = value + load(of_state, i * n + j) * load(before, j)
                    store(total, i * directions + p, value)
        for lane in range(len(out)):
            for i in range(out.shape[2]):
                for p in range(directions):
                    out[lane, sample, i, p] = total[np.uint64(i * directions + p), lane]
