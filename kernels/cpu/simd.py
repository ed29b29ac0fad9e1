"""Explicit vectors of `LANES` numbers for numba. LLVM maps them onto whatever registers the machine has."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ..layout import LANES, Array

CACHE_LINE = 64  # bytes
_PREFETCH_DISTANCE = 12288  # bytes: far more than a core reads while memory answers, to last through a gather
_I32 = ir.IntType(32)


def aligned_zeros(count: int, dtype: Any) -> Array:
    """Scratch space (count,), which starts on a cache line."""
    raw = np.zeros(count + CACHE_LINE, dtype)
    start = -raw.ctypes.data % CACHE_LINE // raw.itemsize
    return raw[start : start + count]


class Vector(types.Type):
    """numba's type for LANES numbers in registers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane_type = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane_type, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _load(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    address = _address(context, builder, array_type, array, offset)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


@intrinsic
def load(typing_context: Any, array: Any, offset: Any) -> Any:
    """array[offset : offset + LANES]; integers become float32."""
    integer = isinstance(array.dtype, types.Integer)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = _load(context, builder, array, *arguments)
        return builder.sitofp(loaded, ir.VectorType(ir.FloatType(), LANES)) if integer else loaded

    return Vector(types.float32 if integer else array.dtype)(array, types.intp), generate


@intrinsic
def gather(typing_context: Any, array: Any, index: Any, offset: Any) -> Any:
    """array[index[offset : offset + LANES]]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, indices, start = arguments
        result = context.get_value_type(signature.return_type)(None)
        for lane in range(LANES):
            position = builder.add(start, start.type(lane))
            wanted = builder.load(_address(context, builder, index, indices, position))
            value = builder.load(_address(context, builder, array, values, wanted))
            result = builder.insert_element(result, value, _I32(lane))
        return result

    return Vector(array.dtype)(array, index, types.intp), generate


@intrinsic
def gather_pairs(typing_context: Any, array: Any, index: Any, offset: Any) -> Any:
    """The `gather` of each column of a float32 array (n, 2), with one load for both."""
    vector = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, indices, start = arguments
        pairs = builder.bitcast(_address(context, builder, array, values, start.type(0)), ir.DoubleType().as_pointer())
        gathered = ir.VectorType(ir.DoubleType(), LANES)(None)
        for lane in range(LANES):
            wanted = builder.load(_address(context, builder, index, indices, builder.add(start, start.type(lane))))
            gathered = builder.insert_element(gathered, builder.load(builder.gep(pairs, [wanted]), align=4), _I32(lane))
        singles = builder.bitcast(gathered, ir.VectorType(ir.FloatType(), 2 * LANES))
        lanes = (ir.VectorType(_I32, LANES)(list(range(column, 2 * LANES, 2))) for column in range(2))
        columns = [builder.shuffle_vector(singles, singles, each) for each in lanes]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(vector, 2)(array, index, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    """array[offset : offset + LANES] = vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, start, value = arguments
        address = _address(context, builder, array, target, start)
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    """The value in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.VectorType(arguments[0].type, LANES)(None), arguments[0], _I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))

    return Vector(value)(value), generate


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, fused where the machine can."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, b, c), generate


@intrinsic
def times(typing_context: Any, a: Any, b: Any) -> Any:
    """a b, in the type of a."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments
        return builder.fmul(first, second if a == b else builder.fpext(second, first.type))

    return a(a, b), generate


@intrinsic
def narrowed(typing_context: Any, vector: Any) -> Any:
    """From float64 to float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fptrunc(arguments[0], ir.VectorType(ir.FloatType(), LANES))

    return Vector(types.float32)(vector), generate


@intrinsic
def exceeds(typing_context: Any, a: Any, b: Any) -> Any:
    """Whether |a| > b in any lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, bound = arguments
        lanes = builder.or_(*(builder.fcmp_ordered(">", each, bound) for each in (value, builder.fneg(value))))
        return builder.icmp_unsigned("!=", builder.bitcast(lanes, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(a, b), generate


@intrinsic
def reciprocal(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(arguments[0].type([1.0] * LANES), arguments[0])

    return vector(vector), generate


@intrinsic
def square_root(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        name = f"llvm.sqrt.v{LANES}f{vector.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), arguments
        )

    return vector(vector), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache lines of a vector further on. The hardware's prefetcher stops at every page."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *arguments), cgutils.voidptr_t)
        vector_bytes = LANES * array.dtype.bitwidth // 8
        for line in range(0, vector_bytes, CACHE_LINE):
            emit_prefetch(builder, builder.gep(address, [_I32(_PREFETCH_DISTANCE + line)]))

    return types.void(array, types.intp), generate


def emit_prefetch(builder: Any, address: Any) -> None:
    signature = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    for_reading = _I32(0)
    into_every_cache = _I32(3)
    as_data = _I32(1)
    builder.call(function, [address, for_reading, into_every_cache, as_data])
