"""The exact information of events, against integrals over their times that use nothing of the package."""

import numpy as np
import pytest
from scipy import stats

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.population.events.counted import counted
from aggdesign.population.population import Population
from tests.support import thorough

WEIBULL = "event = RATE * SHAPE * (t / 100)^(SHAPE - 1) / 100"
NORMALS = np.linspace(-8, 8, 161)
CHANCES = stats.norm.pdf(NORMALS) * 0.1


def information_of(chances, theta):
    """From a function that gives the chance of every outcome, or its density times its measure."""
    theta = np.array(theta, float)
    slopes = [
        (chances(theta + step) - chances(theta - step)).ravel() / (2 * step.sum())
        for step in np.diag(1e-5 * theta)
    ]
    return np.einsum("ik,jk,k->ij", slopes, slopes, 1 / np.maximum(chances(theta).ravel(), 1e-300))


def frailties(rate, variance=None):
    return np.array([rate]) if variance is None else rate * np.exp(np.sqrt(variance) * NORMALS)


def mixed(conditional):
    """Over the frailty, which is the last axis."""
    return conditional @ (CHANCES if conditional.shape[-1] > 1 else np.ones(1))


def first_exactly(theta, end=150):
    rate, shape, *variance = theta
    points, weights = np.polynomial.legendre.leggauss(200)
    times = end * np.exp(40 * (points - 1))[:, None]
    cumulative = frailties(rate, *variance) * (times / 100) ** shape
    events = 40 * weights[:, None] * shape * cumulative * np.exp(-cumulative)
    return mixed(np.vstack([events, np.exp(-frailties(rate, *variance) * (end / 100) ** shape)]))


def first_at_samples(theta):
    rate, shape, *variance = theta
    survival = np.exp(-frailties(rate, *variance) * np.array([[0], [0.2], [0.6], [1.5]]) ** shape)
    return mixed(-np.diff(survival, axis=0, append=0 * survival[:1]))


def total_events(theta):
    rate, shape, *variance = theta
    return mixed(stats.poisson.pmf(np.arange(150)[:, None], frailties(rate, *variance) * 1.5**shape))


def repeated_information(theta, in_one_event):
    """Given their number, events are independent, and their times tell only of the shape."""
    information = information_of(total_events, theta)
    information[1, 1] += np.arange(150) @ total_events(theta) * in_one_event
    return information


def reference(keys, theta):
    if not keys.get("repeated"):
        return information_of(first_at_samples if keys else first_exactly, theta)
    if "seen" not in keys:
        return repeated_information(theta, 1 / theta[1] ** 2)
    shares = information_of(lambda shape: np.diff((np.array([0, 20, 60, 150]) / 150) ** shape), theta[1:2])
    return repeated_information(theta, shares.item())


def study_of(theta, samples=(20, 60, 150), **keys):
    rate, shape, *variance = theta
    parameters = {
        "RATE": {"value": rate} | dict(zip(["iiv_var"], variance, strict=False)),
        "SHAPE": {"value": shape},
    }
    model = ad.Model(WEIBULL, parameters=parameters, outputs={"event": {"distribution": "hazard", **keys}})
    return ad.Study(model=model, arms=[ad.Arm(subjects=1, samples={"event": list(samples)})])


def assert_close(found, expected, error):
    sizes = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found / np.outer(sizes, sizes), expected / np.outer(sizes, sizes), atol=error)


KINDS = [{}, {"seen": "at-samples"}, {"repeated": True}, {"repeated": True, "seen": "at-samples"}]


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("theta", [(0.7, 0.3), (0.7, 5), (2, 0.8, 0.5)], ids=str)
def test_a_weibull_hazard_has_the_information_of_its_outcomes(keys, theta):
    found = ad.evaluate(study_of(theta, **keys), jobs=1).information
    assert_close(found, reference(keys, theta), 1e-4 if len(theta) == 2 else 3e-3)


@pytest.mark.parametrize("theta", [(0.5, 1.5, 16), thorough((3, 0.4, 4))], ids=str)
def test_a_large_frailty(theta):
    assert_close(ad.evaluate(study_of(theta), jobs=1).information, reference({}, theta), 3e-3)


def test_only_the_end_of_an_exact_follow_up_matters_and_does_so_smoothly():
    def information(*samples):
        return ad.evaluate(study_of((0.7, 0.8), samples), jobs=1).information

    np.testing.assert_allclose(information(0, 5, 150), information(150), rtol=1e-12)
    score = np.array([1 / 0.7, 1 / 0.8 + np.log(1.5)])
    rate = 0.7 * 0.8 * 1.5**-0.2 / 100 * np.exp(-0.7 * 1.5**0.8)
    np.testing.assert_allclose(
        (information(150.01) - information(149.99)) / 0.02, rate * np.outer(score, score), rtol=1e-3
    )


def information_about_rate(equation):
    model = ad.Model(
        equation, parameters={"RATE": {"value": 0.2}}, outputs={"event": {"distribution": "hazard"}}
    )
    study = ad.Study(model=model, arms=[ad.Arm(subjects=1, samples={"event": [400]})])
    return np.asarray(ad.evaluate(study, jobs=1).information).item()


@pytest.mark.parametrize(
    ("shape", "chance"),
    [("exp(t / 2)", 1), ("(t > 200) * (t <= 202)", -np.expm1(-0.4))],
    ids=["long after the last event", "a brief window"],
)
def test_a_factor_has_the_information_of_the_chance_of_an_event(shape, chance):
    assert information_about_rate(f"event = RATE * {shape}") == pytest.approx(chance / 0.2**2, rel=1e-3)


def test_a_jump_that_moves_with_a_parameter_is_refused_where_events_are_seen_exactly():
    model = ad.Model(
        "event = 0.01 * (1 + (t > WHEN))",
        parameters={"WHEN": {"value": 30}},
        outputs={"event": {"distribution": "hazard"}},
    )
    with pytest.raises(InputError, match="jumps at a time that moves with the parameters"):
        ad.evaluate(ad.Study(model=model, arms=[ad.Arm(subjects=9, samples={"event": [100]})]), jobs=1)


@pytest.mark.thorough
def test_a_concentration_and_the_event_that_it_drives():
    model = ad.Model(
        "d/dt(cp) = -K * cp\nevent = BASE + SLOPE * cp",
        parameters={"K": {"value": 0.1, "iiv_var": 0.3}, "BASE": {"value": 0.01}, "SLOPE": {"value": 0.1}},
        outputs={"cp": {"add_sd": 0.1, "fixed": ["add_var"]}, "event": {"distribution": "hazard"}},
    )
    arm = ad.Arm(subjects=1, doses=[{"amount": 1, "to": "cp"}], samples={"cp": [10], "event": [60]})

    def chances(theta):
        k, base, slope, variance = theta
        k = frailties(k, variance)
        points, weights = np.polynomial.legendre.leggauss(60)
        times = np.append(30 * (points + 1), 60)[:, None]
        events = np.exp(-base * times + slope * np.expm1(-k * times) / k)
        events[:-1] *= 30 * weights[:, None] * (base + slope * np.exp(-k * times[:-1]))
        concentrations = 0.02 * stats.norm.pdf(np.arange(-0.7, 1.7, 0.02)[:, None], np.exp(-10 * k), 0.1)
        return mixed(events[:, None] * concentrations)

    found = ad.evaluate(ad.Study(model=model, arms=[arm]), jobs=1).information
    assert_close(found, information_of(chances, (0.1, 0.01, 0.1, 0.3)), 0.02)


@pytest.mark.parametrize("doses", [30, thorough(365)])
def test_daily_doses_need_few_nodes(doses):
    model = ad.Model(
        "d/dt(cp) = -K * cp\nevent = BASE + SLOPE * cp",
        parameters={"K": {"value": 3}, "BASE": {"value": 0.3 / doses}, "SLOPE": {"value": 3 / doses}},
        outputs={"event": {"distribution": "hazard"}},
    )
    dose = {"amount": 1, "to": "cp", "every": 1, "count": doses}
    arm = ad.Arm(subjects=1, doses=[dose], samples={"event": [doses]})

    def chances(theta):
        k, base, slope = theta
        points, weights = np.polynomial.legendre.leggauss(20)
        days = np.arange(doses)[:, None]
        times = np.append(days + (points + 1) / 2, doses)
        given = np.minimum(np.floor(times) + 1, doses)
        cp = np.exp(-k * (times + 1 - given)) * np.expm1(-k * given) / np.expm1(-k)
        survival = np.exp(-base * times - slope * (given - cp) / k)
        return survival * np.append(np.tile(weights / 2, doses) * (base + slope * cp[:-1]), 1)

    found = ad.evaluate(ad.Study(model=model, arms=[arm]), jobs=1).information
    assert_close(found, information_of(chances, (3, 0.3 / doses, 3 / doses)), 1e-4)
    population = Population(model)
    _, (schedule,) = counted(population, population.theta, [arm.schedule])
    assert len(schedule.samples) < 20
