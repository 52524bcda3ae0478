"""Vectors of four floats in compiled kernels: the 2 x 2 pixels around a ray, or their weights.

With them, bilinear interpolation takes one multiplication for each ray. numba does not find that
form by itself.
"""

from typing import Any

from numba import types

from slit_hpc.kernels.lanes import Lanes, instruction, lane_order, vector_at


@instruction
def load_four(_: Any, array: Any, index: Any) -> Any:
    """Load the elements from 4 `index` to 4 `index` + 3 as a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offset = builder.shl(values[1], values[1].type(2))
        return builder.load(vector_at(context, builder, array, values[0], offset, 4), align=4)

    return (Lanes(array.dtype, 4)(array, types.uintp), emit) if array.is_c_contig else None


@instruction
def load_square(_: Any, array: Any, corner: Any, pitch: Any) -> Any:
    """Load the 2 x 2 pixels from the flat index `corner`, in an image `pitch` pixels wide."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = (builder.load(row, align=4) for row in _rows(context, builder, array, values))
        return builder.shuffle_vector(*pairs, lane_order(range(4)))

    signature = Lanes(array.dtype, 4)(array, types.uintp, types.intp)
    return (signature, emit) if array.is_c_contig else None


@instruction
def store_square(_: Any, array: Any, corner: Any, pitch: Any, vector: Any, rows: Any) -> Any:
    """Write the 2 x 2 pixels from `corner`. `rows` is two booleans: whether to write each row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i, row in enumerate(_rows(context, builder, array, values)):
            with builder.if_then(builder.extract_value(values[4], i), likely=True):
                pair = builder.shuffle_vector(values[3], values[3], lane_order([2 * i, 2 * i + 1]))
                builder.store(pair, row, align=4)

    signature = types.void(array, types.uintp, types.intp, Lanes(array.dtype, 4), rows)
    return (signature, emit) if array.is_c_contig else None


@instruction
def total(_: Any, vector: Any) -> Any:
    """The sum of the four lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (sums,) = values
        for lanes in (2, 3, 0, 1), (1, 0, 3, 2):
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, lane_order(lanes)))
        return builder.extract_element(sums, context.get_constant(types.int32, 0))

    return vector.dtype(vector), emit


def _rows(context: Any, builder: Any, kind: Any, values: Any) -> list[Any]:
    array, corner, pitch = values[:3]
    offsets = corner, builder.add(corner, pitch)
    return [vector_at(context, builder, kind, array, offset, 2) for offset in offsets]
