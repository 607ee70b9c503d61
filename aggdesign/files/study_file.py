"""Reading a study file. It is data: nothing in it is run."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.core.text.decimal_commas import ambiguous_lists
from aggdesign.core.text.files import AnyPath, path_from, read_text
from aggdesign.core.text.includes import names_a_file
from aggdesign.core.text.ledger import Ledger
from aggdesign.core.text.places import KeyPath, path_of, place_of, within
from aggdesign.core.text.toml_lines import located
from aggdesign.core.text.toml_syntax import parse_toml
from aggdesign.study import Generator, Optimize, Study, limits
from aggdesign.study.faults import unknown_key
from aggdesign.study.model.model import INCLUDES
from aggdesign.study.paths import paths_in


def read_study(path: AnyPath) -> Study:
    """The study in a file, with included models but without the generator's or the prior's files."""
    source = os.fspath(path)
    return parse_study(read_text(source, limits.FILE_BYTES), source, folder_of(source))


def folder_of(path: AnyPath) -> str:
    """The absolute folder of a study file. A ".." after a link means what it does to the system."""
    folder = os.path.dirname(path)
    return os.path.realpath(folder) if os.pardir in Path(folder).parts else os.path.abspath(folder)


def parse_study(text: str, source: str = "", folder: str = "") -> Study:
    """The study in a text.

    Args:
        text: A study file's TOML.
        source: The file's name, for messages.
        folder: Where the paths in the text start from.
    """
    try:
        keys = study_keys(text, source, folder)
        ambiguous = tuple(ambiguous_lists(text))
        return Study(**keys, source=source, folder=folder, text=text, ambiguous_lists=ambiguous)
    except InputError as error:
        raise located(error, text, source) from None


def study_keys(text: str, source: str, folder: str) -> dict[str, Any]:
    """The keys in a study file's text, with the models that it includes. Their values are not checked."""
    keys = parse_toml(text)
    _check_keys(keys)
    own_path = os.path.realpath(os.path.join(folder, os.path.basename(source)))
    for path, holder, key in including_tables(keys):
        # Any other table may name the file that it is in, and then stands for its [model]. That is no circle.
        chain = (own_path,) if path == ("model",) else ()
        holder[key] = INCLUDES.expanded_under(place_of(*path), holder[key], folder, chain)
    return keys


def including_tables(keys: Any) -> Iterator[tuple[KeyPath, Any, str]]:
    """Each model or generator that is typed as `file = ...`: its key path, what holds it, and its key."""
    holders: list[tuple[KeyPath, Any]] = [((), keys)]
    holders += [(("optimize", "scenarios", index), one) for index, one in enumerate(_typed_scenarios(keys))]
    for path, holder in holders:
        for key in ("model", "generator"):
            if isinstance(holder, dict) and names_a_file(holder.get(key)):
                yield (*path, key), holder, key


def _typed_scenarios(keys: Any) -> list[Any]:
    settings = keys.get("optimize")
    scenarios = settings.get("scenarios", []) if isinstance(settings, dict) else []
    return scenarios if isinstance(scenarios, list) else [scenarios]


def located_in(error: InputError, study: Study) -> InputError:
    """A fault with the study's file, and with its line unless a copy has changed the table that it is in."""
    table = str(next(iter(path_of(error.place)), ""))
    try:
        as_typed = parse_study(study.text, study.source, study.folder)
    except InputError:
        return located(error, "", study.source)
    unchanged = getattr(as_typed, table, None) == getattr(study, table, None)
    return located(error, study.text if unchanged else "", study.source)


def included_files(path: str) -> list[str]:
    """The real paths of a file that is included, and of those that its [model] includes in turn."""
    return INCLUDES.files_from(path)


def file_of(study: Study) -> str | None:
    """Where the study was read from, whatever the working directory is now."""
    return os.path.join(study.folder, os.path.basename(study.source)) if study.source else None


def files_of(study: Study) -> list[str]:
    """The study's own file, those that it included when it was read, and those that it names."""
    found = [named.location for named in paths_in(study)]
    if (source := file_of(study)) is not None:
        found.append(source)
    found += _included_by(parse_toml(study.text) if study.text else {}, study.folder)
    return found + files_behind_scenarios(study)


def files_behind_scenarios(study: Study) -> list[str]:
    """The files that the files of a study's scenarios include, or name, and those of a Study that is one."""
    scenarios = study.optimize.scenarios
    found = [
        path for scenario in scenarios if scenario.study is not None for path in files_of(scenario.study)
    ]
    for path in (scenario.file.location for scenario in scenarios if scenario.file):
        with suppress(InputError), Ledger():  # A fault is reported when the scenario is read.
            text = read_text(path, limits.FILE_BYTES)
            folder = folder_of(path)
            found += _included_by(parse_toml(text), folder)
            generator = study_keys(text, path, folder).get("generator")
            if isinstance(generator, dict):
                found += [path_from(folder, named) for named in paths_in(Generator(**generator))]
    return found


def _included_by(keys: dict[str, Any], folder: str) -> list[str]:
    found = []
    for _, holder, key in including_tables(keys):
        included = path_from(folder, holder[key]["file"])
        found.append(included)
        with suppress(InputError), Ledger():  # It may have gone or changed since.
            found += included_files(included)
    return found


def _check_keys(keys: dict[str, Any]) -> None:
    """Refuse the fields that exist only in Python."""
    _check_table("", keys, Study.file_keys())
    _check_table("generator", keys.get("generator"), Generator.file_keys())
    _check_table("optimize", keys.get("optimize"), Optimize.file_keys())


def _check_table(place: str, table: Any, known: list[str]) -> None:
    if not isinstance(table, dict):
        return
    for key in table:
        if key not in known:
            raise within(place, unknown_key(key, known))
