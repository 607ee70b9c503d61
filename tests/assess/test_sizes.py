"""Work that is too large for a command is refused at once, by the size that is the cause."""

import re
import subprocess
import sys

import numpy as np
import pandas
import pytest
from support import EXAMPLES, oral

import aggdesign as ad
from aggdesign.api.studies import as_study
from aggdesign.assess.sizes import check
from aggdesign.likelihood.method import Integration
from aggdesign.likelihood.registry import METHODS, method_named


@pytest.fixture(autouse=True)
def four_gigabytes(monkeypatch):
    monkeypatch.setattr(check, "memory_limit", lambda: 2.0**32)
    monkeypatch.delenv(check.MINUTES_VARIABLE, raising=False)


def sized(subjects=32, samples=8, arms=1):
    times = np.linspace(120 / samples, 120, samples).tolist()
    study = oral(arm={"subjects": subjects, "samples": {"cp": times}}, optimize={"times": [0, 120]})
    return study.replace(arms=study.arms * arms)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ad.evaluate(sized(samples=2000), "aggregate-mc"), "GB of memory.*samples a subject.*2,000"),
        (lambda: ad.sample_size(sized(samples=2000), 10, method="focei"), "samples a subject.*2,000"),
        (lambda: ad.optimize(sized(samples=2000)), "optimize by fo.*samples a subject.*2,000"),
        (lambda: ad.optimize(sized(arms=1000)), "arms, and here there are 1,000"),
        (lambda: ad.predict(sized(samples=2000)), "predict by fo.*samples a subject"),
        (lambda: ad.predict(sized(subjects=10**7)), "subjects, and here there are 10,000,000"),
        (lambda: ad.compare(sized(), sized(subjects=10**7)), "subjects, and here there are 10,000,000"),
        (lambda: ad.sse(sized(subjects=10**7), replicates=2), "sse by fo.*GB of memory.*fewer subjects"),
        (lambda: ad.sse(sized(subjects=300), "saem", samples=2**20), "draws.*Lower --samples"),
        (lambda: ad.windows(sized(samples=2000)), "windows by fo.*samples a subject"),
        (lambda: ad.dropout(sized(samples=2000), 0.1), "dropout by fo.*samples a subject"),
        (lambda: ad.power(sized(samples=2000), {"KA": 2}, test="lrt", method="saem"), "lrt by saem"),
        (lambda: ad.simulate(sized(samples=2000, arms=200), expected=True), "simulate --expected"),
        (
            lambda: ad.fit(oral(), ad.simulate(sized(samples=2000)), method="fo"),
            "fit by fo.*samples a subject",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ad.InputError, match=f"too large for(?=.*the limit is about).*{message}"):
        call()


def test_a_large_model_is_checked_even_for_a_first_order_evaluation(monkeypatch):
    monkeypatch.setattr(check, "timed", lambda shape, *_: shape.with_slowest_model())
    chain = "".join(f"\nd/dt(x{n}) = K{n} * (central - x{n})" for n in range(30))
    rates = {f"K{n}": {"value": 1, "iiv_var": 0.1} for n in range(30)}
    doses = [{"amount": 70, "to": "depot", "every": 24, "count": 4900}]
    study = oral(chain, rates, arm={"doses": doses, "samples": {"cp": [24 * 4900]}})
    with pytest.raises(ad.InputError, match="too large for evaluate by fo"):
        check.check_size("evaluate", study, method_named("fo"), Integration())


def test_a_bootstrap_that_would_take_minutes():
    with pytest.raises(ad.InputError, match=r"20,000 rows.*1,000,000 resamples.*Lower --resamples"):
        estimates = np.random.default_rng(0).standard_normal((20_000, 3))
        ad.empirical_d(pandas.DataFrame(estimates, columns=["CL", "V", "KA"]), resamples=10**6)


def test_the_limit_that_is_named_is_accepted_and_little_more():
    def checked(samples):
        check.check_size("optimize", sized(samples=samples), method_named("fo"), Integration())

    with pytest.raises(ad.InputError, match="too large for optimize") as refusal:
        checked(2000)
    most = int(re.search(r"about (\d+) samples", str(refusal.value))[1])
    checked(most)
    with pytest.raises(ad.InputError, match="too large for optimize"):
        checked(round(1.2 * most))


def test_the_user_may_choose_to_wait_but_not_for_memory(monkeypatch, capsys):
    monkeypatch.setenv(check.MINUTES_VARIABLE, "inf")
    check.check_size("optimize", sized(samples=2000), method_named("fo"), Integration())
    assert re.search(r"long work: optimize by fo will take roughly \d+ days", capsys.readouterr().err)
    with pytest.raises(ad.InputError, match="GB of memory"):
        ad.sse(sized(subjects=10**7))
    monkeypatch.setenv(check.MINUTES_VARIABLE, "soon")
    with pytest.raises(ad.InputError, match="AGGDESIGN_MAX_MINUTES: 'soon' is not a number"):
        ad.sse(sized())


@pytest.mark.parametrize("name", ["warfarin", "two-compartment", "occasions", "three-as-two"])
def test_ordinary_studies_pass_with_every_command_and_method(name):
    study = as_study(EXAMPLES / f"{name}.toml")
    assert {"evaluate", "optimize", "sse"} <= set(check.ESTIMATES)
    for command in check.ESTIMATES:
        for method in METHODS:
            check.check_size(command, study, method_named(method), Integration())


def test_subjects_cost_nothing_where_only_the_information_is_needed():
    small, large = (ad.optimize(sized(subjects), jobs=1) for subjects in (10, 10**7))
    assert large.d_criterion == pytest.approx(1e6 * small.d_criterion, rel=1e-3)


def test_memory_that_runs_out_all_the_same_is_explained(monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("aggdesign.assess.evaluate.evaluate", exhausted)
    with pytest.raises(ad.InputError, match=r"32 subjects and up to 8 samples.*4\.3 GB.*fewer subjects"):
        ad.evaluate(sized())


def test_a_cap_on_the_process_counts():
    cap = 2**31
    script = f"""
import resource
resource.setrlimit(resource.RLIMIT_AS, ({cap}, {cap}))
from aggdesign.assess.sizes.check import memory_limit
print(memory_limit())
"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) == cap
