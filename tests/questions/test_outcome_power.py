"""Power and sample size for responses, counts and events, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, xlogy
from support import warned

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.simulation.replicates import stream
from aggdesign.generators.trial import TrialSimulator

Z = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def two_arms(link, base, effect, output, subjects=100, end=1):
    """The output is link(BASE + BETA * TRT)."""
    model = {
        "equations": f"y = {link}(BASE + BETA * TRT)",
        "parameters": {
            "BASE": {"value": base, "distribution": "normal"},
            "BETA": {"value": effect, "distribution": "normal"},
        },
        "outputs": {"y": output},
    }
    arms = [{"subjects": subjects, "covariates": {"TRT": arm}, "samples": {"y": [end]}} for arm in (0, 1)]
    return ad.Study(model, arms)


def proportions(base=-1.0, effect=0.8, **keys):
    return two_arms("expit", base, effect, {"distribution": "bernoulli"}, **keys)


def deviance(shares, subjects):
    """Of two groups' shares (..., 2) from their common one."""

    def log_likelihood(chances):
        return subjects * (xlogy(shares, chances) + xlogy(1 - shares, 1 - chances)).sum(axis=-1)

    return 2 * (log_likelihood(shares) - log_likelihood(shares.mean(axis=-1, keepdims=True)))


def assert_wald(study, variance_of_a_pair):
    effect = study.model.values["BETA"]
    answer = ad.power(study, null={"BETA": 0})
    assert answer.noncentrality == pytest.approx(100 * effect**2 / variance_of_a_pair, rel=1e-4)
    assert answer.arms == [math.ceil(Z**2 * variance_of_a_pair / effect**2)] * 2
    assert not warned(answer, "--fim block")
    needed = ad.sample_size(study, rse=20, parameters=["BETA"])
    assert needed.arms == [math.ceil(variance_of_a_pair / (0.2 * effect) ** 2)] * 2


@pytest.mark.parametrize("seed", range(3))
def test_two_proportions(seed):
    base, effect = np.random.default_rng(seed).uniform([-2, 0.5], [0.5, 1]).tolist()
    chances = expit([base, base + effect])
    assert_wald(proportions(base, effect), (1 / (chances * (1 - chances))).sum())
    by_ratio = ad.power(proportions(base, effect), null={"BETA": 0}, test="lrt")
    assert by_ratio.noncentrality == pytest.approx(deviance(chances, 100), rel=0.005)


@pytest.mark.parametrize("dispersion", [0, 0.7])
def test_a_rate_ratio(dispersion):
    output = {"distribution": "negative-binomial", "dispersion": dispersion}
    study = two_arms("exp", 0.5, -0.4, output if dispersion else {"distribution": "poisson"})
    assert_wald(study, (np.exp([-0.5, -0.1]) + dispersion).sum())


@pytest.mark.thorough
def test_schoenfelds_number_of_events():
    study = two_arms("exp", -3, -0.3, {"distribution": "hazard"}, end=20)
    with_event = 1 - np.exp(-20 * np.exp([-3, -3.3]))
    assert_wald(study, (1 / with_event).sum())
    arms = ad.power(study, null={"BETA": 0}, test="lrt").arms
    assert with_event @ arms == pytest.approx(4 * Z**2 / 0.3**2, rel=0.02)


def test_equivalence_of_two_rates():
    study = two_arms("exp", 1, 0, {"distribution": "poisson"}).replace(derived={"ratio": "exp(BETA)"})
    margin = math.log(1.25) / math.sqrt(2 / (100 * math.e))
    expected = 2 * stats.norm.cdf(margin - stats.norm.ppf(0.95)) - 1
    assert ad.power(study, equivalence={"ratio": (0.8, 1.25)}).power == pytest.approx(expected, abs=0.01)


def test_an_interval_within_multiples_of_a_rate():
    model = {
        "equations": "y = RATE",
        "parameters": {"RATE": {"value": 1}},
        "outputs": {"y": {"distribution": "poisson"}},
    }
    answer = ad.sample_size(ad.Study(model, [{"subjects": 10, "samples": {"y": [1]}}]), within=(0.8, 1.25))
    events_needed = (stats.t.ppf(0.975, answer.subjects - 1) / math.log(1.25)) ** 2
    assert answer.power == pytest.approx(stats.poisson.sf(events_needed, answer.subjects), abs=0.03)


@pytest.mark.thorough
def test_separated_trials_reject_by_the_likelihood_ratio_but_not_by_wald():
    study = proportions(-2.5, 3.5, subjects=10)
    simulator = TrialSimulator(as_study(study))
    shares = np.array(
        [simulator.draw(stream(0, number)).values.reshape(2, -1).mean(axis=1) for number in range(20)]
    )
    separated = np.flatnonzero(((shares == 0) | (shares == 1)).any(axis=1))

    by_ratio = ad.power(study, null={"BETA": 0}, test="lrt", replicates=20, jobs=1)
    assert [
        row["replicate"] - 1 for row in by_ratio.simulated["alternative"]["separation"]
    ] == separated.tolist()
    assert by_ratio.simulated["power"] == (deviance(shares, 10) > stats.chi2.isf(0.05, 1)).mean()
    by_wald = ad.power(study, null={"BETA": 0}, replicates=20, jobs=1)
    assert by_wald.simulated["alternative"]["without_standard_error"] == len(separated) > 3
    assert warned(by_wald, "likelihood-ratio test is still valid")
