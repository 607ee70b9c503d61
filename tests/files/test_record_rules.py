"""Single rules for event records and designs, against closed forms."""

import datetime
import math

import numpy as np
import openpyxl
import pytest
from support import column, oral, warned

import aggdesign as ad

ELIMINATION = "d/dt(central) = -CL * cp"
URINE = "d/dt(urine) = CL * cp"


def study_of(*lines, rate=ELIMINATION, output="cp", parameters=None, arms=(), **data):
    """A volume of 20, and a rate constant of 0.1."""
    text = "\n".join(["cp = central / 20", rate, *lines])
    values = {"CL": {"value": 2, "iiv_var": 0.09}} | (parameters or {})
    return ad.Study(
        ad.Model(text, parameters=values, outputs={output: {"add_var": 1}}), list(arms), data=data
    )


@pytest.fixture
def fitted(tmp_path):
    def fit(study, *rows):
        (tmp_path / "data.csv").write_text("\n".join(rows) + "\n")
        return ad.fit(study, tmp_path / "data.csv", method="fo", no_estimate=True, errors="none")

    return fit


def predicted(fit):
    return fit.to_frame("residuals")["PRED"].tolist()


def decayed(*hours):
    """The concentration that long after each of some doses of 100."""
    return sum(5 * math.exp(-0.1 * age) for age in hours)


CHANGING = ("ID,TIME,AMT,II,ADDL,X,DV", "1,0,100,24,2,1,.", "1,60,0,0,0,3,1")


def test_additional_doses_keep_the_bioavailability_of_their_record(fitted):
    fit = fitted(study_of("f(central) = 1 / X"), *CHANGING)
    assert predicted(fit) == pytest.approx([decayed(60, 36, 12)])
    assert warned(fit, "$BIND")


def test_additional_doses_can_take_the_next_records_bioavailability_but_never_its_lag(fitted):
    study = study_of("f(central) = 1 / X", "lag(central) = X", addl_bioavailability="next-record")
    assert predicted(fitted(study, *CHANGING)) == pytest.approx([decayed(59) + decayed(35, 11) / 3])


@pytest.mark.parametrize(
    ("statement", "second_matters"), [("lag(central) = P", False), ("f(central) = P", True)]
)
def test_the_occasion_of_an_additional_dose(statement, second_matters, fitted):
    study = study_of(statement, parameters={"P": {"value": 0.7, "iov_var": 0.1}})
    fit = fitted(study, "ID,TIME,AMT,II,ADDL,OCC,DV", "1,0,100,24,1,1,.", "1,30,0,0,0,2,5")
    assert (abs(fit.to_frame("subjects")["eta.P.2"].iloc[0]) > 1e-6) == second_matters


@pytest.mark.parametrize(
    ("dose", "lag", "sample"), [(0, 1, 1), (0.1, 0.2, 0.3), (0, 3, 3), (700.1, 10, 710.1)]
)
def test_a_lagged_bolus_precedes_a_sample_at_its_time(dose, lag, sample, fitted):
    arm = {
        "subjects": 1,
        "doses": [{"amount": 100, "to": "central", "time": dose}],
        "samples": {"cp": [sample]},
    }
    study = study_of("lag(central) = L", parameters={"L": {"value": lag}}, arms=[arm])
    assert predicted(fitted(study, "ID,TIME,AMT,DV", f"1,{dose},100,.", f"1,{sample},.,5")) == pytest.approx(
        [5]
    )
    assert ad.simulate(study, expected=True, jobs=1).to_frame()["mean"].tolist() == pytest.approx([5])


def test_one_steady_state_is_added_to_another(fitted):
    rows = ("ID,TIME,AMT,II,SS,DV", "1,0,100,24,1,.", "1,12,50,24,2,.", "1,15,0,0,0,1")
    expected = (decayed(15) + decayed(3) / 2) / (1 - math.exp(-2.4))
    assert predicted(fitted(study_of(), *rows)) == pytest.approx([expected])
    for study in (study_of("central(0) = 3"), study_of(rate=ELIMINATION + " / (1 + cp)")):
        with pytest.raises(ad.InputError, match=r"row 3, column SS.*linear"):
            fitted(study, *rows)


def test_a_constant_infusion_ends_at_its_record_and_has_no_bioavailability(fitted):
    fit = fitted(study_of("f(central) = 0.5"), "ID,TIME,AMT,RATE,SS,DV", "1,0,0,30,1,.", "1,4,0,0,0,1")
    assert predicted(fit) == pytest.approx([15 * math.exp(-0.4)])


def test_a_lag_longer_than_the_interval_is_refused_and_the_fix_works(fitted):
    header = "ID,TIME,AMT,II,SS,ADDL,DV"
    with pytest.raises(ad.InputError, match=r"row 2, column SS.*longer than II"):
        fitted(study_of("lag(central) = 17"), header, "1,0,100,12,1,0,.", "1,2,0,0,0,0,1")
    fit = fitted(study_of("lag(central) = 17"), header, "1,-12,100,12,1,1,.", "1,2,0,0,0,0,1")
    assert predicted(fit) == pytest.approx([decayed(9) / (1 - math.exp(-1.2))])
    estimated = study_of("lag(central) = L", parameters={"L": {"value": 17}})
    assert warned(fitted(estimated, header, "1,0,100,12,1,0,.", "1,2,0,0,0,0,1"), "longer than II")


@pytest.mark.parametrize("interval", [5, 8, 24])
def test_a_steady_state_under_a_rhythm_is_the_sum_of_earlier_doses(interval, fitted):
    turn = 2 * math.pi / 24
    study = study_of(rate=f"{ELIMINATION} * (1 + 0.5 * cos({turn} * t))")
    given = 3 - interval * np.arange(400)
    exposure = 4 - given + 0.5 * (math.sin(4 * turn) - np.sin(given * turn)) / turn
    fit = fitted(study, "ID,TIME,AMT,II,SS,DV", f"1,3,100,{interval},1,.", "1,4,0,0,0,1")
    assert predicted(fit) == pytest.approx([5 * np.exp(-0.1 * exposure).sum()], rel=1e-5)
    assert not warned(fit, "before t = 0")


def test_a_steady_state_under_a_switch_and_a_bioavailability_that_read_the_time(fitted):
    rows = ("ID,TIME,AMT,II,SS,DV", "1,48,100,8,1,.", "1,49,0,0,0,1")
    given = 48 - 8 * np.arange(200)
    switched = fitted(study_of(rate=f"{ELIMINATION} * (1 + (t > 29))"), *rows)
    exposure = 49 - given + 49 - np.maximum(given, 29)
    assert predicted(switched) == pytest.approx([5 * np.exp(-0.1 * exposure).sum()], rel=1e-5)
    scaled = fitted(study_of("f(central) = 1 + 0.5 * sin(t)"), *rows)
    assert predicted(scaled) == pytest.approx([5 * (1 + 0.5 * np.sin(given)) @ np.exp(-0.1 * (49 - given))])


def test_equations_that_only_hold_from_zero_are_not_used_earlier_in_silence(fitted):
    rows = ("ID,TIME,AMT,II,SS,DV", "1,0,100,8,1,.", "1,0,0,0,0,1")
    with pytest.raises(ad.AggdesignError, match=r"max\(t, 0\)"):
        fitted(study_of(rate=f"{ELIMINATION} * (2 - exp(-t / 24))"), *rows)
    assert warned(fitted(study_of(rate=f"{ELIMINATION} * exp(-t / 500)"), *rows), "before t = 0")
    mended = fitted(study_of(rate=f"{ELIMINATION} * (2 - exp(-max(t, 0) / 24))"), *rows)
    assert predicted(mended) == pytest.approx([5 / (1 - math.exp(-0.8))], rel=1e-5)
    assert not warned(mended, "before t = 0")


def test_a_screening_sample_does_not_move_the_initial_values():
    parameters = {"K": {"value": 0.1, "iiv_var": 0.1}, "X0": {"value": 10, "iiv_var": 0.1}}
    arms = [{"subjects": 10, "samples": {"x": [-7, 3, 10]}}]
    solved, closed = (
        ad.evaluate(ad.Study(ad.Model(text, parameters=parameters, outputs={"x": {"add_var": 4}}), arms))
        for text in ("d/dt(x) = K * x\nx(0) = X0", "x = X0 * exp(K * t)")
    )
    assert column(solved, "rse") == pytest.approx(column(closed, "rse"))
    assert warned(solved, "'x' is solved backwards")


def test_going_backwards_follows_covariates_and_holds_a_baseline(fitted):
    lines = ("d/dt(r) = 7.3 - 3 * CL * r", "r(0) = 7.3 / (3 * CL)", "d/dt(x) = 0.01 * W * x * (1 - x / 50)")
    study = study_of(*lines, "x(0) = 10 * W", "y = x + r + cp", output="y", dose_to="central")
    rows = ("ID,TIME,AMT,W,DV", "1,-200,0,5,1", "1,-30,0,2,1", "1,0,100,1,.", "1,5,0,1,1")
    expected = [50 / (1 + 4 * math.exp(-growth)) + 7.3 / 6 for growth in (-3.7, -0.3, 0.05)]
    assert predicted(fitted(study, *rows)) == pytest.approx(np.add(expected, [0, 0, decayed(5)]), rel=1e-5)


@pytest.mark.parametrize(
    "lines",
    [
        ("d/dt(r) = CL * (1 - cp / (2 + cp)) - 3 * r", "r(0) = CL / 3"),
        ("d/dt(r) = CL * (t > 0)", "r(0) = CL / 3"),
    ],
)
def test_a_state_at_rest_keeps_its_initial_value_long_before(lines, fitted):
    fit = fitted(
        study_of(*lines, output="r", dose_to="central"),
        "ID,TIME,AMT,DV",
        "1,-5000,0,1",
        "1,0,100,.",
        "1,0,0,1",
    )
    assert predicted(fit) == pytest.approx([2 / 3, 2 / 3])
    assert not warned(fit, "backwards")


def test_initial_values_hold_at_zero_or_at_the_first_record(fitted):
    rows = ("ID,TIME,AMT,DV", "1,10,100,.", "1,20,0,2")
    at_zero = fitted(study_of("central(0) = 100"), *rows)
    assert predicted(at_zero) == pytest.approx([decayed(20, 10)])
    assert warned(at_zero, "first-record")
    at_first = fitted(study_of("central(0) = 100", initial_values="first-record"), *rows)
    assert predicted(at_first) == pytest.approx([decayed(10, 10)])
    assert warned(fitted(at_first.given, "study,n,time,mean,sd", "A,12,10,2,1"), "plays no part")


def test_a_reset_takes_the_initial_values_of_its_own_record(fitted):
    rows = ("ID,TIME,AMT,EVID,X,DV", "1,0,0,0,100,1", "1,0,0,3,300,.", "1,2,0,0,300,1")
    assert predicted(fitted(study_of("central(0) = X"), *rows)) == pytest.approx([5, 3 * decayed(2)])


def test_a_negative_compartment_ends_a_collection(fitted):
    study = study_of(URINE, output="urine", dose_to="central")
    rows = ["ID,TIME,AMT,EVID,CMT,DV", "1,0,100,1,1,.", "1,4,0,0,-2,33", "1,6,0,2,2,.", "1,12,0,0,2,37"]
    expected = [100 - 20 * decayed(4), 20 * (decayed(6) - decayed(12))]
    assert predicted(fitted(study, *rows)) == pytest.approx(expected)
    with pytest.raises(ad.InputError, match=r"row 4.*turned off"):
        fitted(study, *rows[:3], rows[4])
    with pytest.raises(ad.InputError, match=r"row 3, column CMT.*which state"):
        fitted(study, *rows[:2], "1,4,0,2,-7,.", rows[4])
    with pytest.raises(ad.InputError, match="may be a negative number"):
        fitted(study, *rows[:2], "1,4,0,2,(2),.", rows[4])
    with pytest.raises(ad.InputError, match="A dose cannot go to CMT -1"):
        fitted(study, rows[0], "1,0,100,1,-1,.", rows[4])


@pytest.mark.parametrize(
    ("dose", "sample", "hours"),
    [
        ("2024-03-01,8", "2024-03-03,10", 50),
        ("2024-03-01,20.5", "2024-03-02,8", 11.5),
        ("1,8", "4,8", 72),
        ("2024-03-01,0", "2024-03-03,48", 48),
        ("2024-03-01,0", "2024-03-02,24", 24),
        ("2024-03-01,0", "2024-03-01,72", 72),
        ("2024-03-01,0", ".,30", 30),
    ],
)
def test_plain_times_beside_dates(dose, sample, hours, fitted):
    fit = fitted(study_of(), "ID,DATE,TIME,AMT,DV", f"1,{dose},100,.", f"1,{sample},.,1")
    assert predicted(fit) == pytest.approx([decayed(hours)])


@pytest.mark.parametrize("sample", ["2024-03-02,12", "2024-03-09,30"])
def test_times_that_fit_both_meanings_or_neither_are_refused(sample, fitted):
    with pytest.raises(ad.InputError, match=r"row 3, column DATE.*hh:mm"):
        fitted(study_of(), "ID,DATE,TIME,AMT,DV", "1,2024-03-01,8,100,.", f"1,{sample},.,1")


def test_a_clock_format_may_pass_24_hours(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["ID", "TIME", "AMT", "DV"])
    for hours in (0, 12, 24, 49.5, 2000):
        book.active.append([1, hours / 24, 0 if hours else 100, 1 if hours else None])
        book.active.cell(book.active.max_row, 2).number_format = "h:mm"
    book.save(tmp_path / "data.xlsx")
    samples = ad.read_data(study_of(), tmp_path / "data.xlsx").schedules[0].samples
    assert [sample.time for sample in samples] == pytest.approx([12, 24, 49.5, 2000])
    for row, day in enumerate((1, 2, 3, 4, 9), 2):
        book.active.cell(row, 2).value = datetime.datetime(2024, 3, day, 8)
    book.save(tmp_path / "data.xlsx")
    assert ad.read_data(study_of(), tmp_path / "data.xlsx").schedules[0].samples[-1].time == 192


def test_a_study_is_the_same_in_any_letter_case(fitted):
    rows = (
        "study,n,dose,time,mean,sd",
        "Lee 2020,12,100,1,4,1",
        "LEE 2020,12,100,4,3,1",
        "Lee 2020,12,100,9,2,1",
    )
    fit = fitted(study_of(), *rows)
    assert fit.subjects == 12
    assert warned(fit, "'LEE 2020' is taken to be 'Lee 2020'")


def test_a_point_is_in_doubt_where_a_table_has_both_decimal_marks(fitted):
    with pytest.raises(ad.InputError, match=r"could mean 1\.200 or 1200"):
        fitted(study_of(), "ID;TIME;AMT;DV", "1;0;1.200;.", "1;2,5;0;4.25")


def test_time_may_restart_before_zero_with_an_occasion(fitted):
    study = study_of("central(0) = 100", occasion="OCC")
    fit = fitted(study, "ID,TIME,AMT,OCC,DV", "1,0,100,1,.", "1,9,0,1,1", "1,-2,0,2,1", "1,3,0,2,1")
    assert predicted(fit) == pytest.approx([decayed(9, 9), decayed(-2), decayed(3)])


def test_ids_that_look_alike_are_reported(fitted):
    rows = ("ID,TIME,AMT,DV", "s1,0,100,.", "s1,1,0,4", "S1,2,0,4")
    assert warned(fitted(study_of(), *rows), "IDs s1 and S1")


def test_a_crashed_run_in_raw_results_is_counted_and_left_out(tmp_path):
    rows = [f"{k},1,1,{40 + k},{2 + k % 3},{20 + k * k}" for k in range(1, 7)]
    lines = ["model,problem,minimization_successful,ofv,CL,V", *rows]
    (tmp_path / "whole.csv").write_text("\n".join(lines))
    (tmp_path / "crashed.csv").write_text("\n".join([*lines, "7,1,run failed: no lst file"]))
    whole, crashed = (ad.empirical_d(tmp_path / name) for name in ("whole.csv", "crashed.csv"))
    assert crashed.conclusion() == whole.conclusion()
    assert warned(crashed, "1 of 7 rows")


def test_a_long_table_is_read_like_a_short_one(tmp_path):
    """Most of it is read in blocks. Odd rows in the middle keep their meaning and their numbers."""
    lines = [f"{k // 3},{k % 3},{0 if k % 3 else 100},{k}.25" for k in range(45_000)]
    lines.insert(20_001, "# a remark")
    (tmp_path / "data.csv").write_text("\n".join(["ID,TIME,AMT,DV", *lines, "Total,,,9"]))
    data = ad.read_data(study_of(), tmp_path / "data.csv")
    assert np.array_equal(data.values, np.arange(45_000).reshape(-1, 3)[:, 1:] + 0.25)
    assert data.rows[-1, -1] == 45_002
    lines[33_000] += ",7"
    (tmp_path / "data.csv").write_text("\n".join(["ID,TIME,AMT,DV", *lines]))
    with pytest.raises(ad.InputError, match=r"row 33002.*5 cells"):
        ad.read_data(study_of(), tmp_path / "data.csv")


def test_simulated_values_are_numbers_in_python_and_points_in_the_file(tmp_path):
    frame = ad.simulate(oral(), out=tmp_path / "trial.csv").to_frame()
    assert frame["DV"].dtype == float
    assert frame["DV"].isna().tolist() == (frame["EVID"] == 1).tolist()
    assert (tmp_path / "trial.csv").read_text().splitlines()[1] == "1,0,.,70,1,1,1,1"


def test_steady_state_visits_are_written_in_the_order_of_time():
    dose = {"amount": 100, "to": "central", "every": 24, "steady_state": True}
    arm = {"subjects": 1, "doses": [dose, dose | {"time": 336}], "occasions": [0, 336]}
    frame = ad.simulate(study_of(arms=[arm | {"samples": {"cp": [1, 336, 337]}}])).to_frame()
    assert frame["TIME"].is_monotonic_increasing


def test_a_covariate_named_like_a_record_column_is_refused():
    with pytest.raises(ad.InputError, match="column RATE"):
        ad.simulate(oral("f(depot) = RATE", arm={"covariates": {"RATE": 1}}))
