"""The four cases of Välitalo (2021), on estimation methods for aggregate data.

Needs wang2007.csv in ../shared/data, beside the checkout, for case 1 only. It is the data set Wang2007 of
https://github.com/nlmixr2/nlmixr2data with its columns named ID, TIME and DV.
"""

import numpy as np
import pandas as pd
from common import COLOURS, EXAMPLES, grid, options, save, table_of

import aggdesign as ad

WANG = EXAMPLES.parent.parent / "shared" / "data" / "wang2007.csv"
ESTIMATORS = {
    "FO, individual": ("fo", False),
    "FO, aggregate": ("fo", True),
    "FOCE, individual": ("focei", False),
    "FOCE, aggregate": ("aggregate-foce", True),
    "SAEM, individual": ("saem", False),
    "Monte Carlo, aggregate": ("aggregate-mc", True),
}


def objectives(out):
    """Case 1: each method's objective for Wang's ten subjects, at the published values."""
    if not WANG.exists():
        print(f"Case 1 is left out: it needs Wang's data in {WANG}")
        return
    rows = []
    for error in ("add_var", "prop_var"):
        model = ad.Model(
            "cp = 10 * exp(-KE * t)",
            parameters={"KE": {"value": 0.5, "iiv_var": 0.04}},
            outputs={"cp": {error: 0.1}},
        )
        methods = ("fo", "foce", "focei", "saem", "foi", "aggregate-foce", "aggregate-mc")
        ofvs = {method: ad.fit(model, WANG, method=method, no_estimate=True).ofv for method in methods}
        rows.append({"error": error, **ofvs})
    save(out, "valitalo-1-objectives", pd.DataFrame(rows))


def convergence(out, sizes):
    """Case 2: each estimator's fit of one trial of each size."""
    study = ad.load(EXAMPLES / "two-compartment.toml")
    tables = []
    for size in sizes:
        sized = study.replace(arms=[study.arms[0].replace(subjects=size)])
        for label, (method, aggregate) in ESTIMATORS.items():
            samples = {"saem": 256, "aggregate-foce": 4096}.get(method)
            fit = ad.fit(study, ad.simulate(sized, aggregate), method=method, errors="none", samples=samples)
            tables.append(table_of(fit, estimator=label, subjects=size, converged=fit.converged))
    table = pd.concat(tables).drop(columns=["se", "rse"])
    table["ratio"] = table.value.astype(float) / table.parameter.map(study.model.values)
    figure, axes = grid(3, 4, 11, 7.5, sharex=True)
    for panel, (name, rows) in zip(axes.flat, table.groupby("parameter", sort=False), strict=False):
        for index, (label, group) in enumerate(rows.groupby("estimator", sort=False)):
            panel.semilogx(
                group.subjects,
                group.ratio,
                "o--" if index % 2 else ".-",
                color=COLOURS[index // 2],
                markerfacecolor="none",
                label=label,
            )
        panel.axhline(1, color="0.5", linewidth=0.8)
        panel.set(title=name, ylim=(0, 2.5) if name.startswith("iiv") else (0.5, 1.5))
    axes[-1, -1].remove()
    figure.supylabel("Estimate over true value")
    for panel in axes[-1, :-1]:
        panel.set_xlabel("Subjects")
    save(out, "valitalo-2-convergence", table, figure, "Välitalo's case 2: six estimators as the data grow")


def errors_from_the_hessian(likelihood):
    """Standard errors from central differences of an aggregate likelihood's gradient."""
    hessian = []
    for step in np.diag(1e-4 * likelihood.values):
        change = likelihood.gradient(likelihood.values + step) - likelihood.gradient(likelihood.values - step)
        hessian.append(change / (2 * step.sum()))
    return np.sqrt(2 * np.linalg.inv(hessian).diagonal())


def precision(out, samples):
    """Case 3: the standard errors that each estimator's information predicts."""
    study = ad.load(EXAMPLES / "two-compartment.toml")
    results = {
        label: ad.evaluate(study, method.replace("focei", "foce"), "full", samples=samples)
        for label, (method, _) in ESTIMATORS.items()
    }
    table = pd.concat(
        table_of(result, estimator=label.replace("SAEM", "Exact")) for label, result in results.items()
    )
    likelihood = ad.aggregate_likelihood(study)
    errors = errors_from_the_hessian(likelihood)
    aggregate = table.estimator == "FO, aggregate"
    table.loc[aggregate, "se"] = errors
    table.loc[aggregate, "rse"] = 100 * errors / likelihood.values
    figure, axes = grid(1, 1, 9, 4.5)
    for index, (label, group) in enumerate(table.groupby("estimator", sort=False)):
        colour = COLOURS[index // 2]
        axes[0, 0].bar(
            np.arange(len(group)) + 0.14 * (index - 2.5),
            group.rse,
            0.12,
            color="white" if index % 2 else colour,
            edgecolor=colour,
            label=label,
        )
    axes[0, 0].set_xticks(range(len(group)), group.parameter, rotation=30)
    axes[0, 0].set_ylabel("Relative standard error (%)")
    save(
        out, "valitalo-3-precision", table, figure, "Välitalo's case 3: expected precision with 100 subjects"
    )


def transit(out, replicates, methods):
    """Case 4: a wrong absorption model, by the Hessian, by `predict` and by SSE."""
    study = ad.load(EXAMPLES / "transit.toml")
    tables = []
    for method in methods:
        keys = {"samples": {"saem": 64, "aggregate-mc": 512, "aggregate-foce": 256}.get(method)}
        refits = 20 if replicates < 20 else {"saem": 200}.get(method)
        predicted = table_of(
            ad.predict(study, method, refits=refits, **keys), method=method, source="predict"
        )
        tables += [
            predicted.assign(source="Hessian", mean=predicted.converges_to, sd=predicted.se_hessian),
            predicted,
        ]
        tables.append(table_of(ad.sse(study, method, replicates, **keys), method=method, source="SSE"))
    table = pd.concat(tables)[["method", "source", "parameter", "mean", "sd"]]
    figure, axes = grid(3, 4, 12, 8, sharey=True)
    for panel, (name, rows) in zip(axes.flat, table.groupby("parameter", sort=False), strict=False):
        for index, (source, group) in enumerate(rows.groupby("source", sort=False)):
            places = np.arange(len(group)) + 0.22 * (index - 1)
            panel.errorbar(
                group["mean"].astype(float),
                places,
                xerr=group.sd.astype(float).fillna(0),
                fmt="os^"[index],
                markersize=4,
                color=COLOURS[index],
                label=source,
            )
        panel.set_yticks(range(len(methods)), methods)
        panel.set(xlabel=f"{name}, mean ± SD", ylim=(len(methods) - 0.5, -0.5))
    axes[-1, -1].remove()
    save(
        out,
        "valitalo-4-transit",
        table,
        figure,
        f"Välitalo's case 4: a wrong absorption model, predicted and in {replicates} simulated trials",
    )


def main():
    """Write every case."""
    given = options(__doc__)
    objectives(given.out)
    if given.quick:
        convergence(given.out, sizes=[25])
        precision(given.out, samples=256)
        transit(given.out, replicates=5, methods=["fo"])
    else:
        convergence(given.out, sizes=[25, 50, 100, 250, 500, 1000, 3000, 23_000])
        precision(given.out, samples=None)
        transit(given.out, replicates=200, methods=["fo", "aggregate-foce", "aggregate-mc", "focei", "saem"])


if __name__ == "__main__":
    main()
