"""Plots of `interim`: those of its design, and then those of its fit."""

from collections.abc import Callable

from matplotlib.figure import Figure

from aggdesign.estimate.fitted import Fit
from aggdesign.questions.interim.result import Interim
from aggdesign.report.plots import Plots, design, fit


def _of_data_so_far(draw: Callable[[Fit], Figure | None]) -> Callable[[Interim], Figure | None]:
    def plot(result: Interim) -> Figure | None:
        return draw(result.so_far)

    plot.__doc__ = f"The data so far. {draw.__doc__}"
    return plot


def plots_for(result: Interim) -> Plots:
    """The design's keep their names and come first."""
    of_fit = {name: _of_data_so_far(draw) for name, draw in fit.plots_for(result.so_far).items()}
    return {**design.plots_for(result), **of_fit}
