"""The base of every study object: frozen, validated when made, and failing with one clear message."""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, NoReturn, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import Fault
from aggdesign.study.faults import explain, unknown_key
from aggdesign.study.introspection import ShowsKeys, docstring_with_keys, keys_of, signature_of

Item = TypeVar("Item")
Kind = TypeVar("Kind", bound="Frozen")


class FrozenDict(dict[str, Item]):
    """A dict that cannot change, so that what was derived from it stays true."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A study cannot be changed in place. Use .replace(...) or .with_values(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def _whole(value: Any) -> Any:
    """A number such as 32.0 counts as the whole number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return int(value) if is_number and value % 1 == 0 else value


def _label(name: Any) -> Any:
    """An arm or a visit may be named by a whole number, such as its dose."""
    return str(name) if type(name) is int and abs(name) < 10**15 else name


Real = Annotated[float, Field(strict=True)]
"""A finite number. Text and true/false are refused."""
Positive = Annotated[float, Field(strict=True, gt=0)]
NonNegative = Annotated[float, Field(strict=True, ge=0)]
Count = Annotated[int, Field(strict=True, ge=1), BeforeValidator(_whole)]
Flag = Annotated[bool, Field(strict=True)]
Label = Annotated[str, BeforeValidator(_label)]
Named = Annotated[Mapping[str, Item], AfterValidator(FrozenDict)]
"""A table whose keys are the user's own names."""


def _keep_summary(schema: dict[str, Any]) -> None:
    """An editor shows a table's description from the schema, where a Python example would be out of place."""
    if "description" in schema:
        schema["description"] = schema["description"].partition("\n\n")[0]


class Frozen(BaseModel, metaclass=ShowsKeys):
    """Fields mirror the keys of the study file, and their descriptions go into its schema.

    A field with `exclude=True` is not a key of the file. Rules that span fields go in `_verify`, which raises
    InputError with a place relative to this object, such as "doses[2].to" (items count from 1).
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        populate_by_name=True,
        arbitrary_types_allowed=True,
        protected_namespaces=(),
        json_schema_extra=_keep_summary,
    )

    def __init__(self, /, **keys: Any) -> None:
        fields = type(self).model_fields
        try:
            for key in keys:
                if key not in fields and key not in self.file_keys():
                    raise unknown_key(key, self.file_keys())
            super().__init__(**keys)
            self._verify()
        except ValidationError as error:
            raise explain(error, keys) from None
        except InputError as error:
            raise Fault(*error.args) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        """Pydantic calls this for each new class, once it knows the fields."""
        cls.__doc__ = docstring_with_keys(cls)
        cls.__signature__ = signature_of(cls)

    def __dir__(self) -> list[str]:
        """What completion offers."""
        return [*keys_of(type(self)), *dir(type(self))]

    def _verify(self) -> None:
        """Check the rules that span fields."""

    @classmethod
    def file_keys(cls) -> list[str]:
        """The keys that this table has in a study file, as they are typed there."""
        return [field.alias or name for name, field in cls.model_fields.items() if not field.exclude]

    def replace(self, **changes: Any) -> Self:
        """A validated copy with these keys changed."""
        by_alias = {field.alias: name for name, field in self.__pydantic_fields__.items() if field.alias}
        kept = {name: self.__dict__[name] for name in self.model_fields_set}
        changed = {by_alias.get(key, key): value for key, value in changes.items()}
        return type(self)(**kept | changed)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `replace`. Pydantic's own would skip the checks, and so would its `copy.replace`."""
        return self.replace(**(update or {}))

    def copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:  # type: ignore[override]
        """As `replace`."""
        return self.replace(**(update or {}))

    if not TYPE_CHECKING:  # Pydantic's plugin for mypy writes this method itself.

        @classmethod
        def model_construct(cls, _fields_set: set[str] | None = None, **values: Any) -> Self:
            """As the constructor, with its checks."""
            return cls(**values)

    def unchecked(self, **changes: Any) -> Self:
        """For inner loops: a quick copy with values that are known to be valid and of the stored type."""
        copy = object.__new__(type(self))
        object.__setattr__(copy, "__dict__", {**self._field_values(), **changes})
        object.__setattr__(copy, "__pydantic_fields_set__", self.__pydantic_fields_set__ | changes.keys())
        object.__setattr__(copy, "__pydantic_extra__", None)
        object.__setattr__(copy, "__pydantic_private__", self.__pydantic_private__)
        return copy

    def recast(self, kind: type[Kind], **added: Any) -> Kind:
        """The same values as a related class, with the fields that only it has. Nothing is checked."""
        dropped = self.__pydantic_fields__.keys() - kind.__pydantic_fields__.keys()
        kept = {name: value for name, value in self.__dict__.copy().items() if name not in dropped}
        copy = object.__new__(kind)
        object.__setattr__(copy, "__dict__", kept | added)
        object.__setattr__(copy, "__pydantic_fields_set__", self.__pydantic_fields_set__ - dropped)
        object.__setattr__(copy, "__pydantic_extra__", None)
        object.__setattr__(copy, "__pydantic_private__", None)
        return copy

    def _field_values(self) -> dict[str, Any]:
        """Without the cached properties, which share the instance's dict."""
        stored = self.__dict__
        return {name: stored[name] for name in self.__pydantic_fields__}

    def __getstate__(self) -> dict[Any, Any]:
        return {**super().__getstate__(), "__dict__": self._field_values()}

    def __copy__(self) -> Self:
        return self.unchecked()

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self.unchecked()

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in super().__repr_args__() if name in self.model_fields_set]
