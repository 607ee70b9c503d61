"""Plots. Each module has `PLOTS`: functions of a result, the main one first, whose docstrings are captions.

A function gives None where its plot does not apply.
"""

import importlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plots_of(result: Result) -> Mapping[str, Callable[[Any], "Figure | None"]]:
    return importlib.import_module(f"aggdesign.report.plots.{result.plots}").PLOTS if result.plots else {}


def figure(result: Result, name: str | None = None) -> "Figure":
    plots = plots_of(result)
    if name is not None and name not in plots:
        raise InputError(f"This result has no plot '{name}'", suggestion(name, plots))
    for key in plots if name is None else [name]:
        if (found := plots[key](result)) is not None:
            return found
    raise InputError(f"This result has nothing to plot{f' as {name!r}' if name else ''}")
