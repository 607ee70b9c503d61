"""A study as the text of a study file. The file that it came from keeps its comments and layout."""

import os
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from difflib import SequenceMatcher
from functools import partial
from typing import Any, NamedTuple

import tomlkit
from tomlkit.container import OutOfOrderTableProxy
from tomlkit.items import AoT, Array, Table

from aggdesign.core.errors import InputError
from aggdesign.core.text.files import AnyPath, write_text
from aggdesign.core.text.places import place_of
from aggdesign.core.text.toml_comments import above_headings, under_headings, with_lost_comments
from aggdesign.files.study_file import (
    file_of,
    files_behind_scenarios,
    folder_of,
    included_files,
    including_tables,
    parse_study,
)
from aggdesign.study import Generator, Study
from aggdesign.study.paths import NamedFile, path_from, paths_in, with_paths

_SECTIONS = ("model", "generator", "parameters", "outputs", "reference", "optimize", "data", "questions")
"""The tables that are written under a heading, such as [model] and [model.parameters]."""
_TOP_SECTIONS = ("derived", "analysis", "protocol")
"""These have a heading only at the top of the file."""
_TOP = 0
_INLINE = 2
"""From this depth on, a table is written on one line."""
_WIDEST = 100
"""An arm's table or list that would make a longer line than this gets a line for each entry."""
_LARGEST_INTEGER = 1e15


def write_study(study: Study, path: AnyPath, origins: Sequence[int] | None = None) -> None:
    """Save the study, as `text_of_study` writes it, unless `check_savable` refuses."""
    check_savable(study, path)
    write_text(path, text_of_study(study, path, origins))


def check_savable(study: Study, path: AnyPath) -> None:
    """Refuse a study that a file cannot hold, and a place where it would replace a file that it reads."""
    _check_generator(study.generator, "generator")
    for index, scenario in enumerate(study.optimize.scenarios):
        place = place_of("optimize", "scenarios", index)
        _check_generator(scenario.generator, place)
        if scenario.study is not None and (scenario.study.derived or scenario.study.reference):
            cause = "A Study with derived quantities or reference values cannot be saved within another"
            raise InputError(cause, "Save it by itself, and name that file", place)
    for named in paths_in(study):
        if os.path.realpath(named.location) == os.path.realpath(path):
            cause = f"The study reads this file, as '{named}', so it is left as it is"
            raise InputError(cause, "Save the study under another name", file=os.fspath(path))
    # A scenario may include the model of the study's own file, which saving does not change.
    behind = set(map(os.path.realpath, files_behind_scenarios(study)))
    if os.path.realpath(path) in behind - {os.path.realpath(file_of(study) or "")}:
        cause = "A scenario of the study reads this file, so it is left as it is"
        raise InputError(cause, "Save the study under another name", file=os.fspath(path))


def _check_generator(generator: Generator | None, place: str) -> None:
    if generator is not None and generator.function is not None:
        cause = "A Python function cannot be saved in a study file"
        raise InputError(cause, "Export its curves as profiles", place)


def text_of_study(study: Study, path: AnyPath | None = None, origins: Sequence[int] | None = None) -> str:
    """The TOML that means this study: its own file's text with what differs changed, or else a new text.

    Args:
        study: What to write.
        path: Where the text will be. Relative paths in it start from there, or else from the study's folder.
        origins: For each arm, the index of the arm in the study's file that it comes from. With these, every
            comment is kept although arms were split, or samples and visits dropped. Default: those that
            the names of split arms show.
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
        original = parse_study(study.text, study.source, study.folder)
        document: Any = tomlkit.parse(under_headings(study.text))
    except (InputError, tomlkit.exceptions.TOMLKitError):
        return None
    before = _keys(original)
    after = _keys(study)
    origins = origins or _origins_by_name(original, study)
    if origins and "arms" in before and len(after.get("arms", ())) != len(before["arms"]):
        _repeat_arms(document, origins)
        before["arms"] = [before["arms"][origin] for origin in origins]
    for include in _includes(document, before, study.folder):
        if path is not None and os.path.realpath(path) in included_files(include.path.location):
            include.as_read.clear()  # That file is about to be replaced, so the table counts as changed.
    try:
        _update(document, before, after, _TOP)
    except (LookupError, tomlkit.exceptions.TOMLKitError):
        return None
    edited = above_headings(tomlkit.dumps(document))
    if not _means(edited, study):
        return None
    keeps_all = origins is not None and _means(with_lost_comments(study.text, edited), study)
    for include in _includes(document, after, study.folder):
        moved = str(_seen_from(folder, include.path))
        if moved != str(include.path):
            include.as_typed["file"] = moved
    edited = above_headings(tomlkit.dumps(document))
    return with_lost_comments(study.text, edited) if keeps_all else edited


def _origins_by_name(original: Study, study: Study) -> list[int] | None:
    """If a search has split the original's arms into the study's, the index of the arm that each is from."""
    if len(study.arms) <= len(original.arms):
        return None
    waiting = [arm.name for arm in study.arms]
    origins = []
    for index, (arm, label) in enumerate(zip(original.arms, original.arm_names, strict=True)):
        parts = sum(name.rpartition(", schedule ")[0] == label for name in waiting)
        if not parts and waiting[:1] != [arm.name]:
            return None
        del waiting[: parts or 1]
        origins += [index] * (parts or 1)
    return None if waiting else origins


def _repeat_arms(document: Any, origins: Sequence[int]) -> None:
    """Give the document a copy of one of its arms, with its comments, for each of these indices."""
    arms = document["arms"]
    if isinstance(arms, Array):
        for origin, arm in reversed(list(enumerate(arms))):
            if origin not in origins:
                del arms[origin]
            for _ in range(origins.count(origin) - 1):
                arms.insert(origin + 1, tomlkit.value(arm.as_string()))
        return
    texts = [tomlkit.dumps({"arms": [arms[origin]]}) for origin in origins]
    document["arms"] = [tomlkit.parse(text)["arms"][0] for text in texts]


class _Include(NamedTuple):
    """A path that is typed but is not among the study's keys, because the file's keys stand in its place.

    Attributes:
        as_typed: The table as it is typed, with the path under `file`.
        as_read: The table as the study has it.
        path: The file that is included.
    """

    as_typed: MutableMapping[str, Any]
    as_read: dict[str, Any]
    path: NamedFile


def _includes(document: Any, keys: dict[str, Any], folder: str) -> Iterator[_Include]:
    for path, holder, key in including_tables(document):
        as_typed = holder[key]
        included = NamedFile(as_typed["file"]).starting_from(os.path.abspath(folder))
        as_read: Any = keys
        for step in path:
            as_read = as_read[step]
        yield _Include(as_typed, as_read, included)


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
        elif _can_be_edited_by_entry(key, typed, old, new):
            _update_list(typed, before[key], new)
        else:
            table[key] = _toml_item(key, new, depth)


def _can_be_edited_by_key(key: str, typed: Any, old: Any, new: Any) -> bool:
    """A table that includes a file is replaced whole, and so are a fit and the reference values."""
    if not (isinstance(typed, Mapping) and isinstance(old, dict) and isinstance(new, dict)) or _is_fit(new):
        return False
    if isinstance(typed, OutOfOrderTableProxy) and old.keys() - new.keys():
        return False  # Dotted keys, of which tomlkit cannot remove several.
    return ("file" not in typed or "file" in old) and key != "reference"


def _can_be_edited_by_entry(key: str, typed: Any, old: Any, new: Any) -> bool:
    """A list that is typed in a shorthand is replaced whole, and so are headed tables that gain one."""
    if not all(isinstance(value, list) for value in (typed, old, new)) or len(typed) != len(old) or not new:
        return False
    if any(isinstance(entry, list) != isinstance(read, list) for entry, read in zip(typed, old, strict=True)):
        return False
    return len(new) == len(old) or (key != "arms" and (len(new) < len(old) or isinstance(typed, Array)))


def _update_list(typed: Any, before: Sequence[Any], after: Sequence[Any]) -> None:
    """As `_update`, for a list. The entries that stay keep their comments and their lines."""
    blocks = [(0, len(before), 0, len(after))]
    if len(before) != len(after):
        have_moved = len(after) < len(before) and any(
            isinstance(new, float) and new not in before for new in after
        )
        matcher = SequenceMatcher(
            None, _identities(before, have_moved), _identities(after, have_moved), False
        )
        blocks = [block[1:] for block in matcher.get_opcodes()]
    for old_start, old_end, new_start, new_end in reversed(blocks):
        paired = min(old_end - old_start, new_end - new_start)
        for index in reversed(range(old_start + paired, old_end)):
            del typed[index]
        for new in reversed(after[new_start + paired : new_end]):
            typed.insert(old_start + paired, _toml_item("", new, _INLINE))
        for index, new in enumerate(after[new_start : new_start + paired], old_start):
            old = before[index]
            if _can_be_edited_by_key("", typed[index], old, new):
                _update(typed[index], old, new, _INLINE)
            elif new != old:
                typed[index] = _toml_item("", new, _INLINE)


def _identities(entries: Sequence[Any], are_numbers_alike: bool) -> list[str]:
    """What each is known by: all but the samples of a visit, and the time of a sample that may move."""
    identities = []
    for entry in entries:
        if isinstance(entry, dict):
            changing = ("samples", "time") if "range" in entry else ("samples",)
            identities.append(repr({key: value for key, value in entry.items() if key not in changing}))
        else:
            identities.append("" if are_numbers_alike and isinstance(entry, float) else repr(entry))
    return identities


def _toml_item(key: str, value: Any, depth: int) -> Any:
    """Headings for the file's sections and arms, and one line for anything within them."""
    if _is_fit(value):
        return _inline_fit(value)
    if isinstance(value, dict):
        if (depth < _INLINE and key in _SECTIONS) or (depth == _TOP and key in _TOP_SECTIONS):
            return _section(value, depth)
        table = tomlkit.inline_table()
        for name, entry in value.items():
            table[name] = _toml_item(name, entry, _INLINE)
        return table
    if isinstance(value, list) and key == "arms" and depth == _TOP and value:
        return _headed_tables(value)
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(_toml_item("", entry, _INLINE) for entry in value)
        return array
    if isinstance(value, str) and "\n" in value:
        return _multiline_string(value)
    if isinstance(value, float) and value % 1 == 0 and abs(value) < _LARGEST_INTEGER:
        return int(value)
    return value


def _is_fit(value: Any) -> bool:
    """Whether these are the keys of `Estimates`."""
    return isinstance(value, dict) and value.keys() >= {"names", "se", "correlations"}


def _inline_fit(keys: dict[str, Any]) -> Any:
    """With a line for each entry of its lists. It has no heading, as a list may hold it beside files."""
    table = tomlkit.inline_table()
    for name, entry in keys.items():
        item = _toml_item(name, entry, _INLINE)
        table[name] = item.multiline(True) if name in ("values", "se", "correlations") else item
    return table


def _section(keys: dict[str, Any], depth: int) -> Any:
    """Its own sections come last, as a key after a heading would belong to that heading."""
    table = tomlkit.table()
    for name in sorted(keys, key=lambda name: name in _SECTIONS):
        table[name] = _toml_item(name, keys[name], depth + 1)
    return table


def _headed_tables(entries: list[dict[str, Any]]) -> AoT:
    """Arms, or an arm's visits, each under its heading and with no line that is too long to read."""
    tables = tomlkit.aot()
    for keys in entries:
        items = {name: _item_of_arm(name, value) for name, value in keys.items()}
        table = tomlkit.table()
        for name in sorted(items, key=lambda name: isinstance(items[name], AoT | Table)):
            table[name] = items[name]
        tables.append(table)
    return tables


def _item_of_arm(key: str, value: Any) -> Any:
    if key == "visits" and value:
        return _headed_tables(value)
    item = _toml_item(key, value, _INLINE)
    if len(tomlkit.dumps({key: item})) <= _WIDEST:
        return item
    if isinstance(value, list):
        return item.multiline(any(isinstance(entry, dict) for entry in value))
    if not isinstance(value, dict):
        return item
    table = tomlkit.table()
    for name, entry in value.items():
        table[name] = _item_of_arm(name, entry) if isinstance(entry, list) else item[name]
    return table


def _multiline_string(text: str) -> Any:
    quoted_lines = [tomlkit.string(line).as_string() for line in text.split("\n")]
    escaped = "\n".join(line[1:-1] for line in quoted_lines)
    return tomlkit.value(f'"""\n{escaped}"""')
