"""From a declared name to the function or class that `aggdesign` offers under it."""

import importlib
from typing import Any

from aggdesign.api.declarations import COMMANDS, OTHER_NAMES, PublicName

_COMMAND_OF = {command.public_name.name: command for command in COMMANDS.values()}

PUBLIC_NAMES = {name: command.public_name for name, command in _COMMAND_OF.items()}
"""Every name of the package but `__version__`, commands first."""
PUBLIC_NAMES |= {declared.name: declared for declared in OTHER_NAMES}


def load_public(name: str) -> Any:
    """Import what a public name stands for. A command is wrapped in the steps that all commands share."""
    if name not in _COMMAND_OF:
        return definition_of(PUBLIC_NAMES[name])
    # This comes before the command's own module, so that it is the one that imports Numba.
    from aggdesign.api.invocation import as_command

    return as_command(_COMMAND_OF[name], definition_of(PUBLIC_NAMES[name]))


def definition_of(declared: PublicName) -> Any:
    """The function or class as its module defines it."""
    module = importlib.import_module(f"aggdesign.{declared.module}")
    return getattr(module, declared.name)
