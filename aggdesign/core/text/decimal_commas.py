"""Lists such as [0,5, 1, 2], which are valid TOML but may hold a decimal comma."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from aggdesign.core.text.toml_syntax import STRING_OR_COMMENT
from aggdesign.core.warnings import WarningKind, WarningText


class AmbiguousList(NamedTuple):
    """A list of numbers that may not be what was meant.

    Attributes:
        warning: What the user is told.
        numbers: The list as it was read, by which it is found again among a study's keys.
    """

    warning: WarningText
    numbers: tuple[float, ...]

    def is_among(self, keys: object) -> bool:
        """Whether the list is still somewhere in these nested tables and lists."""
        if isinstance(keys, Mapping):
            return any(map(self.is_among, keys.values()))
        if not isinstance(keys, list | tuple):
            return False
        return tuple(keys) == self.numbers or any(map(self.is_among, keys))


def ambiguous_lists(text: str) -> Iterator[AmbiguousList]:
    """The first list in a TOML text that has a space after some commas, and none inside a pair of numbers."""
    code = STRING_OR_COMMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    for match in re.finditer(r"\[[\d\s,]++\]", code):
        items = re.split(r",\s+", match[0].strip("[], \n"))
        pairs = [item for item in items if re.fullmatch(r"\d+,\d+", item)]
        if pairs and len(items) > 1:
            line = code.count("\n", 0, match.start()) + 1
            as_decimal = pairs[0].replace(",", ".")
            message = f"line {line}: {pairs[0]} is read as two numbers. If it is one, write {as_decimal}."
            numbers = tuple(map(float, re.findall(r"\d+", match[0])))
            yield AmbiguousList(WarningText(WarningKind.SUSPECT_INPUT, message), numbers)
            return
