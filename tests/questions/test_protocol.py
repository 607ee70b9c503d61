"""`protocol` gives round times and windows, and its efficiencies are those that `evaluate` finds."""

import json
from itertools import pairwise

import numpy as np
import pytest
from support import EXAMPLES, ORAL, example, oral, run_cli, warned

import aggdesign as ad

ERROR = {"prop_var": 0.01, "add_var": 0.01, "fixed": ["add_var"]}
STEADY = {"amount": 70, "to": "depot", "every": 24, "steady_state": True}


def study_at(times, arm=None, **keys):
    return oral(error=ERROR, arm={"samples": {"cp": times}} | (arm or {}), **keys)


def times_of(result):
    return [row.time for row in result.rows]


def drawn_study(result, subjects=400, later=0.0, **changes):
    """With an arm for each subject, whose times are a Latin hypercube of the windows."""
    low, high = np.array([(row.low, row.high) for row in result.rows]).T + later
    shares = np.random.default_rng(1).permuted(np.tile(np.arange(subjects) + 0.5, (len(low), 1)), axis=1)
    arm = result.study.arms[0].replace(**changes)
    arms = [
        arm.replace(subjects=1, visits=[], samples={"cp": (low + (high - low) * share / subjects).tolist()})
        for share in shares.T
    ]
    return result.study.replace(arms=arms, optimize={})


def kept_by_windows(result, subjects=400, **keys):
    spread = ad.evaluate(drawn_study(result, subjects, **keys)).d_criterion
    return spread * result.study.arms[0].subjects / subjects / result.d_criterion


def test_warfarin_has_eight_distinct_round_times():
    study = example("warfarin-stromberg")
    found = ad.protocol(study, jobs=1)
    assert times_of(found) == [0.25, 5, 6, 7, 8, 9, 10, 96]
    assert [row.window for row in found.rows[::7]] == ["± 5 min", "± 2 h"]
    assert all(earlier.high < later.low for earlier, later in pairwise(found.rows))
    at_times = ad.evaluate(study.replace(arms=[study.arms[0].replace(samples={"cp": times_of(found)})]))
    assert found.efficiency == pytest.approx(
        at_times.d_criterion / ad.optimize(study, jobs=1).d_criterion, abs=1e-5
    )
    assert found.efficiency >= 0.97
    assert found.efficiency_with_windows / found.efficiency == pytest.approx(kept_by_windows(found), abs=1e-4)
    assert at_times.to_dict().keys() <= found.to_dict().keys()
    assert "assume that time 0 is at 08:00" in " ".join(repr(found).split())


def test_phase_3_from_the_command_line(tmp_path):
    options = ("--json", "--out", "new.toml", "--csv", "tables", "--jobs", 1)
    done = run_cli("protocol", EXAMPLES / "phase-3.toml", *options, cwd=tmp_path)
    rows = json.loads(done.stdout)["rows"]
    assert [(row["visit"], row["label"], row["clock"], row["low"], row["high"]) for row in rows[::2]] == [
        ("Week 4", "Day 29, pre-dose", "08:00", 671.5, 672),
        ("Week 12", "Day 85, pre-dose", "08:00", 2015.5, 2016),
    ]
    assert 672.5 <= rows[1]["low"] < rows[1]["high"] <= 676
    saved = ad.load(tmp_path / "new.toml").arms[0]
    assert [visit.name for visit in saved.visits] == ["Week 4", "Week 12"]
    assert [sample.time for sample in saved.plan] == [row["time"] for row in rows]
    assert "within 30 min before dose" in (tmp_path / "tables" / "protocol.csv").read_text(encoding="utf-8")


def test_efficiencies_follow_the_criterion():
    study = study_at([1, 4, 24], optimize={"times": [0, 24], "criterion": "A", "parameters": ["CL", "KA"]})
    found = ad.protocol(study, keep=True, jobs=1)

    def squares(result):
        return (result.rse[["CL", "KA"]] ** 2).sum()

    optimum = squares(ad.optimize(study, jobs=1))
    assert times_of(found) == [1, 4, 24]
    assert found.efficiency == pytest.approx(optimum / squares(ad.evaluate(study)), rel=1e-4)
    spread = squares(ad.evaluate(drawn_study(found))) * 400 / 32
    assert found.efficiency_with_windows == pytest.approx(optimum / spread, rel=2e-3)


def test_a_trough_at_the_start_of_a_steady_state_has_a_window():
    found = ad.protocol(study_at([{"time": 0, "fixed": True}, 1, 6, 24], {"doses": [STEADY]}), True, jobs=1)
    assert [(row.low, row.high) for row in found.rows[::3]] == [(-0.5, 0), (23.5, 24)]
    a_day_later = kept_by_windows(found, later=24.0, doses=[STEADY | {"count": 2}])
    assert found.efficiency_with_windows / found.efficiency == pytest.approx(a_day_later, abs=2e-4)


def test_a_stated_efficiency_is_kept_or_its_lack_is_told():
    study = example("warfarin-stromberg")
    usual = ad.protocol(study, jobs=1)
    strict = ad.protocol(study.replace(protocol={"efficiency": 0.9995}), jobs=1)
    assert usual.efficiency < 0.9995 <= strict.efficiency_with_windows
    assert not warned(strict, "protocol.efficiency")
    kept = ad.protocol(study.replace(protocol={"efficiency": 0.99}), keep=True, jobs=1)
    assert warned(kept, "protocol.efficiency asks for 99%")
    assert all(row.low < row.high for row in kept.rows)


def test_a_grid_counts_from_the_latest_dose():
    arm = {"doses": [{"amount": 70, "to": "depot", "time": 0.5, "every": 25, "count": 2}]}
    for grid, offered in ((4, range(4, 100, 4)), ([1, 7, 20, 90], (1, 7, 20, 90))):
        study = study_at([1, 4, 24, 100], arm, optimize={"times": [1, 120]}, protocol={"grid": grid})
        times = times_of(ad.protocol(study, jobs=1))
        assert len(set(times)) == 4
        assert {time - (25.5 if time > 25.5 else 0.5) for time in times} <= {25, *offered}


def test_a_fast_curve_gets_finer_times_only_early():
    parameters = {"CL": 60, "V1": 5, "Q": 200, "V2": 300}
    model = ad.Model(
        library="two-compartment-bolus",
        parameters={name: {"value": value, "iiv_sd": 0.3} for name, value in parameters.items()},
        outputs={"cp": {"prop_sd": 0.15}},
    )
    arm = {"subjects": 20, "doses": [{"amount": 100, "to": "central"}], "samples": {"cp": [0.1, 1, 2, 8, 24]}}
    found = ad.protocol(ad.Study(model, [arm], optimize={"times": [1 / 60, 24]}), jobs=1)
    assert times_of(found)[0] < 5 / 60
    assert all(time % 1 == 0 for time in times_of(found) if time > 3)
    assert found.efficiency > 0.95


def test_closed_hours():
    arm = {"doses": [{"amount": 70, "to": "depot", "every": 12, "count": 2}]}
    times = [{"time": 12, "fixed": True}, 1, 4, 60]
    found = ad.protocol(study_at(times, arm, protocol={"hours": ["07:00", "18:00"]}), jobs=1)
    assert warned(found, "doses fall outside the clinic's hours, 07:00 to 18:00: Day 1 20:00")
    assert warned(found, "have no window: Day 1 20:00")
    assert all("07:00" <= row.clock <= "18:00" for row in found.rows if row.time != 12)


def test_outputs_and_arms_at_one_time_share_a_draw_and_a_collection_stays():
    equations = ORAL + "effect = 100 / (1 + cp)\nd/dt(urine) = CL * cp\nexcreted = urine"
    outputs = {name: {"prop_var": 0.01} for name in ("cp", "effect", "excreted")}
    model = ad.Model(equations, parameters=oral().model.parameters, outputs=outputs)
    samples = {"cp": [1, 6, 48], "effect": [6, 7], "excreted": [{"from": 0, "to": 6}]}
    arms = [
        oral().arms[0].replace(samples=samples, doses=[{"amount": dose, "to": "depot"}]) for dose in (5, 70)
    ]
    found = ad.protocol(ad.Study(model, arms), keep=True, jobs=1)
    low_dose, high_dose = found.rows[:6], found.rows[6:]
    assert [row[1:] for row in low_dose] == [row[1:] for row in high_dose]
    assert [(row.output, row.low, row.high) for row in low_dose if row.time == 6] == [
        ("excreted", 6, 6),
        ("cp", 5.75, 6.25),
        ("effect", 5.75, 6.25),
    ]
    assert found.to_frame().loc["arm 1", "Measure"].tolist() == [
        "excreted",
        "cp",
        "cp, effect",
        "effect",
        "cp",
    ]


def test_what_else_optimize_frees_is_chosen_too():
    settings = {"times": [0, 120], "doses": {"allowed": [10, 100]}, "max_arms": 2}
    study = study_at([1, 24], optimize=settings)
    found = ad.protocol(study, jobs=1)
    assert [arm.doses[0].amount for arm in found.study.arms] == [100, 100]
    assert sum(arm.subjects for arm in found.study.arms) == 32
    assert found.efficiency == pytest.approx(
        found.d_criterion / ad.optimize(study, jobs=1).d_criterion, abs=1e-4
    )
    assert warned(found, "optimize.doses")


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ([1, 4, 24], {"protocol": {"grid": [2]}}, "only 2 times for 3 samples .* protocol.grid"),
        ([1, 4, 24], {"protocol": {"grid": 1e-6}}, "protocol.grid: .*more than 100,000"),
        (
            [1, 4, {"time": 16, "range": [15, 20]}],
            {"protocol": {"hours": ["07:00", "22:00"]}},
            r"arms\[1\].samples.cp\[3\]: From 15 to 20 there is no time .*protocol.hours",
        ),
        ([4], {}, "No design within the limits can estimate"),
    ],
)
def test_refusals_name_their_cause(times, keys, message):
    with pytest.raises(ad.InputError, match=message):
        ad.protocol(study_at(times, **keys), jobs=1)


def test_tied_arms_share_the_grid_of_the_one_with_the_most_doses():
    daily = study_at(
        [1, 4, 200], {"doses": [{"amount": 70, "to": "depot", "time": 0.3, "every": 24, "count": 9}]}
    )
    placebo = daily.arms[0].replace(doses=[])
    found = ad.protocol(daily.replace(arms=[placebo, daily.arms[0]], optimize={"same_times": "arms"}), jobs=1)
    assert times_of(found)[:3] == times_of(found)[3:]
    assert found.efficiency > 0.97


def test_a_study_of_seconds_is_rounded_to_seconds():
    slower = {"CL": {"value": 0.015, "iiv_var": 0.07}, "KA": {"value": 0.1, "iiv_var": 0.6}}
    found = ad.protocol(
        oral(parameters=slower, error=ERROR, arm={"samples": {"cp": [5, 40, 280]}}, time_unit="s"), jobs=1
    )
    assert found.efficiency > 0.97
    assert all(time % 1 == 0 for time in times_of(found))


def test_the_last_sample_of_an_endless_infusion_comes_before_its_end():
    doses = [{"rate": 1, "to": "depot", "steady_state": True, "duration": 0}]
    row = ad.protocol(study_at([0, 4, 24, 48], {"doses": doses}), keep=True, jobs=1).rows[0]
    assert (row.low, row.high, row.window) == (-0.5, 0, "within 30 min before end of infusion")


def test_a_grid_of_absolute_times_and_a_poor_schedule_are_warned_of():
    arm = {"doses": [{"amount": 70, "to": "depot", "every": 24, "count": 5}]}
    study = study_at([1, 4, 24], arm, optimize={"times": [0, 100]}, protocol={"grid": [9, 12, 97, 500]})
    found = ad.protocol(study, jobs=1)
    assert warned(found, "no sample can take 97.")
    assert warned(found, f"only {found.efficiency:.1%} as efficient")


def test_a_window_does_not_open_where_the_model_has_no_value():
    model = ad.Model(
        ORAL + "late = cp + sqrt(t - 0.99)", parameters=oral().model.parameters, outputs={"late": ERROR}
    )
    study = ad.Study(model, [oral().arms[0].replace(samples={"late": [1, 6, 48]})])
    found = ad.protocol(study, keep=True, jobs=1)
    assert found.rows[0].low == 1 < found.rows[0].high
    assert found.efficiency_with_windows > 0.97 * found.efficiency


def test_exposure_is_judged_at_the_chosen_dose():
    study = example("exposure")
    study = study.replace(optimize=study.optimize.replace(doses={"allowed": [400, 700]}))
    found = ad.protocol(study, jobs=1)

    def squares(result):
        return (result.derived.loc[list(study.optimize.parameters), "rse"] ** 2).sum()

    assert found.study.arms[0].doses[0].amount != 500
    optimum = squares(ad.optimize(study, jobs=1))
    assert found.efficiency == pytest.approx(optimum / squares(found), rel=1e-4)
    spread = squares(ad.evaluate(drawn_study(found))) * 400 / 30
    assert found.efficiency_with_windows == pytest.approx(optimum / spread, rel=5e-4)


def test_like_arms_get_one_schedule_unless_that_costs_much():
    found = ad.protocol(example("crossover"), jobs=1)
    assert times_of(found)[:10] == times_of(found)[10:]
    assert found.efficiency > 0.975
    sparse = study_at([1, 24], optimize={"times": [0, 120]})
    times = times_of(ad.protocol(sparse.replace(arms=sparse.arms * 2), jobs=1))
    assert times[:2] != times[2:]


def test_a_sample_that_is_pinched_between_limits_is_warned_of():
    times = [1, {"time": 10, "range": [10, 14]}, 48]
    found = ad.protocol(study_at(times, protocol={"hours": ["07:00", "18:00"]}), jobs=1)
    assert warned(found, "no window for Day 1, 10 h after dose.")
