"""Structures that Python fills and kernels read and write, each declared once as a class."""

import ctypes
from typing import Annotated, Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from aggdesign.engine.runtime.lanes import intrinsic, lanes_type

Rows = Annotated[Any, "rows"]
"""A pointer to vectors of lanes. Python sets each pointer to an address."""
Reals = Annotated[Any, "reals"]
Wholes = Annotated[Any, "wholes"]

_TYPES = {
    int: types.int64,
    float: types.float64,
    Rows: types.CPointer(lanes_type),
    Reals: types.CPointer(types.float64),
    Wholes: types.CPointer(types.int64),
}
T = TypeVar("T")


def struct(declared: type[T]) -> type[T]:
    """A ctypes structure with the class's annotated fields, each eight bytes wide."""
    kinds = declared.__annotations__
    fields = [(name, ctypes.c_double if kind is float else ctypes.c_int64) for name, kind in kinds.items()]
    members = {"_fields_": fields, "kinds": kinds, "__doc__": declared.__doc__}
    return type(declared.__name__, (ctypes.Structure,), members)


class StructType(types.Type):
    def __init__(self, declared: Any) -> None:
        self.members = {
            name: (place, _TYPES[kind]) for place, (name, kind) in enumerate(declared.kinds.items())
        }
        super().__init__(declared.__name__)


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _Members(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:  # type: ignore[override]
        return kind.members[name][1] if name in kind.members else None


def _member(context: Any, builder: Any, kind: StructType, pointer: Any, name: str) -> Any:
    place, member = kind.members[name]
    address = builder.gep(pointer, [ir.IntType(64)(8 * place)])
    return builder.bitcast(address, context.get_value_type(member).as_pointer())


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, kind: StructType, pointer: Any, name: str) -> Any:
    return builder.load(_member(context, builder, kind, pointer, name))


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, kind.members[name][1])
    builder.store(value, _member(context, builder, kind, values[0], name))


def viewer(declared: type) -> Any:
    """A kernel function `(address, index)` that gives one structure of an array of them."""
    kind, width = StructType(declared), ctypes.sizeof(declared)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.add(values[0], builder.mul(values[1], values[1].type(width)))
        return builder.inttoptr(address, context.get_value_type(kind))

    return intrinsic(lambda typing, address, index: (kind(types.int64, types.int64), build))
