"""What `simulate` writes, `fit` reads."""

import numpy as np
import pytest
from support import column, example, oral, warned

import aggdesign as ad

DOSE = {"amount": 70, "to": "depot"}
NOISY = {"prop_var": 0.01, "add_var": 0.01}
STUDIES = {
    "occasions": lambda: example("occasions"),
    "two outputs": lambda: example("tmdd"),
    "dose-response": lambda: example("emax"),
    "infusions": lambda: oral(arm={"doses": [DOSE | {"duration": 2, "every": 24, "count": 3}]}),
    "loading dose": lambda: oral(arm={"doses": [DOSE, DOSE | {"time": 12, "amount": 20}]}),
    "steady state": lambda: oral(
        arm={"doses": [DOSE | {"every": 24, "steady_state": True}], "samples": {"cp": [0, 1, 4, 24]}}
    ),
    "modelled duration": lambda: oral("dur(depot) = D", {"D": {"value": 1.5}}),
    "covariates": lambda: oral("f(depot) = 70 / WT", arm={"covariates": {"WT": 55}}),
    "sample at zero": lambda: oral(arm={"samples": {"cp": [0, 1, 4, 24]}}),
}


@pytest.mark.parametrize("aggregate", [False, True])
@pytest.mark.parametrize("name", STUDIES)
def test_a_written_trial_has_the_same_objective(name, aggregate, tmp_path):
    study = STUDIES[name]()
    ad.simulate(study, aggregate, out=tmp_path / "trial.csv")
    from_file, direct = (
        ad.fit(study, data, method="fo", no_estimate=True)
        for data in (tmp_path / "trial.csv", ad.simulate(study))
    )
    assert from_file.ofv == pytest.approx(direct.ofv, rel=1e-7)


def test_censored_records_and_varying_covariates_come_back(tmp_path):
    study = oral(
        "f(depot) = 70 / WT", error=NOISY | {"lloq": 1.5}, arm={"covariates": {"WT": {"mean": 70, "sd": 9}}}
    )
    trial = ad.simulate(study, out=tmp_path / "trial.csv")
    assert trial.to_frame()["CENS"].sum() > 5
    assert trial.to_frame()["WT"].nunique() == 32
    assert ad.fit(study, tmp_path / "trial.csv").ofv == pytest.approx(ad.fit(study, trial).ofv)
    with pytest.raises(ad.InputError, match="M3"):
        ad.fit(study, trial, method="fo")


def test_a_template_has_no_observations():
    template = ad.simulate(oral(), template=True).to_frame()
    assert len(template) == len(ad.simulate(oral()).to_frame())
    assert template["DV"].isna().all()


def test_expected_summaries_and_a_published_model_give_back_the_truth(tmp_path):
    truth = oral()
    ad.simulate(truth, expected=True, out=tmp_path / "expected.csv")
    ad.save(truth, tmp_path / "published.toml")
    for name in ("expected.csv", "published.toml"):
        found = ad.fit(
            truth.with_values({"CL": 0.2, "iiv_var.KA": 0.2}), tmp_path / name, method="aggregate-gh"
        )
        assert column(found, "value") == pytest.approx(truth.model.values, rel=0.01)


def test_individuals_and_summaries_fit_together():
    study = oral()
    individuals = ad.simulate(study, seed=1)
    summaries = ad.simulate(study, aggregate=True, seed=2)
    parts = (
        ad.fit(study, individuals, no_estimate=True),
        ad.fit(study, summaries, method="aggregate-mc", no_estimate=True),
    )
    assert ad.fit(study, individuals, summaries, no_estimate=True).ofv == pytest.approx(
        parts[0].ofv + parts[1].ofv
    )
    both = ad.fit(study, individuals, summaries, starts=3)
    alone = ad.fit(study, individuals)
    assert both.converged
    assert both.subjects == 64
    assert column(both, "se")["CL"] < column(alone, "se")["CL"]


def test_errors_from_variances_alone_match_their_scatter():
    study = oral(parameters={"KA": {"value": 1}}, arm={"subjects": 200})
    fits = []
    for seed in range(120):
        table = ad.simulate(study, aggregate=True, seed=seed).to_frame().filter(regex=r"^(?!cov\d)")
        fits.append(ad.fit(study, table, method="aggregate-gh", nodes=5).uncertainty)
    scatter = np.std([fit.values for fit in fits], axis=0)
    errors = np.nanmedian([fit.errors for fit in fits], axis=0)
    assert errors[:3] == pytest.approx(scatter[:3], rel=0.2)


def test_the_three_kinds_of_standard_error_agree_in_a_large_trial():
    study = oral(arm={"subjects": 3000})
    trial = ad.simulate(study)
    r, s, sandwich = (column(ad.fit(study, trial, errors=kind), "se") for kind in ("r", "s", "sandwich"))
    assert r == pytest.approx(s, rel=0.08)
    assert r == pytest.approx(sandwich, rel=0.08)


def test_restarts_find_the_mirror_solution():
    study = oral(
        parameters={"CL": {"value": 2, "iiv_var": 0.05}, "V": {"value": 8}, "KA": {"value": 0.6}},
        error=NOISY,
        arm={"samples": {"cp": [0.5, 1, 2, 4, 8, 12]}},
    )
    plain = study.replace(
        model=study.model.replace(parameters={"CL": {"value": 2}, "V": {"value": 8}, "KA": {"value": 0.6}})
    )
    assert warned(ad.fit(plain, ad.simulate(plain), starts=12), "fits equally well")


def test_a_model_that_cannot_be_identified_says_so():
    study = oral("f(depot) = F", {"F": {"value": 0.8}})
    found = ad.fit(study, ad.simulate(study))
    assert warned(found, "cannot be told apart")
    assert column(found, "se")["F"] is None
