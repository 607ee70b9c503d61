"""The look that all plots share."""

import io
import textwrap
import warnings
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from aggdesign.core.progress import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
"""Okabe and Ito's, which colour-blind readers can tell apart."""
MOST_PANELS = 12


class PlainFigure(Figure):
    """Draws labels as typed, so a user's $ never starts TeX. A notebook shows it without pyplot."""

    def draw(self, renderer: Any) -> None:
        labels = [*self.texts, *(text for legend in self.legends for text in legend.get_texts())]
        for axes in self.axes:
            room = int(11 * self.get_figwidth() / getattr(axes.get_gridspec(), "ncols", 1))
            axes.set_title(textwrap.fill(axes.get_title(), room), fontsize=10.5)
            legend = axes.get_legend()
            labels += [
                axes.title,
                axes.xaxis.label,
                axes.yaxis.label,
                *axes.texts,
                *(legend.get_texts() if legend else ()),
            ]
        for label in labels:
            _as_typed(label)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def _as_typed(label: Text) -> None:
    label.set(parse_math=False, usetex=False, text="\n".join(map(printable, label.get_text().split("\n"))))


def new_figure(
    rows: int, columns: int, width: float = 7.0, height: float = 4.0, **keys: Any
) -> tuple[Figure, np.ndarray]:
    figure = PlainFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    grid = figure.subplots(rows, columns, squeeze=False, **keys)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
        axes.ticklabel_format(useOffset=False)  # 2016.5 is not to be shown as 0.5, with +2016 in a corner
    return figure, grid


def panels(count: int, height: float = 3.0) -> tuple[Figure, list[Any]]:
    """Up to `MOST_PANELS` axes, in rows of two or three. The figure says so if that leaves some out."""
    wanted = count
    count = min(wanted, MOST_PANELS)
    columns = 1 if count == 1 else 2 if count in (2, 4, 8) else 3
    rows = -(-count // columns)
    figure, grid = new_figure(rows, columns, 7.0 + 1.5 * (columns - 1), 0.9 + height * rows)
    for axes in grid.flat[count:]:
        axes.remove()
    if wanted > count:
        figure.suptitle(f"The first {count} of {wanted} panels")
    return figure, list(grid.flat[:count])


def shared_legend(figure: Figure, columns: int = 3) -> None:
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        columnspacing=1.2,
    )


def name_ticks(axes: Any, names: list[str]) -> None:
    """Rows from the top down, labelled with users' text."""
    axes.set_yticks(range(len(names)), map(printable, names), parse_math=False)
    axes.set_ylim(max(len(names), 1) - 0.5, -0.5)
