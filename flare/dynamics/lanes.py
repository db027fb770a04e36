"""A Numba type for eight float64 values that are computed at once, one for each trajectory of a batch.

LLVM does not vectorise the kernel's loops by itself, as it cannot prove that registers picked by index are distinct.
It lowers this type to whatever vector instructions the processor has. Float32 arrays and numbers give a second such
type, of `WIDE` lanes.
"""

import math
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from flare.dynamics.jit import compiled, inlined

# Numba's annotations take the typing context for an argument that callers must pass.
intrinsic: Any = extending.intrinsic

LANES, WIDE = 8, 32
_VECTORS = {"Lanes": ir.VectorType(ir.DoubleType(), LANES), "WideLanes": ir.VectorType(ir.FloatType(), WIDE)}


class _Lanes(types.Type):
    pass


register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTORS[kind.name]))


def _lanes(number: Any) -> _Lanes:
    return _Lanes("WideLanes" if number == types.float32 else "Lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = _VECTORS[_lanes(signature.args[0].dtype).name]
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Row `row` of a C-contiguous float64 array, seen as (rows, LANES). The index is not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(array.dtype)(array, row), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """The counterpart of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.none(array, row, _lanes(array.dtype)), generate


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index, vector = ir.IntType(32), _VECTORS[signature.return_type.name]
        first = builder.insert_element(vector(ir.Undefined), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, vector.count)(None))

    return _lanes(value)(value if value == types.float32 else types.float64), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), generate

    @overload(operation)
    def implementation(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if isinstance(left, _Lanes) and left == right else None


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def _within(_: Any, value: Any, low: Any, high: Any) -> Any:
    """`value` clipped to the two bounds. NaN stays NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, low, high = arguments
        value = builder.select(builder.fcmp_ordered("<", value, low), low, value)
        return builder.select(builder.fcmp_ordered(">", value, high), high, value)

    return value(value, low, high), generate


# tanh(x) is 1 to the last bit from here on. Within that range, `_SERIES` gives expm1(2x / 2**_HALVINGS) as exactly.
_SATURATED, _HALVINGS = 20.0, 6
_SERIES = tuple(1 / math.factorial(power) for power in range(12, 0, -1))


@inlined
def tanh(x: Any) -> Any:
    """tanh of all lanes at once, as `e / (e + 2)` with `e = expm1(2x)`: a Taylor series, then doublings."""
    small = _within(x, splat(-_SATURATED), splat(_SATURATED)) * splat(2 / 2**_HALVINGS)
    e = splat(0.0)
    for coefficient in _SERIES:
        e = e * small + splat(coefficient)
    e = e * small
    for _ in range(_HALVINGS):
        e = e * (e + splat(2.0))
    return e / (e + splat(2.0))


@compiled
def empty(rows: int) -> np.ndarray:
    """An array (rows, LANES) whose rows each fill one cache line. Rows that straddle two take twice as long."""
    memory = np.empty((rows + 1) * LANES)
    skip = -(np.int64(memory.ctypes.data) // 8) % LANES
    return memory[skip : skip + rows * LANES].reshape((rows, LANES))


@compiled
def to_blocks(array: np.ndarray) -> np.ndarray:
    """(batch, size) as (blocks, size, LANES). The last trajectory fills the spare lanes."""
    (batch, size), count = array.shape, -(-len(array) // LANES)
    blocks = empty(count * size).reshape((count, size, LANES))
    for block in range(count):
        for row in range(size):
            for lane in range(LANES):
                blocks[block, row, lane] = array[np.uint64(min(block * LANES + lane, batch - 1)), row]
    return blocks
