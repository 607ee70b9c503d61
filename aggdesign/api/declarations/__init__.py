"""Every public name and every command, each declared once.

The names of `aggdesign`, the command line, the warnings about unused settings and the reference pages are all
built from these declarations. They import neither NumPy, pydantic, Numba nor click.

To add a command, write its function, declare it in `commands/`, and run `tools/write_references.py`.
"""

from aggdesign.api.declarations.commands import COMMANDS, TABLE_NAMES, commands_based_on, commands_taking
from aggdesign.api.declarations.names import OTHER_NAMES
from aggdesign.api.declarations.parts import Argument, Basis, Command, Option, PublicName, Task

__all__ = [
    "COMMANDS",
    "OTHER_NAMES",
    "TABLE_NAMES",
    "Argument",
    "Basis",
    "Command",
    "Option",
    "PublicName",
    "Task",
    "commands_based_on",
    "commands_taking",
]
