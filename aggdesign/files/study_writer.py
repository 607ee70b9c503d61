"""A study as the text of a study file. The file that it came from keeps its comments and layout."""

import os
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import tomlkit

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import AnyPath, write_text
from aggdesign.files.study_file import folder_of, included_files, parse_study
from aggdesign.study import Study
from aggdesign.study.paths import NamedFile, path_from, path_keys, paths_in, with_paths

_SECTIONS = ("model", "generator", "parameters", "outputs", "reference", "optimize", "data", "questions")


def write_study(study: Study, path: AnyPath, origins: Sequence[int] | None = None) -> None:
    """`origins` gives, for each arm, the arm of the original file that it comes from."""
    check_savable(study, path)
    write_text(path, text_of_study(study, path, origins))


def check_savable(study: Study, path: AnyPath) -> None:
    """Refuse a study that a file cannot hold, and a place where it would replace a file that it reads."""
    if study.generator is not None and study.generator.function is not None:
        raise InputError(
            "A Python function cannot be saved in a study file", "Export its curves as profiles", "generator"
        )
    for named in paths_in(study):
        if os.path.realpath(named.location) == os.path.realpath(path):
            cause = f"The study reads this file, as '{named}', so it is left as it is"
            raise InputError(cause, "Save the study under another name", file=os.fspath(path))


def text_of_study(study: Study, path: AnyPath | None = None, origins: Sequence[int] | None = None) -> str:
    """The text that means this study in a file at `path`, or else in the study's own folder."""
    folder = os.path.abspath(study.folder) if path is None else folder_of(path)
    moved = with_paths(study.description(), partial(_seen_from, folder))
    edited = _edited(moved, folder, path, origins)
    if edited is not None:
        return edited
    document = tomlkit.document()
    _update(document, {}, _keys(moved), 0)
    return tomlkit.dumps(document)


def _edited(study: Study, folder: str, path: AnyPath | None, origins: Sequence[int] | None) -> str | None:
    """The study's own text with what differs changed. None if it has none, or if edits cannot say it."""
    if not study.text:
        return None
    try:
        before = _keys(parse_study(study.text, study.source, study.folder))
        document: Any = tomlkit.parse(study.text)
    except (InputError, tomlkit.exceptions.TOMLKitError):
        return None
    keys = _keys(study)
    if len(keys.get("arms", ())) != len(before.get("arms", ())) and origins and "arms" in before:
        document["arms"] = [
            tomlkit.parse(tomlkit.dumps({"arms": [document["arms"][origin]]}))["arms"][0]
            for origin in origins
        ]
        before["arms"] = [before["arms"][origin] for origin in origins]
    for include in _includes(document, before, study.folder):
        if path is not None and os.path.realpath(path) in included_files(include.path.location):
            include.read.clear()  # That file is about to be replaced, so the table counts as changed.
    _update(document, before, keys, 0)
    try:
        if _meaning(parse_study(tomlkit.dumps(document), "", study.folder)) != _meaning(study):
            return None
    except InputError:
        return None
    for include in _includes(document, keys, study.folder):
        if (moved := str(_seen_from(folder, include.path))) != str(include.path):
            include.typed[include.key] = moved
    return tomlkit.dumps(document)


class _Include(NamedTuple):
    """A path that is typed but is not among the study's keys, because the file's keys stand in its place."""

    typed: MutableMapping[str, Any]
    """The table as it is typed, with the path under `key`."""
    key: str
    read: dict[str, Any]
    """The table as the study has it."""
    path: NamedFile


def _includes(document: Any, keys: dict[str, Any], folder: str) -> Iterator[_Include]:
    for *tables, key in path_keys(Study):
        typed = document
        read = keys
        for table in tables:
            typed = typed.get(table, {})
            read = read.get(table, {})
        if key in typed and key not in read:
            yield _Include(typed, key, read, NamedFile(typed[key]).starting_from(os.path.abspath(folder)))


def _seen_from(folder: str, path: NamedFile) -> NamedFile:
    """The same file, named from another folder. Links are followed, as ".." leads out of their target."""
    if path.folder == folder or os.path.isabs(path_from("", path)):
        return path
    home, name = os.path.split(path.location)
    target = os.path.join(os.path.realpath(home), name)
    try:
        typed = os.path.relpath(target, os.path.realpath(folder)).replace(os.sep, "/")
    except ValueError:  # on another drive
        typed = target
    return NamedFile(typed).starting_from(folder)


def _meaning(study: Study) -> object:
    """What a study says, with the order of its names, which decides who gets which random number."""

    def ordered(value: Any) -> Any:
        if isinstance(value, dict):
            return [(name, ordered(item)) for name, item in value.items()]
        return [ordered(item) for item in value] if isinstance(value, list) else value

    return ordered(study.model_dump(mode="json", warnings=False))


def _keys(study: Study) -> dict[str, Any]:
    return study.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True, warnings=False)


def _update(
    table: MutableMapping[str, Any], before: Mapping[str, Any], after: Mapping[str, Any], depth: int
) -> None:
    """Change only what differs."""
    for key in before.keys() - after.keys():
        table.pop(key, None)
    for key, value in after.items():
        old, typed = before.get(key), table.get(key)
        if value == old:
            continue
        if (
            isinstance(value, dict)
            and isinstance(old, dict)
            and isinstance(typed, Mapping)
            and "file" not in typed
            and key != "reference"
        ):
            _update(table[key], old, value, depth + 1)
        elif key == "arms" and isinstance(typed, list) and isinstance(old, list) and len(old) == len(value):
            for own, was, now in zip(typed, old, value, strict=True):
                _update(own, was, now, 2)
        else:
            table[key] = _item(key, value, depth)


def _item(key: str, value: Any, depth: int) -> Any:
    """Headings for the file's sections and arms, and one line for anything within them."""
    if isinstance(value, dict):
        is_section = depth < 2 and key in _SECTIONS
        table = tomlkit.table() if is_section else tomlkit.inline_table()
        for name in sorted(value, key=lambda name: is_section and name in _SECTIONS):
            table[name] = _item(name, value[name], depth + 1 if is_section else 2)
        return table
    if isinstance(value, list) and key == "arms" and depth == 0 and value:
        return [{name: _item(name, entry, 2) for name, entry in arm.items()} for arm in value]
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(_item("", entry, 2) for entry in value)
        return array
    if isinstance(value, str) and "\n" in value:
        escaped = "\n".join(tomlkit.string(line).as_string()[1:-1] for line in value.split("\n"))
        return tomlkit.value(f'"""\n{escaped}"""')
    return int(value) if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e15 else value
