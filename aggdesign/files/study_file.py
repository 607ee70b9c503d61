"""Reading a study file. It is data: nothing in it is run."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import AnyPath, read_text
from aggdesign.core.text.ledger import Ledger
from aggdesign.core.text.toml_lines import located
from aggdesign.core.text.toml_syntax import doubts, parse_toml
from aggdesign.study import Generator, Model, Optimize, Study, limits
from aggdesign.study.faults import path_of, unknown_key, within
from aggdesign.study.paths import path_from, paths_in


def read_study(path: AnyPath) -> Study:
    """The study in a file, with included models but without the generator's or the prior's files."""
    source = os.fspath(path)
    return parse_study(read_text(source, limits.FILE_BYTES), source, folder_of(source))


def folder_of(path: AnyPath) -> str:
    """The absolute folder of a study file. A ".." after a link means what it does to the system."""
    folder = os.path.dirname(path)
    return os.path.realpath(folder) if os.pardir in Path(folder).parts else os.path.abspath(folder)


def parse_study(text: str, source: str = "", folder: str = "") -> Study:
    """The study in a text whose paths start from `folder`."""
    try:
        keys = parse_toml(text)
        _check_keys(keys)
        for key in ("model", "generator"):
            if _includes(keys.get(key)):
                chain = (os.path.realpath(os.path.join(folder, os.path.basename(source))),)
                keys[key] = _resolved(key, keys[key], folder, chain if key == "model" else ())
        return Study(**keys, source=source, folder=folder, text=text, notes=tuple(doubts(text)))
    except InputError as error:
        raise located(error, text, source) from None


def located_in(error: InputError, study: Study) -> InputError:
    """A fault with the study's file, and with its line unless a copy has changed the table that it is in."""
    table = str(next(iter(path_of(error.place)), ""))
    try:
        as_typed = parse_study(study.text, study.source, study.folder)
    except InputError:
        return located(error, "", study.source)
    unchanged = getattr(as_typed, table, None) == getattr(study, table, None)
    return located(error, study.text if unchanged else "", study.source)


def included_keys(keys: Mapping[str, Any], folder: str = "", chain: tuple[str, ...] = ()) -> dict[str, Any]:
    """The keys of a model or generator, with `file` replaced by that file's [model]."""
    rest = {key: value for key, value in keys.items() if key != "file"}
    for key in rest:
        if key in Model.model_fields:
            raise InputError(f"file replaces all other keys of the model, but {key} is given too", place=key)
    path = path_from(folder, keys["file"])
    if os.path.realpath(path) in chain:
        circle = " → ".join(map(os.path.basename, (*chain, path)))
        raise InputError(f"The files include each other in a circle: {circle}", place="file")
    limits.at_most(limits.INCLUDED_FILES, len(chain), "files that include one another", "file")
    try:
        text = read_text(path, limits.FILE_BYTES)
    except InputError as error:
        raise InputError(f"{path}: {error.cause}", error.fix, "file") from None
    return _model_keys(text, path, (*chain, os.path.realpath(path))) | rest


def included_files(path: str) -> list[str]:
    """The real paths of a file that is included, and of those that its [model] includes in turn."""
    found: list[str] = []
    while os.path.realpath(path) not in found:
        found.append(os.path.realpath(path))
        table: Any = parse_toml(read_text(path, limits.FILE_BYTES)).get("model")
        if _includes(table):
            path = path_from(os.path.dirname(path), table["file"])
    return found


def file_of(study: Study) -> str | None:
    """Where the study was read from, whatever the working directory is now."""
    return os.path.join(study.folder, os.path.basename(study.source)) if study.source else None


def files_of(study: Study) -> list[str]:
    """The study's own file, those that it included when it was read, and those that it names."""
    found = [named.location for named in paths_in(study)]
    if (source := file_of(study)) is not None:
        found.append(source)
    keys = parse_toml(study.text) if study.text else {}
    for table in (keys.get("model", {}), keys.get("generator", {})):
        if _includes(table):
            included = path_from(study.folder, table["file"])
            found.append(included)
            with suppress(InputError), Ledger():  # It may have gone or changed since.
                found += included_files(included)
    return found


def _model_keys(text: str, path: str, chain: tuple[str, ...]) -> dict[str, Any]:
    """A file's [model], checked here so that a fault is placed in the file that has it."""
    try:
        keys = parse_toml(text).get("model")
        if not isinstance(keys, dict):
            raise InputError("This file has no [model]")
        if _includes(keys):
            keys = _resolved("model", keys, os.path.dirname(path), chain)
        try:
            Model(**keys)
        except InputError as error:
            raise within("model", error) from None
        return keys
    except InputError as error:
        raise located(error, text, path) from None


def _includes(table: Any) -> bool:
    return isinstance(table, dict) and isinstance(table.get("file"), str)


def _resolved(key: str, table: dict[str, Any], folder: str, chain: tuple[str, ...]) -> dict[str, Any]:
    try:
        return included_keys(table, folder, chain)
    except InputError as error:
        raise error if error.file else within(key, error) from None


def _check_keys(keys: dict[str, Any]) -> None:
    """Refuse the fields that exist only in Python."""
    for place, table, known in (
        ("", keys, Study.file_keys()),
        ("generator", keys.get("generator"), [key for key in Generator.file_keys() if key != "function"]),
        ("optimize", keys.get("optimize"), Optimize.file_keys()),
    ):
        for key in table if isinstance(table, dict) else ():
            if key not in known:
                raise within(place, unknown_key(key, known))
