"""Structures that Python fills and kernels read and write, each declared once as a class.

`struct` makes the class a ctypes structure for Python, and `viewer` lets a kernel see the same memory by its
address. A field is an `int`, a `float` or one of the pointers below. Python sets a pointer to an address.
"""

import ctypes
from typing import Annotated, Any, NamedTuple, TypeVar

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
"""A pointer to rows, each a `Lanes`."""
Reals = Annotated[Any, "reals"]
"""A pointer to 64-bit floats."""
Wholes = Annotated[Any, "wholes"]
"""A pointer to 64-bit integers."""

_FIELD_BYTES = 8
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


class _Member(NamedTuple):
    place: int
    type: Any


class StructType(types.Type):
    """Numba's type for a pointer to a structure. `members` has each field's place and type, by its name."""

    def __init__(self, declared: Any) -> None:
        self.members = {
            name: _Member(place, _TYPES[kind]) for place, (name, kind) in enumerate(declared.kinds.items())
        }
        super().__init__(declared.__name__)


register_model(StructType)(models.OpaqueModel)


@infer_getattr
class _Members(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:  # type: ignore[override]
        """The type of the field with this name, or None if there is none."""
        return kind.members[name].type if name in kind.members else None


def _member(context: Any, builder: Any, kind: StructType, pointer: Any, name: str) -> Any:
    """The typed pointer to one field."""
    place, member = kind.members[name]
    address = builder.gep(pointer, [ir.IntType(64)(_FIELD_BYTES * place)])
    return builder.bitcast(address, context.get_value_type(member).as_pointer())


@lower_getattr_generic(StructType)
def _get(context: Any, builder: Any, kind: StructType, pointer: Any, name: str) -> Any:
    return builder.load(_member(context, builder, kind, pointer, name))


@lower_setattr_generic(StructType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given_type = signature.args
    pointer, given = values
    value = context.cast(builder, given, given_type, kind.members[name].type)
    builder.store(value, _member(context, builder, kind, pointer, name))


def viewer(declared: type) -> Any:
    """A kernel function `(address, index)` that gives one structure of an array of them."""
    kind = StructType(declared)
    size = ctypes.sizeof(declared)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, index = values
        address = builder.add(first, builder.mul(index, index.type(size)))
        return builder.inttoptr(address, context.get_value_type(kind))

    return intrinsic(lambda typing, address, index: (kind(types.int64, types.int64), build))
