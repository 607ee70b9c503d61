"""The line of each key in a study file, which tomllib does not keep. It is only needed for messages."""

import re
from collections import Counter

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import KeyPath, path_of
from aggdesign.core.text.toml_syntax import STRING, tidy

_TOKEN = re.compile(rf"""{STRING}|#[^\n]*|[\n\[\]{{}},=.]|[^\s\[\]{{}},=.#"']+""", re.DOTALL)


def located(error: InputError, text: str, file: str) -> InputError:
    """The fault with its file, and with the line of its key path or of the nearest key that holds it."""
    if error.file or not error.place or re.search(r"\bline \d", error.place):
        return error.at(file=file)
    place = error.place
    path = path_of(place)
    lines = _Scanner(tidy(text)).lines() if text else {}
    innermost_first = (path[:end] for end in range(len(path), 0, -1))
    line = next((lines[holder] for holder in innermost_first if holder in lines), None)
    if line is not None and path in lines:
        # The line of the file says more than the line within the equations.
        place = re.sub(r"(?<=\.equations)\[\d+\]$", "", place)
    return InputError(error.cause, error.fix, f"line {line}, {place}" if line else place, file)


class _Scanner:
    """Walks valid TOML. The lines of a multi-line string count as its items."""

    def __init__(self, text: str) -> None:
        self.tokens = [token for token in reversed(_TOKEN.findall(text)) if token[0] != "#"]
        self.line = 1
        self.found: dict[KeyPath, int] = {}

    def lines(self) -> dict[KeyPath, int]:
        """The line, from 1, on which each key path first appears."""
        table: KeyPath = ()
        repeats: Counter[KeyPath] = Counter()
        while self._skip("\n"):
            if self.tokens[-1] == "[":
                table = self._heading(repeats)
            else:
                self._value((*table, *self._key("=")))
        return self.found

    def _heading(self, repeats: Counter[KeyPath]) -> KeyPath:
        is_list = self.tokens[-2:] == ["[", "["]
        self._skip("[")
        *parents, last = self._key("]")
        self._skip("]")
        path: KeyPath = ()
        for key in parents:
            path = (*path, key, repeats[*path, key] - 1) if (*path, key) in repeats else (*path, key)
        path = (*path, last)
        if is_list:
            repeats[path] += 1
            path = (*path, repeats[path] - 1)
        self._record(path)
        return path

    def _key(self, end: str) -> list[str]:
        parts = []
        while self.tokens and (token := self._take()) != end:
            parts += [part for part in token.strip("\"'").split(".") if part]
        return parts or [""]

    def _value(self, path: KeyPath) -> None:
        self._record(path)
        start = self.line
        token = self._take()
        if token in ("[", "{"):
            position = 0
            while self._skip("\n", ",") and self.tokens[-1] not in ("]", "}"):
                self._value((*path, position) if token == "[" else (*path, *self._key("=")))
                position += 1
            self._take()
        elif token.startswith(('"""', "'''")):
            first_line = start + 1 if token[3] == "\n" else start
            for position, line in enumerate(range(first_line, self.line + 1)):
                self.found[*path, position] = line
        else:
            while self.tokens and self.tokens[-1] not in ("\n", ",", "]", "}"):
                self._take()

    def _record(self, path: KeyPath) -> None:
        for end in range(1, len(path) + 1):
            self.found.setdefault(path[:end], self.line)

    def _take(self) -> str:
        token = self.tokens.pop() if self.tokens else ""
        self.line += token.count("\n")
        return token

    def _skip(self, *these: str) -> bool:
        while self.tokens and self.tokens[-1] in these:
            self._take()
        return bool(self.tokens)
