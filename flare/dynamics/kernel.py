"""The fused rollout: classical Runge-Kutta steps of a `Program`, with their exact adjoint and tangents.

Every function works on one block of `LANES` trajectories, which are the last axis of every float array.

A `system` is `(operations, values, starts, sources)`: the program, and a sparse matrix in CSR form. The rate of state
`i` is the sum, over the entries `e` from `starts[i]` to `starts[i + 1]`, of `weights[e]` times register `sources[e]`.
A `block` is `(system, weights, pieces, dt, substeps)`, where `pieces` (steps, 4, inputs) is the input over each
sampling interval: a cubic in the elapsed fraction, lowest power first. Indices are unsigned, which spares Numba's test
for negative ones, and none is checked.
"""

import math

import numpy as np
from numba import njit

from flare.dynamics.lanes import LANES, empty, load, splat, store
from flare.dynamics.program import ABS, ADD, CONSTANT, COS, EXP, MULTIPLY, POWER, SIGN, SIN, TANH

Array = np.ndarray
System = tuple[Array, Array, Array, Array]
Block = tuple[System, Array, Array, float, int]

_NODES = (0.0, 0.5, 0.5, 1.0, 0.0)
_SHARES = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_compiled = njit(cache=True, error_model="numpy", nogil=True)
# Helpers neither allocate nor keep arrays, and counting references to their arguments would double the run time.
_helper = njit(cache=True, error_model="numpy", _nrt=False, forceinline=True)


@_helper
def _function(code: int, x: float, exponent: float) -> tuple[float, float]:
    """The value and the slope of a function of one variable."""
    if code == SIN:
        return math.sin(x), math.cos(x)
    if code == COS:
        return math.cos(x), -math.sin(x)
    if code == TANH:
        value = math.tanh(x)
        return value, 1 - value * value
    if code == ABS:
        return abs(x), np.sign(x)
    if code == SIGN:
        return np.sign(x), 0.0
    if code == EXP:
        return math.exp(x), math.exp(x)
    if code == POWER:
        slope = exponent * x ** (exponent - 1)
        return x**exponent, slope if math.isfinite(slope) else 0.0
    return np.log(x), 1 / x


@_helper
def _evaluate(system: System, pieces: Array, step: int, fraction: float, registers: Array, slopes: Array) -> None:
    """Fill the registers that follow the state: the inputs, then the program's results."""
    operations, values, starts, _ = system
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
        else:
            for lane in range(LANES):
                registers[result, lane], slopes[k, lane] = _function(code, registers[left, lane], values[k])


@_helper
def _copy(source: Array, first: int, target: Array, to: int, rows: int) -> None:
    for i in range(rows):
        store(target, to + i, load(source, first + i))


@_helper
def _clear(array: Array) -> None:
    for row in range(len(array)):
        store(array, row, splat(0.0))


@_helper
def _add(array: Array, row: int, value: float) -> None:
    store(array, row, load(array, row) + value)


@_compiled
def _zeros(rows: int) -> Array:
    array = empty(rows)
    _clear(array)
    return array


@_compiled
def _scratch(system: System, pieces: Array) -> tuple[Array, Array, Array, Array]:
    """The registers, the slopes of functions, the adjoints of the registers, and a vector of rates."""
    n = len(system[2]) - 1
    rows = n + pieces.shape[2] + len(system[0])
    return _zeros(rows), _zeros(rows), _zeros(rows), _zeros(n)


@_compiled
def forward(block: Block, path: Array, stages: Array) -> None:
    """Fill `path` (steps + 1, n) from its first row and, unless it is empty, `stages` with each stage's state."""
    system, weights, pieces, dt, substeps = block
    _, _, starts, sources = system
    n, h = path.shape[1], dt / substeps
    registers, slopes, _, rates = _scratch(system, pieces)
    start, end = empty(n), empty(n)
    for array in (start, end, registers):
        _copy(path, 0, array, 0, n)
    for step in range(len(pieces)):
        for index in range(4 * substeps):
            stage = index & 3
            if len(stages):
                _copy(registers, 0, stages, (4 * substeps * step + index) * n, n)
            _evaluate(system, pieces, step, ((index >> 2) + _NODES[stage]) / substeps, registers, slopes)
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


@_helper
def _pull_back(operations: Array, registers: Array, slopes: Array, adjoints: Array) -> None:
    first = len(registers) - len(operations)
    for back in range(len(operations)):
        k = np.uint32(len(operations) - 1 - back)
        code, left, right, adjoint = operations[k, 0], operations[k, 1], operations[k, 2], load(adjoints, first + k)
        if code == MULTIPLY:
            _add(adjoints, left, adjoint * load(registers, right))
            _add(adjoints, right, adjoint * load(registers, left))
        elif code == ADD:
            _add(adjoints, left, adjoint)
            _add(adjoints, right, adjoint)
        elif code != CONSTANT:
            _add(adjoints, left, adjoint * load(slopes, k))


@_helper
def _step_back(block: Block, stages: Array, step: int, scratch: tuple, gradients: tuple) -> None:
    """Carry several adjoints from the end of a sampling interval to its start.

    `gradients` is `(of_state, of_end, of_stage, of_weights, of_pieces)`. The first four hold one adjoint after another;
    the second and third are working space. `of_pieces` gets the sum over the adjoints, unless it is empty.
    """
    system, weights, pieces, dt, substeps = block
    operations, _, starts, sources = system
    registers, slopes, adjoints, _ = scratch
    of_state, of_end, of_stage, of_weights, of_pieces = gradients
    n, inputs, h = len(starts) - 1, pieces.shape[2], dt / substeps
    for index in range(4 * substeps - 1, -1, -1):
        stage = index & 3
        fraction = ((index >> 2) + _NODES[stage]) / substeps
        share, node = splat(h * _SHARES[stage]), splat(h * _NODES[stage + 1])
        if stage == 3:
            _copy(of_state, 0, of_end, 0, len(of_state))
        _copy(stages, (4 * substeps * step + index) * n, registers, 0, n)
        _evaluate(system, pieces, step, fraction, registers, slopes)
        for which in range(len(of_state) // n):
            _clear(adjoints)
            for i in range(n):
                of_rate = share * load(of_end, which * n + i) + node * load(of_stage, which * n + i)
                for entry in range(np.int64(starts[i]), np.int64(starts[i + 1])):
                    source = sources[np.uint64(entry)]
                    _add(of_weights, which * len(sources) + entry, of_rate * load(registers, source))
                    _add(adjoints, source, of_rate * load(weights, entry))
            _pull_back(operations, registers, slopes, adjoints)
            for i in range(n):
                store(of_stage, which * n + i, load(adjoints, i))
                _add(of_state, which * n + i, load(adjoints, i))
            for j in range(inputs if len(of_pieces) else 0):
                adjoint = load(adjoints, n + j)
                for power in range(4):
                    _add(of_pieces, (4 * step + power) * inputs + j, adjoint)
                    adjoint = adjoint * splat(fraction)


@_compiled
def backward(block: Block, stages: Array, seeds: Array, of_state: Array, of_weights: Array, of_pieces: Array) -> None:
    """Fill the gradients of the initial state, the weights and, unless that is empty, the pieces.

    `seeds` (steps + 1, n) is the gradient of the path.
    """
    system, _, pieces, _, _ = block
    n, scratch = len(of_state), _scratch(system, pieces)
    gradients = (of_state, _zeros(n), _zeros(n), of_weights, of_pieces)
    _clear(of_weights)
    _clear(of_pieces)
    _copy(seeds, len(pieces) * n, of_state, 0, n)
    for step in range(len(pieces) - 1, -1, -1):
        _step_back(block, stages, step, scratch, gradients)
        for i in range(n):
            _add(of_state, i, load(seeds, step * n + i))


@_compiled
def tangents(block: Block, stages: Array, stride: int, out: Array) -> None:
    """Fill `out` (trajectories, samples, d, directions) with derivatives of the first d states at each sample.

    Samples are `stride` steps apart. The directions are the last weights, then the initial state. There are far more
    of them than states, so the derivatives from each sample to the next come from n adjoints, and are then chained.
    """
    system, weights, pieces, _, _ = block
    n, entries, directions = len(system[2]) - 1, len(weights), out.shape[3]
    free, scratch = directions - n, _scratch(system, pieces)
    of_state, of_weights = empty(n * n), empty(n * entries)
    gradients = (of_state, _zeros(n * n), _zeros(n * n), of_weights, empty(0))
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
