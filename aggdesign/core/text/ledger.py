"""The files that one command reads and writes, so that no output replaces an input or another output.

A command claims its outputs before it starts. `core.text.files` records every file that is read, so a clash
is refused when the input is read, which is before the work. What is written to a claimed file is held back
until the command has its result.
"""

import os
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from aggdesign.core.errors import InputError

AnyPath = str | os.PathLike[str]


class Claim(NamedTuple):
    """A file that the command will write."""

    path: str
    option: str
    """What asks for it, as the user would say: "--csv"."""
    updates_input: bool = False
    """It is the study that the command was given, and is meant to be replaced."""
    held_back: bool = True
    """False for a file that is written while the work goes on."""


class Ledger:
    """One command's inputs, its claims, and what it has yet to save. `with` makes it the current one."""

    def __init__(self) -> None:
        self.inputs: dict[str, None] = {}
        """Absolute paths, in the order they were read."""
        self.claims: list[Claim] = []
        self.held: dict[str, bytes] = {}
        """The content for each claimed path."""
        self.failures: list[Exception] = []
        """Why something was not saved."""

    def __enter__(self) -> None:
        self._outer = _current.set(self)

    def __exit__(self, *_: object) -> None:
        _current.reset(self._outer)

    def note_input(self, path: AnyPath) -> None:
        """Refuse if a claimed output is this file."""
        for claim in self.claims:
            _check_spares(claim, path)
        self.inputs[str(Path(path).absolute())] = None

    def claim(self, claim: Claim) -> None:
        """Refuse an output that is an input, or that is in the way of another output."""
        if claim in self.claims:
            return
        for path in self.inputs:
            _check_spares(claim, path)
        if not _is_device(claim.path):
            for other in self.claims:
                _check_apart(other, claim)
        self.claims.append(claim)

    def holds_back(self, path: AnyPath) -> bool:
        """Whether what is written to this path waits until the command has its result."""
        return any(claim.held_back and claim.path == os.fspath(path) for claim in self.claims)


_current: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


def current_ledger() -> Ledger | None:
    """That of the command that is running, if one is."""
    return _current.get()


def note_input(path: AnyPath) -> None:
    """Say that the running command depends on this file. Only what bypasses `read_bytes` needs to."""
    if (ledger := _current.get()) is not None:
        ledger.note_input(path)


def same_file(one: AnyPath, other: AnyPath) -> bool:
    """Whether two paths lead to one file, through any kind of link. Neither needs to exist."""
    try:
        return _resolved(one) == _resolved(other) or os.path.samefile(one, other)
    except (OSError, ValueError):
        return False


def _resolved(path: AnyPath) -> str:
    return os.path.normcase(os.path.realpath(path))


def _is_device(path: str) -> bool:
    """A terminal, a pipe or the null device has no content to lose."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _check_spares(claim: Claim, read: AnyPath) -> None:
    if claim.updates_input or not same_file(claim.path, read) or not os.path.isfile(read):
        return
    name = os.path.basename(read)
    alias = "" if name == os.path.basename(claim.path) else f" as '{name}'"
    cause = f"The command reads this file{alias}, and {claim.option} would replace it"
    raise InputError(cause, f"Choose another place for {claim.option}", file=claim.path)


def _check_apart(first: Claim, second: Claim) -> None:
    options = f"{first.option} and {second.option}"
    if same_file(first.path, second.path):
        raise InputError(f"{options} would both write this file", "Give each its own", file=second.path)
    for outer, inner in ((first, second), (second, first)):
        if _is_within(inner.path, outer.path):
            cause = f"{outer.option} would make this a file, and {inner.option} a folder"
            raise InputError(cause, "Give each its own", file=outer.path)


def _is_within(path: str, folder: str) -> bool:
    try:
        return _resolved(path).startswith(_resolved(folder) + os.sep)
    except (OSError, ValueError):
        return False
