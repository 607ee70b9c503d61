"""A plot's layout holds where its values run off the axes."""

import io
import warnings

from support import example

import aggdesign as ad


def test_a_sample_far_above_the_axis_of_misfit_leaves_room_for_the_legend():
    figure = ad.evaluate(example("transit"), jobs=1).plot("misfit")
    (axes,) = figure.axes
    (samples,) = (line for line in axes.lines if line.get_label() == "samples")
    assert max(samples.get_ydata()) > 2 * axes.get_ylim()[1]
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure.savefig(io.BytesIO(), format="png")
    (legend,) = figure.legends
    assert not legend.get_window_extent().overlaps(axes.xaxis.label.get_window_extent())
