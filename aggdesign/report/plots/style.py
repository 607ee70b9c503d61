"""The look that all plots share. Sizes are in inches."""

import io
import math
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from aggdesign.core.progress import printable

BLUE = "#0072B2"
VERMILION = "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
MOST_PANELS = 12
_TITLE_CHARACTERS_AN_INCH = 11


class PlainFigure(Figure):
    """Draws labels as typed, so a user's $ never starts TeX. A notebook shows it without pyplot."""

    def draw(self, renderer: Any) -> None:
        """Wrap each panel's title and make every label literal, whenever they were set, and then draw."""
        for axes in self.axes:
            columns = getattr(axes.get_gridspec(), "ncols", 1)
            room = int(_TITLE_CHARACTERS_AN_INCH * self.get_figwidth() / columns)
            axes.set_title(textwrap.fill(axes.get_title(), room), fontsize=10.5)
        for label in self._labels():
            lines = [printable(line) for line in label.get_text().split("\n")]
            label.set(parse_math=False, usetex=False, text="\n".join(lines))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            super().draw(renderer)

    def _labels(self) -> list[Text]:
        """Every text that may hold a user's words, but the ticks, which `name_ticks` sees to."""
        labels = list(self.texts)
        legends = list(self.legends)
        for axes in self.axes:
            labels += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
            legend = axes.get_legend()
            if legend:
                legends.append(legend)
        for legend in legends:
            labels += legend.get_texts()
        return labels

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def colour_of(index: int) -> str:
    """The colour of a series. They repeat after the last."""
    return COLOURS[index % len(COLOURS)]


def new_figure(rows: int, columns: int, width: float = 7.0, height: float = 4.0) -> tuple[Figure, np.ndarray]:
    """A figure, and its axes as an array of shape (rows, columns)."""
    figure = PlainFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.ticklabel_format(useOffset=False)  # 2016.5 is not to be shown as 0.5, with +2016 in a corner
    return figure, grid


def panels(wanted: int, height: float = 3.0, row_length: int = 1) -> tuple[Figure, list[Axes]]:
    """Up to `MOST_PANELS` axes. The figure says so if that leaves some out.

    Args:
        wanted: How many there are to draw.
        height: Of a row.
        row_length: How many belong together, and so should share a row.
    """
    count = min(wanted, MOST_PANELS)
    columns = _columns_for(count, row_length)
    rows = math.ceil(count / columns)
    figure, grid = new_figure(rows, columns, width=7.0 + 1.5 * (columns - 1), height=0.9 + height * rows)
    for axes in grid.flat[count:]:
        axes.remove()
    if wanted > count:
        figure.suptitle(f"The first {count} of {wanted} panels")
    return figure, list(grid.flat[:count])


def _columns_for(count: int, row_length: int) -> int:
    if count == 1:
        return 1
    if row_length == 2:
        return 2 if count <= 6 else 4
    if row_length == 3:
        return 3
    return 2 if count in (2, 4, 8) else 3


def shared_legend(figure: Figure, columns: int = 3) -> None:
    """One legend below all the panels, with each label once. It leaves out panels that have their own."""
    handle_of: dict[str, Artist] = {}
    for axes in figure.axes:
        if axes.get_legend() is None:
            handles, labels = axes.get_legend_handles_labels()
            handle_of.update(zip(labels, handles, strict=True))
    if not handle_of:
        return
    figure.legend(
        handle_of.values(),
        handle_of.keys(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
    )


def draw_identity(axes: Axes) -> None:
    """The line on which the observed equals the predicted, across all that is drawn so far."""
    left, right = axes.get_xlim()
    bottom, top = axes.get_ylim()
    ends = (min(left, bottom), max(right, top))
    axes.plot(ends, ends, color="0.3", linewidth=0.8, zorder=0)


def name_ticks(axes: Axes, names: list[str]) -> None:
    """Rows from the top down, labelled with users' text."""
    axes.set_yticks(range(len(names)), map(printable, names), parse_math=False)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)


def rule_above_derived(axes: Axes, parameters: int, rows: int) -> None:
    """A line between the rows of the parameters and those of any derived quantities, which follow them."""
    if 0 < parameters < rows:
        axes.axhline(parameters - 0.5, color="0.6", linewidth=0.8, linestyle="--")
