"""What `help()` and completion show of a study's classes: the study file's keys, and none of pydantic's."""

import inspect
import textwrap
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_OFFERED = (
    "replace",
    "with_arm",
    "with_arms",
    "with_values",
    "arm_names",
    "sample_times",
    "values",
    "warnings",
)
"""The methods and properties that are meant for users. The others serve the layers above."""
_EXAMPLES = "\n\nExamples:"
_WIDTH = 100

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class ShowsKeys(ModelMetaclass):
    """The type of a study's classes. `help()` lists what `dir()` gives for a class."""

    def __dir__(cls) -> list[str]:
        """Only methods and properties, since the keys are not attributes of the class itself."""
        return [name for name in _OFFERED if any(name in vars(base) for base in cls.__mro__)]


class _Text(str):
    """A type or a default in a signature, which shows it without quotes."""

    def __repr__(self) -> str:
        return str(self)


def keys_of(kind: type[BaseModel]) -> dict[str, FieldInfo]:
    """The keys that users give, in the order of the signature: positional, required, and then the rest.

    A field that is kept out of the repr says where a study was read from, and is not for users to give.
    """
    fields = {name: field for name, field in kind.model_fields.items() if field.repr}
    required = [name for name, field in fields.items() if field.is_required()]
    return {name: fields[name] for name in [*positional_keys(kind), *required, *fields]}


def positional_keys(kind: type[BaseModel]) -> tuple[str, ...]:
    """The keys that may be given without their names."""
    code = kind.__init__.__code__
    return code.co_varnames[1 : code.co_argcount]  # without `self`


def signature_of(kind: type[BaseModel]) -> inspect.Signature:
    """The keys as the arguments of the class."""
    positional = positional_keys(kind)
    parameters = []
    for name, field in keys_of(kind).items():
        is_positional = name in positional
        passing = inspect.Parameter.POSITIONAL_OR_KEYWORD if is_positional else inspect.Parameter.KEYWORD_ONLY
        default = inspect.Parameter.empty if field.is_required() else field.default
        if field.default_factory is not None:
            default = _Text(default_text(field))
        annotation = _Text(type_text(field.annotation))
        parameters.append(inspect.Parameter(name, passing, default=default, annotation=annotation))
    return inspect.Signature(parameters)


def docstring_with_keys(kind: type[BaseModel]) -> str:
    """The docstring of the class, with a line about each key before any examples."""
    lines = []
    for name, field in keys_of(kind).items():
        line = f"    {name}: {key_description(field)}"
        lines.append(line if len(line) <= _WIDTH else textwrap.fill(line, _WIDTH, subsequent_indent=" " * 8))
    text, heading, examples = inspect.cleandoc(kind.__doc__ or "").partition(_EXAMPLES)
    keys = "\n".join(["\n\nArgs:", *lines]) if lines else ""
    return text + keys + heading + examples


def key_description(field: FieldInfo) -> str:
    """What a key means, and its name in a study file where that is another."""
    description = field.description or ""
    return f"{description} Its key in a study file is `{field.alias}`." if field.alias else description


def default_text(field: FieldInfo) -> str | None:
    """The default as it would be typed, or None for a field that must be given."""
    if field.is_required():
        return None
    if field.default_factory is not None:
        return f"{field.default_factory.__name__}()"
    return repr(field.default)


def type_text(annotation: Any) -> str:
    """A type as users would write it, without the validators that pydantic attaches."""
    origin = get_origin(annotation)
    parts = get_args(annotation)
    if origin is Annotated:
        return type_text(parts[0])
    if origin in (Union, types.UnionType):
        return " | ".join(dict.fromkeys(map(type_text, parts)))
    if origin is Literal:
        return f"Literal[{', '.join(map(repr, parts))}]"
    if origin is Callable:
        return "Callable"
    if origin is not None:
        return f"{origin.__name__}[{', '.join(map(type_text, parts))}]"
    if annotation is Ellipsis:
        return "..."
    if annotation is types.NoneType:
        return "None"
    if inspect.isclass(annotation) and issubclass(annotation, str):  # as the path of a file is
        return "str"
    return annotation.__name__
