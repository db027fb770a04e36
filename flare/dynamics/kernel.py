"""The fused rollout: classical Runge-Kutta steps of a `Program`, with their exact adjoint and tangents.

Every function works on one block of `LANES` trajectories, which are the last axis of every float array.

A `system` is `(operations, values, starts, sources)`: the program, and a sparse matrix in CSR form. The rate of state
`i` is the sum, over the entries `e` from `starts[i]` to `starts[i + 1]`, of `weights[e]` times register `sources[e]`.
`pieces` (steps, 4, inputs) is the input over each sampling interval: a cubic in the elapsed fraction, lowest power first.
"""

import math

import numpy as np
from numba import njit

from flare.dynamics.lanes import LANES, load, splat, store
from flare.dynamics.program import ABS, ADD, CONSTANT, COS, EXP, MULTIPLY, POWER, SIGN, SIN, TANH

Array = np.ndarray
System = tuple[Array, Array, Array, Array]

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
def _combine(system: System, weights: Array, registers: Array, rates: Array) -> None:
    _, _, starts, sources = system
    for i in range(len(starts) - 1):
        rate = splat(0.0)
        for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            rate = rate + load(weights, entry) * load(registers, sources[entry])
        store(rates, i, rate)


@_helper
def _advance(stage: int, h: float, rates: Array, work: Array, first: int) -> None:
    """Finish a stage. From row `first`, `work` holds the step's start, its running end and the stage's state."""
    n = len(rates)
    for i in range(n):
        start, rate = load(work, first + i), load(rates, i)
        end = load(work, first + n + i) + splat(h * _SHARES[stage]) * rate
        store(work, first + n + i, end)
        if stage == 3:
            store(work, first + i, end)
        store(work, first + 2 * n + i, end if stage == 3 else start + splat(h * _NODES[stage + 1]) * rate)


@_helper
def _copy(source: Array, first: int, target: Array, to: int, rows: int) -> None:
    for i in range(rows):
        store(target, to + i, load(source, first + i))


@_helper
def _add(array: Array, row: int, value: float) -> None:
    store(array, row, load(array, row) + value)


@_compiled
def _registers(system: System, pieces: Array) -> Array:
    return np.zeros((len(system[2]) - 1 + pieces.shape[2] + len(system[0]), LANES))


@_compiled
def forward(
    system: System, weights: Array, pieces: Array, dt: float, substeps: int, path: Array, stages: Array
) -> None:
    """Fill `path` (steps + 1, n) from its first row and, unless it is empty, `stages` with each stage's state."""
    n = path.shape[1]
    registers, slopes = _registers(system, pieces), _registers(system, pieces)
    rates, work = np.empty((n, LANES)), np.empty((3 * n, LANES))
    for part in range(3):
        _copy(path, 0, work, part * n, n)
    for step in range(len(pieces)):
        for index in range(4 * substeps):
            stage = index & 3
            _copy(work, 2 * n, registers, 0, n)
            if len(stages):
                _copy(work, 2 * n, stages, (4 * substeps * step + index) * n, n)
            _evaluate(system, pieces, step, ((index >> 2) + _NODES[stage]) / substeps, registers, slopes)
            _combine(system, weights, registers, rates)
            _advance(stage, dt / substeps, rates, work, 0)
        _copy(work, 0, path, (step + 1) * n, n)


@_helper
def _pull_back(operations: Array, registers: Array, slopes: Array, adjoints: Array) -> None:
    first = len(registers) - len(operations)
    for k in range(len(operations) - 1, -1, -1):
        code, left, right, adjoint = operations[k, 0], operations[k, 1], operations[k, 2], load(adjoints, first + k)
        if code == MULTIPLY:
            _add(adjoints, left, adjoint * load(registers, right))
            _add(adjoints, right, adjoint * load(registers, left))
        elif code == ADD:
            _add(adjoints, left, adjoint)
            _add(adjoints, right, adjoint)
        elif code != CONSTANT:
            _add(adjoints, left, adjoint * load(slopes, k))


@_compiled
def backward(
    system: System, weights: Array, pieces: Array, dt: float, substeps: int, stages: Array, seeds: Array
) -> tuple[Array, Array, Array]:
    """Gradients of the initial state, `weights` and `pieces`, from `seeds`, the gradient of the path."""
    operations, _, starts, sources = system
    n, inputs, h = seeds.shape[1], pieces.shape[2], dt / substeps
    registers, slopes, adjoints = _registers(system, pieces), _registers(system, pieces), _registers(system, pieces)
    of_weights, of_pieces = np.zeros_like(weights), np.zeros_like(pieces)
    of_state, of_end, of_rates = seeds[-1].copy(), np.zeros((n, LANES)), np.zeros((n, LANES))
    for step in range(len(pieces) - 1, -1, -1):
        for index in range(4 * substeps - 1, -1, -1):
            stage = index & 3
            fraction = ((index >> 2) + _NODES[stage]) / substeps
            if stage == 3:
                _copy(of_state, 0, of_end, 0, n)
            for i in range(n):
                through_next = splat(h * _NODES[stage + 1]) * load(adjoints, i)
                store(of_rates, i, splat(h * _SHARES[stage]) * load(of_end, i) + through_next)
            for row in range(len(adjoints)):
                store(adjoints, row, splat(0.0))
            _copy(stages, (4 * substeps * step + index) * n, registers, 0, n)
            _evaluate(system, pieces, step, fraction, registers, slopes)
            for i in range(n):
                adjoint = load(of_rates, i)
                for entry in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                    source = sources[entry]
                    _add(of_weights, entry, adjoint * load(registers, source))
                    _add(adjoints, source, adjoint * load(weights, entry))
            _pull_back(operations, registers, slopes, adjoints)
            for i in range(n):
                _add(of_state, i, load(adjoints, i))
            for j in range(inputs):
                adjoint = load(adjoints, n + j)
                for power in range(4):
                    _add(of_pieces, (4 * step + power) * inputs + j, adjoint)
                    adjoint = adjoint * splat(fraction)
        for i in range(n):
            _add(of_state, i, load(seeds, step * n + i))
    return of_state, of_weights, of_pieces


@_helper
def _push_forward(operations: Array, registers: Array, slopes: Array, tangent: Array) -> None:
    first = len(registers) - len(operations)
    for k in range(len(operations)):
        code, left, right = operations[k, 0], operations[k, 1], operations[k, 2]
        if code == MULTIPLY:
            value = load(tangent, left) * load(registers, right) + load(registers, left) * load(tangent, right)
            store(tangent, first + k, value)
        elif code == ADD:
            store(tangent, first + k, load(tangent, left) + load(tangent, right))
        elif code != CONSTANT:
            store(tangent, first + k, load(tangent, left) * load(slopes, k))


@_compiled
def tangents(
    system: System, weights: Array, pieces: Array, dt: float, substeps: int, stages: Array, stride: int, out: Array
) -> None:
    """Fill `out` (trajectories, samples, d, directions) with derivatives of the first d states at every `stride`-th step.

    The directions are the last entries of `weights`, then the initial state.
    """
    operations, _, starts, sources = system
    n, directions = len(starts) - 1, out.shape[3]
    entries = np.arange(len(sources) - (directions - n), len(sources))
    rows = np.searchsorted(starts, entries, side="right") - 1
    registers, slopes, tangent = _registers(system, pieces), _registers(system, pieces), _registers(system, pieces)
    rates, work = np.empty((n, LANES)), np.zeros((directions, 3, n, LANES))
    for i in range(n):
        work[len(entries) + i, :, i] = 1.0
    for step in range(len(pieces) + 1):
        if step % stride == 0:
            for lane in range(len(out)):
                for i in range(out.shape[2]):
                    for p in range(directions):
                        out[lane, step // stride, i, p] = work[p, 0, i, lane]
        for index in range(4 * substeps if step < len(pieces) else 0):
            stage = index & 3
            _copy(stages, (4 * substeps * step + index) * n, registers, 0, n)
            _evaluate(system, pieces, step, ((index >> 2) + _NODES[stage]) / substeps, registers, slopes)
            for p in range(directions):
                _copy(work, (3 * p + 2) * n, tangent, 0, n)
                _push_forward(operations, registers, slopes, tangent)
                _combine(system, weights, tangent, rates)
                if p < len(entries):
                    _add(rates, rows[p], load(registers, sources[entries[p]]))
                _advance(stage, dt / substeps, rates, work, 3 * p * n)
