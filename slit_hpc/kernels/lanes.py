"""SIMD vectors of floats, as values in compiled kernels. Each element of a vector is a lane.

numba vectorises neither the butterflies of an FFT nor the ends of short rows, and has no vector
type, so this module gives it one. LLVM maps a vector onto whatever registers the processor has.
Vectors can be added, subtracted and multiplied, with each other and with scalars, which take the
vector's precision. Offsets count the elements of a C-contiguous array of any shape, and nothing
checks them.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from slit_hpc.kernels.compiled import kernel
from slit_hpc.model.arrays import Array

LANES = 16  # the floats in an ordinary vector
NARROW = 8  # the floats in a narrow vector, for kernels that hold many vectors at once
_CACHE_LINE = 64  # bytes
_INT = ir.IntType(32)


class Lanes(types.Type):
    """The numba type of a vector."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def instruction(definition: Callable[..., Any]) -> Any:
    """Make a function that kernels can call, from a `definition` that emits its LLVM code.

    The definition takes the types of the arguments, and returns a signature and a code generator.
    """
    function: Any = intrinsic(definition)
    function.py_func = definition  # so that the kernel cache follows this file
    return function


def lane_order(indices: Any) -> Any:
    """The LLVM constant that tells a shuffle which lanes to take, and in which order."""
    indices = list(indices)
    return ir.Constant(ir.VectorType(_INT, len(indices)), indices)


def _spread(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, lane_order([0] * count))


def vector_at(
    context: Any, builder: Any, kind: Any, array: Any, offset: Any, count: int = LANES
) -> Any:
    """A pointer to the vector at `offset` of an array of type `kind`."""
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(element, context.get_value_type(Lanes(kind.dtype, count)).as_pointer())


def _masked(builder: Any, verb: str, vector: Any, address: Any, count: Any) -> Any:
    """LLVM's masked load or store of the first `count` lanes. A load keeps the rest of `vector`."""
    lanes = vector.type.count
    counts = _spread(builder, builder.trunc(count, _INT), lanes)
    place = [address, _INT(4), builder.icmp_signed("<", lane_order(range(lanes)), counts)]
    arguments = [*place, vector] if verb == "load" else [vector, *place]
    result = vector.type if verb == "load" else ir.VoidType()
    kind = ir.FunctionType(result, [a.type for a in arguments])
    name = f"llvm.masked.{verb}.v{lanes}{vector.type.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def loader(lanes: int) -> Any:
    """Make the instruction that loads a vector of `lanes` floats from an array."""

    @instruction
    def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
        """Load a vector from `offset`. Any lanes after the first `count` are set to zero."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = vector_at(context, builder, array, values[0], values[1], lanes)
            zero = ir.Constant(context.get_value_type(signature.return_type), None)
            result = cgutils.alloca_once(builder, zero.type)
            whole = builder.icmp_signed(">=", values[2], values[2].type(lanes))
            with builder.if_else(whole, likely=True) as (plain, partial):
                with plain:
                    builder.store(builder.load(address, align=4), result)
                with partial:
                    builder.store(_masked(builder, "load", zero, address, values[2]), result)
            return builder.load(result)

        signature = Lanes(array.dtype, lanes)(array, types.intp, types.intp)
        return (signature, emit) if array.is_c_contig else None

    return load


load = loader(LANES)


@instruction
def store(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Any:
    """Write a vector at `offset`, leaving out any lanes after the first `count`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = vector_at(context, builder, array, values[0], values[1], vector.count)
        whole = builder.icmp_signed(">=", values[2], values[2].type(vector.count))
        with builder.if_else(whole, likely=True) as (plain, partial):
            with plain:
                builder.store(values[3], address, align=4)
            with partial:
                _masked(builder, "store", values[3], address, values[2])

    signature = types.void(array, types.intp, types.intp, Lanes(array.dtype, vector.count))
    return (signature, emit) if array.is_c_contig else None


@instruction
def reverse(_: Any, vector: Any) -> Any:
    """The vector with its lanes in the opposite order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(values[0], values[0], lane_order(reversed(range(LANES))))

    return vector(vector), emit


@instruction
def evens(_: Any, vector: Any) -> Any:
    """The vector whose two halves each hold lanes 0, 2, 4, ... of the given one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(values[0], values[0], lane_order([*range(0, LANES, 2)] * 2))

    return vector(vector), emit


@instruction
def spaced(_: Any, vector: Any) -> Any:
    """The vector that holds the first half of the given lanes, with a zero after each."""
    order = [lane for i in range(LANES // 2) for lane in (i, LANES)]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.shuffle_vector(
            values[0], ir.Constant(values[0].type, None), lane_order(order)
        )

    return vector(vector), emit


@instruction
def transpose(_: Any, source: Any, start: Any, target: Any, place: Any, pitch: Any) -> Any:
    """Copy a square of 8 narrow vectors that lie `pitch` apart, with rows and columns exchanged."""
    half = NARROW // 2
    zips = [
        [i + lane for i in range(first, first + half) for lane in (0, NARROW)]
        for first in (0, half)
    ]

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def row(kind: Any, array: Any, offset: Any, i: int) -> Any:
            offset = builder.add(offset, builder.mul(values[4], offset.type(i)))
            return vector_at(context, builder, kind, array, offset, NARROW)

        rows = [builder.load(row(source, values[0], values[1], i), align=4) for i in range(NARROW)]
        for _ in range(half.bit_length()):  # a perfect shuffle rotates each index by one bit
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, lane_order(z)) for a, b in pairs for z in zips]
        for i, vector in enumerate(rows):
            builder.store(vector, row(target, values[2], values[3], i), align=4)

    return types.void(source, types.intp, target, types.intp, types.intp), emit


def _vector_type(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, Lanes)), None)


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of an instruction as vectors, with each scalar copied to every lane."""
    lanes = signature.return_type
    return [
        value
        if kind == lanes
        else _spread(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
        for kind, value in zip(signature.args, values, strict=True)
    ]


@instruction
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose `then` in the lanes where a > b, and `otherwise` in the rest, also for NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, *choices = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    lanes = _vector_type(a, b)
    return (lanes(a, b, then, otherwise), emit) if lanes is not None else None


def _define(operation: Any, name: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _vector_type(a, b))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _vectors(context, builder, signature, values)
        return getattr(builder, name)(*operands, flags=["contract"])

    for kinds in (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes):
        lower_builtin(operation, *kinds)(emit)


for _operation, _name in (operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul"):
    _define(_operation, _name)


@kernel
def aligned_zeros(size: int, like: Array) -> Array:
    """A flat array of zeros, of the type of `like`, that begins on a cache line.

    No vector that is loaded from a multiple of its own length then spans two cache lines.
    """
    memory = np.zeros(size + LANES, like.dtype)
    start = -np.intp(memory.ctypes.data) % _CACHE_LINE // like.itemsize
    return memory[start : start + size]


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array of zeros of any shape that begins on a cache line.

    Kernels sweep it fastest if each row is a whole number of vectors.
    """
    return aligned_zeros.py_func(math.prod(shape), np.empty(0, dtype)).reshape(shape)  # type: ignore[attr-defined]


def aligned(values: Array, dtype: DTypeLike) -> Array:
    """A copy of `values` that begins on a cache line."""
    copy = zeros(values.shape, dtype)
    copy[...] = values
    return copy
