"""A study as the text of a study file. The file that it came from keeps its comments and layout."""

import os
from collections.abc import Mapping, MutableMapping, Sequence
from typing import Any

import tomlkit

from aggdesign.errors import InputError
from aggdesign.files.study_file import parse_study
from aggdesign.files.text import AnyPath, write_text
from aggdesign.study import Study
from aggdesign.study.paths import path_from

_SECTIONS = ("model", "generator", "parameters", "outputs", "reference", "optimize", "data", "questions")


def write_study(study: Study, path: AnyPath, origins: Sequence[int] | None = None) -> None:
    """`origins` gives, for each arm, the arm of the original file that it comes from."""
    if study.generator is not None and study.generator.function is not None:
        raise InputError(
            "A Python function cannot be saved in a study file", "Export its curves as profiles", "generator"
        )
    write_text(path, text_of_study(study, os.path.dirname(os.path.abspath(path)), origins))


def text_of_study(study: Study, folder: str | None = None, origins: Sequence[int] | None = None) -> str:
    """With a `folder`, relative paths are rewritten to start from there."""
    keys, document, before = _keys(study), tomlkit.document(), dict[str, Any]()
    if study.text:
        try:
            before, document = (
                _keys(parse_study(study.text, study.source, study.folder)),
                tomlkit.parse(study.text),
            )
        except (InputError, tomlkit.exceptions.TOMLKitError):
            before = {}
    if len(keys.get("arms", ())) != len(before.get("arms", ())) and origins and "arms" in before:
        copies = [
            tomlkit.parse(tomlkit.dumps({"arms": [document["arms"][origin]]}))["arms"][0]
            for origin in origins
        ]
        document["arms"], before["arms"] = copies, [before["arms"][origin] for origin in origins]
    _update(document, before, keys, 0)
    if folder is not None and os.path.abspath(study.folder) != folder:
        _move_paths(document, study.folder, folder)
    return tomlkit.dumps(document)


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


def _move_paths(document: Any, old: str, new: str) -> None:
    def moved(typed: str) -> str:
        target = os.path.abspath(path_from(old, typed))
        try:
            return typed if os.path.isabs(typed) else os.path.relpath(target, new).replace(os.sep, "/")
        except ValueError:  # on another drive
            return target

    for section, key in (
        ("model", "file"),
        ("generator", "file"),
        ("generator", "profiles"),
        ("generator", "sbml"),
        ("optimize", "prior"),
    ):
        if key in document.get(section, {}):
            typed = document[section][key]
            document[section][key] = moved(typed) if isinstance(typed, str) else list(map(moved, typed))
