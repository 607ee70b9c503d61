"""Criteria and design variables against PopED 0.7.0.9001, run on the same problems.

Its model was ff.PK.1.comp.oral.sd.CL with feps.add.prop; optima are from poped_optim and optimize_groupsize.
"""

import json

import pytest
from support import oral

import aggdesign as ad

TIMES = (0.5, 6, 24, 72)


def study(times=TIMES, subjects=32, **optimize):
    arm = {"subjects": subjects, "samples": {"cp": times}}
    return oral(error={"prop_var": 0.01, "add_var": 0.25}, arm=arm, optimize=optimize)


def at_start(**keys):
    """The criterion of the starting design, which ranges of no width hold still."""
    held = [[time, time] for time in TIMES]
    _, value = ad.optimize(study().replace(optimize=keys | {"times": held})).measure
    return value


def test_ds():
    keys = {"criterion": "Ds", "parameters": ["CL", "V", "KA"]}
    assert at_start(**keys) == pytest.approx(16.2092097, abs=1e-5)
    found = ad.optimize(study().replace(optimize=keys | {"times": [0, 120]}))
    assert found.measure[1] == pytest.approx(16.303314, abs=1e-4)
    assert found.study.arms[0].samples["cp"] == pytest.approx([0.6329, 6.08, 6.085, 72.18], rel=0.02)


def test_ed():
    """PopED's value is the mean over 2000 Latin hypercube draws."""
    uncertainty = {"CL": {"range": [0.1, 0.3]}, "KA": {"range": [0.5, 2]}}
    assert at_start(criterion="ED", uncertainty=uncertainty, draws=512) == pytest.approx(
        50.0403833, abs=0.005
    )


@pytest.mark.parametrize("file", ["earlier.toml", "earlier.json"])
def test_a_prior(file, tmp_path):
    earlier = study((0.25, 0.5, 1, 2), 10)
    ad.save(earlier, tmp_path / "earlier.toml")
    (tmp_path / "earlier.json").write_text(json.dumps(ad.evaluate(earlier).to_dict()))
    informed = study().replace(optimize={"prior": str(tmp_path / file), "times": [0, 120]})
    assert ad.evaluate(informed).log_det == pytest.approx(52.9907067, abs=1e-4)
    assert ad.optimize(informed).log_det == pytest.approx(53.4418876, abs=1e-4)


def test_the_dose():
    found = ad.optimize(study(doses=[1, 100]))
    assert found.log_det == pytest.approx(50.8530128, abs=1e-5)
    assert found.study.arms[0].doses[0].amount == pytest.approx(88.17, abs=0.1)


def test_group_sizes():
    arms = [study(times, 10).arms[0] for times in ((0.5, 6), (6, 24, 100))]
    found = ad.optimize(study(subjects=20).replace(arms=arms, optimize={"subjects": [1, 19]}))
    assert [arm.subjects for arm in found.study.arms] == [7, 13]
