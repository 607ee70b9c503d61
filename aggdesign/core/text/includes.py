"""Tables that say `file = "other.toml"`, and so stand for the [model] of that file.

Everything here is plain dicts. What a model may hold is known to the layer above, which passes it in.
"""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from aggdesign.core.errors import InputError, at_most
from aggdesign.core.text.files import path_from, read_text
from aggdesign.core.text.places import within
from aggdesign.core.text.toml_lines import located
from aggdesign.core.text.toml_syntax import parse_toml

Chain = tuple[str, ...]
"""The real paths of the files that led to a table, outermost first. A path that comes again is a circle."""


def names_a_file(table: Any) -> bool:
    """Whether this value from a TOML file is a table that includes another file."""
    return isinstance(table, dict) and isinstance(table.get("file"), str)


@dataclass(frozen=True)
class Includes:
    """Follows `file` keys from one file to the next.

    Attributes:
        model_keys: The keys that an included file supplies, and that may not stand beside `file`.
        check: Takes an included model's keys as keywords, and raises `InputError` if they are wrong. It is
            called on each file, so that a fault is placed in the file that has it.
        most_bytes: The largest file that is read.
        most_files: The longest chain of files.
    """

    model_keys: Collection[str]
    check: Callable[..., object]
    most_bytes: int
    most_files: int

    def expanded(self, table: Mapping[str, Any], folder: str = "", chain: Chain = ()) -> dict[str, Any]:
        """The table's keys, with `file` replaced by that file's [model]. Its path starts from `folder`."""
        other_keys = {key: value for key, value in table.items() if key != "file"}
        for key in other_keys:
            if key in self.model_keys:
                cause = f"file replaces all other keys of the model, but {key} is given too"
                raise InputError(cause, place=key)
        path = path_from(folder, table["file"])
        real_path = os.path.realpath(path)
        if real_path in chain:
            circle = " → ".join(map(os.path.basename, (*chain, path)))
            raise InputError(f"The files include each other in a circle: {circle}", place="file")
        at_most(self.most_files, len(chain), "files that include one another", "file")
        try:
            text = read_text(path, self.most_bytes)
        except InputError as error:
            raise InputError(f"{path}: {error.cause}", error.fix, "file") from None
        return self._model_in(text, path, (*chain, real_path)) | other_keys

    def expanded_under(self, key: str, table: Mapping[str, Any], folder: str, chain: Chain) -> dict[str, Any]:
        """As `expanded`, for the table that a file has under `key`. A fault in that table names the key."""
        try:
            return self.expanded(table, folder, chain)
        except InputError as error:
            is_in_another_file = bool(error.file)
            raise error if is_in_another_file else within(key, error) from None

    def files_from(self, path: str) -> list[str]:
        """The real paths of a file that is included, and of those that its [model] includes in turn."""
        files: list[str] = []
        while os.path.realpath(path) not in files:
            files.append(os.path.realpath(path))
            table: Any = parse_toml(read_text(path, self.most_bytes)).get("model")
            if names_a_file(table):
                path = path_from(os.path.dirname(path), table["file"])
        return files

    def _model_in(self, text: str, path: str, chain: Chain) -> dict[str, Any]:
        """The checked [model] of the file that has this text and this path."""
        try:
            table = parse_toml(text).get("model")
            if not isinstance(table, dict):
                raise InputError("This file has no [model]")
            if names_a_file(table):
                table = self.expanded_under("model", table, os.path.dirname(path), chain)
            try:
                self.check(**table)
            except InputError as error:
                raise within("model", error) from None
            return table
        except InputError as error:
            raise located(error, text, path) from None
