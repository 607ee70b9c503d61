"""A choice between models as results give it: in sentences, in JSON keys and in tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from aggdesign.assess.simulation.alternatives.choice import ALPHA, FittedModel, ModelChoice, NestedTest, Share
from aggdesign.assess.simulation.figures import figures_of, outcome_fields, replicates_table
from aggdesign.assess.simulation.outcome import QUANTILES
from aggdesign.core.results import Cell, Table
from aggdesign.estimate.wording import listed

_CRITERIA = ("aic", "bic")
_DELTA_KEYS = ("q025", "median", "q975")
_ESTIMATE_KEYS = ("reference", "mean", "sd", "bias", "rmse", "relative_bias", "relative_rmse")


def choice_sentences(choice: ModelChoice) -> Iterator[str]:
    """How often each model is chosen, and how often each nested one is rejected."""
    for criterion in _CRITERIA:
        shares = choice.chosen(criterion)
        if shares[0].trials:
            pairs = zip(choice.models, shares, strict=True)
            parts = [f"{model.name} in {share.value:.1%}" for model, share in pairs]
            yield f"{criterion.upper()} chooses {listed(parts)} of {shares[0].trials} trials."
    for test in _tests(choice):
        if test.rejected.trials:
            yield (
                f"The likelihood-ratio test at level {ALPHA:g} rejects {test.reduced} for {test.full} in "
                f"{test.rejected.value:.1%}."
            )


def choice_fields(choice: ModelChoice) -> dict[str, Any]:
    """The name and the shares of the study's own model, and `alternatives`."""
    own, *others = _shares(choice)
    alternatives = [
        {
            "name": model.name,
            **outcome_fields(model.outcome),
            "delta_ofv": _delta_figures(model),
            **shares,
            **(_test_fields(model.test) if model.test else {}),
        }
        for model, shares in zip(choice.models[1:], others, strict=True)
    ]
    compared = choice.chosen("aic")[0].trials
    return {"name": choice.models[0].name, **own, "compared": compared, "alternatives": alternatives}


def choice_tables(choice: ModelChoice) -> list[Table]:
    """The tables "models", "alternatives" and "model_replicates", and "tests" if any model is nested."""
    tests = [_tests_table(choice)] if _tests(choice) else []
    return [_models_table(choice), *tests, _estimates_table(choice), _replicates_table(choice)]


def _tests(choice: ModelChoice) -> list[NestedTest]:
    return [model.test for model in choice.models if model.test]


def _share_fields(key: str, share: Share) -> dict[str, float]:
    return {key: share.value, f"{key}_mcse": share.mcse}


def _shares(choice: ModelChoice) -> list[dict[str, float]]:
    pairs = zip(choice.chosen("aic"), choice.chosen("bic"), strict=True)
    return [_share_fields("chosen_by_aic", aic) | _share_fields("chosen_by_bic", bic) for aic, bic in pairs]


def _delta_figures(model: FittedModel) -> dict[str, float | None]:
    deltas = model.delta_ofv[np.isfinite(model.delta_ofv)]
    if not len(deltas):
        return dict.fromkeys(("mean", *QUANTILES))
    quantiles = np.quantile(deltas, list(QUANTILES.values())).tolist()
    return {"mean": float(deltas.mean()), **dict(zip(QUANTILES, quantiles, strict=True))}


def _simulated_cutoff(test: NestedTest) -> float | None:
    return float(np.quantile(test.falls, 1 - ALPHA)) if len(test.falls) else None


def _test_fields(test: NestedTest) -> dict[str, Any]:
    described = {
        "full": test.full,
        "reduced": test.reduced,
        "tested": test.case.tested,
        "df": len(test.case.tested),
        "zero_variances": test.case.zero_variances,
        "alpha": ALPHA,
        "cutoff": test.cutoff,
        "simulated_cutoff": _simulated_cutoff(test),
        "trials": len(test.falls),
    }
    return {**_share_fields("rejected", test.rejected), "test": described}


def _percent(share: Share) -> Cell:
    return 100 * share.value if share.trials else None


def _models_table(choice: ModelChoice) -> Table:
    rows = []
    for model, aic, bic in zip(choice.models, choice.chosen("aic"), choice.chosen("bic"), strict=True):
        deltas = map(_delta_figures(model).get, _DELTA_KEYS)
        rows.append((model.name, len(model.outcome.names), _percent(aic), _percent(bic), *deltas))
    heads = (
        "model",
        "parameters",
        "chosen_by_aic",
        "chosen_by_bic",
        *(f"delta_{key}" for key in _DELTA_KEYS),
    )
    note = (
        f"Shares are in percent. delta is the model's objective minus that of {choice.models[0].name}, so "
        "below 0 it fits better."
    )
    return Table("models", "Choice between models", heads, rows, note)


def _tests_table(choice: ModelChoice) -> Table:
    tests = _tests(choice)
    rows = [
        (
            test.reduced,
            test.full,
            len(test.case.tested),
            test.cutoff,
            _percent(test.rejected),
            100 * test.rejected.mcse if test.rejected.trials else None,
        )
        for test in tests
    ]
    note = "The share of trials that reject the reduced model is in percent."
    if any(test.case.zero_variances for test in tests):
        note += " The cut-off allows for a variance that is tested at its bound of 0."
    heads = ("reduced", "full", "df", "cutoff", "rejected", "rejected_mcse")
    return Table("tests", f"Likelihood-ratio tests at level {ALPHA:g}", heads, rows, note)


def _estimates_table(choice: ModelChoice) -> Table:
    """Each name's rows are together, so that the models can be read against each other."""
    parts = [(model.name, part) for model in choice.models for part in model.outcome.parts()]
    parameters = [name for model in choice.models for name in model.outcome.names]
    names = dict.fromkeys([*parameters, *(name for _, part in parts for name in part.names)])
    rows = [
        (name, label, *map(figures_of(part, name).get, _ESTIMATE_KEYS))
        for name in names
        for label, part in parts
        if name in part.names
    ]
    note = "Relative figures are in percent. A name that has no true value has no reference, and so no bias."
    return Table(
        "alternatives", "Estimates of every model", ("parameter", "model", *_ESTIMATE_KEYS), rows, note
    )


def _replicates_table(choice: ModelChoice) -> Table:
    """A row for each model in each trial. As in PsN, the column that names the model is `hypothesis`."""
    records = []
    for model in choice.models:
        table = replicates_table(model.outcome)
        criteria = np.column_stack([model.delta_ofv, model.aic, model.bic]).tolist()
        for row, (delta_ofv, aic, bic) in zip(table.rows, criteria, strict=True):
            leading = {"hypothesis": model.name, **dict(zip(table.columns[:3], row, strict=False))}
            figures = {"delta_ofv": delta_ofv, "aic": aic, "bic": bic}
            records.append(leading | figures | dict(zip(table.columns, row, strict=True)))
    heads = list(dict.fromkeys(key for record in records for key in record))
    rows = [list(map(record.get, heads)) for record in records]
    return Table("model_replicates", "Every fit of every model", heads, rows, shown=False)
