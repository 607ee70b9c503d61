"""The two ways a command can fail, and the phrases that their messages share."""

import difflib
from collections.abc import Iterable

_MOST_CHOICES = 20


class AggdesignError(Exception):
    """A failure whose message is written for the user. Catch this to catch either kind."""


class InputError(AggdesignError):
    """A fault in what the user gave. The command line prints it and exits with 2.

    Attributes:
        cause: What is wrong.
        fix: What to do about it, where that is known.
        place: The line, row or key, such as "arms[2].doses[1].to". Items count from 1.
        file: The file that has the fault, if one does.
    """

    def __init__(self, cause: str, fix: str = "", place: str = "", file: str = "") -> None:
        super().__init__(cause, fix, place, file)
        self.cause = cause
        self.fix = fix
        self.place = place
        self.file = file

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
    if not choices:
        return ""
    if question := did_you_mean(name, choices):
        return question
    more = ", ..." if len(choices) > _MOST_CHOICES else ""
    return f"Choose from: {', '.join(choices[:_MOST_CHOICES])}{more}."


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question that offers the nearest valid spellings, whatever their case. Empty if none is near."""
    by_folded = {choice.casefold(): choice for choice in known}
    near = difflib.get_close_matches(name.casefold(), by_folded, n=3)
    if not near:
        return ""
    return "Did you mean " + " or ".join(f"'{by_folded[match]}'" for match in near) + "?"


def at_most(limit: float, count: float, what: str, place: str = "", fix: str = "") -> None:
    """Refuse a `count` of `what`, a plural such as "arms", that is past its stated limit."""
    if count > limit:
        found = f"{count:,}" if count < 10**15 else "far more"
        raise InputError(f"The limit is {limit:,} {what}, and here there are {found}", fix, place)


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?", "!")) else text + "."
