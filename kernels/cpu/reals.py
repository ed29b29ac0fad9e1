"""Vectors of `FACES` float64 for numba, with Python's operators. A comparison gives a mask, which is false for NaN."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..layout import FACES
from .simd import emit_prefetch

_I32 = ir.IntType(32)
_REALS = ir.VectorType(ir.DoubleType(), FACES)


class _Lanes(types.Type):
    def __init__(self, name: str, in_llvm: Any) -> None:
        self.in_llvm = in_llvm
        super().__init__(name)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.in_llvm)


REALS, MASK = _Lanes("Reals", _REALS), _Lanes("Mask", ir.VectorType(ir.IntType(1), FACES))


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """A number goes into every lane."""
    if isinstance(kind, _Lanes):
        return value
    first = builder.insert_element(_REALS(None), context.cast(builder, value, kind, types.float64), _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, FACES)(None))


def _emitting(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *(_spread(context, builder, *each) for each in zip(signature.args, arguments)))

    return generate


def _define(function: Any, result: _Lanes, emit: Callable[..., Any]) -> None:
    lowered = intrinsic(lambda typing_context, a, b: (result(a, b), _emitting(emit)))

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants the very signature of the lambda
        return (lambda a, b: lowered(a, b)) if isinstance(a, _Lanes) or isinstance(b, _Lanes) else None

    overload(function, jit_options={"forceinline": True})(choose)


_define(operator.add, REALS, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define(operator.sub, REALS, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define(operator.mul, REALS, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define(operator.truediv, REALS, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.lt, MASK, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define(operator.ge, MASK, lambda builder, a, b: builder.fcmp_ordered(">=", a, b))
_define(operator.and_, MASK, lambda builder, a, b: builder.and_(a, b))


def _call(builder: Any, name: str, result: Any, argument: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(result, [_REALS]), name)
    return builder.call(function, [argument])


@intrinsic
def everywhere(typing_context: Any, number: Any) -> Any:
    return REALS(number), _emitting(lambda builder, a: a)


@intrinsic
def where(typing_context: Any, mask: Any, a: Any, b: Any) -> Any:
    return REALS(mask, a, b), _emitting(lambda builder, *arguments: builder.select(*arguments))


@intrinsic
def sqrt(typing_context: Any, a: Any) -> Any:
    return REALS(a), _emitting(lambda builder, a: _call(builder, f"llvm.sqrt.v{FACES}f64", _REALS, a))


@intrinsic
def least(typing_context: Any, a: Any) -> Any:
    """Of all lanes."""
    name = f"llvm.vector.reduce.fmin.v{FACES}f64"
    return types.float64(a), _emitting(lambda builder, a: _call(builder, name, ir.DoubleType(), a))


@intrinsic
def any_of(typing_context: Any, mask: Any) -> Any:
    bits = ir.IntType(FACES)
    return types.boolean(mask), _emitting(
        lambda builder, a: builder.icmp_unsigned("!=", builder.bitcast(a, bits), bits(0))
    )


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


@intrinsic
def load(typing_context: Any, array: Any, row: Any) -> Any:
    """That row of a float32 array (..., FACES), counted through all its other axes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        singles = ir.VectorType(ir.FloatType(), FACES)
        rows = builder.bitcast(_data(context, builder, array, arguments[0]), singles.as_pointer())
        return builder.fpext(builder.load(builder.gep(rows, [arguments[1]]), align=4), _REALS)

    return REALS(array, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, values: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        singles = ir.VectorType(ir.FloatType(), FACES)
        rows = builder.bitcast(_data(context, builder, array, arguments[0]), singles.as_pointer())
        builder.store(builder.fptrunc(arguments[2], singles), builder.gep(rows, [arguments[1]]), align=4)

    return types.void(array, types.intp, values), generate


@intrinsic
def gather(typing_context: Any, array: Any, index: Any, row: Any, width: Any, column: Any) -> Any:
    """array[that row of the index (..., FACES), column], for an array (n, width) of float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, indices = _data(context, builder, array, arguments[0]), _data(context, builder, index, arguments[1])
        row, width, column = arguments[2:]
        first, result = builder.mul(row, row.type(FACES)), _REALS(None)
        for lane in range(FACES):
            wanted = builder.zext(builder.load(builder.gep(indices, [builder.add(first, row.type(lane))])), row.type)
            value = builder.load(builder.gep(values, [builder.add(builder.mul(wanted, width), column)]))
            result = builder.insert_element(
                result, context.cast(builder, value, array.dtype, types.float64), _I32(lane)
            )
        return result

    return REALS(array, index, types.intp, types.intp, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, row: Any) -> Any:
    """Ask for the cache line of that row, as `load` counts them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rows = builder.bitcast(_data(context, builder, array, arguments[0]), ir.VectorType(_I32, FACES).as_pointer())
        emit_prefetch(builder, builder.bitcast(builder.gep(rows, [arguments[1]]), cgutils.voidptr_t))

    return types.void(array, types.intp), generate
