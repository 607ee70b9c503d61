"""Strömberg and Hooker (2016): four optimal designs for each of two models, judged by SSE."""

from itertools import product

import numpy as np
import pandas as pd
from common import COLOURS, EXAMPLES, grid, options, save, table_of

import aggdesign as ad

MODELS = {"warfarin": ("warfarin-stromberg.toml", "Time (h)"), "emax": ("emax.toml", "Dose")}
CONDITIONS = {False: "right values", True: "misspecified values"}
"""What the paper calls an SSE without and with `robust`."""
ERROR_COLUMNS = ["relative_bias", "ree_q025", "ree_q25", "ree_median", "ree_q75", "ree_q975"]


def designs(out, samples):
    """Find and draw the optimal designs. Gives their studies, by model and design."""
    figure, axes = grid(1, 2, 10, 3.4, sharey=True)
    studies = {}
    rows = []
    for panel, (model, (file, axis)) in zip(axes[0], MODELS.items(), strict=True):
        labels = []
        for place, (method, fim) in enumerate(product(("fo", "foce"), ("block", "full"))):
            best = ad.optimize(EXAMPLES / file, method, fim, samples=samples)
            label = f"{method.upper()} {fim}"
            labels.append(label)
            studies[model, label] = best.study
            (times,) = best.study.arms[0].samples.values()
            rows.append(
                {
                    "model": model,
                    "design": label,
                    "log_det": best.log_det,
                    "support_points": len(best.support),
                    "times": " ".join(f"{time:.3g}" for time in times),
                }
            )
            for point in best.support:
                panel.plot(point.time, place, "o", color=COLOURS[place], markersize=13)
                panel.text(point.time, place, point.replicates, color="white", ha="center", va="center")
        panel.set_yticks(range(len(labels)), labels)
        scale = "log" if model == "warfarin" else "linear"
        panel.set(title=model, xlabel=axis, xscale=scale, ylim=(3.5, -0.5))
    title = "D-optimal support points, with the number of samples at each"
    save(out, "stromberg-designs", pd.DataFrame(rows), figure, title)
    return studies


def simulations(studies, replicates):
    """An SSE of each design under each condition, as pairs of its labels and its result."""
    runs = []
    for (model, design), study in studies.items():
        for robust, condition in CONDITIONS.items():
            labels = {"model": model, "design": design, "condition": condition}
            runs.append((labels, ad.sse(study, "focei", replicates, robust=robust)))
    return runs


def criteria(out, runs, replicates):
    """Draw each SSE's empirical D-criterion."""
    rows = []
    for labels, run in runs:
        result = run.to_dict()
        rows.append({**labels, **result["empirical_d"], "converged": result["converged"]})
    table = pd.DataFrame(rows)
    figure, axes = grid(2, 2, 9, 6)
    groups = table.groupby(["model", "condition"], sort=False)
    for panel, (key, group) in zip(axes.flat, groups, strict=True):
        panel.vlines(group.design, group.low, group.high, color=COLOURS[:4])
        panel.scatter(group.design, group.value, color=COLOURS[:4])
        panel.set(title=", ".join(key), ylabel="Empirical D-criterion", xlim=(-0.5, 3.5))
    title = f"{replicates} FOCEI fits of each design, with 95% bootstrap intervals"
    save(out, "stromberg-criteria", table, figure, title)


def estimation_errors(out, runs):
    """Draw each parameter's bias, and the quantiles of its relative estimation error."""
    table = pd.concat(table_of(run, **labels) for labels, run in runs)
    table = table[["model", "design", "condition", "parameter", *ERROR_COLUMNS]]
    table = table.astype(dict.fromkeys(ERROR_COLUMNS, float))
    figure, axes = grid(4, 2, 12, 11)
    groups = table.groupby(["model", "condition"], sort=False)
    for (left, right), (key, group) in zip(axes, groups, strict=True):
        for index, (design, rows) in enumerate(group.groupby("design", sort=False)):
            places = np.arange(len(rows)) + 0.19 * (index - 1.5)
            left.bar(places, rows.relative_bias.abs(), 0.17, color=COLOURS[index], label=design)
            right.vlines(places, rows.ree_q025, rows.ree_q975, color=COLOURS[index], linewidth=1)
            right.vlines(places, rows.ree_q25, rows.ree_q75, color=COLOURS[index], linewidth=6)
        right.axhline(0, color="0.5", linewidth=0.8)
        for panel, label in ((left, "Absolute relative bias (%)"), (right, "Relative estimation error (%)")):
            panel.set_xticks(range(len(rows)), rows.parameter, rotation=20)
            panel.set(title=", ".join(key), ylabel=label)
    save(out, "stromberg-errors", table, figure, "Bias, and the central 50% and 95% of the estimation error")


def narrowing(out, replicates):
    """Draw the empirical D-criterion of ever more of one SSE's replicates."""
    file, _ = MODELS["warfarin"]
    estimates = ad.sse(EXAMPLES / file, "focei", replicates).to_frame("replicates")
    counts = np.unique(np.geomspace(min(100, replicates), replicates, 10).round().astype(int))
    table = pd.DataFrame(
        {"replicates": count, **ad.empirical_d(estimates[:count]).criterion._asdict()} for count in counts
    )
    figure, axes = grid(1, 1, 7, 4)
    panel = axes[0, 0]
    panel.fill_between(
        table.replicates, table.low, table.high, color=COLOURS[0], alpha=0.2, label="95% bootstrap interval"
    )
    panel.plot(table.replicates, table.value, "o-", color=COLOURS[0], label="estimate")
    panel.set(xlabel="Replicates", ylabel="Empirical D-criterion")
    title = "Warfarin's starting design: the interval narrows with replicates"
    save(out, "stromberg-narrowing", table, figure, title)


def main():
    """Draw every figure."""
    given = options(__doc__)
    replicates = 30 if given.quick else 3000
    studies = designs(given.out, samples=64 if given.quick else 4000)
    runs = simulations(studies, replicates)
    criteria(given.out, runs, replicates)
    estimation_errors(given.out, runs)
    narrowing(given.out, replicates)


if __name__ == "__main__":
    main()
