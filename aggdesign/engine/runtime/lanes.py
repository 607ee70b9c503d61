"""What the solvers need beyond plain Numba: vectors of subjects, raw pointers and calls by address.

A `Lanes` holds one number for each of `LANES` subjects. Arithmetic acts on all at once, and a comparison
gives 1 or 0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from aggdesign.engine.compiler.emit import LANES

Lanes = Any
intrinsic: Callable[..., Any] = extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS, _ONES = (ir.Constant(_VECTOR, [value] * LANES) for value in (0.0, 1.0))


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


lanes_type = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    vector, number = _ZEROS, context.cast(builder, value, source, types.float64)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(functions: tuple[Any, ...], build: Callable[[Any, Any, Any], Any]) -> None:
    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        return lanes_type(lanes_type, lanes_type) if lanes_type in arguments else None

    for function in functions:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        lower_builtin(function, LanesType, LanesType)(
            lambda context, builder, _, values: build(builder, *values)
        )


_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((operator.lt,), lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), _ONES, _ZEROS))
_define((operator.gt,), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), _ONES, _ZEROS))


def _unary(name: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64"), values
        )

    return intrinsic(lambda typing, x: (lanes_type(lanes_type), build))


size, root, floor = _unary("fabs"), _unary("sqrt"), _unary("floor")


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return lanes_type(lanes_type), lambda context, builder, _, values: values[0]


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("!=", values[0], _ZEROS), *values[1:])

    return lanes_type(lanes_type, lanes_type, lanes_type), build


def _extreme(comparison: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *values), *values)

    return intrinsic(lambda typing, a, b: (lanes_type(lanes_type, lanes_type), build))


larger, smaller = _extreme(">"), _extreme("<")
"""Each gives its second argument where either is NaN."""


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("!=", values[0], _ZEROS), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(lanes_type), build


@intrinsic
def ahead(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` items further on."""
    return pointer(pointer, types.intp), lambda context, builder, _, values: builder.gep(
        values[0], values[1:]
    )


@intrinsic
def numbers(typing: Any, pointer: Any) -> Any:
    """The same memory as plain numbers: lane k of row r is number `r * LANES + k`."""
    kind = types.CPointer(types.float64)
    return kind(pointer), lambda context, builder, _, values: builder.bitcast(
        values[0], context.get_value_type(kind)
    )


@intrinsic
def data_of(typing: Any, array: Any) -> Any:
    """The pointer to a contiguous array's first item."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


@intrinsic
def call(typing: Any, address: Any, *arguments: Any) -> Any:
    """Call the C function at this address. It returns nothing."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = cgutils.unpack_tuple(builder, values[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.intp, types.StarArgTuple.from_types(arguments)), build
