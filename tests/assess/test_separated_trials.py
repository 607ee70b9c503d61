"""Simulated trials of responses and counts, among them those with complete separation or no events."""

import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import binom
from support import warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.simulation.replicates import stream
from aggdesign.assess.trials import Pool
from aggdesign.errors import ComputationError, InputError
from aggdesign.generators.trial import TrialSimulator


def two_groups(subjects, control=0.2, drug=0.5, **keys):
    """Each group's logit is a parameter, so the estimates are the logits of the observed shares."""
    parameters = {
        name: {"value": float(logit(chance)), "distribution": "normal"}
        for name, chance in (("CONTROL", control), ("DRUG", drug))
    }
    model = {
        "equations": "y = expit(CONTROL * (1 - TRT) + DRUG * TRT)",
        "parameters": parameters,
        "outputs": {"y": {"distribution": "bernoulli"}},
    }
    arms = [{"subjects": subjects, "covariates": {"TRT": arm}, "samples": {"y": [1]}} for arm in (0, 1)]
    return ad.Study(model, arms, **keys)


def counts(dispersion=None, **keys):
    output = {"distribution": "poisson"}
    parameters = {"RATE": {"value": 3}}
    if dispersion:
        output = {"distribution": "negative-binomial", "dispersion": "K"}
        parameters["K"] = {"value": dispersion}
    model = {"equations": "y = RATE", "parameters": parameters, "outputs": {"y": output}}
    return ad.Study(model, [{"subjects": 100, "samples": {"y": [1]}}], **keys)


def shares_in(study, replicates):
    simulator = TrialSimulator(as_study(study))
    return np.array(
        [simulator.draw(stream(0, number)).values.reshape(2, -1).mean(axis=1) for number in range(replicates)]
    )


def test_separated_trials_are_named_left_out_and_saved(tmp_path):
    study = two_groups(6, drug=0.7, derived={"odds_ratio": "exp(DRUG - CONTROL)"})
    shares = shares_in(study, 40)
    is_infinite = (shares == 0) | (shares == 1)
    expected = [
        {"replicate": number, "parameters": np.array(["CONTROL", "DRUG"])[row].tolist()}
        for number, row in enumerate(is_infinite)
        if row.any()
    ]
    estimates = logit(shares[~is_infinite.any(axis=1)])

    ad.sse(study, replicates=20, out=tmp_path / "run", jobs=1)
    result = ad.sse(study, replicates=40, out=tmp_path / "run", jobs=1)
    fields = result.to_dict()
    assert fields["separation"] == expected
    assert fields["separated"] == len(expected) == 40 - fields["converged"] > 5
    assert result.outcome.statistics["sd"] == pytest.approx(estimates.std(axis=0, ddof=1), rel=0.005)
    assert fields["derived"]["odds_ratio"]["mean"] == pytest.approx(
        np.exp(np.diff(estimates)).mean(), rel=0.01
    )
    assert warned(result, f"{len(expected)} of 40 trials had complete separation")
    tables = {table.name: table for table in result.tables()}
    assert [row[1] for row in tables["separation"].rows] == [row["replicate"] for row in expected]
    of_saved = ad.empirical_d(tmp_path / "run", parameters=["CONTROL"])
    assert warned(of_saved, f"{len(expected)} of 40 trials had no finite estimate")
    assert of_saved.criterion.value == pytest.approx(1 / estimates[:, 0].var(ddof=1), rel=0.01)
    assert np.nanmax(np.abs(result.outcome.replicates.estimates)) < 2


def test_a_design_that_nearly_always_separates_is_told_so():
    with pytest.raises(ComputationError, match="5 of 5 trials had complete separation"):
        ad.sse(two_groups(3, control=1e-4), replicates=5, jobs=1)


@pytest.mark.thorough
def test_predict_gives_no_formula_where_separation_is_common():
    fields = ad.predict(two_groups(14), jobs=1).to_dict()
    assert fields["basis"] == "resampled"
    assert fields["separated"] / fields["refits"] == pytest.approx(0.8**14, abs=0.025)


@pytest.mark.thorough
def test_predict_gives_the_skewed_estimates_of_a_binomial_trial_from_few_refits():
    successes = np.arange(1, 80)[:, None]
    chances = binom.pmf(successes, 80, [0.2, 0.5])
    mean = (chances * logit(successes / 80)).sum(axis=0)
    sd = np.sqrt((chances * (logit(successes / 80) - mean) ** 2).sum(axis=0))
    outcome = ad.predict(two_groups(80), jobs=1).outcome
    assert (outcome.basis, len(outcome.replicates)) == ("asymptotic", 256)
    assert outcome.statistics["converges_to"] == pytest.approx(logit([0.2, 0.5]))
    assert outcome.statistics["mean"] == pytest.approx(mean, abs=0.005)
    assert outcome.statistics["sd"] == pytest.approx(sd, rel=0.01)  # The plain formula is 3.5% too low.


def test_a_flat_response_is_counted_and_not_averaged_in():
    """With two doses, the width is finite only if the higher has the larger share of responders."""
    model = {
        "equations": "y = expit((DOSE - ED50) / WIDTH)",
        "parameters": {"ED50": {"value": 50, "distribution": "normal"}, "WIDTH": {"value": 20}},
        "outputs": {"y": {"distribution": "bernoulli"}},
    }
    arms = [{"subjects": 8, "covariates": {"DOSE": dose}, "samples": {"y": [1]}} for dose in (42, 58)]
    study = ad.Study(model, arms)
    low, high = shares_in(study, 30).T
    is_finite = (low > 0) & (low < high) & (high < 1)
    fields = ad.sse(study, replicates=30, jobs=1).to_dict()
    assert (low >= high).sum() > 3
    assert [row["replicate"] for row in fields["separation"]] == np.flatnonzero(~is_finite).tolist()
    widths = 16 / (logit(high[is_finite]) - logit(low[is_finite]))
    assert fields["parameters"]["WIDTH"]["mean"] == pytest.approx(widths.mean(), rel=0.005)


def test_evaluate_fits_a_generators_data_by_quadrature():
    generator = {"equations": "y = 12", "outputs": {"y": {}}}
    precision = ad.evaluate(counts(generator=generator), jobs=1).to_dict()
    assert precision["method"] == "quadrature"
    assert precision["parameters"]["RATE"]["se"] == pytest.approx(np.sqrt(12 / 100), rel=0.005)


@pytest.mark.thorough
def test_overdispersed_counts_fitted_as_poisson_scatter_by_their_own_variance():
    generator = {
        "equations": "y = 3",
        "outputs": {"y": {"distribution": "negative-binomial", "dispersion": 1}},
    }
    statistics = ad.predict(counts(generator=generator), jobs=1).outcome.statistics
    assert statistics["reference"] == pytest.approx([3], rel=0.005)
    assert statistics["sd"] == pytest.approx([np.sqrt(12 / 100)], rel=0.03)
    assert statistics["se_hessian"] == pytest.approx([np.sqrt(3 / 100)], rel=0.01)


def test_resampled_trials_keep_each_subjects_repeated_events():
    study = counts()
    study = as_study(
        study.replace(model=study.model.replace(outputs={"y": {"distribution": "hazard", "repeated": True}}))
    )
    scrambles = [TrialSimulator(study).quasi([64], 0, number) for number in range(6)]
    pool = Pool(study, scrambles, [64])
    events = np.concatenate([np.nansum(trial.values, axis=1) for trial in scrambles])
    trial = pool.draw(stream(0, 0))
    assert len({trial.values.shape[1] for trial in scrambles}) > 1
    assert np.nansum(trial.values, axis=1).tolist() == events[pool.choose(stream(0, 0))].tolist()


def test_poisson_is_a_special_case_of_negative_binomial_and_normal_is_no_alternative():
    result = ad.sse(counts(dispersion=1), replicates=5, alternatives=[counts()], jobs=1)
    assert result.choice.models[1].test.case.tested == ("K",)
    assert result.choice.models[1].test.rejected.value == 1
    normal = counts().model.replace(outputs={"y": {"add_sd": 1}})
    with pytest.raises(InputError, match="normal and the study's is poisson"):
        ad.sse(counts(), replicates=5, alternatives=[normal], jobs=1)
