"""Reading and writing the lanes of a vector at scattered places."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from kirchinv.compute.simd import (
    F32,
    I32,
    I64,
    LANES,
    PATCH,
    VectorType,
    address,
    call,
    has_avx512,
    has_feature,
    is_floats,
    operation,
    shuffle,
)

# The two rounds of shuffles that transpose each 4 x 4 quarter of four vectors.
_QUAD_STAGES = [
    [[quad + i for quad in range(0, LANES, 4) for i in order] for order in stage]
    for stage in (
        ((0, LANES, 1, LANES + 1), (2, LANES + 2, 3, LANES + 3)),
        ((0, 1, LANES, LANES + 1), (2, 3, LANES + 2, LANES + 3)),
    )
]


def _lane_addresses(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> list[Any]:
    """Addresses of array[at + index[i]], two lanes from each extraction. On many processors plain loads from them are
    faster than a hardware gather."""
    base = address(context, builder, signature, values, F32)
    pairs = builder.bitcast(builder.fptosi(values[2], ir.VectorType(I32, LANES)), ir.VectorType(I64, LANES // 2))
    addresses = []
    for i in range(LANES // 2):
        both = builder.extract_element(pairs, I32(i))
        for index in builder.and_(both, I64(2**32 - 1)), builder.lshr(both, I64(32)):
            addresses.append(builder.bitcast(builder.gep(base, [index]), pointee.as_pointer()))
    return addresses


@operation
def can_pick(_: Any) -> Any:
    """Whether `pick` is one instruction on this processor. Elsewhere gather2 is faster."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(has_avx512(context))


@operation
def pick(_: Any, low: Any, high: Any, index: Any) -> Any:
    """In each lane, the element of two vectors, laid end to end, that its index counts to. Indices wrap around."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        order = builder.fptosi(values[2], ir.VectorType(I32, LANES))
        if has_avx512(context):
            return call(builder, "llvm.x86.avx512.vpermi2var.ps.512", values[0].type, values[0], order, values[1])
        return _picked_lane_by_lane(builder, shuffle(builder, values[0], values[1], range(2 * LANES)), order)

    return low(low, high, index), lower


@operation
def can_pick_by_patch(_: Any) -> Any:
    """Whether `pick_by_patch` is one instruction for each half of a vector on this processor."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(has_feature(context, "avx2"))


@operation
def all_within_patch(_: Any, index: Any) -> Any:
    """Whether every lane holds one of the whole numbers that `pick_by_patch` takes: 0 to PATCH - 1."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        numbers = builder.fptosi(values[0], ir.VectorType(I32, LANES))
        in_either_half = builder.or_(_half(builder, numbers, 0), _half(builder, numbers, 1))
        high_bits = builder.and_(in_either_half, ir.Constant(in_either_half.type, [-PATCH] * PATCH))
        any_high_bit = call(builder, f"llvm.vector.reduce.or.v{PATCH}i32", I32, high_bits)
        return builder.icmp_signed("==", any_high_bit, I32(0))

    return types.boolean(index), lower


@operation
def pick_by_patch(_: Any, array: Any, first_at: Any, second_at: Any, index: Any) -> Any:
    """array[first_at + index] in the first half of the lanes, and array[second_at + index] in the second."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        numbers = builder.fptosi(values[3], ir.VectorType(I32, LANES))
        halves = []
        for half in range(2):
            place = builder.bitcast(builder.gep(data, [values[1 + half]]), ir.VectorType(F32, PATCH).as_pointer())
            window = builder.load(place, align=4)
            order = _half(builder, numbers, half)
            if has_feature(context, "avx2"):
                halves.append(call(builder, "llvm.x86.avx2.permps", window.type, window, order))
            else:
                halves.append(_picked_lane_by_lane(builder, window, order))
        return _joined(builder, halves)

    return (index(array, types.int64, types.int64, index), lower) if is_floats(array) else None


def _half(builder: Any, vector: Any, half: int) -> Any:
    return shuffle(builder, vector, vector, range(half * PATCH, (half + 1) * PATCH))


def _picked_lane_by_lane(builder: Any, table: Any, order: Any) -> Any:
    """table[order] on any processor. The table's length is a power of two, and indices wrap around."""
    result = ir.Constant(ir.VectorType(F32, order.type.count), ir.Undefined)
    for i in map(I32, range(order.type.count)):
        place = builder.and_(builder.extract_element(order, i), I32(table.type.count - 1))
        result = builder.insert_element(result, builder.extract_element(table, place), i)
    return result


@operation
def following(_: Any, low: Any, high: Any) -> Any:
    """Two vectors laid end to end, from their second element."""
    return low(low, high), lambda _c, builder, _s, values: shuffle(builder, values[0], values[1], range(1, LANES + 1))


@operation
def gather2(_: Any, array: Any, at: Any, index: Any) -> Any:
    """The vectors array[at + index] and array[at + index + 1]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _lane_addresses(context, builder, signature, values, ir.VectorType(F32, 2))
        halves = [_joined(builder, [builder.load(place, align=4) for place in addresses[i : i + 8]]) for i in (0, 8)]
        columns = [shuffle(builder, halves[0], halves[1], range(i, 2 * LANES, 2)) for i in range(2)]
        return context.make_tuple(builder, signature.return_type, columns)

    return (types.UniTuple(index, 2)(array, at, index), lower) if is_floats(array) else None


@operation
def gather4(_: Any, array: Any, at: Any, starts: Any, first: Any) -> Any:
    """The four vectors array[at + starts[first : first + LANES] + i], for an array of int32 `starts`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        base = address(context, builder, signature, values, F32)
        quad = ir.VectorType(F32, 4).as_pointer()
        table = context.make_array(signature.args[2])(context, builder, values[2]).data
        places = (builder.load(builder.gep(table, [builder.add(values[3], I64(i))])) for i in range(LANES))
        quads = [builder.load(builder.bitcast(builder.gep(base, [place]), quad), align=4) for place in places]
        rows = [_joined(builder, quads[i::4]) for i in range(4)]
        for low, high in _QUAD_STAGES:  # each quarter of the four vectors is transposed on its own
            rows = [shuffle(builder, rows[i], rows[i + 1], order) for order in (low, high) for i in (0, 2)]
        return context.make_tuple(builder, signature.return_type, [rows[i] for i in (0, 2, 1, 3)])

    return types.UniTuple(VectorType(LANES), 4)(array, at, starts, types.int64), lower


def _joined(builder: Any, parts: list[Any]) -> Any:
    """Short vectors laid end to end."""
    while len(parts) > 1:
        order = range(2 * parts[0].type.count)
        parts = [shuffle(builder, a, b, order) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@operation
def scatter2(_: Any, array: Any, at: Any, index: Any, first: Any, second: Any) -> Any:
    """The adjoint of gather2. Lanes may share an index."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i, place in enumerate(_lane_addresses(context, builder, signature, values, ir.VectorType(F32, 2))):
            pair = shuffle(builder, values[3], values[4], [i, LANES + i])
            builder.store(builder.fadd(builder.load(place, align=4), pair), place, align=4)

    return (types.void(array, at, index, first, second), lower) if is_floats(array) else None
