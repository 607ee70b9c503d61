"""An arm's table, JSON and band say what its visits, doses and covariates are."""

import numpy as np
import pytest
from support import example, oral

import aggdesign as ad
from aggdesign.assess.bands import band_of
from aggdesign.assess.schedule import arm_fields, schedule_table

URINE = "cp = central / V\nd/dt(central) = -CL * cp\nd/dt(urine) = CL * cp"
COLLECTED = ad.Study(
    ad.Model(
        URINE,
        parameters={"CL": {"value": 2}, "V": {"value": 20}},
        outputs={"cp": {"prop_sd": 0.1}, "urine": {"prop_sd": 0.1}},
    ),
    [
        {
            "subjects": 10,
            "doses": [{"amount": 100, "to": "central", "time": 24}],
            "samples": {"cp": [30]},
            "visits": [{"at": 24, "samples": {"urine": [{"from": 0, "to": 4}, {"from": 4, "to": 12}]}}],
        }
    ],
)


def test_a_plain_arm_has_only_the_released_keys_and_columns():
    (fields,) = arm_fields(oral())
    assert list(fields) == [
        "name",
        "subjects",
        "doses",
        "covariates",
        "samples",
        "support_points",
        "replicates",
    ]
    table = schedule_table(oral())
    assert table.columns == ("arm", "subjects", "dosing", "output", "time (h)")
    assert table.rows == [("arm 1", 32, "70 to depot", "cp", "0.5, 1, 2, 6, 24, 36, 72, 120")]


def test_visits_and_collections_have_absolute_times():
    (fields,) = arm_fields(example("phase-3"))
    assert fields["samples"] == {"cp": (672, 673, 2016, 2021)}
    assert fields["visits"][1] == {"name": "Week 12", "at": 2016, "samples": {"cp": [2016, 2021]}}
    assert fields["fixed"] == {"cp": [672, 2016]}
    assert fields["correlations"] == ({"between": ("WT", "CRCL"), "corr": 0.6},)
    (fields,) = arm_fields(COLLECTED)
    assert fields["collections"] == {"urine": [{"from": 24, "to": 28}, {"from": 28, "to": 36}]}
    assert [row[3:] for row in schedule_table(COLLECTED).rows] == [
        ("", "cp", "30"),
        ("Visit 1", "urine", "24 to 28, 28 to 36"),
    ]


def test_the_table_gives_rules_of_dosing_with_their_units():
    dosing = schedule_table(example("paediatric")).rows[0][2]
    assert dosing.startswith("(min(15 * WT, 750)) mg in steps of 5 to central over 1; AGE (years) = 0 to 1")
    endless = oral(arm={"doses": [{"rate": 5, "to": "central", "steady_state": True}]}, units={"dose": "mg"})
    assert schedule_table(endless).rows[0][2] == "infusion to central at rate 5 mg/h at steady state"


def test_the_terminal_gives_each_clause_of_a_long_arm_a_line():
    lines = repr(ad.evaluate(example("phase-3"))).splitlines()
    assert max(map(len, lines)) <= 100
    assert [line.strip() for line in lines].count("corr(WT, CRCL) = 0.6") == 1
    assert sum("Week 12  cp      ng/mL  2016 (fixed), 2021" in line for line in lines) == 1


def test_a_band_gives_each_subject_their_own_dose():
    """Dosed by weight, all have one curve. Given the typical dose, they would differ tenfold."""
    model = ad.Model(
        "cp = central / (V * WT)\nd/dt(central) = -K * central",
        parameters={"K": {"value": 0.1}, "V": {"value": 0.5}},
        outputs={"cp": {"prop_sd": 0.1}},
    )
    arm = {
        "subjects": 10,
        "covariates": {"WT": {"range": [5, 50]}},
        "doses": [{"amount": "15 * WT", "to": "central"}],
        "samples": {"cp": [1, 12]},
    }
    study = ad.Study(model, [arm])
    band = band_of(study, study.arms[0], "cp", [(1.0, 2.0), (10.0, 12.0)])
    assert not ((band.times > 2) & (band.times < 10)).any()
    assert (band.times[0], band.times[-1]) == (1, 12)
    for curve in (band.low, band.high):
        assert curve == pytest.approx(30 * np.exp(-0.1 * band.times), rel=1e-5)


def test_the_band_of_a_collected_output_is_what_is_collected():
    band = band_of(COLLECTED, COLLECTED.arms[0], "urine")
    assert band.times.tolist() == [28, 36]
    assert band.median == pytest.approx(-100 * np.diff(np.exp([0, -0.4, -1.2])), rel=1e-5)
