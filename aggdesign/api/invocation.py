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

from aggdesign.api.usage import Usage, spelled
from aggdesign.core.progress import notice
from aggdesign.core.results import Result
from aggdesign.core.text.ledger import Ledger, same_file
from aggdesign.files.study_file import file_of
from aggdesign.study import Study

_STUDY_UPDATED_BY_OUT = {"optimize": "study", "fit": "model"}
"""The commands whose `out` may be the study that they were given, and the argument that gives it."""
_SAVING_A_RUN = ("sse",)
_PLAIN = (str, int, float, np.number)
_RUNNING = {"seed": 0, "jobs": 1, "scheduler": None}
"""The options that the command line offers everywhere, and what a function without them does."""


class Command:
    """One call of a command. The command line takes the steps one by one, to show the result between them."""

    def __init__(self, function: Callable[..., Result], on_command_line: bool = False) -> None:
        self.function = function
        self.on_command_line = on_command_line
        self.ledger = Ledger()

    def compute(self, /, *arguments: Any, **options: Any) -> Result:
        """The result. Nothing but the replicates of a run has been saved yet."""
        given = dict(zip(_positional(self.function), arguments, strict=False), **options)
        if "out" in given or "data_out" in given:
            self._claim_outputs(given)
        if self.on_command_line:
            options = {name: options[name] for name in options if name in _defaults(self.function)}
        with self.ledger:
            result = self.function(*arguments, **options)
        usage = Usage(result, self._settings(given), self.on_command_line)
        return result.amended(usage.warnings, notes=usage.notes, inputs=tuple(self.ledger.inputs))

    def save(self, result: Result) -> Result:
        """Save the outputs. A failure becomes a warning, because an exception would lose the result."""
        if self.ledger.held:
            from aggdesign.files.outputs import save_held

            save_held(self.ledger)
        failures = tuple(map(str, self.ledger.failures))
        for failure in failures:
            notice(f"Warning: {failure}")
        return result.amended(failures, save_failures=failures) if failures else result

    def _settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The plain options that differ from their defaults."""
        defaults = _defaults(self.function)
        return {
            name: value
            for name, value in given.items()
            if isinstance(value, _PLAIN) and value != defaults.get(name, _RUNNING.get(name))
        }

    def _claim_outputs(self, given: Mapping[str, Any]) -> None:
        name = self.function.__name__
        for option in ("out", "data_out"):
            path = given.get(option)
            if not isinstance(path, str | os.PathLike):
                continue
            from aggdesign.files.outputs import claim_file, claim_run

            if name in _SAVING_A_RUN:
                claim_run(self.ledger, path, spelled(option, self.on_command_line))
            else:
                study = given.get(_STUDY_UPDATED_BY_OUT.get(name, ""))
                claim_file(self.ledger, path, spelled(option, self.on_command_line), _is_file_of(study, path))


def as_command(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function as `aggdesign` offers it."""

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Result:
        command = Command(function)
        return command.save(command.compute(*arguments, **options))

    run.__module__ = "aggdesign"  # Where pickle finds it.
    return run


@functools.cache
def _defaults(function: Callable[..., Result]) -> Mapping[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}


@functools.cache
def _positional(function: Callable[..., Result]) -> tuple[str, ...]:
    """The names of the arguments that may be given by position, up to any list of studies or data files."""
    return tuple(inspect.getfullargspec(function).args)


def _is_file_of(study: Any, path: str | os.PathLike[str]) -> bool:
    source = file_of(study) if isinstance(study, Study) else study
    return isinstance(source, str | os.PathLike) and same_file(source, path)
