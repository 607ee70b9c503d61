"""The two ways a command can fail, and the spelling help their messages share."""

import difflib
from collections.abc import Iterable


class AggdesignError(Exception):
    """A failure whose message is written for the user."""


class InputError(AggdesignError):
    """A fault in what the user gave. The command line prints it and exits with 2."""

    def __init__(self, cause: str, fix: str = "", place: str = "", file: str = "") -> None:
        super().__init__(cause, fix, place, file)
        self.cause, self.fix, self.place, self.file = cause, fix, place, file

    def __str__(self) -> str:
        where = ", ".join(part for part in (self.file, self.place) if part)
        what = " ".join(_sentence(part) for part in (self.cause, self.fix) if part)
        return f"{where}: {what}" if where else what

    def at(self, place: str = "", file: str = "") -> "InputError":
        """The same fault, with the place and the file filled in where they were unknown."""
        return InputError(self.cause, self.fix, self.place or place, self.file or file)


class ComputationError(AggdesignError):
    """Valid input on which a computation could not finish. The command line exits with 1."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A fix for an unknown name: the nearest valid spellings, or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(name.casefold(), by_folded, n=3)
    if near:
        return "Did you mean " + " or ".join(f"'{by_folded[match]}'" for match in near) + "?"
    more = ", ..." if len(choices) > 20 else ""
    return f"Choose from: {', '.join(choices[:20])}{more}." if choices else ""


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else text + "."
