"""What the scripts that reproduce the papers share."""

import argparse
from pathlib import Path

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure

EXAMPLES = Path(__file__).resolve().parent.parent
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
mpl.rcParams.update(
    {"axes.spines.top": False, "axes.spines.right": False, "font.size": 9, "legend.frameon": False}
)


def options(description):
    """A script's command-line options, `quick` and `out`. The folder `out` is made."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="few subjects and replicates, to check that it runs"
    )
    parser.add_argument(
        "--out", type=Path, default=EXAMPLES.parent / "figures", help="the folder to write to"
    )
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    return given


def table_of(result, **labels):
    """A result's parameters as rows, with these further columns."""
    table = pd.DataFrame(result.to_dict()["parameters"]).T
    return table.rename_axis("parameter").reset_index().assign(**labels)


def grid(rows, columns, width, height, **keys):
    """A figure of this size in inches, and its panels as a two-dimensional array."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **keys)


def save(folder, name, table, figure=None, title=""):
    """Write the table as CSV, and the figure as PNG with one legend for all its panels."""
    table.to_csv(folder / f"{name}.csv", index=False, float_format="%.5g")
    if figure is not None:
        entries = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=min(max(len(entries), 1), 4)
        )
        figure.suptitle(title)
        figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {name}", flush=True)
