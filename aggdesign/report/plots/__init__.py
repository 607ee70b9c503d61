"""Plots. A result's `plots` names the module here that draws it.

Each module has `plots_for`, which gives functions of the result by name, the main one first. A function gives
None where its plot does not apply. Its docstring is the caption in the report, so it is written for users.
"""

import importlib
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plots = Mapping[str, Callable[[Any], "Figure | None"]]


def plots_of(result: Result) -> Plots:
    """The functions that draw this kind of result. Matplotlib is imported only if there are any."""
    if not result.plots:
        return {}
    return importlib.import_module(f"{__name__}.{result.plots}").plots_for(result)


def figure(result: Result, name: str | None = None) -> "Figure":
    """The plot of this name, or else the first that applies to the result."""
    plots = plots_of(result)
    if name is not None and name not in plots:
        raise InputError(f"This result has no plot '{name}'", suggestion(name, plots))
    candidates = list(plots.values()) if name is None else [plots[name]]
    for draw in candidates:
        drawn = draw(result)
        if drawn is not None:
            return drawn
    if name:
        raise InputError(f"This result has nothing to plot as {name!r}")
    raise InputError("This result has nothing to plot")
