"""Plots of `interim`: those of its design, and then those of its fit."""

from collections.abc import Callable

from matplotlib.figure import Figure

from aggdesign.estimate.fitted import Fit
from aggdesign.questions.interim.result import Interim
from aggdesign.report.plots import design, fit


def _of_data_so_far(draw: Callable[[Fit], Figure | None]) -> Callable[[Interim], Figure | None]:
    def plot(result: Interim) -> Figure | None:
        return draw(result.so_far)

    plot.__doc__ = f"The data so far. {draw.__doc__}"
    return plot


PLOTS = {**design.PLOTS, **{name: _of_data_so_far(draw) for name, draw in fit.PLOTS.items()}}
