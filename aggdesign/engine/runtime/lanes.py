"""What the solvers need beyond plain Numba: vectors of subjects, raw pointers and calls by address.

A `Lanes` holds one number for each of `LANES` subjects. Arithmetic acts on all at once, and a comparison
gives 1 or 0 in each lane. Such a *mask* is combined by arithmetic: `a * b` is "and", and `1.0 - a` is "not".

Each function here is a Numba intrinsic. Its first argument is Numba's own, and a kernel leaves it out.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from aggdesign.engine.compiler.emit import SIMD_WIDTH

LANES = SIMD_WIDTH
ALL_LANES = 2**LANES - 1
"""A set of lanes has the bit `1 << lane` for each."""

Lanes = Any
intrinsic: Callable[..., Any] = extending.intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS = ir.Constant(_VECTOR, [0.0] * LANES)
_ONES = ir.Constant(_VECTOR, [1.0] * LANES)


class LanesType(types.Type):
    """Numba's type for a `Lanes`: an LLVM vector of doubles."""

    def __init__(self) -> None:
        super().__init__("lanes")


lanes_type = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@lower_cast(types.Number, LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    """A number may stand wherever a `Lanes` is expected."""
    number = context.cast(builder, value, source, types.float64)
    vector = _ZEROS
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(functions: tuple[Any, ...], build: Callable[[Any, Any, Any], Any]) -> None:
    """Teach Numba these binary operators, for when either operand is a `Lanes`."""

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        return lanes_type(lanes_type, lanes_type) if lanes_type in arguments else None

    for function in functions:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        lower_builtin(function, LanesType, LanesType)(
            lambda context, builder, _, values: build(builder, *values)
        )


def _mask(builder: Any, comparison: str, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, a, b), _ONES, _ZEROS)


# "contract" lets a product and a sum be fused, so regrouping an expression may change its last digit.
_define((operator.add, operator.iadd), lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_define((operator.sub, operator.isub), lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_define((operator.mul, operator.imul), lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_define((operator.truediv,), lambda builder, a, b: builder.fdiv(a, b))
_define((operator.lt,), lambda builder, a, b: _mask(builder, "<", a, b))
_define((operator.gt,), lambda builder, a, b: _mask(builder, ">", a, b))


def _unary(name: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, values)

    return intrinsic(lambda typing, x: (lanes_type(lanes_type), build))


absolute = _unary("fabs")
sqrt = _unary("sqrt")
floor = _unary("floor")


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    """The same number in every lane."""
    return lanes_type(lanes_type), lambda context, builder, _, values: values[0]


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    """In each lane: b if the condition is 0 or NaN, and otherwise a."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask, if_set, if_clear = values
        return builder.select(builder.fcmp_ordered("!=", mask, _ZEROS), if_set, if_clear)

    return lanes_type(lanes_type, lanes_type, lanes_type), build


def _extreme(comparison: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(comparison, *values), *values)

    return intrinsic(lambda typing, a, b: (lanes_type(lanes_type, lanes_type), build))


# Each gives its second argument where either is NaN, so the order of the arguments matters.
larger = _extreme(">")
smaller = _extreme("<")


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    """Whether any lane holds a number other than 0. NaN does not count."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("!=", values[0], _ZEROS), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, ir.IntType(LANES)(0))

    return types.boolean(lanes_type), build


@intrinsic
def ahead(typing: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` items further on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start, offset = values
        return builder.gep(start, [offset])

    return pointer(pointer, types.intp), build


@intrinsic
def numbers(typing: Any, pointer: Any) -> Any:
    """The same memory as plain numbers: lane k of row r is number `r * LANES + k`."""
    kind = types.CPointer(types.float64)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(kind))

    return kind(pointer), build


@intrinsic
def data_of(typing: Any, array: Any) -> Any:
    """The pointer to a contiguous array's first item."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    if array.layout != "C":
        return None  # Numba then refuses to compile the call.
    return types.CPointer(array.dtype)(array), build


@intrinsic
def call(typing: Any, address: Any, *arguments: Any) -> Any:
    """Call the C function at this address. It returns nothing."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target, packed = values
        given = cgutils.unpack_tuple(builder, packed)
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(target, kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(types.intp, types.StarArgTuple.from_types(arguments)), build
