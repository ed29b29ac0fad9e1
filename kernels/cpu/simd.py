"""Explicit vectors of `LANES` numbers for numba. LLVM maps them onto whatever registers the machine has."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ..layout import LANES

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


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
        result = context.get_value_type(signature.return_type)(None)
        for lane in range(LANES):
            at = _address(context, builder, index, arguments[1], builder.add(arguments[2], arguments[2].type(lane)))
            value = builder.load(_address(context, builder, array, arguments[0], builder.load(at)))
            result = builder.insert_element(result, value, _I32(lane))
        return result

    return Vector(array.dtype)(array, index, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def splat(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.VectorType(arguments[0].type, LANES)(None), arguments[0], _I32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))

    return Vector(value)(value), generate


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[0], arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return a(a, b, c), generate


@intrinsic
def lane_sum(typing_context: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], LANES
        while width > 1:
            width //= 2
            masks = [ir.VectorType(_I32, width)(list(range(start, start + width))) for start in (0, width)]
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache lines of a vector 2 kB further on. The hardware's prefetcher stops at every page."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for line in range(0, LANES * array.dtype.bitwidth // 8, 64):
            builder.call(function, [builder.gep(address, [_I32(2048 + line)]), _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.intp), generate
