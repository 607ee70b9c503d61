"""The type of every key that names a file. Loading, saving and identity find those keys by this type."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, TypeVar, get_args

from pydantic_core import core_schema

from aggdesign.core.text.files import path_from
from aggdesign.study.base import Frozen, FrozenDict

Part = TypeVar("Part")


class NamedFile(str):
    """A path as it was typed, which knows the folder that it starts from.

    It gets that folder from the first study that holds it. So it names the same file after a change of the
    working directory, and in another study that borrows its table.
    """

    folder: str = ""

    def starting_from(self, folder: str) -> "NamedFile":
        """The same text, as a path from this absolute folder."""
        placed = NamedFile(self)
        placed.folder = folder
        return placed

    @property
    def location(self) -> str:
        """Where the file is."""
        return path_from(self.folder, self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, NamedFile) and self.folder and other.folder and self.location != other.location:
            return False
        return str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.no_info_wrap_validator_function(_validated, core_schema.str_schema())


def _validated(given: Any, as_text: Callable[[Any], str]) -> NamedFile:
    if isinstance(given, NamedFile):
        return given
    return NamedFile(as_text(os.fspath(given) if isinstance(given, os.PathLike) else given))


@cache
def path_keys(table: type[Frozen]) -> tuple[tuple[str, ...], ...]:
    """The keys within a table that name files, such as ("optimize", "prior") within a Study."""
    found: list[tuple[str, ...]] = []
    for name, field in table.model_fields.items():
        for kind in _types_in(field.annotation):
            if kind is NamedFile:
                found.append((name,))
            elif issubclass(kind, Frozen):
                found += [(name, *rest) for rest in path_keys(kind)]
    return tuple(dict.fromkeys(found))


def _types_in(annotation: Any) -> Iterator[type]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _types_in(argument)
    elif isinstance(annotation, type):
        yield annotation


@cache
def _fields_with_paths(table: type[Frozen]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(key[0] for key in path_keys(table)))


def with_paths(part: Part, change: Callable[[NamedFile], NamedFile]) -> Part:
    """A part of a study with `change` made to each path. What holds no changed path is not copied."""
    changed: Any = part
    if isinstance(part, NamedFile):
        changed = change(part)
    elif isinstance(part, tuple):
        items = tuple(with_paths(item, change) for item in part)
        if any(new is not old for new, old in zip(items, part, strict=True)):
            changed = items
    elif isinstance(part, Mapping):
        entries = {name: with_paths(entry, change) for name, entry in part.items()}
        if any(entry is not part[name] for name, entry in entries.items()):
            changed = FrozenDict(entries)
    elif isinstance(part, Frozen) and (fields := changed_fields(part, change)):
        changed = part.unchecked(**fields)
    return changed


def changed_fields(table: Frozen, change: Callable[[NamedFile], NamedFile]) -> dict[str, Any]:
    """The fields of a table that `change` alters, with their new values."""
    fields = {name: with_paths(getattr(table, name), change) for name in _fields_with_paths(type(table))}
    return {name: value for name, value in fields.items() if value is not getattr(table, name)}


def paths_in(part: object) -> list[NamedFile]:
    """Every path in a part of a study."""
    found: list[NamedFile] = []

    def collect(path: NamedFile) -> NamedFile:
        found.append(path)
        return path

    with_paths(part, collect)
    return found
