"""The commands, in the order of the reference pages. `parts.Command` says what each field means."""

from aggdesign.api.declarations.commands import data, design, programs, questions, trials
from aggdesign.api.declarations.parts import Basis

_DECLARED = (*design.COMMANDS, *trials.COMMANDS, *data.COMMANDS, *questions.COMMANDS, *programs.COMMANDS)

COMMANDS = {command.name: command for command in _DECLARED}
"""By the name that is typed."""

TABLE_NAMES = {command.name: command.tables for command in _DECLARED}
"""The tables that `--csv` claims for each command."""


def commands_based_on(*bases: Basis) -> tuple[str, ...]:
    """The names of the commands whose figures come from any of these."""
    return tuple(command.name for command in _DECLARED if command.basis in bases)


def commands_taking(option: str) -> tuple[str, ...]:
    """The names of the commands whose function takes "seed", "jobs" or "scheduler"."""
    return tuple(command.name for command in _DECLARED if option in command.running)
