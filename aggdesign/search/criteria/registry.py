"""The criteria by name.

A criterion's module is imported only when it is asked for, so `--help` can list the names without the wait.
"""

import importlib
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING

from aggdesign.core.errors import InputError

if TYPE_CHECKING:
    from aggdesign.search.criteria.base import Criterion

CRITERIA = {"D": "d:D", "Ds": "ds:Ds", "A": "a:A", "ED": "ed:ED", "rmse": "rmse:RMSE"}
"""Each name, with the module in this folder and the class in it."""


@cache
def criterion_named(name: str) -> "type[Criterion]":
    """The criterion that the user calls `name`, in any case. An unknown name is an `InputError`."""
    for known, home in CRITERIA.items():
        if known.casefold() == name.strip().casefold():
            module, attribute = home.split(":")
            return getattr(importlib.import_module(f"aggdesign.search.criteria.{module}"), attribute)
    fix = f"Choose from: {', '.join(CRITERIA)}"
    raise InputError(f"There is no criterion '{name}'", fix, "optimize.criterion")


def default_criterion(has_generator: bool) -> str:
    """The name of the criterion for a study that names none. Under a generator, bias counts too."""
    return "rmse" if has_generator else "D"


def criteria_help() -> str:
    """The names and the defaults, for `--help` and for the schema of the study file."""
    usual = default_criterion(has_generator=False)
    with_generator = default_criterion(has_generator=True)
    return f"{alternatives(CRITERIA)}. Default: {usual}, and {with_generator} with a generator."


def alternatives(names: Iterable[str]) -> str:
    """Two or more names in words, as in "D, Ds or A"."""
    *others, last = names
    return f"{', '.join(others)} or {last}"
