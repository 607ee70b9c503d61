"""A Griffe extension that shows mkdocstrings the package as its users meet it.

Griffe reads source without running it. So it sees neither the names that `aggdesign` imports on first use,
nor the signatures that pydantic gives the classes of a study. This takes both from the running package.
"""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any, get_args

import griffe

from aggdesign.api.public import PUBLIC_NAMES, definition_of
from aggdesign.core.results import Result, Table
from aggdesign.study.base import Frozen
from aggdesign.study.datasets import Dataset
from aggdesign.study.introspection import default_text, key_description, keys_of, positional_keys, type_text

RECORD_CLASSES = (Result, Table, *get_args(Dataset))
"""These and their subclasses are shown as a list of attributes."""
HIDDEN_ATTRIBUTES = ("invocation", "resolved")
"""Fields of every result that serve only its report and its plots."""


class PublicApi(griffe.Extension):
    """Adds the public names, the parameters of the study's classes, and the attributes of the results."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """Griffe calls this once it has read the whole package."""
        for name, declared in PUBLIC_NAMES.items():
            item = definition_of(declared)
            documented = _documented(pkg, item)
            pkg.set_member(name, griffe.Alias(name, documented))
            if inspect.isclass(item) and issubclass(item, Frozen):
                _describe_parameters(documented, item)
        for kind in _with_subclasses(RECORD_CLASSES):
            _describe_attributes(_documented(pkg, kind), kind)


def _documented(package: griffe.Module, item: Any) -> Any:
    """What Griffe knows of a function or a class."""
    path = f"{item.__module__}.{item.__qualname__}"
    return package[path.removeprefix("aggdesign.")]


def _with_subclasses(classes: Any) -> Iterator[type]:
    for kind in classes:
        yield kind
        yield from _with_subclasses(kind.__subclasses__())


def _describe_parameters(documented: griffe.Class, kind: type[Frozen]) -> None:
    """Give a class of the study its true signature, and describe each parameter as its field does."""
    positional = positional_keys(kind)
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    descriptions = []
    for name, field in keys_of(kind).items():
        annotation = type_text(field.annotation)
        default = default_text(field)
        if name in positional:
            passing = griffe.ParameterKind.positional_or_keyword
        else:
            passing = griffe.ParameterKind.keyword_only
        parameters.append(griffe.Parameter(name, annotation=annotation, kind=passing, default=default))
        description = key_description(field) or _attribute_docstring(documented, name)
        descriptions.append(
            griffe.DocstringParameter(name, description=description, annotation=annotation, value=default)
        )
    documented.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
    _put_section(documented, griffe.DocstringSectionParameters(descriptions))


def _describe_attributes(documented: griffe.Class, kind: type) -> None:
    """List a result's own fields and properties, described in its docstring or in theirs."""
    listed = {}
    for section in _sections(documented):
        if isinstance(section, griffe.DocstringSectionAttributes):
            listed = {attribute.name: attribute.description for attribute in section.value}
    fields = {field.name for field in dataclasses.fields(kind)}
    attributes = []
    for name, member in documented.attributes.items():
        is_for_users = not name.startswith("_") and name not in HIDDEN_ATTRIBUTES
        is_own = not member.inherited or name in listed
        if is_for_users and is_own and (name in fields or "property" in member.labels):
            description = listed.get(name) or _attribute_docstring(documented, name)
            attributes.append(
                griffe.DocstringAttribute(name, description=description, annotation=member.annotation)
            )
    _put_section(documented, griffe.DocstringSectionAttributes(attributes))
    parent = kind.__base__
    if parent is not Result and issubclass(parent, Result):
        link = f"[`{parent.__name__}`][{parent.__module__}.{parent.__name__}]"
        _sections(documented).insert(1, griffe.DocstringSectionText(f"It has the attributes of {link} too."))


def _attribute_docstring(documented: griffe.Class, name: str) -> str:
    """The text below an attribute, in this class or in the nearest base class that has one."""
    for owner in (documented, *documented.mro()):
        member = owner.members.get(name)
        if member is not None and member.docstring:
            return member.docstring.value
    return ""


def _sections(documented: griffe.Class) -> list[griffe.DocstringSection]:
    """The sections of its docstring. Griffe keeps this list, so a change to it is shown."""
    if documented.docstring is None:
        documented.docstring = griffe.Docstring("", parent=documented)
    documented.docstring.parser = griffe.Parser.google
    return documented.docstring.parsed


def _put_section(documented: griffe.Class, new: griffe.DocstringSection) -> None:
    """Put a section in place of any of its kind, after the text and before the examples."""
    sections = _sections(documented)
    examples = [section for section in sections if isinstance(section, griffe.DocstringSectionExamples)]
    others = [section for section in sections if section not in examples and section.kind is not new.kind]
    sections[:] = [*others, new, *examples]
