"""What happens around every public function that is a command.

Its outputs are claimed before it starts, and are saved once it has its result. The result gets a warning for
the keys and options that played no part.
"""

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any

# Numba is imported here, near the top of the stack. Deep in a chain of imports, its start-up can straddle
# two blocks of CPython's frames, and then maps and frees one 15,000 times, which costs 0.15 s.
import numba  # noqa: F401
import numpy as np

from aggdesign.api.declarations import Command, Option
from aggdesign.api.usage import Usage, spelled
from aggdesign.core.progress import notice
from aggdesign.core.results import Result
from aggdesign.core.text.ledger import Ledger, same_file
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.files.study_file import file_of
from aggdesign.study import Study

CommandFunction = Callable[..., Result]

_PLAIN_TYPES = (str, int, float, np.number)
_RUNNING_DEFAULTS = {"seed": 0, "jobs": 1, "scheduler": None}
"""The options that the command line offers everywhere, and what a function without them does."""


class Invocation:
    """One call of a command. The command line takes the steps one by one, to show the result between them.

    Attributes:
        command: Its declaration.
        function: Its function, as its module defines it.
        on_command_line: Whether messages spell an option as "--data-out", and not as `data_out`.
        ledger: The files that it has read, and those that it is to write.
    """

    def __init__(self, command: Command, function: CommandFunction, on_command_line: bool = False) -> None:
        self.command = command
        self.function = function
        self.on_command_line = on_command_line
        self.ledger = Ledger()

    def compute(self, /, *arguments: Any, **options: Any) -> Result:
        """The result. Nothing but the replicates of a run has been saved yet."""
        given = dict(zip(_positional_names(self.function), arguments, strict=False), **options)
        for option in self.command.options:
            if option.writes:
                self._claim_output(option, given)
        if self.on_command_line:
            taken = _defaults(self.function)
            options = {name: value for name, value in options.items() if name in taken}
        with self.ledger:
            result = self.function(*arguments, **options)
        usage = Usage(result, self._changed_options(given), self.on_command_line)
        notes = functools.partial(_all_notes, result, usage)
        return result.amended(usage.warnings, notes=notes, inputs=tuple(self.ledger.inputs))

    def save(self, result: Result) -> Result:
        """Save the outputs. A failure becomes a warning, because an exception would lose the result."""
        if self.ledger.held:
            from aggdesign.files.outputs import save_held

            save_held(self.ledger)
        if not self.ledger.failures:
            return result
        failures = tuple(WarningText(WarningKind.NOT_SAVED, str(error)) for error in self.ledger.failures)
        for failure in failures:
            notice(f"Warning: {failure}")
        return result.amended(failures, save_failures=failures)

    def _changed_options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The texts and numbers among the options that differ from their defaults."""
        defaults = _defaults(self.function)
        return {
            name: value
            for name, value in given.items()
            if isinstance(value, _PLAIN_TYPES) and value != defaults.get(name, _RUNNING_DEFAULTS.get(name))
        }

    def _claim_output(self, option: Option, given: Mapping[str, Any]) -> None:
        path = given.get(option.name)
        if path is None or not isinstance(path, str | os.PathLike):
            return
        from aggdesign.files.outputs import claim_file, claim_run

        as_typed = spelled(option.name, self.on_command_line)
        if option.writes == "run":
            claim_run(self.ledger, path, as_typed)
        else:
            study = given.get(option.may_replace) if option.may_replace else None
            claim_file(self.ledger, path, as_typed, updates_input=_is_file_of(study, path))


def _all_notes(result: Result, usage: Usage) -> tuple[str, ...]:
    return (*result.notes, *usage.notes())


def as_command(command: Command, function: CommandFunction) -> CommandFunction:
    """The function as `aggdesign` offers it, with its own signature and docstring."""

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Result:
        invocation = Invocation(command, function)
        result = invocation.compute(*arguments, **options)
        return invocation.save(result)

    run.__module__ = "aggdesign"  # Where pickle finds it.
    return run


@functools.cache
def _defaults(function: CommandFunction) -> Mapping[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}


@functools.cache
def _positional_names(function: CommandFunction) -> tuple[str, ...]:
    """The names of the arguments that may be given by position, up to any list of studies or data files."""
    return tuple(inspect.getfullargspec(function).args)


def _is_file_of(study: Any, path: str | os.PathLike[str]) -> bool:
    """Whether the study, given as an object or as a path, is the one in this file."""
    source = file_of(study) if isinstance(study, Study) else study
    return isinstance(source, str | os.PathLike) and same_file(source, path)
