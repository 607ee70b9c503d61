"""A long regimen is drawn as one panel of time after dose for each sampled interval."""

import numpy as np
import pytest
from support import example, oral

import aggdesign as ad
from aggdesign.report.plots.stretches import Mark, at_most, stretches_of


def dosed(count, times, every=24):
    doses = [{"amount": 70, "to": "depot", "every": every, "count": count}]
    return oral(arm={"doses": doses, "samples": {"cp": list(times)}})


def stretches(study):
    arm = study.arms[0]
    return stretches_of(study, arm, [Mark(sample) for sample in arm.plan])


def after_dose(study):
    """The times that are drawn, under the dose that they count from."""
    return {
        stretch.dose: sorted(mark.sample.time - stretch.origin for mark in stretch.marks)
        for stretch in stretches(study)
    }


def test_troughs_open_their_visit_or_close_the_interval_that_was_sampled():
    assert after_dose(example("phase-3")) == {672: [0, 1], 2016: [0, 5]}
    assert after_dose(example("antibody")) == {0: [3, 28], 84: [0], 140: [0, 7, 56]}
    assert after_dose(dosed(20, [239.5, 242])) == {240: [-0.5, 2]}


def test_a_short_course_is_drawn_whole_unless_it_is_mostly_washout():
    assert list(after_dose(oral())) == [None]
    assert list(after_dose(dosed(3, [1, 30, 50, 70]))) == [None]
    assert [(stretch.low, stretch.high) for stretch in stretches(example("crossover"))] == [
        (0, 12),
        (1000, 1012),
    ]


def test_every_sample_of_a_random_regimen_is_drawn_once_and_within_its_panel():
    random = np.random.default_rng(0)
    for _ in range(200):
        count = int(random.integers(1, 40))
        every = float(random.choice([0.7, 12, 168]))
        phases = random.choice([-0.01, 0, 0.1, 0.5], 6)
        times = (every * (random.integers(0, count + 2, 6) + phases)).tolist()
        found = stretches(dosed(count, times, every))
        assert sorted(mark.sample.time for stretch in found for mark in stretch.marks) == sorted(times)
        assert all(
            stretch.low <= mark.sample.time <= stretch.high for stretch in found for mark in stretch.marks
        )


def test_too_many_intervals_become_the_whole_course_or_the_most_sampled():
    short = dosed(20, range(24, 480, 24))
    (whole,) = at_most(12, short, short.arms[0], stretches(short))
    assert (whole.dose, len(whole.marks)) == (None, 19)
    long = dosed(200, [*range(168, 4700, 168), 2017])
    assert [stretch.dose for stretch in at_most(3, long, long.arms[0], stretches(long))] == [168, 2016, 4536]


def test_no_panel_goes_beyond_the_samples_where_curves_are_exported():
    study = dosed(10, [1, 217, 220])
    export = {"profiles": "curves.csv", "doses": study.arms[0].doses, "outputs": {"cp": {"prop_sd": 0.1}}}
    assert [stretch.high for stretch in stretches(study)] == [24, 240]
    assert [stretch.high for stretch in stretches(study.replace(generator=export))] == [24, 220]


def test_a_protocol_is_plotted_with_its_visits_units_and_windows():
    result = ad.protocol(example("phase-3"), keep=True, jobs=1)
    figure = result.plot()
    assert [axes.get_title() for axes in figure.axes] == ["Week 4 (Day 29)", "Week 12 (Day 85)"]
    for axes, dose, rows in zip(figure.axes, (672, 2016), (result.rows[:2], result.rows[2:]), strict=True):
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("time after dose (h)", "cp (ng/mL)")
        (samples,) = (line for line in axes.lines if line.get_label() == "samples")
        assert samples.get_xdata().tolist() == [row.time - dose for row in rows]
        windows = sorted(
            patch.get_patch_transform().transform([(0, 0), (1, 0)])[:, 0].tolist() for patch in axes.patches
        )
        assert np.ravel(windows) == pytest.approx(np.ravel([(row.low, row.high) for row in rows]) - dose)


def test_the_plot_of_precision_has_the_derived_quantities():
    result = ad.evaluate(example("crossover"))
    (axes,) = result.plot("precision").axes
    assert axes.get_yticklabels()[-1].get_text() == "ratio"
    assert axes.patches[-1].get_width() == pytest.approx(result.to_dict()["derived"]["ratio"]["rse"])
