"""Subjects whose random effects have several modes, against closed forms on dense grids."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from support import ORAL, column, differences, example, warned

import aggdesign as ad
from aggdesign.likelihood.importance.objective import ImportanceObjective
from aggdesign.likelihood.method import Integration

LAGGED = Path(__file__).parent / "lagged"
BOLUS = "cp = central / V\nd/dt(central) = -CL * cp\n"


class Case(NamedTuple):
    """A model with two lognormal random effects, so that a grid can cover them."""

    equations: str
    fixed: dict
    random: dict
    """Each one's typical value and SD."""
    dose: dict | None
    times: list
    curve: Callable
    """Of the two random parameters and the times."""
    additive: float = 0.04
    proportional: float = 0.1

    def study(self, subjects=12):
        parameters = {name: {"value": value, "fixed": ["value"]} for name, value in self.fixed.items()}
        parameters |= {name: {"value": value, "iiv_sd": sd} for name, (value, sd) in self.random.items()}
        error = {"add_sd": self.additive, "prop_sd": self.proportional}
        model = ad.Model(self.equations, parameters=parameters, outputs={"cp": error})
        doses = [{"amount": 100} | self.dose] if self.dose else []
        return ad.Study(model, [{"subjects": subjects, "doses": doses, "samples": {"cp": self.times}}])

    def inner(self, etas, values):
        """What a mode minimises, for random effects (..., 2)."""
        typical, sds = np.array(list(self.random.values())).T
        first, second = np.moveaxis(typical * np.exp(etas), -1, 0)[..., None]
        predictions = self.curve(first, second, np.array(self.times))
        variances = self.additive**2 + (self.proportional * predictions) ** 2
        loss = ((values - predictions) ** 2 / variances + np.log(variances)).sum(axis=-1)
        return loss + ((etas / sds) ** 2).sum(axis=-1)

    def grid(self):
        """Random effects, and the logarithm of each one's share of a standard normal's constant."""
        sds = np.array([sd for _, sd in self.random.values()])
        first = np.linspace(-5.003, 5, 300)
        second = np.linspace(-5.007, 5, 600)
        points = np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)
        return points * sds, np.log((first[1] - first[0]) * (second[1] - second[0]) / (2 * np.pi))


def absorbed(rate, elimination, times):
    times = np.maximum(times, 0)
    return rate / (rate - elimination) * (np.exp(-elimination * times) - np.exp(-rate * times))


def infused(start, duration, times, amount=100):
    """With a clearance of 3 and a volume of 30."""
    running = np.clip(times - start, 0, duration)
    return amount / duration / 3 * (1 - np.exp(-0.1 * running)) * np.exp(-0.1 * (times - start - running))


EARLY = [0.5, 0.75, 1.25, 2, 3, 6, 12]
INTO_DEPOT = {"to": "depot"}
INTO_CENTRAL = {"to": "central"}
CASES = {
    "lag": Case(
        ORAL + "lag(depot) = L",
        {"CL": 3, "V": 30},
        {"KA": (1.2, 0.4), "L": (0.9, 0.5)},
        INTO_DEPOT,
        EARLY,
        lambda ka, lag, t: 100 / 30 * absorbed(ka, 0.1, t - lag),
    ),
    "lag at steady state": Case(
        ORAL + "lag(depot) = L",
        {"CL": 15, "V": 30},
        {"KA": (1.2, 0.2), "L": (0.9, 0.4)},
        INTO_DEPOT | {"every": 24, "steady_state": True},
        EARLY,
        lambda ka, lag, t: 100 / 30 * (absorbed(ka, 0.5, t - lag) + absorbed(ka, 0.5, t + 24 - lag)),
    ),
    "lag and infusion's end": Case(
        BOLUS + "lag(central) = L\ndur(central) = D",
        {"CL": 3, "V": 30},
        {"D": (1.5, 0.5), "L": (0.7, 0.5)},
        INTO_CENTRAL,
        EARLY,
        lambda duration, lag, t: infused(lag, duration, t),
    ),
    "bioavailability at a rate": Case(
        BOLUS + "lag(central) = L\nf(central) = F",
        {"CL": 3, "V": 30},
        {"F": (1, 0.4), "L": (0.7, 0.5)},
        INTO_CENTRAL | {"rate": 60},
        EARLY,
        lambda f, lag, t: infused(lag, 100 * f / 60, t, 100 * f),
    ),
    "lagged bolus": Case(
        BOLUS + "lag(central) = L",
        {"V": 30},
        {"CL": (3, 0.3), "L": (1, 0.5)},
        INTO_CENTRAL,
        EARLY,
        lambda cl, lag, t: (t > lag) * 100 / 30 * np.exp(-cl / 30 * (t - lag)),
    ),
    "flip-flop": Case(
        ORAL,
        {"CL": 10},
        {"V": (35, 0.7), "KA": (0.35, 0.7)},
        INTO_DEPOT,
        [1, 2, 4, 8, 12, 24],
        lambda v, ka, t: 100 / v * absorbed(ka, 10 / v, t),
        additive=0.01,
    ),
    "threshold": Case(
        "cp = BASE + ifelse(8 * exp(-0.2 * t) > LEVEL, 1, 0)",
        {},
        {"BASE": (2, 0.2), "LEVEL": (3, 0.6)},
        None,
        [1, 3, 5, 7, 9],
        lambda base, level, t: base + (8 * np.exp(-0.2 * t) > level),
    ),
    "steep response": Case(
        "cp = 1 + TOP * t^15 / (t^15 + T50^15)",
        {},
        {"TOP": (3, 0.2), "T50": (4, 0.7)},
        None,
        [1, 2, 4, 8, 16],
        lambda top, half, t: 1 + top * t**15 / (t**15 + half**15),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_modes_and_the_exact_objective_against_a_grid(name):
    case = CASES[name]
    study = case.study()
    trial = ad.simulate(study, seed=2)
    modes = ad.fit(study, trial, method="focei", no_estimate=True).to_frame("subjects")
    points, log_cell = case.grid()
    exact = 0.0
    for etas, values in zip(modes.filter(like="eta.").to_numpy(), trial.data.values, strict=True):
        on_grid = case.inner(points, values)
        polished = minimize(case.inner, points[on_grid.argmin()], args=(values,), method="Nelder-Mead")
        assert case.inner(etas, values) < polished.fun + 1e-3
        exact -= 2 * (logsumexp(-0.5 * on_grid) + log_cell)
    sampled = ad.fit(study, trial, method="saem", no_estimate=True)
    assert abs(sampled.ofv - exact) < sampled.monte_carlo.ofv < 1


def test_the_objectives_of_a_lagged_trial():
    """The references are from four million Sobol points, and from 65,536 starts a subject.

    One subject's mode is on a kink, where that FOCEI took the mean of the slopes on both sides.
    """
    files = LAGGED / "study.toml", LAGGED / "data.csv"
    conditional = ad.fit(*files, method="focei", no_estimate=True)
    assert conditional.ofv == pytest.approx(-273.7, abs=3)
    assert warned(conditional, "several modes")
    assert not warned(conditional, "A prediction jumps")
    assert ad.fit(*files, method="saem", no_estimate=True).ofv == pytest.approx(-289.6, abs=1)


@pytest.mark.parametrize("method", ["foce", "focei", "saem"])
@pytest.mark.parametrize("name", ["lag and infusion's end", "lagged bolus", "flip-flop"])
def test_gradients_with_several_modes(name, method):
    study = CASES[name].study()
    objective = ad.fit(study, ad.simulate(study, seed=2), method=method, no_estimate=True).objective
    theta = 1.02 * objective.population.theta
    expected = differences(lambda x: objective(x).ofv, theta, relative=1e-6)
    assert objective(theta).gradient * theta == pytest.approx(expected * theta, abs=2e-3, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_lagged_fit_ends_at_a_minimum_below_its_start(seed):
    study = ad.load(LAGGED / "study.toml")
    trial = ad.simulate(study, seed=seed)
    found = ad.fit(study, trial)

    def ofv_at(values):
        return ad.fit(study.with_values(values), trial, no_estimate=True).ofv

    estimates = column(found, "value")
    errors = column(found, "se")
    assert found.converged
    assert found.ofv < ofv_at({})
    assert ofv_at(estimates) == pytest.approx(found.ofv, abs=0.02)
    rng = np.random.default_rng(seed)
    for _ in range(10):
        nearby = {
            name: value + 0.02 * errors[name] * rng.standard_normal() for name, value in estimates.items()
        }
        assert ofv_at(nearby) > found.ofv - 0.05


def test_standard_errors_at_a_step_are_not_those_of_its_steep_side():
    files = LAGGED / "study.toml", LAGGED / "data.csv"
    conditional, sampled = (ad.fit(*files, method=method, errors="r") for method in ("focei", "saem"))
    assert warned(conditional, "expected information stands in")
    assert column(conditional, "se") == pytest.approx(column(sampled, "se"), rel=0.35)


def test_foce_says_that_it_cannot_see_a_jump():
    study = CASES["threshold"].study()
    found = ad.fit(study, ad.simulate(study, seed=2), method="focei")
    assert warned(found, "A prediction jumps")
    assert not found.converged
    assert "iiv_var.LEVEL grows without limit" in found.verdict


def test_a_zero_without_additive_error_is_explained_by_the_lag():
    """Beside a prediction of 0 the density of a 0 grows without limit, which is no mode."""
    model = ad.load(LAGGED / "study.toml").model.replace(outputs={"cp": {"prop_sd": 0.3}})
    study = ad.load(LAGGED / "study.toml").replace(model=model).with_values({"TLAG": 0.7})
    residuals = ad.fit(study, ad.simulate(study), no_estimate=True).to_frame("residuals")
    zeros = residuals[residuals["DV"] == 0]
    assert len(zeros) > 5
    assert (zeros["IPRED"] == 0).all()


@pytest.mark.thorough
def test_the_error_of_few_draws_includes_their_bias():
    """With many subjects the Monte Carlo error cancels and the bias does not."""
    study = example("two-compartment")
    study = study.replace(arms=[arm.replace(subjects=600) for arm in study.arms])
    trial = ad.simulate(study)
    objective = ad.fit(study, trial, method="saem", no_estimate=True, samples=16).objective
    theta = objective.population.theta
    many = ImportanceObjective(objective.population, [trial.data], Integration(seed=1, samples=512))
    assert objective.draw_error(theta).ofv_bias > 5
    assert abs(objective(theta).ofv - many(theta).ofv) < objective.integration_error(theta).ofv
