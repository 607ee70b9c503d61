"""The density of events, their simulation and their records, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr

import aggdesign as ad
from aggdesign.errors import InputError
from aggdesign.generators.trial import TrialSimulator
from aggdesign.observation.densities import densities
from aggdesign.observation.events.cumulative import cumulative_hazards
from aggdesign.observation.events.kaplan_meier import histories_of
from aggdesign.observation.events.series import after_final, chances_at_risk, first_event_rows
from aggdesign.observation.events.simulation import FollowedArm, with_events
from aggdesign.observation.model import ObservationModel
from aggdesign.population.error_table import ErrorTable
from aggdesign.study.datasets import IndividualData

AT_SAMPLES = {"seen": "at-samples"}
REPEATED = {"repeated": True}
WEIBULL = "SHAPE / SCALE * (t / SCALE)^(SHAPE - 1)"


def hazard(**keys):
    return ad.Output(distribution="hazard", **keys)


def model_of(keys):
    return ObservationModel(ErrorTable({"cp": ad.Output(add_sd=1), "event": hazard(**keys)}), np.zeros(0))


@pytest.mark.parametrize(
    ("keys", "observed", "log_density"),
    [
        ({}, [0, 1], lambda y, h, gain: y * np.log(h) - gain),
        (AT_SAMPLES, [0, 1], lambda y, h, gain: stats.bernoulli(-np.expm1(-gain)).logpmf(y)),
        (AT_SAMPLES | REPEATED, [3, 0, 1, 250], lambda y, h, gain: stats.poisson(gain).logpmf(y)),
    ],
)
def test_the_loss_is_scipys_with_its_derivatives(keys, observed, log_density):
    observed = np.array(observed, float)
    ones = np.ones(len(observed), int)

    def terms_at(point):
        return densities(model_of(keys), observed, 0 * ones, ones, np.outer(ones, point), 2)

    point = np.array([0.02, 0.7])
    terms = terms_at(point)
    assert terms.loss == pytest.approx(-2 * log_density(observed, *point), rel=1e-12)
    for place, step in enumerate(1e-5 * np.diag(point)):
        above = terms_at(point + step)
        below = terms_at(point - step)
        assert terms.slopes[:, place] == pytest.approx(
            (above.loss - below.loss) / (2 * step[place]), rel=1e-6
        )
        assert terms.bends[:, place] == pytest.approx(
            (above.slopes - below.slopes) / (2 * step[place]), rel=1e-6
        )


def test_a_final_event_ends_its_own_output():
    model = model_of(AT_SAMPLES)
    outputs = np.array([1, 0, 1, 1])
    times = np.array([20.0, 25, 30, 10])
    is_later = after_final(model, outputs, times, np.array([[1, 5, 1, 0], [0, 5, 0, 1], [0, 5, 1, 0]]))
    assert is_later.tolist() == [[0, 0, 1, 0], [1, 0, 1, 0], [0, 0, 0, 0]]
    arguments = np.array([[9, 0.2], [9, 0], [9, 0.4], [9, 0.1]])
    assert chances_at_risk(model, outputs, times, arguments) == pytest.approx(np.exp([-0.1, 0, -0.3, 0]))
    np.testing.assert_array_equal(first_event_rows(np.array([20.0, 10])), [[np.nan, 1], [1, 0], [0, 0]])


def drawn(curve, times, subjects=200, **keys):
    """A trial whose hazard is `curve(times, rows)`, and its normal numbers."""
    schedule = ad.Arm(subjects=subjects, samples={"event": times}).schedule
    normals = np.random.default_rng(3).standard_normal((subjects, len(times)))
    planned = IndividualData((schedule,), np.zeros(subjects, int), np.zeros(normals.shape))

    def curves(_, at, rows):
        return curve(at, rows[:, None]) * np.ones((len(rows), 1))

    arm = FollowedArm(schedule, slice(0, subjects), normals, curves, {"event": np.zeros(0)})
    return with_events(planned, {"event": hazard(**keys)}, [arm]), normals


FRAILTY = np.exp(np.linspace(-8, 8, 200))
JUMPS = np.linspace(10, 90, 200)


@pytest.mark.parametrize(
    ("curve", "inverse", "error"),
    [
        (lambda t, _: 0.003 * (t / 100) ** -0.7, lambda level: 100 * level ** (1 / 0.3), 1e-5),
        (lambda t, rows: FRAILTY[rows] * 5e-10 * t**4, lambda level: 100 * (level / FRAILTY) ** 0.2, 1e-5),
        (lambda t, _: 0.02 * (t > 30), lambda level: 30 + 50 * level, 2e-5),
        (lambda t, rows: 0.02 * (t > JUMPS[rows]), lambda level: JUMPS + 50 * level, 1e-3),
    ],
    ids=["infinite at 0", "steep and frail", "a step", "a step of each subject's own"],
)
def test_a_first_event_inverts_the_cumulative_hazard(curve, inverse, error):
    data, normals = drawn(curve, [40, 100])
    expected = inverse(-log_ndtr(normals[:, 0]))
    histories = histories_of(data, "event")
    assert histories.events.tolist() == (expected < 100).tolist()
    np.testing.assert_allclose(histories.times, np.minimum(expected, 100), rtol=error)
    assert np.isnan(data.values[:, 1]).tolist() == (expected < 40).tolist()

    at_samples, _ = drawn(curve, [40, 100], **AT_SAMPLES)
    np.testing.assert_array_equal(at_samples.values, data.values)
    assert len(at_samples.schedules) == 1


def test_repeated_events_are_a_poisson_process():
    data, normals = drawn(lambda t, _: 0.2 / np.sqrt(t), [25, 100], **REPEATED)
    assert (
        histories_of(data, "event").events.tolist()
        == stats.poisson(4).ppf(stats.norm.cdf(normals[:, 0])).tolist()
    )
    levels = [
        [0.4 * np.sqrt(sample.time) for sample in data.schedules[place].samples[2:]]
        for place in data.schedule_of
    ]
    assert stats.kstest(np.concatenate(levels), stats.uniform(0, 4).cdf).pvalue > 0.01
    firsts = [own[0] for own in levels if own]
    assert stats.kstest(firsts, stats.truncexpon(4).cdf).pvalue > 0.01

    counts, _ = drawn(lambda t, _: 20 / np.sqrt(t), [25, 100], **REPEATED, **AT_SAMPLES)
    assert counts.values.tolist() == stats.poisson(200).ppf(stats.norm.cdf(normals)).tolist()


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (lambda t, _: 0.1 * (50 - t), r"cannot be negative, but at t = 5\d.* has event = -"),
        (lambda t, _: np.where(t < 50, 0.1, np.nan), "must be finite after time 0"),
        (lambda t, _: 1 / t, "too sharply near 0"),
        (lambda t, _: 100 + 0 * t, "events; the limit is 1,000"),
    ],
)
def test_what_cannot_be_drawn_is_refused(curve, message):
    with pytest.raises(InputError, match=message):
        drawn(curve, [100], subjects=3, **REPEATED)


def test_curves_of_survival():
    schedule = ad.Arm(subjects=1, samples={"event": [100]}).schedule
    times = np.linspace(0, 120, 25)
    (hazards,) = cumulative_hazards(
        lambda _, t, rows: np.outer(1 + rows, 0.05 / np.sqrt(t)), "event", schedule, np.arange(2), [120]
    )
    np.testing.assert_allclose(hazards.at(times), np.outer([0.1, 0.2], np.sqrt(times)), atol=1e-8)

    histories = histories_of(drawn(lambda t, _: 0.01 + 0 * t, [100])[0], "event")
    censored = np.where(np.arange(200) % 3, histories.times, np.round(histories.times / 2))
    histories = histories._replace(times=censored, events=histories.events * (np.arange(200) % 3 > 0))
    sample = stats.CensoredData.right_censored(histories.times, histories.events == 0)
    expected = np.where(times <= 100, stats.ecdf(sample).sf.evaluate(times), np.nan)
    np.testing.assert_allclose(histories.kaplan_meier(times), expected)


def study_of(samples=(365,), **keys):
    parameters = {"SHAPE": {"value": 0.6}, "SCALE": {"value": 300}}
    model = ad.Model(f"event = {WEIBULL}", parameters=parameters, outputs={"event": hazard(**keys)})
    return ad.Study(model=model, arms=[ad.Arm(subjects=40, samples={"event": list(samples)})])


@pytest.mark.parametrize(
    ("brief", "times"),
    [
        ("exp(-((t - 230) / 2)^2 / 2) / 5.0133", stats.norm(230, 2)),
        ("(t > 200) * (t < 202) / 2", stats.uniform(200, 2)),
    ],
    ids=["peak", "window"],
)
def test_a_brief_rise_in_the_hazard_is_simulated(brief, times):
    model = ad.Model(
        f"event = 1e-9 + A * {brief}", parameters={"A": {"value": 3}}, outputs={"event": hazard(**REPEATED)}
    )
    study = ad.Study(model=model, arms=[ad.Arm(subjects=200, samples={"event": [365]})])
    trial = TrialSimulator(study).draw(np.random.default_rng(1))
    events = [sample.time for place in trial.schedule_of for sample in trial.schedules[place].samples[1:]]
    assert len(events) == pytest.approx(600, abs=75)
    assert stats.kstest(events, times.cdf).pvalue > 0.01


def records(tmp_path, *rows):
    path = tmp_path / "events.csv"
    path.write_text("\n".join(["ID,TIME,DV", *rows]))
    return path


def test_records_as_they_are_kept_give_scipys_fit(tmp_path):
    rows = "1,0,0 1,100,1 2,0,0 2,365,0 3,50,0 3,200,0 3,200,1 3,200,0 4,365,1 5,30,1 6,90,0 7,12,1"
    fit = ad.fit(study_of(), records(tmp_path, *rows.split()), jobs=1)
    events = [100, 200, 365, 30, 12]
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData(events, right=[365, 90]), floc=0)
    best = stats.weibull_min(shape, scale=scale)
    assert fit.ofv == pytest.approx(-2 * (best.logpdf(events).sum() + best.logsf([365, 90]).sum()), abs=1e-5)


@pytest.mark.parametrize(
    ("keys", "rows", "message"),
    [
        ({}, "1,5,1 1,9,0", "row 3: No record can follow a subject's final event, but event is 0 .* at 9"),
        ({}, "1,5,1 1,5,1", "row 3: No record can follow"),
        (REPEATED, "1,0,1 1,9,0", "row 2: An event must come after time 0"),
        (REPEATED, "1,5,0 1,9,2", "row 3: DV must be 1 at an event and 0 at censoring"),
        (AT_SAMPLES, "1,5,0 1,5,1", "row 3: An event that is seen at samples needs an interval"),
        (AT_SAMPLES | REPEATED, "1,5,2 1,9,1.5", "row 3: A count must be a whole number"),
        ({}, "1,-5,0 1,9,1", "row 2.*followed from time 0, but this record is at -5"),
    ],
)
def test_impossible_records_are_refused_by_row(tmp_path, keys, rows, message):
    with pytest.raises(InputError, match=message):
        ad.fit(study_of(**keys), records(tmp_path, *rows.split()), jobs=1)


def test_a_design_cannot_follow_a_hazard_before_time_0():
    with pytest.raises(InputError, match=r"arms\[1\].samples.event.*has a sample at -1"):
        study_of([-1, 30])


@pytest.mark.parametrize("keys", [{}, REPEATED, AT_SAMPLES, AT_SAMPLES | REPEATED], ids=str)
def test_simulated_records_are_read_back_to_the_same_objective(tmp_path, keys):
    study = study_of([0, 100, 365], **keys)
    simulation = ad.simulate(study, out=tmp_path / "trial.csv")
    table = np.genfromtxt(tmp_path / "trial.csv", delimiter=",", names=True)
    assert table["DV"].sum() > 10
    assert not table["MDV"].any()
    from_file = ad.fit(study, tmp_path / "trial.csv", jobs=1)
    assert from_file.ofv == pytest.approx(ad.fit(study, simulation, jobs=1).ofv, rel=1e-10)
