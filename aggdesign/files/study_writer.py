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
"""The tables that are written under a heading, such as [model] and [model.parameters]."""
_TOP = 0
_INLINE = 2
"""From this depth on, a table is written on one line."""
_LARGEST_INTEGER = 1e15


def write_study(study: Study, path: AnyPath, origins: Sequence[int] | None = None) -> None:
    """Save the study, as `text_of_study` writes it, unless `check_savable` refuses."""
    check_savable(study, path)
    write_text(path, text_of_study(study, path, origins))


def check_savable(study: Study, path: AnyPath) -> None:
    """Refuse a study that a file cannot hold, and a place where it would replace a file that it reads."""
    if study.generator is not None and study.generator.function is not None:
        cause = "A Python function cannot be saved in a study file"
        raise InputError(cause, "Export its curves as profiles", "generator")
    for named in paths_in(study):
        if os.path.realpath(named.location) == os.path.realpath(path):
            cause = f"The study reads this file, as '{named}', so it is left as it is"
            raise InputError(cause, "Save the study under another name", file=os.fspath(path))


def text_of_study(study: Study, path: AnyPath | None = None, origins: Sequence[int] | None = None) -> str:
    """The TOML that means this study: its own file's text with what differs changed, or else a new text.

    Args:
        study: What to write.
        path: Where the text will be. Relative paths in it start from there, or else from the study's folder.
        origins: For each arm, the index of the arm in the study's file that it comes from. With these, arms
            keep their comments although some were split or dropped.
    """
    folder = os.path.abspath(study.folder) if path is None else folder_of(path)
    moved = with_paths(study.description(), partial(_seen_from, folder))
    edited = _edited_text(moved, folder, path, origins)
    if edited is not None:
        return edited
    document = tomlkit.document()
    _update(document, before={}, after=_keys(moved), depth=_TOP)
    return tomlkit.dumps(document)


def _edited_text(
    study: Study, folder: str, path: AnyPath | None, origins: Sequence[int] | None
) -> str | None:
    """The study's own text with what differs changed. None if it has none, or if edits cannot say it."""
    if not study.text:
        return None
    try:
        before = _keys(parse_study(study.text, study.source, study.folder))
        document: Any = tomlkit.parse(study.text)
    except (InputError, tomlkit.exceptions.TOMLKitError):
        return None
    after = _keys(study)
    if origins and "arms" in before and len(after.get("arms", ())) != len(before["arms"]):
        document["arms"] = [_copy_of_arm(document["arms"][origin]) for origin in origins]
        before["arms"] = [before["arms"][origin] for origin in origins]
    for include in _includes(document, before, study.folder):
        if path is not None and os.path.realpath(path) in included_files(include.path.location):
            include.as_read.clear()  # That file is about to be replaced, so the table counts as changed.
    _update(document, before, after, _TOP)
    if not _means(tomlkit.dumps(document), study):
        return None
    for include in _includes(document, after, study.folder):
        moved = str(_seen_from(folder, include.path))
        if moved != str(include.path):
            include.as_typed[include.key] = moved
    return tomlkit.dumps(document)


def _copy_of_arm(arm: Any) -> Any:
    """A copy with its comments, made by writing it out and reading it back."""
    text = tomlkit.dumps({"arms": [arm]})
    return tomlkit.parse(text)["arms"][0]


class _Include(NamedTuple):
    """A path that is typed but is not among the study's keys, because the file's keys stand in its place.

    Attributes:
        as_typed: The table as it is typed, with the path under `key`.
        key: The key of the path.
        as_read: The table as the study has it.
        path: The file that is included.
    """

    as_typed: MutableMapping[str, Any]
    key: str
    as_read: dict[str, Any]
    path: NamedFile


def _includes(document: Any, keys: dict[str, Any], folder: str) -> Iterator[_Include]:
    for *tables, key in path_keys(Study):
        if tables[:1] == ["arms"]:  # Nothing in an arm is included from another file.
            continue
        as_typed = document
        as_read = keys
        for table in tables:
            as_typed = as_typed.get(table, {})
            as_read = as_read.get(table, {})
        if key in as_typed and key not in as_read:
            path = NamedFile(as_typed[key]).starting_from(os.path.abspath(folder))
            yield _Include(as_typed, key, as_read, path)


def _seen_from(folder: str, path: NamedFile) -> NamedFile:
    """The same file, named from another folder. Links are followed, as ".." leads out of their target."""
    if path.folder == folder or os.path.isabs(path_from("", path)):
        return path
    parent, name = os.path.split(path.location)
    target = os.path.join(os.path.realpath(parent), name)
    try:
        typed = os.path.relpath(target, os.path.realpath(folder)).replace(os.sep, "/")
    except ValueError:  # on another drive
        typed = target
    return NamedFile(typed).starting_from(folder)


def _means(text: str, study: Study) -> bool:
    """Whether the text, in the study's folder, would be read as this study."""
    try:
        return _meaning(parse_study(text, "", study.folder)) == _meaning(study)
    except InputError:
        return False


def _meaning(study: Study) -> object:
    """What a study says, with the order of its names, which decides who gets which random number."""
    return _with_order(study.model_dump(mode="json", warnings=False))


def _with_order(value: Any) -> Any:
    """With each dict as a list of pairs, so that its order counts in a comparison."""
    if isinstance(value, dict):
        return [(name, _with_order(item)) for name, item in value.items()]
    if isinstance(value, list):
        return [_with_order(item) for item in value]
    return value


def _keys(study: Study) -> dict[str, Any]:
    """The keys that were given, as a file spells them."""
    return study.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True, warnings=False)


def _update(
    table: MutableMapping[str, Any], before: Mapping[str, Any], after: Mapping[str, Any], depth: int
) -> None:
    """Make a table of the document, which means `before`, mean `after`. Change only what differs."""
    for key in before.keys() - after.keys():
        table.pop(key, None)
    for key, new in after.items():
        old = before.get(key)
        typed: Any = table.get(key)
        if new == old:
            continue
        if _can_be_edited_by_key(key, typed, old, new):
            _update(table[key], before[key], new, depth + 1)
        elif key == "arms" and isinstance(typed, list) and isinstance(old, list) and len(old) == len(new):
            for typed_arm, old_arm, new_arm in zip(typed, old, new, strict=True):
                _update(typed_arm, old_arm, new_arm, _INLINE)
        else:
            table[key] = _toml_item(key, new, depth)


def _can_be_edited_by_key(key: str, typed: Any, old: Any, new: Any) -> bool:
    """A table that includes a file is replaced whole, and so are the reference values."""
    if not (isinstance(typed, Mapping) and isinstance(old, dict) and isinstance(new, dict)):
        return False
    return "file" not in typed and key != "reference"


def _toml_item(key: str, value: Any, depth: int) -> Any:
    """Headings for the file's sections and arms, and one line for anything within them."""
    if isinstance(value, dict):
        if depth < _INLINE and key in _SECTIONS:
            return _section(value, depth)
        table = tomlkit.inline_table()
        for name, entry in value.items():
            table[name] = _toml_item(name, entry, _INLINE)
        return table
    if isinstance(value, list) and key == "arms" and depth == _TOP and value:
        return [{name: _toml_item(name, entry, _INLINE) for name, entry in arm.items()} for arm in value]
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(_toml_item("", entry, _INLINE) for entry in value)
        return array
    if isinstance(value, str) and "\n" in value:
        return _multiline_string(value)
    if isinstance(value, float) and value % 1 == 0 and abs(value) < _LARGEST_INTEGER:
        return int(value)
    return value


def _section(keys: dict[str, Any], depth: int) -> Any:
    """Its own sections come last, as a key after a heading would belong to that heading."""
    table = tomlkit.table()
    for name in sorted(keys, key=lambda name: name in _SECTIONS):
        table[name] = _toml_item(name, keys[name], depth + 1)
    return table


def _multiline_string(text: str) -> Any:
    quoted_lines = [tomlkit.string(line).as_string() for line in text.split("\n")]
    escaped = "\n".join(line[1:-1] for line in quoted_lines)
    return tomlkit.value(f'"""\n{escaped}"""')
