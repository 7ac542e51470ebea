"""Vectors of float32 for kernels, so that inner loops read as formulas and are vector code by construction.

They are LLVM's portable vectors: one register with AVX-512, two with AVX2, four on ARM. The operators + - * / and
abs work on them, with scalars broadcast. The functions here exist only inside kernels.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Vec = Any
LANES = 16
_F32, _I32, _I64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLAGS = ("contract", "nsz", "nnan")


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(_F32, kind.lanes))


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), empty, [0] * lanes)


def _shuffle(builder: Any, first: Any, second: Any, order: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, len(order)), list(order)))


def _vectors(context: Any, builder: Any, kinds: Any, values: Any, lanes: int) -> list[Any]:
    return [
        value
        if isinstance(kind, VectorType)
        else _broadcast(builder, context.cast(builder, value, kind, types.float32), lanes)
        for kind, value in zip(kinds, values, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _unary(name: str) -> Callable[..., Any]:
    return lambda builder, a: _call(builder, f"llvm.{name}.v{a.type.count}f32", a.type, a)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _greatest(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, values, signature.return_type.lanes))

    return lower


def _result(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, VectorType)), None)


def _overload_binary(emit: Callable[..., Any], *functions: Any) -> None:
    for function in functions:
        type_callable(function)(lambda _: lambda a, b: _result(a, b))
        for kinds in (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType):
            lower_builtin(function, *kinds)(_lowering(emit))


def _overload_unary(emit: Callable[..., Any], function: Any) -> None:
    type_callable(function)(lambda _: lambda a: _result(a))
    lower_builtin(function, VectorType)(_lowering(emit))


_overload_binary(lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS), operator.add, operator.iadd)
_overload_binary(lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS), operator.sub, operator.isub)
_overload_binary(lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS), operator.mul, operator.imul)
_overload_binary(lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS), operator.truediv, operator.itruediv)
_overload_unary(lambda builder, a: builder.fneg(a), operator.neg)
_overload_unary(_unary("fabs"), abs)


def _operation(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_operation
def vmin(_: Any, a: Any, b: Any) -> Any:
    """Gives `b` where `a` is NaN."""
    return _result(a, b)(a, b), _lowering(_least)


@_operation
def vmax(_: Any, a: Any, b: Any) -> Any:
    """Gives `b` where `a` is NaN."""
    return _result(a, b)(a, b), _lowering(_greatest)


@_operation
def vsqrt(_: Any, a: Any) -> Any:
    return a(a), _lowering(_unary("sqrt"))


@_operation
def vfloor(_: Any, a: Any) -> Any:
    return a(a), _lowering(_unary("floor"))


@_operation
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _result(a, b, then, otherwise)(a, b, then, otherwise), _lowering(emit)


@_operation
def splat(_: Any, value: Any) -> Any:
    return VectorType(LANES)(value), _lowering(lambda _, a: a)


@_operation
def lane(_: Any, vector: Any, index: Any) -> Any:
    return types.float32(vector, index), lambda _c, builder, _s, values: builder.extract_element(*values)


def _reduction(combine: Callable[..., Any]) -> Any:
    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) >= 1:
            halves = (_shuffle(builder, vector, vector, range(start, start + half)) for start in (0, half))
            vector = combine(builder, *halves)
        return builder.extract_element(vector, _I32(0))

    return _operation(lambda _, vector: (types.float32(vector), lower))


lowest, highest = _reduction(_least), _reduction(_greatest)


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> Any:
    """The address of element values[1] of the contiguous float32 array values[0], whatever its shape."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _loader(lanes: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, ir.VectorType(_F32, lanes)), align=4)

    return _operation(lambda _, array, at: (VectorType(lanes)(array, at), lower) if _is_floats(array) else None)


load, load8 = _loader(LANES), _loader(8)


@_operation
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, values[2].type), align=4)

    return (types.void(array, at, vector), lower) if _is_floats(array) else None


@_operation
def prefetch(_: Any, array: Any, at: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.void(array, at), lower


def _lane_addresses(context: Any, builder: Any, signature: Any, values: Any, pointee: Any) -> list[Any]:
    """Addresses of array[at + index[i]]. The indices pass through the stack: reloading them is cheaper than
    extracting each from a register, and hardware gathers are slower than plain loads on many processors."""
    base = _address(context, builder, signature, values, _F32)
    whole = builder.fptosi(values[2], ir.VectorType(_I32, LANES))
    slot = cgutils.alloca_once(builder, whole.type, zfill=False)
    builder.store(whole, slot)
    pairs = builder.bitcast(slot, _I64.as_pointer())
    addresses = []
    for i in range(LANES // 2):
        both = builder.load_atomic(builder.gep(pairs, [_I32(i)]), "monotonic", 8)  # keeps LLVM from undoing the above
        for index in builder.and_(both, _I64(2**32 - 1)), builder.lshr(both, _I64(32)):
            addresses.append(builder.bitcast(builder.gep(base, [index]), pointee.as_pointer()))
    return addresses


def _gatherer(width: int) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        piece = ir.VectorType(_F32, width)
        parts = [builder.load(address, align=4) for address in _lane_addresses(context, builder, signature, values, piece)]
        while len(parts) > 2:
            order = range(2 * parts[0].type.count)
            parts = [_shuffle(builder, a, b, order) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        columns = [_shuffle(builder, parts[0], parts[1], range(i, width * LANES, width)) for i in range(width)]
        return context.make_tuple(builder, signature.return_type, columns)

    def typer(_: Any, array: Any, at: Any, index: Any) -> Any:
        return (types.UniTuple(index, width)(array, at, index), lower) if _is_floats(array) else None

    return _operation(typer)


# gather2(array, at, index) gives the vectors array[at + index] and array[at + index + 1]; gather4 gives four.
gather2, gather4 = _gatherer(2), _gatherer(4)


@_operation
def scatter2(_: Any, array: Any, at: Any, index: Any, first: Any, second: Any) -> Any:
    """The adjoint of gather2. Lanes may share an index."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for i, address in enumerate(_lane_addresses(context, builder, signature, values, ir.VectorType(_F32, 2))):
            pair = _shuffle(builder, values[3], values[4], [i, LANES + i])
            builder.store(builder.fadd(builder.load(address, align=4), pair), address, align=4)

    return (types.void(array, at, index, first, second), lower) if _is_floats(array) else None
